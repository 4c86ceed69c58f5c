"""What is believed of a law's parameters before a cell's first reading."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from rulnet.errors import RulnetError, unknown
from rulnet.models.particle.groups import Groups
from rulnet.models.particle.law import Law, Range, Typical, Values
from rulnet.models.particle.mixture import Mixture, log_determinant, lower_triangular
from rulnet.numerics.kalman import Transition
from rulnet.numerics.random import seeded

_EDGE = 2.0  # a range's ends, in free coordinates
#: The learnt scale is drawn towards `_PRIOR_SPREAD`, as if by so many more cells.
_PRIOR_CELLS = 3.0
_PRIOR_SPREAD = 0.3
_QUANTILE_DRAWS = 4096


class Prior(nn.Module):
    """Typed ranges are uniform and stay as typed. The others share a learnt Student's t, or `Groups` of them.

    Particles hold free coordinates, [cells, parameters, particles], in which each range spans -2 to 2. The
    learnt parameters come first, and constants have no coordinate.

    An `expanded` prior adds an `offset` to the learnt coordinates. That is redundant beside the mean, but it carries
    all particles along. A law's own weight can then move far in one step, with the cells' parameters making room for
    it, where it would otherwise creep. This is the parameter expansion of EM.
    """

    typical: Tensor
    law: Law

    def __init__(self, law: Law, typed: Mapping[str, Any], groups: int, stressed: bool, expanded: bool) -> None:
        super().__init__()
        vars(self)["law"] = law  # not as a submodule: the model saves the law's weights
        self.register_buffer("typical", torch.full((len(Typical._fields),), torch.nan, dtype=torch.float64))
        known = self._own_ranges(Typical(start=1.0, spread=0.01, drop=0.2, life=500.0))
        self.typed = {name: _typed_range(name, value, known, name in law.any_sign) for name, value in typed.items()}
        self.learnable = [name for name, (low, high, _) in known.items() if low != high and name not in typed]
        size = len(self.learnable)
        self.mean = nn.Parameter(torch.zeros(size, dtype=torch.float64), requires_grad=size > 0)
        # The inverse of the scale's Cholesky factor, with the logarithm of its diagonal.
        self.whitening = nn.Parameter(torch.zeros(size, size, dtype=torch.float64), requires_grad=size > 0)
        self.offset = nn.Parameter(torch.zeros_like(self.mean)) if size and expanded else None
        self.groups = Groups(size, groups) if size and (groups > 1 or stressed) else None

    def ranges(self) -> tuple[dict[str, Range], list[str]]:
        """Every parameter's range, and the names of the learnt ones."""
        typical = Typical(*self.typical.tolist())
        own = self._own_ranges(typical)
        if not math.isnan(typical.life):
            return own | self.typed, self.learnable
        unused = [name for group in self.law.optional if not self.typed.keys() & group for name in group]
        if missing := [name for name in own if name not in (*self.typed, *unused)]:
            raise RulnetError(
                f"Without training cells, the law '{self.law.name}' needs model.ranges for: {', '.join(missing)}. "
                "Give each a number or [low, high], or train the model on aged cells."
            )
        return dict.fromkeys(own, Range(0.0, 0.0)) | self.typed, []

    def mixture(self, scores: Tensor | None = None) -> Mixture:
        """The learnt coordinates' prior for cells with these [cells, stresses] scores, or for a cell without any."""
        whitening = lower_triangular(self.whitening)
        if self.groups is None:
            return Mixture(self.mean.new_zeros(1, 1), self.mean[None, None], whitening[None, None])
        if scores is None or not scores.shape[1]:
            scores = torch.full_like(self.groups.lowest, torch.nan)[None]
        return self.groups.mixture(self.mean, whitening, scores)

    def penalty(self) -> Tensor:
        """What keeps a prior learnt from few cells from closing on them."""
        whitening = lower_triangular(self.whitening)
        spread = _PRIOR_SPREAD**2 * whitening.square().sum() / 2 - log_determinant(whitening)
        mean = self.mean if self.offset is None else self.mean + self.offset
        own = _PRIOR_CELLS * spread + mean.square().sum() / 2
        return own if self.groups is None else own + self.groups.penalty()

    def _own_ranges(self, typical: Typical) -> dict[str, Range]:
        given = self.law.ranges(typical)
        ranges = given | {name: ends for name, ends in self.law.noise_ranges(typical).items() if name not in given}
        ranges = {name: Range(*ends) for name, ends in ranges.items()}
        for name, (low, high, log) in ranges.items():
            if low > high or (log and low * high <= 0 and low != high):
                raise RulnetError(
                    f"The law '{self.law.name}' gives '{name}' the range {low:g} to {high:g}. The low end must "
                    "come first, and with log=True both ends need the same sign."
                )
        if "noise" not in ranges:
            raise RulnetError(f"The law '{self.law.name}' needs a parameter `noise`, for the readings.")
        return ranges


