"""Weibull and lognormal estimates by maximum likelihood, and two kinds of bounds.

The textbook's bound at the normal score s lies where the profile log likelihood is s² / 2 below its maximum. That errs
to one side in a small test: of 30 cells, a 95% lower bound on B10 is too high one time in 15. Integrating the
likelihood, flat in the location and the log spread, gives bounds that are exact for lives that have all ended.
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
from rulnet.lifetimes.observed import Observed
from rulnet.numerics.special import normal_cdf

#: With fewer failures than this beyond the number of terms, plain likelihood-ratio bounds are far too narrow.
FEW_SPARE_FAILURES = 4
_REACH = 40.0  # a bound this far from its estimate, on the log scale, is no bound
_MOST_STEPS = 60
_TOLERANCE = 1e-6  # of a bound's score
_TABLE_SCORES = torch.linspace(-5, 5, 41, dtype=torch.float64)
_GRID = torch.linspace(-1, 1, 65, dtype=torch.float64)  # on which the likelihood is integrated
_ANGLES = torch.linspace(0, math.pi / 2, 49, dtype=torch.float64)
_UNBOUNDED = 1e6  # stands for infinity in a table, where differences must stay numbers


@dataclass(frozen=True, eq=False)
class Fit:
    """The law `log life = design @ coefficients + spread * z`, for one population or a batch of them.

    The failures alone must determine the law. A `textbook` fit has likelihood-ratio bounds.
    """

    family: Family
    lives: Observed
    textbook: bool = True

    @cached_property
    def best(self) -> Maximum:
        """The maximum of the likelihood."""
        return maximise(self.family, self.lives)

    @cached_property
    def widening(self) -> Tensor:
        """[...] the factor on each score: 1, or with few failures the root of the Bartlett factor of normal lives."""
        failures = self.lives.failures
        spare = failures - self.lives.design.shape[-1]
        return (failures / (spare - 0.5)).sqrt().where(spare < FEW_SPARE_FAILURES, 1.0)

    def quantile(self, setting: Tensor, share: Tensor) -> "Profiled":
        return (Profiled if self.textbook else Integrated)(self, setting, self.family.standard_quantile(share))

    def effect(self, change: Tensor) -> "Profiled":
        return Profiled(self, change, change.new_zeros(()))

    def spread_bounds(self, confidence: float) -> Tensor:
        """[3, ...] the spread, and its two-sided bounds from the observed information of its log."""
        score = torch.special.ndtri(self.best.spread.new_tensor((1 + confidence) / 2))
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
        distance = (wanted * self._usual_error + torch.zeros_like(estimate)).clamp_max(_REACH)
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
        return _IndependentDifference(self, other)

    @cached_property
    def table(self) -> Tabled:
        return Tabled(_TABLE_SCORES, self.at(_TABLE_SCORES).clamp(-_UNBOUNDED, _UNBOUNDED))

    @property
    def _usual_error(self) -> Tensor:
        return self.fit.best.spread * self.weights.norm(dim=-1) / self.fit.lives.failures.sqrt()

    def _root_deviance(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """sqrt(2 (maximum - profile)) with the quantity held at `value`, and the profile's derivative there."""
        held, along = self._held_at(value)
        deviance = 2 * (self.fit.best.log_likelihood - held.log_likelihood)
        return deviance.clamp_min(0).sqrt(), -(held.slope * along).sum(-1) / held.spread

    def _held_at(self, value: Tensor) -> tuple[Maximum, Tensor]:
        """The maximum with the quantity at `value`, and how far each row's location moves with that.

        Holding it fixes the coefficients along `weights`, and leaves them free in the directions across.
        """
        lives = self.fit.lives
        along = (lives.design * self.weights[..., None, :]).sum(-1) / self.weights.square().sum(-1, keepdim=True)
        across = lives.design @ torch.linalg.svd(self.weights[..., None, :]).Vh[..., 1:, :].mT
        held = lives._replace(log_age=lives.log_age - value[..., None] * along, design=across)
        return maximise(self.fit.family, held, self.spreads[..., None] * along), along


@dataclass(frozen=True, eq=False)
class Integrated(Profiled):
    """The same quantity, with bounds from the likelihood summed over all that it leaves free."""

    def at(self, scores: Tensor) -> Tensor:
        return self.table.at(scores)

    def chance_above(self, value: float) -> Tensor:
        return normal_cdf(-self.table.score_of(value))

    @cached_property
    @torch.no_grad()
    def table(self) -> Tabled:
        # The grid is even near the estimate, and widens towards tails that with two failures are Cauchy's.
        estimate, error = self.estimate, self._usual_error
        stretch = _GRID.reshape(-1, *[1] * estimate.ndim) * (_REACH / error).asinh()
        values = estimate + error * stretch.sinh()
        density = (self._held_at(values)[0].log_evidence.nan_to_num(-torch.inf) + stretch.cosh().log()).softmax(0)
        # The trapezoidal rule, with Euler and Maclaurin's correction.
        ends = density / 2 + torch.gradient(density.clamp_min(1e-300).log(), dim=0)[0].clamp(-3, 3) * density / 12
        below = (density.cumsum(0) - ends).clamp(1e-15, 1 - 1e-15)
        return Tabled(torch.special.ndtri(below).cummax(0).values + 1e-9 * stretch, values)


@dataclass(frozen=True, eq=False)
class _IndependentDifference(Quantity):
    """Of quantities from separate fits. Their deviances add, so a bound is the extreme over a circle of two scores."""

    first: Profiled
    second: Profiled

    @property
    def estimate(self) -> Tensor:
        return self.first.estimate - self.second.estimate

    def at(self, scores: Tensor) -> Tensor:
        first = self.first.table.at((scores[:, None] * _ANGLES.cos()).flatten())
        second = self.second.table.at((-scores[:, None] * _ANGLES.sin()).flatten())
        lowest, highest = (first - second).unflatten(0, (len(scores), -1)).aminmax(dim=1)
        return highest.where(scores.reshape(-1, *[1] * (lowest.ndim - 1)) > 0, lowest)

    def chance_above(self, value: float) -> Tensor:
        return normal_cdf(-Tabled(_TABLE_SCORES, self.at(_TABLE_SCORES)).score_of(value))

    def minus(self, other: Self) -> Quantity:
        raise TypeError("A difference between separate fits is not compared further.")
