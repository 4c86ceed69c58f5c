"""What the network sees of a history: numbers that depend on the unit of neither age nor health.

Every generation starts with these features, so they are frozen. A generation adds its own behind them.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple, Self

import torch
from torch import Tensor

from rulnet.models.fleetnet.records import BIN_EDGES, Records, pick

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

# A history is erratic if its margin has doubled since it began, or if its noise is a third of its margin.
_ERRATIC_RISE = 0.5
_ERRATIC_NOISE = 0.33


class Traits(NamedTuple):
    """What is compared between a cell and its reference fleet, in the order in which tensors hold it."""

    log_age: float
    log_size: float
    temperature_c: float
    #: In generation 1, the log of the hours per cycle. In generation 2, the log of the life that the inputs foretell.
    hint: float


# Positions in `Snapshots.traits`, which leaves out the age.
LOG_SIZE, TEMPERATURE, HINT = range(3)


class Snapshots(NamedTuple):
    """Cells as they stood at chosen readings. The leading axes are free."""

    features: Tensor  # [..., features]
    log_age: Tensor
    traits: Tensor  # [..., 3] NaN where unknown

    def usual_traits(self) -> Tensor:
        """The median of each trait; NaN for one that no snapshot has."""
        return self.traits.flatten(0, -2).nanmedian(0).values

    def completed(self, usual: Tensor) -> Self:
        """With the `usual` traits for unknown ones, and without those that have no usual value to compare with."""
        return self._replace(traits=self.traits.where(self.traits.isfinite() & usual.isfinite(), usual))

    def with_trait(self, position: int, values: Tensor) -> Self:
        traits = self.traits.clone()
        traits[..., position] = values
        return self._replace(traits=traits)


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


SHARED_FEATURES = {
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
}


def feature_count(groups: Mapping[str, FeatureGroup]) -> int:
    return sum(group.width for group in groups.values())


def feature_group(features: Tensor, name: str, groups: Mapping[str, FeatureGroup] = SHARED_FEATURES) -> Tensor:
    """The columns of `features` that the named group fills."""
    widths = [group.width for group in groups.values()]
    position = list(groups).index(name)
    return features.narrow(-1, sum(widths[:position]), widths[position])


def snapshots_of(records: Records, groups: Mapping[str, FeatureGroup]) -> Snapshots:
    """The records' features in these groups, with their size and temperature. The hint is left unknown."""
    features = torch.cat([group.measure(records) for group in groups.values()], -1)
    features = features.nan_to_num(0.0).clamp(-_LIMIT, _LIMIT)
    traits = [records.size.log(), records.typical(records.cells.temperature), torch.full_like(records.age, torch.nan)]
    return Snapshots(features.float(), records.age.log().float(), torch.stack(traits, -1).float())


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
