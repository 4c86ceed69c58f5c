"""Generation 2's features: the shared ones, the very latest readings, and the power law that the loss has followed."""

import math

import torch
from torch import Tensor

from rulnet.fleet import Fleet
from rulnet.models.fleetnet.features import (
    SHARED_FEATURES,
    FeatureGroup,
    Snapshots,
    half_log_life,
    snapshots_of,
    squash,
)
from rulnet.models.fleetnet.records import Records, pick

#: Windows in readings. A collapse takes a few readings, however long the record before it.
_WINDOWS = (4, 8, 16, 32, 64)
_RAW_LAGS = (0, 1, 2, 4, 8, 16)
_RAW_WINDOWS = (3, 6, 12, 24)
_MEDIAN_OF = 3  # readings, which one dip cannot move
_LEVEL_KNEE = 0.005
_FADE_KNEE = 0.03

_DOUBLINGS = (1 / 8, 1 / 4, 1 / 2)  # shares of the record
_HALF_WIDTH = 0.1  # of the stretch that gives the level at each, as a share of it
_LEAST_LOSS = 0.003
_EXPONENTS = (0.25, 4.0)  # the range of the power law's


def _latest_trends(records: Records) -> Tensor:
    """The fade over each window of readings, and the life that it leaves."""
    since = pick(records.cycle, records.before_end(_WINDOWS))
    length = records.now[..., None] - since
    edges = since[..., None] + length[..., None] * since.new_tensor((0, 0.5, 1))
    earlier, later = (records.mean_margin(edges) / records.scale[..., None]).unbind(-1)
    fade = 2 * (earlier - later) * records.age[..., None] / length
    return torch.cat([squash(fade, _FADE_KNEE), half_log_life(records.level, fade)], -1)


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
        squash(raw[..., list(_RAW_LAGS)] - records.level, _LEVEL_KNEE),
        squash(highest - records.level, _LEVEL_KNEE),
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


FEATURES = SHARED_FEATURES | {
    "latest_trends": FeatureGroup(2 * len(_WINDOWS), _latest_trends),
    "raw_readings": FeatureGroup(len(_RAW_LAGS) + 2 * len(_RAW_WINDOWS), _raw_readings),
    "power_law": FeatureGroup(7, _power_law),
}


def describe(cells: Fleet, end: Tensor, start: Tensor | None = None, first_age: float = 1.0) -> Snapshots:
    """Each cell's record from the reading `start`, or its first, to the reading `end` [cells, snapshots]."""
    return snapshots_of(Records(cells, torch.zeros_like(end) if start is None else start, end, first_age), FEATURES)
