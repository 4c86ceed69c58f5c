"""Bands of future health that agree with the calibrated RUL."""

from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from rulnet.data.options import DataOptions
from rulnet.fleet import Fleet
from rulnet.forecasting.levelling import LevelledStop, levelled_stops
from rulnet.forecasting.quantiles import column_name
from rulnet.forecasting.walk import last_readings, walk
from rulnet.numerics.windows import interpolate

if TYPE_CHECKING:
    from rulnet.forecasting.forecaster import Forecaster

_POINTS = 200
_VALUES_AT_ONCE = 2**21
#: Each level has times of its own, and a model gives all levels at all times. Beyond this many levels that costs too
#: much, so the model is asked at `_KNOTS` of those times, and the rest are interpolated.
_MOST_EXACT_LEVELS, _KNOTS = 20, 400
_MOST_MEDIANS = 6  # a heavy tail must not squeeze the likely part of the curve into a few points
#: Models learn fade up to the threshold. They speak for as much again beyond it, and at least for this share of it.
_LEAST_REACH = 0.25


def health_bands(
    forecaster: "Forecaster",
    histories: Iterable[Fleet],
    levels: Sequence[float],
    horizon: float | None,
    seed: int,
    options: DataOptions,
) -> pd.DataFrame:
    columns, tables = [column_name("health", level) for level in levels], []
    for stop, falling in _last_stops(forecaster, histories, levels, options):
        history = stop.history
        ahead, band = _band(forecaster, stop, falling, horizon, seed)
        band = _as_measured(band, stop, options.sign)
        table = pd.DataFrame(band.flatten(0, 1).cpu().numpy(), columns=columns)
        table.insert(0, "cycle", (history.last_cycle[:, None] + ahead).flatten().cpu().numpy())
        table.insert(0, "cell", np.repeat(np.array(history.names, object), _POINTS))
        table = table[stop.wanted.repeat_interleave(_POINTS).cpu().numpy()]
        tables.append(table.drop_duplicates(["cell", "cycle"]))
    bands = pd.concat(tables) if tables else pd.DataFrame(columns=["cell", "cycle", *columns])
    return bands.astype({"cycle": "int64"}) if (bands["cycle"] % 1 == 0).all() else bands


def bands_at_age(
    forecaster: "Forecaster",
    histories: Iterable[Fleet],
    levels: Sequence[float],
    age: float,
    seed: int,
    options: DataOptions,
) -> pd.DataFrame:
    """`health_at_qNN` by the cells' names. Of a record that has passed that age, it is what was read there.

    It is blank for a cell that has failed, or whose median is by then too far past the threshold to mean anything.
    """
    columns = [column_name("health_at", level) for level in levels]
    tables = [pd.DataFrame(columns=columns, dtype=float)]
    for stop, falling in _last_stops(forecaster, histories, [*levels, 0.5], options):
        history = stop.history.at_usual_temperature()
        ages = torch.full_like(history.last_cycle[:, None], age)
        ahead = ages - history.last_cycle[:, None]
        band = band_at(forecaster, stop, falling, ahead.clamp_min(0), seed)
        reach = (history.initial - history.threshold).maximum(_LEAST_REACH * history.threshold.abs())
        is_gone = history.life.isfinite() | (band[:, 0, -1] + stop.rise < history.threshold - reach)
        band = _as_measured(band, stop, options.sign)[:, 0, :-1]
        read = options.sign * interpolate(ages, history.cycle, history.health).where(
            ages >= history.cycle[:, :1], torch.nan
        )
        band = band.masked_fill(is_gone[:, None], torch.nan).where(ahead > 0, read)
        tables.append(pd.DataFrame(band.cpu().numpy(), list(history.names), columns)[stop.wanted.cpu().numpy()])
    return pd.concat(tables)


