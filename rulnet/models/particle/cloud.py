"""The particles of a batch of cells."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from rulnet.numerics.kalman import Gaussian
from rulnet.numerics.resampling import even_weights, largest_exponent, normalise, systematic, weights_of


class Particles(NamedTuple):
    """Cells lie on the first axis of every tensor, and particles on the last."""

    free: Tensor  # [cells, parameters, particles], in the prior's coordinates
    state: Gaussian  # a Kalman filter for each particle, or a point
    fit: Tensor  # log-density of the readings before the last; only resample-move keeps it up
    last: Tensor  # log-density of the last reading

    def map(self, function: Callable[..., Tensor], *others: "Particles") -> "Particles":
        """`function` of each tensor, and of its like in the `others`."""
        every = (self, *others)
        mean = tuple(map(function, *(each.state.mean for each in every)))
        covariance = tuple(map(function, *(each.state.covariance for each in every)))
        free, fit, last = (function(*(getattr(each, name) for each in every)) for name in ("free", "fit", "last"))
        return Particles(free, Gaussian(mean, covariance), fit, last)

    def where(self, keep: Tensor, other: "Particles") -> "Particles":
        """These particles under the [cells, particles] mask, and the `other` ones elsewhere."""
        return self.map(lambda mine, theirs: mine.where(keep if mine.dim() == 2 else keep[:, None], theirs), other)

    def pick(self, index: Tensor) -> "Particles":
        """Each cell's particles at `index`, [cells, draws]."""
        wide = index[:, None].expand(-1, self.free.shape[1], -1)
        return self.map(lambda values: values.gather(-1, index if values.dim() == 2 else wide))


class Cloud(NamedTuple):
    """Weighted particles, and what each cell's filter remembers."""

    particles: Particles
    log_weight: Tensor  # [cells, particles], normalised
    # The rest are [cells].
    age: Tensor  # at the last step
    log_likelihood: Tensor  # of all readings so far
    effective: Tensor  # the effective sample size after the last reading, before any resampling that it caused
    surprise: Tensor  # 1 or -1 if the last reading lay above or below all expectation, else 0
    replayed: Tensor  # the steps that moves have gone through again

    def take(self, rows: Tensor) -> "Cloud":
        """The cells at these rising indices."""
        if len(rows) == len(self.age):
            return self
        return Cloud(self.particles.map(lambda x: x.index_select(0, rows)), *(x[rows] for x in self[1:]))

    def put(self, rows: Tensor, part: "Cloud") -> "Cloud":
        """These cells, with `part` in the place of those at the rising indices `rows`."""
        if len(rows) == len(self.age):
            return part

        def merged(whole: Tensor, some: Tensor) -> Tensor:
            return whole.index_copy(0, rows, some)

        return Cloud(self.particles.map(merged, part.particles), *map(merged, self[1:], part[1:]))

    def means(self) -> Tensor:
        """[cells, means] of the parameters' coordinates, then of each state but the first, which carries the health."""
        values = torch.cat([self.particles.free, *(state[:, None] for state in self.particles.state.mean[1:])], 1)
        return (values * weights_of(self.log_weight)[:, None]).nansum(2).double()

    def weighed(self, power: Tensor | None) -> "Cloud":
        """With the weights multiplied by the last reading's density, or by this [cells] power of it."""
        last = self.particles.last
        log_weight, gain, effective = normalise(self.log_weight + (last if power is None else power[:, None] * last))
        return self._replace(log_weight=log_weight, log_likelihood=self.log_likelihood + gain, effective=effective)

    def bearable(self, power: Tensor, rows: Tensor, effective: float) -> Tensor:
        """`power`, lowered at `rows` until weighing by it leaves this effective sample size."""
        lowered = largest_exponent(self.log_weight[rows], self.particles.last[rows], power[rows], effective)
        return power.index_copy(0, rows, lowered)

    def resampled(self, generator: torch.Generator, draws: int | None = None) -> "Cloud":
        uniform = torch.rand((), generator=generator, dtype=torch.float64, device=self.age.device)
        ancestors = systematic(self.log_weight, uniform, draws or self.log_weight.shape[1])
        log_weight = even_weights(self.log_weight, ancestors)
        return self._replace(particles=self.particles.pick(ancestors), log_weight=log_weight)
