"""When a Wiener process with an uncertain drift first covers an uncertain distance (Tang et al. 2014, section 2)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Self

import torch
from torch import Tensor

from rulnet.distributions.law import RulLaw, per_cell
from rulnet.numerics.special import gauss_legendre, normal_cdf, normal_log_pdf, positive_part_mean

_NODES = 32
_POINTS_AT_ONCE = 4096  # each has its own nodes, so this bounds the memory
_SIGMAS = 6.5  # beyond this many standard deviations, a normal's mass is below 1e-10
_TINY, _HUGE = 1e-150, 1e60
_LOG_RANGE = 80.0  # quantiles are sought within this many e-folds of the first guess


def known_distance_cdf(time: Tensor, distance: Tensor, mean: Tensor, variance: Tensor, diffusion: Tensor) -> Tensor:
    """The integral of eq. 11, elementwise, for a drift of this `mean` and `variance`."""
    spread = (diffusion * time + variance * time**2).sqrt()
    short = (distance - mean * time) / spread
    mirrored = (distance + (mean + 2 * variance * distance / diffusion) * time) / spread
    # The textbook factor exp(exponent) overflows just where its normal tail underflows; erfcx joins the two.
    # Where erfcx overflows in turn, the exponent is negative and the textbook form is safe.
    joined = (-(short**2) / 2).exp() * torch.special.erfcx(mirrored.clamp_min(0) / math.sqrt(2)) / 2
    exponent = 2 * distance / diffusion * (mean + variance * distance / diffusion)
    textbook = exponent.clamp_max(0).exp() * normal_cdf(-mirrored)
    return normal_cdf(-short) + joined.where(mirrored >= 0, textbook)


@dataclass(frozen=True, eq=False)
class FirstPassage(RulLaw):
    """Theorem 1, with the distance and the drift jointly normal and the distance truncated to positive values.

    All fields are [cells]. A positive drift moves towards failure. `diffusion_var` is the paper's sigma_B^2;
    the paper has `covariance` 0, and a `distance_var` of 0 gives the known-distance law (eq. 11).
    """

    distance_mean: Tensor
    distance_var: Tensor
    drift_mean: Tensor
    drift_var: Tensor
    diffusion_var: Tensor
    covariance: Tensor

    @classmethod
    def known_distance(cls, distance: Tensor, drift_mean: Tensor, drift_var: Tensor, diffusion_var: Tensor) -> Self:
        zero = torch.zeros_like(distance)
        return cls(*torch.broadcast_tensors(distance, zero, drift_mean, drift_var, diffusion_var, zero))

    def pdf(self, cycles: Tensor) -> Tensor:
        """Eq. 13. It has no finite value at 0, and integrates to 1 - never."""
        time = per_cell(cycles, self.distance_mean).clamp(_TINY, _HUGE)
        u, p, m, v, s, c = self._columns()
        process = s * time + v * time**2
        total = process + p - 2 * c * time
        centre = u - (p - c * time) * (u - m * time) / total
        width = ((p * process - (c * time) ** 2) / total).clamp_min(_TINY).sqrt()
        log_kept = torch.special.log_ndtr(centre / width) - torch.special.log_ndtr(u / p.sqrt())
        weight = (normal_log_pdf(u, m * time, total) + log_kept).exp()
        return (weight * width * positive_part_mean(centre / width) / time).where(cycles > 0, 0)

    def cdf(self, cycles: Tensor) -> Tensor:
        cycles = per_cell(cycles, self.distance_mean)
        time = cycles.clamp(_TINY, _HUGE)
        u, p, m, v, s, c = self._columns()
        v = (v - c * (c / p)).clamp_min(0)  # the drift, given the distance
        if not self.distance_var.any():
            return known_distance_cdf(time, u, m, v, s).where(cycles > 0, 0)
        rows = max(_POINTS_AT_ONCE // max(time.shape[1], 1), 1)
        parts = zip(*(values.split(rows) for values in (time, u, p, m, v, s, c)), strict=True)
        return torch.cat([self._over_distances(*part) for part in parts]).where(cycles > 0, 0)

    @staticmethod
    def _over_distances(time: Tensor, u: Tensor, p: Tensor, m: Tensor, v: Tensor, s: Tensor, c: Tensor) -> Tensor:
        """The cdf, by quadrature over the distance. `v` is the drift's variance given the distance."""
        slope = c / p
        # Short distances have surely been covered and long ones surely not, so the nodes go to those between.
        low = (u - _SIGMAS * p.sqrt()).clamp_min(0)
        high = u + (u.clamp_max(0) ** 2 + _SIGMAS**2 * p).sqrt()
        reach = _SIGMAS * (s * time + v * time**2).sqrt()
        travel, stretch = (m - slope * u) * time, 1 - slope * time
        covered = ((travel - reach) / stretch).where(c <= 0, low).clamp(low, high)
        beyond = ((travel + reach) / stretch).maximum(reach).where(c <= 0, high).clamp(covered, high)
        log_mass = torch.special.log_ndtr(u / p.sqrt())
        sure = -(torch.special.log_ndtr((u - covered) / p.sqrt()) - log_mass).expm1()

        distance, weights = gauss_legendre(covered, beyond, _NODES)
        time, u, p, m, v, s, slope, log_mass = (x[..., None] for x in (time, u, p, m, v, s, slope, log_mass))
        weights = weights * (normal_log_pdf(distance, u, p) - log_mass).exp()
        between = (weights * known_distance_cdf(time, distance, m + slope * (distance - u), v, s)).sum(-1)
        return (sure + between).clamp(0, 1)

    def never(self) -> Tensor:
        return 1 - self.cdf(self.distance_mean.new_tensor(torch.inf))[:, 0]

    def quantile(self, levels: Tensor) -> Tensor:
        levels = per_cell(levels, self.distance_mean)
        row, column = ((levels > 0) & (levels < 1 - self.never()[:, None])).nonzero(as_tuple=True)
        found = self._map(lambda values: values[row])._invert(levels[row, column])
        return torch.full_like(levels, torch.inf).where(levels > 0, 0).index_put((row, column), found)

    def _columns(self) -> tuple[Tensor, ...]:
        u, p, m, v, s, c = (getattr(self, field.name)[:, None] for field in fields(self))
        u = u.where(p > 0, u.clamp_min(1e-30))
        return u, p.maximum((1e-7 * u) ** 2), m, v, s.clamp_min(1e-100), c

    def _map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return type(self)(*(function(getattr(self, field.name)) for field in fields(self)))

    def _invert(self, levels: Tensor) -> Tensor:
        """One quantile for each cell: Newton steps from log time to normal scores, kept inside a bracket."""
        u, p, m, v, s, _ = (values[:, 0] for values in self._columns())
        distance = p.sqrt() * positive_part_mean(u / p.sqrt())
        guess = (distance / (m.abs() + v.sqrt() / 4 + s / distance)).log()
        found = guess.clone()
        law, index, target = self, torch.arange(len(levels), device=levels.device), torch.special.ndtri(levels)
        low, high = guess - _LOG_RANGE, guess + _LOG_RANGE
        for step in range(80):
            time = guess.exp()
            score = torch.special.ndtri(law.cdf(time[:, None])[:, 0])
            gradient = law.pdf(time[:, None])[:, 0] * time * (score**2 / 2).exp() * math.sqrt(2 * math.pi)
            low, high = guess.where(score < target, low), guess.where(score >= target, high)
            newton = guess + (target - score) / gradient
            trusted = (newton >= low) & (newton <= high) & (step < 20)
            moved = newton.where(trusted, (low + high) / 2)
            found[index] = moved
            going = ((moved - guess).abs() > torch.where(trusted, 1e-6, moved.new_tensor(1e-11))).nonzero()[:, 0]
            if not len(going):
                break
            law = law._map(lambda values, going=going: values[going])  # type: ignore[misc]
            index, target, guess, low, high = (values[going] for values in (index, target, moved, low, high))
        return found.exp()


@dataclass(frozen=True, eq=False)
class UntruncatedPassage:
    """The older law that lets the distance be negative (eq. 35).

    A negative distance subtracts density, so its mass falls short of 1 and it is not a `RulLaw`.
    """

    truncated: FirstPassage

    def pdf(self, cycles: Tensor) -> Tensor:
        return self._signed(lambda law: law.pdf(cycles))

    def cdf(self, cycles: Tensor) -> Tensor:
        return self._signed(lambda law: law.cdf(cycles))

    def _signed(self, function: Callable[[FirstPassage], Tensor]) -> Tensor:
        law = self.truncated
        mirror = FirstPassage(
            -law.distance_mean, law.distance_var, -law.drift_mean, law.drift_var, law.diffusion_var, law.covariance
        )
        positive = normal_cdf(law.distance_mean / law.distance_var.sqrt())[:, None]
        return positive * function(law) - (1 - positive) * function(mirror)
