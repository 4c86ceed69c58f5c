"""Cells that are `unfamiliar` by their forecasts: they have left the model's band, or outrun every training cell.

Each `law` here is the model's own, since the chances of a calibrated one take several times as long to compute.
"""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from rulnet.data.options import DataOptions
from rulnet.distributions import RulLaw
from rulnet.fleet import Fleet
from rulnet.forecasting.bands import band_at
from rulnet.forecasting.levelling import LevelledStop
from rulnet.forecasting.walk import last_readings, walk
from rulnet.numerics.windows import nanmedian, windows

if TYPE_CHECKING:
    from rulnet.forecasting.forecaster import Forecaster

#: The earlier forecast is made without the last of so many equal parts of the readings.
_PARTS = 4
_FEWEST_READINGS = 12
#: A level is the median of so many readings.
_LEVEL_READINGS = 3
_BAND = (0.05, 0.95)
#: Well outside is beyond the band by this share of its width, and by this share of the way to the threshold.
_SHARE_OF_WIDTH = 0.5
_SHARE_OF_MARGIN = 0.05
#: A forecast is at odds with the recent fade if it is all but sure that the cell outlasts that fade, or that the cell
#: fails this many times sooner. Fade often quickens, so the second takes much more.
_SOONER = 8.0
#: A life is unlike those of the training cells if it is under this share of their shortest.
_SHARE_OF_SHORTEST_LIFE = 0.5


@torch.no_grad()
def ends_too_soon(forecaster: "Forecaster", history: Fleet, law: RulLaw, options: DataOptions) -> np.ndarray:
    """[cells] true where the median of `law` ends the life far sooner than that of any training cell ended."""
    left = _SHARE_OF_SHORTEST_LIFE * forecaster.training.get("shortest_life", -torch.inf) - history.last_cycle
    is_young = (left > 0) & (options.threshold == forecaster.options.threshold and not history.age_unknown)
    if not is_young.any():
        return is_young.cpu().numpy()
    return (is_young & (law.cdf(left.clamp_min(0)[:, None])[:, 0] > 0.5)).cpu().numpy()


@torch.no_grad()
def left_the_band(forecaster: "Forecaster", history: Fleet, law: RulLaw, asked: np.ndarray, seed: int) -> np.ndarray:
    """[cells] true for those under the mask `asked` whose latest readings lie well outside the model's earlier band.

    A second forecast is costly, so only a cell whose present `law` is at odds with its own recent fade gets one.
    """
    outside = torch.zeros_like(history.count, dtype=torch.bool)
    suspect = torch.as_tensor(asked, device=history.device) & (history.count >= _FEWEST_READINGS)
    if suspect.any():
        suspect = suspect & _is_at_odds(history, law)
    if suspect.any():
        outside[suspect] = _is_outside(forecaster, history.select(suspect), seed)
    return outside.cpu().numpy()


def _earlier_count(history: Fleet) -> Tensor:
    return history.count - history.count // _PARTS


def _last_of(values: Tensor, count: Tensor) -> Tensor:
    """[cells, _LEVEL_READINGS] the last of each cell's first `count` readings."""
    return windows(values, count, torch.arange(len(count), device=count.device), count - 1, _LEVEL_READINGS - 1, 0)


def _is_at_odds(history: Fleet, law: RulLaw) -> Tensor:
    then, now = (nanmedian(_last_of(history.cycle, count)) for count in (_earlier_count(history), history.count))
    before, level = (nanmedian(_last_of(history.health, count)) for count in (_earlier_count(history), history.count))
    fade = (before - level) / (now - then)
    at_this_fade = ((level - history.threshold).clamp_min(0) / fade).where(fade > 0, torch.inf)
    # A cell that does not fade is at odds only with an end that comes sooner than it took to get here.
    much_sooner = (at_this_fade / _SOONER).minimum(now - history.cycle[:, 0])
    chances = law.cdf(torch.stack([at_this_fade.nan_to_num(0.0, 0.0), much_sooner.nan_to_num(0.0)], 1))
    has_risen = level - before > _SHARE_OF_MARGIN * (history.initial - history.threshold)
    return ((chances[:, 0] < _BAND[0]) & (fade > 0)) | (chances[:, 1] > _BAND[1]) | has_risen


def _is_outside(forecaster: "Forecaster", history: Fleet, seed: int) -> Tensor:
    earlier = history.head(_earlier_count(history))
    ahead = _last_of(history.cycle, history.count) - earlier.last_cycle[:, None]
    band = ahead.new_empty(*ahead.shape, len(_BAND))
    for stop in walk(forecaster.model, earlier, last_readings(earlier)):
        none = torch.zeros_like(stop.history.threshold)
        as_it_is = LevelledStop(**vars(stop), levelled=stop.history, rise=none, drop=none)
        band[stop.cell] = band_at(forecaster, as_it_is, ahead.new_tensor(_BAND), ahead[stop.cell], seed)
    low, high = band.unbind(2)
    latest = _last_of(history.health, history.count)
    room = (_SHARE_OF_WIDTH * (high - low)).maximum(_SHARE_OF_MARGIN * (history.initial - history.threshold)[:, None])
    return (latest < low - room).all(1) | (latest > high + room).all(1)
