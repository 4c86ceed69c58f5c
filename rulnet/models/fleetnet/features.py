"""What the network sees of a history: numbers that depend on the unit of neither age nor health.

The shipped weights, and those of every checkpoint, were trained on these features in this order.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from rulnet.fleet import Fleet
from rulnet.models.fleetnet.records import BIN_EDGES, Records, pick
from rulnet.models.fleetnet.snapshots import Snapshots

_LIMIT = 8  # on the size of any feature
_EARLY_READINGS = (0, 1, 3, 6, 12, 24, 48, 96)  # the same at every age, since they mark a batch or a protocol
_MOST_COUNTED_READINGS = 3000
_LONGEST_LAG = 8  # in readings, of the differences that measure roughness

# Each kind of quantity enters linearly up to its knee, and logarithmically beyond. All are in the unit of the level.
_LEVEL_KNEE = 0.01
_OFFSET_KNEE = 0.005
_FADE_KNEE = 0.01
_BIN_FADE_KNEE = 0.03
_BEND_KNEE = 0.003
_RELATIVE_BEND_KNEE = 0.1
_EARLY_CHANGE_KNEE = 0.003
# A straight line's life stays finite and positive with these.
_LEAST_LEVEL = 0.005
_LEAST_FADE = 0.002
_LEAST_ROUGHNESS = 1e-4

#: Windows in readings. A collapse takes a few readings, however long the record before it.
_WINDOWS = (4, 8, 16, 32, 64)
_RAW_LAGS = (0, 1, 2, 4, 8, 16)
_RAW_WINDOWS = (3, 6, 12, 24)
_MEDIAN_OF = 3  # readings, which one dip cannot move
_RAW_LEVEL_KNEE = 0.005
_TREND_KNEE = 0.03

_DOUBLINGS = (1 / 8, 1 / 4, 1 / 2)  # shares of the record
_HALF_WIDTH = 0.1  # of the stretch that gives the level at each, as a share of it
_LEAST_LOSS = 0.003
_EXPONENTS = (0.25, 4.0)  # the range of the power law's

# A history is erratic if its margin has doubled since it began, or if its noise is a third of its margin.
_ERRATIC_RISE = 0.5
_ERRATIC_NOISE = 0.33


class FeatureGroup(NamedTuple):
    width: int
    measure: Callable[[Records], Tensor]  # to [cells, snapshots, width]


def squash(values: Tensor, knee: float) -> Tensor:
    """Linear below `knee` and logarithmic above it."""
    return (values / knee).asinh() / 2


def half_log_life(level: Tensor, fade: Tensor) -> Tensor:
    """Half the log of the time in which a straight line takes `level` down to the threshold."""
    return ((level.clamp_min(0) + _LEAST_LEVEL) / fade.clamp_min(_LEAST_FADE)).log() / 2


def _past_levels(records: Records) -> Tensor:
    return 2 * records.bins[..., [0, 3, 6, 9]] - 1


def _standing(records: Records) -> Tensor:
    """The level, its log, the fall from the highest bin, and the rise from the first readings to that bin."""
    level = records.level
    parts = [
        2 * level - 1,
        (level.clamp_min(0) + _LEVEL_KNEE).log(),
        squash(records.bins.amax(-1, keepdim=True) - level, _LEVEL_KNEE),
        squash(1 - records.initial, _OFFSET_KNEE),
    ]
    return torch.cat(parts, -1)


def _bin_fades(records: Records) -> Tensor:
    centres = records.cycle.new_tensor(BIN_EDGES).unfold(0, 2, 1).mean(1)
    return squash(-records.bins.diff(dim=-1) / centres.diff(), _BIN_FADE_KNEE)


def _bends(records: Records) -> Tensor:
    relative = records.bend / (records.fade.abs() + _FADE_KNEE)
    return torch.cat([squash(records.bend, _BEND_KNEE), squash(relative, _RELATIVE_BEND_KNEE)], -1)


def _last_readings(records: Records) -> Tensor:
    """How other estimates of the level differ from it, the last two steps, and the last readings' extremes."""
    estimates = torch.cat([records.last_medians, records.trend_levels], -1)
    extremes = torch.stack(records.last.aminmax(dim=-1), -1)
    parts = [
        squash(estimates - records.level, _OFFSET_KNEE),
        squash(records.last[..., :3].diff(dim=-1), _OFFSET_KNEE),
        squash(extremes - records.level, _LEVEL_KNEE),
    ]
    return torch.cat(parts, -1)


