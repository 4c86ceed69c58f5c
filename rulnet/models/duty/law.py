"""The loss of one cell along a timeline.

    W    = calendar wear + cycle wear                                  see `Mechanism`
    L    = integral from 0 to W of exp(bend(w) + pace + wander(w)) dw
    loss = L * (1 + recovery · (recent stresses - lifetime mean stresses))

`bend` is the shape that all cells share beyond the power laws, such as a knee. `pace` and `wander` are the cell's own,
and so are small additions to the slopes and to `recovery`. The last factor is 1 under a steady duty. After a change it
gives back a share of the loss, or takes more, for a while.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from rulnet.models.departure import spread_out
from rulnet.models.duty.mechanism import Features, Mechanism, Weights
from rulnet.models.duty.segments import Histories, Timeline
from rulnet.models.stress_law import TEMPERATURE_STEP, coordinate, temperature_unit
from rulnet.stresses import CYCLING_STRESSES

#: A typical step between tested levels. That of a temperature is 15 K near 25 °C, and of another stress its spread.
_STEPS = {"soc_mean": 0.3, "depth_of_discharge": 0.3, "charge_c_rate": 0.5, "discharge_c_rate": 0.75}
#: The log of the rate rises by about so much with each step: for calendar wear, and for cycle wear.
_USUAL_SLOPES = ({"temperature": 0.6, "soc_mean": 0.25}, {"depth_of_discharge": 0.2})
_USUAL_EXPONENTS = (0.5, 0.8)
#: What stands in for a clock on which the test never moved: its span, and the wear by then.
_UNTESTED = ((365.0, 0.03), (1000.0, 0.08))
#: The standard deviations of the weights, before any test. That of `recovery` is then learnt.
_SPREADS = {"level": 1.2, "slopes": 0.7, "departure": 1.0, "shape": 0.1, "log_exponent": 0.3, "beyond": 0.2}
_SHARED_SPREADS = {"bend": 0.07, "recovery": 0.05}
_MEMORIES = (3.0, 20.0)  # days over which stresses are recent
_BINS = 24  # of wear, even in its square root. `bend` and `wander` are constant in each.
_PERSISTENCE = 0.9  # the share of `wander` that lasts from one bin to the next
#: Cells part ways as they wear. A step of `bend` or `wander` grows as this power of its bin, and is 1 in this bin.
_GROWTH, _USUAL_BIN = 0.75, 8
_LARGEST_LOG = 12.0


class Own(NamedTuple):
    """A cell's own weights, or one value for each kind of them."""

    offset: Any  # the error of its first reading
    pace: Any
    wander: Any
    slopes: Any
    recovery: Any


class Seen(NamedTuple):
    """What the law needs of a timeline, whatever the weights."""

    timeline: Timeline
    features: list[Features]
    change: Tensor  # [cells, moments, memories * stresses] recent stresses, less the lifetime's mean


class Losses(NamedTuple):
    """The loss at each moment since the first, with its parts and its derivatives, each [cells, moments, ...]."""

    value: Tensor
    wear: Tensor  # [..., (calendar, cycle)]
    by_bin: Tensor  # [..., bins] the parts of the loss since the cell was new
    by_weights: Tensor  # [..., weights]
    by_own: Tensor  # [..., own weights]
    by_remainder: Tensor  # [..., more] by standard normal weights that no test has seen