def _last_stops(
    forecaster: "Forecaster", histories: Iterable[Fleet], levels: Sequence[float], options: DataOptions
) -> Iterator[tuple[LevelledStop, Tensor]]:
    """Each with the `levels` of falling health: a rising indicator is modelled negated, which turns them round."""
    falling = [level if options.sign > 0 else 1 - level for level in levels]
    most_cells = max(_VALUES_AT_ONCE // (_POINTS * len(levels)), 1)
    for fleet in (whole.select(part) for whole in histories for part in torch.arange(len(whole)).split(most_cells)):
        for stop in levelled_stops(forecaster.model, walk(forecaster.model, fleet, last_readings(fleet))):
            yield stop, fleet.cycle.new_tensor(falling)


def _as_measured(band: Tensor, stop: LevelledStop, sign: float) -> Tensor:
    """With its steps and its sign again. What has always been positive stays so."""
    band = sign * (band + stop.rise[:, None, None])
    return band.clamp_min(0).where((sign * stop.history.measured > 0).all(1)[:, None, None], band)


@torch.no_grad()
def _band(
    forecaster: "Forecaster", stop: LevelledStop, levels: Tensor, horizon: float | None, seed: int
) -> tuple[Tensor, Tensor]:
    """Cycles ahead [cells, points], and health there [cells, points, levels]."""
    history = stop.history
    raw, rul = _rul_quantiles(forecaster, stop, torch.cat([levels, levels.new_tensor([0.5])]), seed)
    age = (history.last_cycle - history.cycle[:, 0]).clamp_min(1e-9)
    finite = rul.where(rul.isfinite(), 0).amax(1)
    span = torch.where(rul.isfinite().all(1), 1.1 * finite, 2 * finite.maximum(age))
    span = span.minimum((_MOST_MEDIANS * rul[:, -1]).maximum(age)).maximum(age / 100)
    span = span if horizon is None else torch.full_like(span, horizon)
    ahead = span[:, None] * torch.arange(1, _POINTS + 1, device=span.device) / _POINTS
    ahead = ahead.ceil().where(history.has_whole_cycles[:, None], ahead)
    return ahead, _retimed_band(forecaster, stop, levels, ahead, (raw / rul)[:, :-1], seed)


@torch.no_grad()
def band_at(forecaster: "Forecaster", stop: LevelledStop, levels: Tensor, ahead: Tensor, seed: int) -> Tensor:
    """[cells, points, levels] the band of falling health at `ahead` [cells, points] cycles after the stop."""
    raw, rul = _rul_quantiles(forecaster, stop, levels, seed)
    return _retimed_band(forecaster, stop, levels, ahead, raw / rul, seed)


def _rul_quantiles(forecaster: "Forecaster", stop: LevelledStop, levels: Tensor, seed: int) -> tuple[Tensor, Tensor]:
    """[cells, levels] the model's own quantiles that calibration moves to `levels`, and the calibrated ones."""
    law = stop.law(forecaster.model, seed)
    raw, final = (
        law.quantile(_source_levels(forecaster, levels)),
        stop.final_law(law, forecaster.model, forecaster.calibration),
    )
    return raw, raw if final is law else final.quantile(levels)


def _source_levels(forecaster: "Forecaster", levels: Tensor) -> Tensor:
    return forecaster.calibration.source_levels(levels) if forecaster.calibration else levels


def _retimed_band(
    forecaster: "Forecaster", stop: LevelledStop, levels: Tensor, ahead: Tensor, speed: Tensor, seed: int
) -> Tensor:
    """Calibration moved each level's crossing, so that level's curve runs at `speed` [cells, levels] to meet it."""
    levels, rising = levels.sort()  # a model may sort its curves
    speed = speed[:, rising].nan_to_num(1.0, 1.0)
    own_times = ahead[:, :, None] * speed.where(speed > 0, 1)[:, None]
    times, order = own_times.flatten(1).sort(dim=1)
    is_exact = len(levels) <= _MOST_EXACT_LEVELS
    if not is_exact:
        times = times[:, torch.linspace(0, times.shape[1] - 1, _KNOTS).round().long()]
    curves = forecaster.model.curve(stop.state, times, _source_levels(forecaster, levels), stop.generator(seed))
    if is_exact:
        own = curves.double().gather(2, (order % len(levels))[..., None])[..., 0]
        band = torch.empty_like(own).scatter(1, order, own).view_as(own_times)
    else:
        knots = times.repeat_interleave(len(levels), 0)
        band = interpolate(own_times.mT.flatten(0, 1), knots, curves.double().mT.flatten(0, 1))
        band = band.unflatten(0, (len(ahead), len(levels))).mT
    return band.sort(dim=2).values[..., rising.argsort()]
