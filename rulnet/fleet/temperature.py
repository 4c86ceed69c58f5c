"""How much of a reading is only the cell's warmth: a warm cell gives more capacity, and has less resistance."""

import torch
from torch import Tensor

#: A record whose temperatures span fewer degrees is taken as it is.
_LEAST_RANGE = 2.0
#: A record must hold this many lags, and show its gain at this many standard errors.
_FEWEST_LAGS, _STANDARD_ERRORS = 6, 3.0


def varies(temperature: Tensor) -> Tensor:
    """[cells] whether each record's temperature has changed enough to matter."""
    if not any(temperature.stride()):  # one number for all, as where none was measured
        return torch.zeros_like(temperature[:, 0], dtype=torch.bool)
    return temperature.nan_to_num(-torch.inf).amax(1) - temperature.nan_to_num(torch.inf).amin(1) >= _LEAST_RANGE


def above_usual(temperature: Tensor, count: Tensor) -> Tensor:
    """[cells, readings] the degrees above each record's mean temperature; 0 where unknown."""
    is_read = torch.arange(temperature.shape[1], device=count.device) < count[:, None]
    return (temperature - temperature.where(is_read, torch.nan).nanmean(1, keepdim=True)).nan_to_num(0.0)


def gain_per_degree(cycle: Tensor, health: Tensor, temperature: Tensor, count: Tensor) -> Tensor:
    """[cells] the health that one degree more adds to a reading; NaN where the record does not show it.

    It regresses the bumps of health on those of temperature, at the lag that shows the gain most surely. Steady fade
    and steady warming have no bumps. A cell that warms as it wears would show a negative gain, which is not believed.
    """
    gain = torch.full_like(cycle[:, 0], torch.nan)
    surest = torch.full_like(gain, _STANDARD_ERRORS)
    for lag in (2**power for power in range((cycle.shape[1] // _FEWEST_LAGS).bit_length())):
        warmer, higher = _bumps(cycle, torch.stack([temperature, health]), count, lag)
        spread, covariance = warmer.square().nansum(1), (warmer * higher).nansum(1)
        slope = covariance / spread
        unexplained = (higher - slope[:, None] * warmer).square().nansum(1)
        independent = warmer.isfinite().sum(1) / lag
        errors = slope * (spread * (independent - 2) / unexplained).sqrt()
        is_surer = (errors > surest) & (count >= _FEWEST_LAGS * lag)
        gain, surest = slope.where(is_surer, gain), errors.where(is_surer, surest)
    return gain


def _bumps(cycle: Tensor, series: Tensor, count: Tensor, lag: int) -> Tensor:
    """How far each of `series` [kinds, cells, readings] lies above the line between its values `lag` readings away.

    The mean bump is taken out, which is that of a steady bend. It is NaN where any kind is unknown.
    """
    before, middle, after = slice(None, -2 * lag), slice(lag, -lag), slice(2 * lag, None)
    share = (cycle[:, middle] - cycle[:, before]) / (cycle[:, after] - cycle[:, before])
    bumps = series[..., middle] - series[..., before].lerp(series[..., after], share)
    is_read = torch.arange(cycle.shape[1], device=count.device)[after] < count[:, None]
    bumps = bumps.where(is_read & bumps.isfinite().all(0), torch.nan)
    return bumps - bumps.nanmean(-1, keepdim=True)
