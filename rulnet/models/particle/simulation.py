"""Carrying particles on past the last reading (eqs. 17-19)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from rulnet.models.particle.cloud import Cloud
from rulnet.models.particle.law import Law, Values
from rulnet.models.particle.prior import Space
from rulnet.numerics import kalman
from rulnet.numerics.random import standard_normals

_STRIDE = 0.05  # a step's length, as a share of the time ahead plus a fifth of the age
_FARTHEST = 1e5  # without a horizon, "never" lies this many times the first step's scale ahead
_SWEEP = 8  # steps between two removals of the paths that have ended


@dataclass
class Paths:
    """Evenly weighted futures. Tensors hold one entry for each path of each cell."""

    law: Law
    p: Values
    state: tuple[Tensor, ...]
    age: Tensor
    lane: Tensor  # a path's number within its cell. Cells share their noise, so neighbours change nothing.
    lanes: int
    generator: torch.Generator

    @classmethod
    def draw(cls, law: Law, space: Space, cloud: Cloud, now: Tensor, lanes: int, generator: torch.Generator) -> "Paths":
        """`lanes` paths for each cell, at its age `now`."""
        drawn = cloud.resampled(generator, lanes).particles
        flat = drawn.map(lambda values: values.movedim(0, -2).flatten(-2))
        p = Values(**{name: values.squeeze(0) for name, values in vars(space.values(flat.free[None])).items()})
        lane = torch.arange(lanes, device=now.device).repeat(len(now))
        paths = cls(law, p, flat.state.mean, cloud.age.to(flat.fit).repeat_interleave(lanes), lane, lanes, generator)
        paths.state = kalman.draw(flat.state, paths.normals())
        paths.advance(paths.spread(now - cloud.age))
        return paths

    def spread(self, per_cell: Tensor) -> Tensor:
        return per_cell.to(self.age).repeat_interleave(self.lanes)

    def normals(self) -> list[Tensor]:
        drawn = standard_normals(len(self.state), self.lanes, self.generator, self.age)
        return [row.index_select(0, self.lane) for row in drawn]

    def advance(self, elapsed: Tensor) -> None:
        self.state = kalman.propagate(self.state, self.law.step(self.p, self.age, elapsed), self.normals())
        self.age = self.age + elapsed

    def health(self) -> Tensor:
        offset, loading = self.law.observe(self.p)
        return kalman.filled([kalman.dot(loading, self.state, offset)], self.age)[0]

    def keep(self, index: Tensor) -> None:
        self.p = Values(**{name: values[index] if values.dim() else values for name, values in vars(self.p).items()})
        self.state = tuple(values[index] for values in self.state)
        self.age, self.lane = self.age[index], self.lane[index]


def crossings(
    paths: Paths, threshold: Tensor, spacing: Tensor, horizon: float | None, stride: float = _STRIDE
) -> Tensor:
    """[cells, paths] the time until each path meets the threshold, else `inf`.

    Readings come every `spacing`. Steps start that short and lengthen by `stride`, so a far end of life costs
    little more than a near one; the crossing is interpolated within its step.
    """
    limit, gap, lead = paths.spread(threshold), paths.spread(spacing), paths.age / 5
    farthest = _FARTHEST * (lead + gap) if horizon is None else torch.full_like(gap, horizon)
    margin, ahead = paths.health() - limit, torch.zeros_like(gap)
    found = torch.full_like(gap, torch.inf).where(~(margin <= 0), 0)
    ends, index = found.clone(), torch.arange(len(gap), device=gap.device)
    while len(index):
        for _ in range(_SWEEP):
            elapsed = gap.maximum(stride * (ahead + lead))
            paths.advance(elapsed)
            before, margin = margin, paths.health() - limit
            crossing = torch.addcmul(ahead, elapsed, before / (before - margin))
            found = crossing.where((margin <= 0) & (found == torch.inf), found)
            ahead = ahead + elapsed
        ends[index] = found
        going = ((found == torch.inf) & (ahead < farthest) & margin.isfinite()).nonzero()[:, 0]
        paths.keep(going)
        index, limit, gap, lead, farthest, margin, ahead, found = (
            values[going] for values in (index, limit, gap, lead, farthest, margin, ahead, found)
        )
    return ends.double().reshape(len(spacing), -1)


def censored(lives: Tensor, horizon: float | None) -> Tensor:
    """With `inf` for the lives beyond the horizon."""
    return lives if horizon is None else lives.where(lives <= horizon, torch.inf)


def health_quantiles(paths: Paths, ahead: Tensor, levels: Tensor) -> Tensor:
    """[cells, steps, levels] quantiles of health, `ahead` [cells, steps] of the paths' age."""
    ahead, order = ahead.clamp_min(0).sort(dim=1)
    bands, largest = [], torch.finfo(paths.age.dtype).max
    for elapsed in ahead.diff(dim=1, prepend=torch.zeros_like(ahead[:, :1])).T:
        paths.advance(paths.spread(elapsed))
        health = paths.health().nan_to_num(-largest).double().reshape(len(ahead), -1)
        bands.append(health.quantile(levels.to(health), dim=1).T)
    return torch.stack(bands, 1).take_along_dim(order.argsort(dim=1)[..., None], 1)
