"""Weibull and lognormal estimates by maximum likelihood, with likelihood-ratio bounds.

The bound at the normal score s is the value at which the profile log likelihood lies s² / 2 below its maximum.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from rulnet.lifetimes.estimate import Quantity, Tabled
from rulnet.lifetimes.families import Family
from rulnet.lifetimes.likelihood import Maximum, maximise
from rulnet.numerics.special import normal_cdf

#: With fewer failures than this beyond the number of terms, plain likelihood-ratio bounds are far too narrow.
FEW_SPARE_FAILURES = 4
_REACH = 40.0  # a bound this far from its estimate, on the log scale, is no bound
_MOST_STEPS = 60
_TOLERANCE = 1e-6  # of a bound's score
_TABLE_SCORES = torch.linspace(-5, 5, 41, dtype=torch.float64)
_ANGLES = torch.linspace(0, math.pi / 2, 49, dtype=torch.float64)
_UNBOUNDED = 1e6  # stands for infinity in a table, where differences must stay numbers


@dataclass(frozen=True, eq=False)
class Fit:
    """The law `log life = design @ coefficients + spread * z`, for one population or a batch of them.

    Args:
        family: The law of z.
        log_life: [..., cells] log lives, or for censored cells log ages.
        failed: [..., cells] false for a censored cell.
        design: [..., cells, terms] each cell's setting. The failures alone must determine the law.
    """

    family: Family
    log_life: Tensor
    failed: Tensor
    design: Tensor

    @cached_property
    def best(self) -> Maximum:
        """The maximum of the likelihood."""
        return maximise(self.family, self.log_life, self.design, torch.zeros_like(self.log_life), self.failed)

    @cached_property
    def widening(self) -> Tensor:
        """[...] the factor on each score: 1, or with few failures the root of the Bartlett factor of normal lives."""
        failures = self.failed.sum(-1).double()
        spare = failures - self.design.shape[-1]
        return (failures / (spare - 0.5)).sqrt().where(spare < FEW_SPARE_FAILURES, 1.0)

    def quantile(self, setting: Tensor, share: Tensor) -> "Profiled":
        return Profiled(self, setting, self.family.standard_quantile(share))

    def effect(self, change: Tensor) -> "Profiled":
        return Profiled(self, change, change.new_zeros(()))

    def spread_bounds(self, confidence: float) -> Tensor:
        """[3, ...] the spread, and its two-sided bounds from the observed information of its log."""
        score = torch.special.ndtri(self.log_life.new_tensor((1 + confidence) / 2))
        factor = (score * self.widening * self.best.log_spread_variance.sqrt()).exp()
        return self.best.spread * torch.stack([torch.ones_like(factor), 1 / factor, factor])


@dataclass(frozen=True, eq=False)
class Profiled(Quantity):
    """`weights @ coefficients + spreads * spread` of a fit. `weights` is [..., terms], and not all zero."""

    fit: Fit
    weights: Tensor
    spreads: Tensor

    @property
    def estimate(self) -> Tensor:
        """[...] the maximum likelihood estimate, through which gradients pass."""
        best = self.fit.best
        return (self.weights * best.coefficients).sum(-1) + self.spreads * best.spread

    @torch.no_grad()
    def at(self, scores: Tensor) -> Tensor:
        estimate = self.estimate
        scores = scores.reshape(-1, *[1] * estimate.ndim)
        side = scores.sign()
        wanted = scores.abs() * self.fit.widening

        # Newton's method on the distance from the estimate, kept within the bracket found so far.
        usual_error = self.fit.best.spread * self.weights.norm(dim=-1) / self.fit.failed.sum(-1).sqrt()
        distance = (wanted * usual_error + torch.zeros_like(estimate)).clamp_max(_REACH)
        near, far = torch.zeros_like(distance), torch.full_like(distance, torch.inf)
        for _ in range(_MOST_STEPS):
            root, slope = self._root_deviance(estimate + side * distance)
            short = root < wanted
            unbounded = short & (distance >= _REACH)
            done = ((root - wanted).abs() < _TOLERANCE) | (wanted == 0) | unbounded
            if done.all():
                break
            near, far = distance.where(short, near), far.where(short, distance)
            newton = distance + (wanted - root) * root / slope.abs()
            fallback = ((near + far) / 2).minimum(4 * distance)
            distance = distance.where(done, newton.where((near < newton) & (newton < far), fallback)).clamp_max(_REACH)
        return estimate + side * distance.where(~unbounded, torch.inf)

    @torch.no_grad()
    def chance_above(self, value: float) -> Tensor:
        estimate = self.estimate
        root, _ = self._root_deviance(torch.full_like(estimate, value))
        return normal_cdf((estimate - value).sign() * root / self.fit.widening)

    def minus(self, other: Self) -> Quantity:
        if other.fit is self.fit:
            return Profiled(self.fit, self.weights - other.weights, self.spreads - other.spreads)
        return _IndependentDifference(self._table, other._table)

    @cached_property
    def _table(self) -> Tabled:
        return Tabled(_TABLE_SCORES, self.at(_TABLE_SCORES).clamp(-_UNBOUNDED, _UNBOUNDED))

    def _root_deviance(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """sqrt(2 (maximum - profile)) with the quantity held at `value`, and the profile's derivative there.

        Holding it fixes the coefficients along `weights`, and leaves them free in the directions across.
        """
        fit = self.fit
        along = (fit.design * self.weights[..., None, :]).sum(-1) / self.weights.square().sum(-1, keepdim=True)
        across = fit.design @ torch.linalg.svd(self.weights[..., None, :]).Vh[..., 1:, :].mT
        response = fit.log_life - value[..., None] * along
        held = maximise(fit.family, response, across, self.spreads[..., None] * along, fit.failed)
        deviance = 2 * (fit.best.log_likelihood - held.log_likelihood)
        return deviance.clamp_min(0).sqrt(), -(held.slope * along).sum(-1) / held.spread


@dataclass(frozen=True, eq=False)
class _IndependentDifference(Quantity):
    """Of quantities from separate fits. Their deviances add, so a bound is the extreme over a circle of two scores."""

    first: Tabled
    second: Tabled

    def at(self, scores: Tensor) -> Tensor:
        first = self.first.at((scores[:, None] * _ANGLES.cos()).flatten())
        second = self.second.at((-scores[:, None] * _ANGLES.sin()).flatten())
        lowest, highest = (first - second).unflatten(0, (len(scores), -1)).aminmax(dim=1)
        return highest.where(scores.reshape(-1, *[1] * (lowest.ndim - 1)) > 0, lowest)

    def chance_above(self, value: float) -> Tensor:
        return normal_cdf(-Tabled(_TABLE_SCORES, self.at(_TABLE_SCORES)).score_of(value))

    def minus(self, other: Self) -> Quantity:
        raise TypeError("A difference between separate fits is not compared further.")