class Law(nn.Module):
    """The weights that all cells share, and the scales of the test that they refer to."""

    steps: Tensor  # [stresses]
    edges: Tensor  # [bins] the wear at which each starts. The last has no end.
    prior_mean: Tensor  # [weights]

    def __init__(self, names: Sequence[str], test: Histories, at_rest: Tensor, most_settings: int) -> None:
        """`at_rest` [stresses] says which stresses act on a cell at rest."""
        super().__init__()
        self.names = list(names)
        steps, usual_steps = self._steps(test)
        self.register_buffer("steps", steps)
        stresses, ages = self.in_steps(test.stresses), test.lengths.sum(1)
        typical_loss = test.loss.amax(1).median().clamp_min(0.005)
        self.mechanisms: Any = nn.ModuleList()
        means = []
        for clock, acts in enumerate((at_rest, torch.ones_like(at_rest))):
            running, aged = test.lengths[..., clock] > 0, ages[:, clock][ages[:, clock] > 0]
            span, longest, level = _scales(clock, aged, typical_loss)
            centre = stresses[running if len(aged) else test.mask].mean(0)
            settings = (stresses[running] - centre)[:, acts]
            distinct = len(settings.round(decimals=2).unique(dim=0)) if settings.numel() else min(len(settings), 1)
            points = spread_out(settings, min(distinct, most_settings)) if distinct else settings
            mechanism = Mechanism(clock, acts.double(), centre, span, longest, points)
            self.mechanisms.append(mechanism)
            means.append(self._usual_weights(mechanism, level, steps / usual_steps))
        reach = (1.5 * test.loss.max()).clamp_min(0.6)
        self.register_buffer("edges", reach * (torch.arange(_BINS, device=reach.device).double() / _BINS) ** 2)
        self.register_buffer("prior_mean", torch.cat([*means, reach.new_zeros(sum(self.sizes[-2:]))]))
        self.weights = nn.Parameter(self.prior_mean.clone())

    @property
    def sizes(self) -> list[int]:
        """The number of weights of calendar wear, of cycle wear, of `bend` and of `recovery`."""
        return [*(sum(each.sizes) for each in self.mechanisms), _BINS, len(_MEMORIES) * len(self.names)]

    @property
    def groups(self) -> list[tuple[str, int, float]]:
        """The kind, number and first standard deviation of each run of weights."""
        kinds = [*Weights._fields * len(self.mechanisms), *_SHARED_SPREADS]
        sizes = [*(size for each in self.mechanisms for size in each.sizes), *self.sizes[-2:]]
        return [(kind, size, (_SPREADS | _SHARED_SPREADS)[kind]) for kind, size in zip(kinds, sizes, strict=True)]

    @property
    def longest(self) -> Tensor:
        """[(days, full cycles)] the greatest tested age."""
        return torch.stack([each.longest for each in self.mechanisms])

    @property
    def own_sizes(self) -> Own:
        return Own(1, 1, _BINS, len(self.names), self.sizes[-1])

    def in_steps(self, stresses: Tensor) -> Tensor:
        """`stresses` [..., stresses] on the scale where the law is linear, in typical steps."""
        return self._coordinates(stresses) / self.steps

    def see(self, timeline: Timeline) -> Seen:
        stresses, days = self.in_steps(timeline.segments.stresses), timeline.segments.lengths[..., :1]
        age = timeline.total(days).clamp_min(1e-9)
        moved = stresses - stresses[:, :1]
        mean = timeline.total(moved * days) / age
        recent = [timeline.recent(moved, memory) / -(-age / memory).expm1() - mean for memory in _MEMORIES]
        change = torch.cat(recent, -1).where(age > 1e-6, 0.0)
        return Seen(timeline, [each.features(stresses, timeline) for each in self.mechanisms], change)

    def log_paces(self, own: Tensor) -> Tensor:
        """[..., bins] pace + wander, from `own` weights [..., own weights]. It is linear in them."""
        parts = Own(*own.split(self.own_sizes, -1))
        return parts.pace + parts.wander @ self._lasting(_PERSISTENCE).T

    def losses(self, weights: Tensor, own: Tensor, seen: Seen, derive: bool = True) -> Losses:
        """The losses of cells with these `own` weights [cells, own weights]. Without `derive`, only `value` counts."""
        *of_mechanisms, bend, recovery = weights.split(self.sizes)
        parts = Own(*own.split(self.own_sizes, -1))
        wears = [
            each.wear(its, parts.slopes, features, seen.timeline, derive)
            for each, its, features in zip(self.mechanisms, of_mechanisms, seen.features, strict=True)
        ]
        wear = torch.stack([each.value for each in wears], -1)
        total = wear.sum(-1, keepdim=True)
        bending = self._lasting(1.0)
        rates = (bending @ bend + self.log_paces(own)).clamp(-_LARGEST_LOG, _LARGEST_LOG).exp()[:, None]
        widths = self.edges.diff(append=self.edges.new_full((1,), torch.inf))
        lasting = (total - self.edges).clamp_min(0).minimum(widths) * rates
        felt = 1 + (seen.change * (recovery + parts.recovery)[:, None]).sum(-1, keepdim=True)
        by_bin = lasting * felt
        value = _since_first(by_bin.sum(-1)) + parts.offset
        if not derive:
            return Losses(value, wear, by_bin, value, value, value)

        slope = felt * rates.take_along_dim(torch.searchsorted(self.edges, total.detach(), right=True) - 1, -1)
        by_recovery = seen.change * lasting.sum(-1, keepdim=True)
        by_weights = torch.cat([*(slope * each.by_weights for each in wears), by_bin @ bending, by_recovery], -1)
        by_slopes = slope * sum(each.by_stresses for each in wears)
        by_own = torch.cat(
            [by_bin.sum(-1, keepdim=True), by_bin @ self._lasting(_PERSISTENCE), by_slopes, by_recovery], -1
        )
        by_own = torch.cat([torch.ones_like(slope), _since_first(by_own)], -1)
        by_remainder = slope * torch.cat([each.by_remainder for each in wears], -1)
        return Losses(value, wear, by_bin, _since_first(by_weights), by_own, _since_first(by_remainder))

    def _lasting(self, persistence: float) -> Tensor:
        """[bins, bins] what is left in each bin of a step that came in another."""
        bins = torch.arange(_BINS, dtype=self.edges.dtype, device=self.edges.device)
        return (persistence ** (bins[:, None] - bins)).tril() * ((bins + 1) / _USUAL_BIN) ** _GROWTH

    def _coordinates(self, stresses: Tensor) -> Tensor:
        columns = [coordinate(name, stresses[..., [index]]) for index, name in enumerate(self.names)]
        return torch.cat([stresses[..., :0], *columns], -1)

    def _steps(self, test: Histories) -> tuple[Tensor, Tensor]:
        """The unit of each stress, and its usual step. A test with closer levels is taken to have reason for them."""
        tested = self._coordinates(test.stresses[test.mask])
        spread, size = (tested - tested.mean(0)).square().mean(0).sqrt(), tested.mean(0).abs()
        own = spread.where(spread > 1e-6 * size, (size / 2).where(size > 0, 1.0))
        known = own.new_tensor(
            [TEMPERATURE_STEP if temperature_unit(name) else _STEPS.get(name, math.nan) for name in self.names]
        )
        usual = own.where(known.isnan(), known)
        return own.where(known.isnan(), known * (spread / known).clamp(0.25, 1).sqrt()), usual

    def _usual_weights(self, mechanism: Mechanism, level: Tensor, step_shares: Tensor) -> Tensor:
        weights = level.new_zeros(sum(mechanism.sizes))
        parts = Weights(*weights.split(mechanism.sizes))
        kinds = ("temperature" if temperature_unit(name) else name for name in self.names)
        slopes = level.new_tensor([_USUAL_SLOPES[mechanism.clock].get(kind, 0.0) for kind in kinds])
        parts.level.copy_(level.log())
        parts.slopes.copy_((slopes * step_shares)[mechanism.acts > 0])
        parts.log_exponent.fill_(math.log(_USUAL_EXPONENTS[mechanism.clock]))
        return weights


def _scales(clock: int, ages: Tensor, typical_loss: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A typical age on this `clock`, the greatest, and the wear to expect by the first. `ages` are the tested cells'.

    Calendar wear starts from what is usual for any cell. Cycles have no such measure, and start from the test's loss.
    """
    span, level = ages.new_tensor(_UNTESTED[clock])
    if not len(ages):
        return span, span, level
    if clock:
        return ages.median(), ages.max(), 0.6 * typical_loss
    return ages.median() / 2, ages.max(), level * (ages.median() / 2 / span).sqrt()


def acting_at_rest(names: Sequence[str], lengths: Tensor, stresses: Tensor) -> Tensor:
    """[stresses] true for a temperature, the state of charge, and any other that the test's resting cells had."""
    resting = (lengths[..., 0] > 0) & (lengths[..., 1] == 0)
    had = (stresses[resting].nan_to_num(0.0) != 0).any(0).tolist()
    acts = [
        name == "soc_mean" or temperature_unit(name) is not None or (at_rest and name not in CYCLING_STRESSES)
        for name, at_rest in zip(names, had, strict=True)
    ]
    return torch.tensor(acts, dtype=torch.bool, device=lengths.device)


def _since_first(values: Tensor) -> Tensor:
    return values - values[:, :1]
