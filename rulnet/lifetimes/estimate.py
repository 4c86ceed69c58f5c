"""What every method answers with. Lives are on the log scale throughout.

A setting [..., terms] is a row of the design: a 1 for the intercept, and then the terms of any stresses.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Protocol, Self

import torch
from torch import Tensor

from rulnet.numerics.special import normal_cdf
from rulnet.numerics.windows import interpolate


class Quantity(ABC):
    """Numbers of any one shape, each with the doubt about it."""

    @abstractmethod
    def at(self, scores: Tensor) -> Tensor:
        """[scores, ...] the one-sided bounds at these normal `scores`."""

    @property
    def estimate(self) -> Tensor:
        """[...] the best guess."""
        return self.at(torch.zeros(1, dtype=torch.float64))[0]

    @abstractmethod
    def chance_above(self, value: float) -> Tensor:
        """[...] the confidence with which each is at least `value`."""

    @abstractmethod
    def minus(self, other: Self) -> "Quantity":
        """The difference from `other`, which the same method gave, of this population or another."""

    def bounds(self, confidence: float) -> Tensor:
        """[3, ...] the estimate, and its lower and upper two-sided bounds."""
        levels = torch.tensor([(1 - confidence) / 2, (1 + confidence) / 2], dtype=torch.float64)
        estimate, (low, high) = self.estimate.detach(), self.at(torch.special.ndtri(levels))
        return torch.stack([estimate, low.minimum(estimate), high.maximum(estimate)])


class Estimate(Protocol):
    """What a method made of one population."""

    def quantile(self, setting: Tensor, share: Tensor) -> Quantity:
        """The log of the age by which this `share` [...] of the cells at `setting` [..., terms] fail."""

    def effect(self, change: Tensor) -> Quantity:
        """What a `change` [..., terms] of the setting adds to the log of every life, by the law of stress."""


@dataclass(frozen=True, eq=False)
class Drawn(Quantity):
    """Quantities whose doubt is given by `draws` [draws, ...]. Draws of equal number belong together."""

    draws: Tensor

    def at(self, scores: Tensor) -> Tensor:
        return self.draws.quantile(normal_cdf(scores), dim=0)

    def chance_above(self, value: float) -> Tensor:
        # Half a draw on either side keeps a finite number of draws from claiming certainty.
        return ((self.draws >= value).double().sum(0) + 0.5) / (len(self.draws) + 1)

    def minus(self, other: Self) -> "Drawn":
        return Drawn(self.draws - other.draws)


@dataclass(frozen=True, eq=False)
class Tabled:
    """The bounds `values` [points, ...] at rising normal `scores`, of that shape or [points], joined by lines."""

    scores: Tensor
    values: Tensor

    def at(self, scores: Tensor) -> Tensor:
        """[scores, ...] the bounds at other scores."""
        own, values = self._rows
        return interpolate(scores.expand(len(own), -1), own, values).T.reshape(len(scores), *self.values.shape[1:])

    def score_of(self, value: float) -> Tensor:
        """[...] the score at which each bound is `value`."""
        own, values = self._rows
        return interpolate(values.new_full((len(own), 1), value), values, own).reshape(self.values.shape[1:])

    @property
    def _rows(self) -> tuple[Tensor, Tensor]:
        scores, values = (each.reshape(len(each), -1).T for each in (self.scores, self.values))
        return scores.expand_as(values).contiguous(), values.contiguous()