def _early_changes(records: Records) -> Tensor:
    levels = records.mean_margin(pick(records.cycle, records.after_start(_EARLY_READINGS))) / records.scale
    return squash(levels.diff(dim=-1), _EARLY_CHANGE_KNEE)


def _roughness(records: Records) -> Tensor:
    """Noise (robustly, at lag 1 and at lag 4), recoveries and repaired dips: overall, and in the last quarter."""
    margin = records.margin
    padded = torch.cat([margin[:, :1].expand(-1, _LONGEST_LAG), margin], 1)
    last_quarter = records.start + (records.end - records.start) * 3 // 4

    def lagged(lag: int) -> Tensor:
        return padded[:, _LONGEST_LAG - lag : -lag]

    def curvature(lag: int) -> Tensor:
        return margin.sub(lagged(lag), alpha=2).add_(lagged(2 * lag)).abs_()

    def means(values: Tensor, reach: int) -> Tensor:
        """`values` at a reading depend on the `reach` readings before it, which must lie in the record."""
        total = values.cumsum(1)
        incomplete = (records.start + reach - 1).minimum(records.end)
        since = torch.stack([records.start, last_quarter], -1)
        sums = total.gather(1, records.end)[..., None] - pick(total, since.maximum(incomplete[..., None]))
        return sums / (records.end[..., None] - since).clamp_min(1)

    jitter = curvature(1)
    parts = [
        means(jitter.sqrt(), 2) ** 2,
        means(jitter, 2),
        means(curvature(4), 8),
        means((margin - lagged(1)).clamp_min_(0), 1),
        means((records.cells.health - records.cells.measured).abs_(), 1),
    ]
    return _log_roughness(torch.cat(parts, -1) / records.scale + _LEAST_ROUGHNESS)


def _log_roughness(roughness: Tensor) -> Tensor:
    return roughness.log() / 2 + 3


def _depth(records: Records) -> Tensor:
    """The share of the cell's size that lies between its best and its threshold."""
    return (records.scale / records.size[..., None]).log() * 2 + 3


def _sampling(records: Records) -> Tensor:
    """The number of readings, the share of the age that they cover, their latest spacing, and whether health rises."""
    intervals = (records.end - records.start).to(records.age)
    spacing = (records.now - pick(records.cycle, records.before_end((1,)))[..., 0]) / records.age
    parts = [
        (intervals + 1).clamp_max(_MOST_COUNTED_READINGS).log() / 2 - 2,
        1 / (intervals + 1),
        records.span / records.age - 1,
        (spacing * intervals + 0.1).log(),
        (spacing + 1e-3).log() / 2 + 2,
        (records.cells.threshold[:, None] < 0).expand_as(spacing).to(spacing),
    ]
    return torch.stack(parts, -1)


def _latest_trends(records: Records) -> Tensor:
    """The fade over each window of readings, and the life that it leaves."""
    since = pick(records.cycle, records.before_end(_WINDOWS))
    length = records.now[..., None] - since
    edges = since[..., None] + length[..., None] * since.new_tensor((0, 0.5, 1))
    earlier, later = (records.mean_margin(edges) / records.scale[..., None]).unbind(-1)
    fade = 2 * (earlier - later) * records.age[..., None] / length
    return torch.cat([squash(fade, _TREND_KNEE), half_log_life(records.level, fade)], -1)