class Space:
    """A prior's coordinates, laid out once for a run of the filter over cells with these [cells, stresses] scores."""

    def __init__(self, prior: Prior, dtype: torch.dtype, scores: Tensor | None = None) -> None:
        self.scores = scores
        ranges, learnt = prior.ranges()
        self.prior, self.learnt, self.like = prior, len(learnt), prior.typical.new_zeros((), dtype=dtype)
        self.names = learnt + [name for name, (low, high, _) in ranges.items() if low != high and name not in learnt]
        self.constants = {name: self.like + ends.low for name, ends in ranges.items() if name not in self.names}
        varied = [ranges[name] for name in self.names]
        self.signs = [math.copysign(1, ends.low) if ends.log else 0 for ends in varied]
        ends = [[math.log(abs(end)) if log else end for end in (low, high)] for low, high, log in varied]
        low, high = prior.typical.new_tensor(ends).reshape(-1, 2, 1).unbind(1)
        self._last: tuple[Tensor, Values] | None = None
        self._last_step: tuple[Values, Tensor, Transition] | None = None
        centre, unit = (high + low) / 2, (high - low) / (2 * _EDGE)
        if prior.offset is not None and learnt:
            centre = centre + unit * nn.functional.pad(prior.offset, (0, len(self.names) - len(learnt)))[:, None]
        self.centre, self.unit = centre.to(dtype), unit.to(dtype)

    @cached_property
    def mixture(self) -> Mixture:
        """Each cell's prior over the learnt coordinates."""
        return self.prior.mixture(self.scores)

    @cached_property
    def deviations(self) -> Tensor:
        """[parameters, 1] the standard deviations of the whole fleet's prior."""
        uniform = self.like.new_full((len(self.names) - self.learnt,), _EDGE**2 / 3)
        learnt = self.prior.mixture().variance()[0, : self.learnt]
        return torch.cat([learnt.to(uniform), uniform]).sqrt()[:, None]

    def learnt_quantiles(self) -> dict[str, Tensor]:
        """The 5%, 50% and 95% points of each learnt parameter, for the first cell."""
        p = self.values(self.sample(_QUANTILE_DRAWS, seeded(0, "quantiles", device=self.like.device)))
        levels = self.like.new_tensor([0.05, 0.5, 0.95])
        return {name: getattr(p, name)[0].quantile(levels) for name in self.names[: self.learnt]}

    def values(self, free: Tensor) -> Values:
        if self._last is None or self._last[0] is not free:  # between resamplings, parameters may stay as they are
            self._last = (free, self._values(free))
        return self._last[1]

    def step(self, p: Values, age: Tensor, elapsed: Tensor) -> Transition:
        """The law's. A stationary one is asked again only once the parameters or the interval have changed."""
        law, last = self.prior.law, self._last_step
        if not (law.stationary and last and last[0] is p and torch.equal(last[1], elapsed)):
            last = self._last_step = (p, elapsed, law.step(p, age, elapsed))
        return last[2]

    def _values(self, free: Tensor) -> Values:
        rows = torch.addcmul(self.centre, self.unit, free).unbind(1)
        varied = {
            name: row if sign == 0 else row.exp() if sign > 0 else -row.exp()
            for name, sign, row in zip(self.names, self.signs, rows, strict=True)
        }
        return Values(**varied, **self.constants)

    def sample(self, particles: int, generator: torch.Generator) -> Tensor:
        """[cells, parameters, particles] draws. The first axis has one entry if all cells have the same prior."""
        shape = (1, len(self.names) - self.learnt, particles)
        uniform = torch.rand(shape, generator=generator, device=self.like.device, dtype=self.like.dtype)
        typed = _EDGE * (2 * uniform - 1)
        if not self.learnt:
            return typed
        learnt = self.mixture.sample(particles, generator).to(typed)
        return torch.cat([learnt, typed.expand(len(learnt), -1, -1)], 1)

    def log_density(self, free: Tensor, rows: Tensor) -> Tensor:
        """[cells, particles], up to a constant, for the cells at `rows`."""
        inside = (free[:, self.learnt :].abs() <= _EDGE).all(1)
        learnt = self.mixture.take(rows).log_density(free[:, : self.learnt]).to(free) if self.learnt else self.like
        return learnt.where(inside, -torch.inf)


def _typed_range(name: str, value: Any, known: Mapping[str, Range], any_sign: bool) -> Range:
    if name not in known:
        raise unknown("parameter in model.ranges", name, known)
    ends = list(value) if isinstance(value, list | tuple) else [value, value]
    numbers = all(isinstance(end, int | float) and not isinstance(end, bool) and math.isfinite(end) for end in ends)
    if len(ends) != 2 or not numbers or ends[0] > ends[1]:
        raise RulnetError(f"model.ranges.{name} must be a number or [low, high], not {value!r}.")
    sign = math.copysign(1, known[name].low)
    if known[name].log and not any_sign and min(sign * end for end in ends) < 0:
        raise RulnetError(f"model.ranges.{name} must not be {'negative' if sign > 0 else 'positive'}, as in {value!r}.")
    if name == "noise" and ends[1] <= 0:
        raise RulnetError(f"model.ranges.noise is a standard deviation and must be positive, not {value!r}.")
    return Range(float(ends[0]), float(ends[1]))