def _raw_readings(records: Records) -> Tensor:
    """The latest readings as they were measured, since the rule for outliers hides the start of a collapse."""
    index = records.before_end(range(max(_RAW_WINDOWS) + _MEDIAN_OF))
    raw = (pick(records.cells.measured, index) - records.cells.threshold[:, None, None]) / records.scale
    medians = raw.unfold(-1, _MEDIAN_OF, 1).median(-1).values
    cycles = pick(records.cycle, index[..., _MEDIAN_OF // 2 :])
    windows = list(_RAW_WINDOWS)
    fade = (
        (medians[..., windows] - medians[..., :1]) * records.age[..., None] / (cycles[..., :1] - cycles[..., windows])
    )
    highest = raw.cummax(-1).values[..., [window - 1 for window in windows]]  # dips do not lower it
    parts = [
        squash(raw[..., list(_RAW_LAGS)] - records.level, _RAW_LEVEL_KNEE),
        squash(highest - records.level, _RAW_LEVEL_KNEE),
        half_log_life(medians[..., :1], fade),
    ]
    return torch.cat(parts, -1)


def _power_law(records: Records) -> Tensor:
    """How the loss grew with each doubling of the record, and the life that is left if it goes on growing so."""
    shares = records.cycle.new_tensor(_DOUBLINGS)[:, None] * records.cycle.new_tensor(
        (1 - _HALF_WIDTH, 1 + _HALF_WIDTH)
    )
    edges = records.first[..., None, None] + records.span[..., None, None] * shares
    levels = torch.cat([records.mean_margin(edges)[..., 0] / records.scale, records.level], -1)
    loss = (1 - levels).clamp_min(0) + _LEAST_LOSS
    gain = loss.diff(dim=-1).clamp_min(0) + _LEAST_LOSS
    by_loss = loss.log().diff(dim=-1)
    by_gain = gain.log().diff(dim=-1)

    # loss = c t^p gains (1 - 2^-p) c in the last doubling, and must gain the present level more.
    exponent = (torch.stack([by_loss[..., -1], by_gain[..., -1]], -1) / math.log(2)).clamp(*_EXPONENTS)
    whole_loss = gain[..., -1:] / (1 - 2**-exponent)
    remaining = (1 + records.level.clamp_min(0) / whole_loss) ** (1 / exponent) - 1
    return torch.cat([2 * by_loss - 1, by_gain, (remaining + 0.01).log() / 2], -1)


_GROUPS = {
    "past_levels": FeatureGroup(4, _past_levels),
    "standing": FeatureGroup(4, _standing),
    "bin_fades": FeatureGroup(13, _bin_fades),
    "recent_fades": FeatureGroup(7, lambda records: squash(records.fade, _FADE_KNEE)),
    "straight_line_lives": FeatureGroup(7, lambda records: half_log_life(records.level, records.fade)),
    "bends": FeatureGroup(14, _bends),
    "last_readings": FeatureGroup(10, _last_readings),
    "early_changes": FeatureGroup(6, _early_changes),
    "roughness": FeatureGroup(10, _roughness),
    "depth": FeatureGroup(1, _depth),
    "sampling": FeatureGroup(6, _sampling),
    "latest_trends": FeatureGroup(2 * len(_WINDOWS), _latest_trends),
    "raw_readings": FeatureGroup(len(_RAW_LAGS) + 2 * len(_RAW_WINDOWS), _raw_readings),
    "power_law": FeatureGroup(7, _power_law),
}
FEATURE_COUNT = sum(group.width for group in _GROUPS.values())


def feature_group(features: Tensor, name: str) -> Tensor:
    """The columns of `features` that the named group fills."""
    widths = [group.width for group in _GROUPS.values()]
    position = list(_GROUPS).index(name)
    return features.narrow(-1, sum(widths[:position]), widths[position])


def describe(
    cells: Fleet, end: Tensor, start: Tensor | None = None, first_age: float = 1.0, assumed_age: Tensor | None = None
) -> Snapshots:
    """Each cell's record from the reading `start`, or its first, to the reading `end` [cells, snapshots].

    With an `assumed_age`, the cycle numbers say nothing of the age. Of the traits, the predicted life is left unknown.
    """
    records = Records(cells, torch.zeros_like(end) if start is None else start, end, first_age, assumed_age)
    features = torch.cat([group.measure(records) for group in _GROUPS.values()], -1)
    features = features.nan_to_num(0.0).clamp(-_LIMIT, _LIMIT)
    traits = [records.size.log(), records.typical(records.cells.temperature), torch.full_like(records.age, torch.nan)]
    age_unknown = torch.full_like(end, assumed_age is not None, dtype=torch.bool)
    return Snapshots(features.float(), records.age.log().float(), torch.stack(traits, -1).float(), age_unknown)


class InCycles(NamedTuple):
    """Features in cycles rather than in ages, which cells of one fleet can be compared by at any age."""

    log_fades: Tensor
    fades: Tensor  # per cycle, in knees
    log_lives: Tensor


def in_cycles(snapshots: Snapshots) -> InCycles:
    log_age = snapshots.log_age[..., None]
    fades = 2 * feature_group(snapshots.features, "recent_fades")
    lives = 2 * feature_group(snapshots.features, "straight_line_lives")
    return InCycles(fades - log_age, fades.sinh() / log_age.exp(), lives + log_age)


def is_erratic(snapshots: Snapshots) -> Tensor:
    """Whether each history is unlike all the simulated ones."""
    rise = feature_group(snapshots.features, "standing")[..., -1]
    noise = feature_group(snapshots.features, "roughness")[..., 2]
    most_noise = _log_roughness(noise.new_tensor(_ERRATIC_NOISE))
    return (rise > math.asinh(_ERRATIC_RISE / _OFFSET_KNEE) / 2) | (noise > most_noise)
