"""Forecasts along held-out lives, beside what really happened."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from rulnet.calibration.mapping import Calibration
from rulnet.evaluation.protocol import LOST_SHARE, USED_READINGS, Protocol
from rulnet.evaluation.truth import Truth
from rulnet.fleet import Fleet
from rulnet.fleet.chunks import chunks_by_length
from rulnet.fleet.late_start import recorded_from
from rulnet.forecasting.levelling import levelled_stops
from rulnet.forecasting.quantiles import column_name
from rulnet.forecasting.walk import grid_readings, last_readings, walk
from rulnet.models.base import Model
from rulnet.numerics.random import seeded

#: Of some forecasts: the index of each one's cell, its starting cycle, and its [forecasts, levels] quantiles.
_Forecasts = tuple[Tensor, Tensor, Tensor]


def split(cells: Fleet, folds: int, seed: int) -> list[Tensor]:
    """Masks of whole held-out cells. Failed cells are dealt first, so that each fold gets its share."""
    by_name = torch.tensor(sorted(range(len(cells)), key=cells.names.__getitem__))
    order = by_name[torch.randperm(len(cells), generator=seeded(seed, "folds"))].to(cells.device)
    order = order[cells.life[order].isnan().to(torch.uint8).argsort(stable=True)]
    folds = min(folds, len(cells))
    return [order.argsort() % folds == fold for fold in range(folds)]


def starting_readings(truth: Truth, protocol: Protocol) -> Tensor:
    """The [cells, readings] mask of a settled `protocol`'s starts, from the second reading to the end of life."""
    cells, end = truth.cells, truth.end_cycle[:, None]
    if protocol.at is None:
        starts = grid_readings(cells, protocol.every or 1) & (cells.cycle < end)
    else:
        reading = torch.arange(cells.cycle.shape[1], device=cells.device)
        starts = (reading == cells.count_until(protocol.at)[:, None] - 1) & (protocol.at < end)
    starts[:, 0] = False
    return starts


@torch.no_grad()
def backtest(
    model: Model, calibration: Calibration | None, truth: Truth, protocol: Protocol, levels: Sequence[float]
) -> tuple[pd.DataFrame, np.ndarray]:
    """One row for each forecast (see `Truth.outcomes`), and its quantiles at `levels`, as `predict` would give them."""
    cells = truth.cells
    forecast = _FROM_CUT_RECORDS.get(protocol.situation, _from_whole_records)
    parts = [(cells.count[:0], cells.last_cycle[:0], cells.cycle.new_empty(0, len(levels)))]
    parts += forecast(model, calibration, cells, starting_readings(truth, protocol), cells.cycle.new_tensor(levels))
    index, start, table = (torch.cat(column).cpu().numpy() for column in zip(*parts, strict=True))
    order = np.lexsort((start, index))
    return truth.outcomes(index[order], start[order]), table[order]


def _from_whole_records(
    model: Model, calibration: Calibration | None, cells: Fleet, starts: Tensor, levels: Tensor
) -> Iterator[_Forecasts]:
    for stop in levelled_stops(model, walk(model, cells, starts)):
        law = stop.law(model, model.seed)
        quantiles = stop.final_law(law, model, calibration).quantile(levels)
        quantiles = quantiles.where(stop.history.life.isnan()[:, None], 0)
        yield stop.cell[stop.wanted], stop.history.last_cycle[stop.wanted], quantiles[stop.wanted]


def _from_cut_records(
    cut: Callable[[Fleet], Fleet],
    model: Model,
    calibration: Calibration | None,
    cells: Fleet,
    starts: Tensor,
    levels: Tensor,
) -> Iterator[_Forecasts]:
    """Each start has a record of its own. One that is left with a single reading is passed over, as a first one is."""
    cell, reading = starts.nonzero(as_tuple=True)
    for part in chunks_by_length(reading + 1, model.cells_per_chunk):
        records = cut(cells.select(cell[part]).head(reading[part] + 1))
        ends = last_readings(records) & (records.count > 1)[:, None]
        for index, cycle, quantiles in _from_whole_records(model, calibration, records, ends, levels):
            yield cell[part][index], cycle, quantiles


def _started_late(cells: Fleet) -> Fleet:
    return recorded_from(cells, LOST_SHARE * cells.last_cycle)


def _as_used(cells: Fleet) -> Fleet:
    first = cells.cycle.gather(1, (cells.count[:, None] - USED_READINGS).clamp_min(0))[:, 0]
    return replace(recorded_from(cells, first.maximum(LOST_SHARE * cells.last_cycle)), age_unknown=True)


_FROM_CUT_RECORDS: dict[str, Callable[..., Iterator[_Forecasts]]] = {
    "late_start": partial(_from_cut_records, _started_late),
    "unknown_age": partial(_from_cut_records, _as_used),
}


def with_quantiles(rows: pd.DataFrame, quantiles: np.ndarray, levels: Sequence[float]) -> pd.DataFrame:
    columns = [column_name("rul", level) for level in levels]
    return pd.concat([rows.reset_index(drop=True), pd.DataFrame(quantiles, columns=columns)], axis=1)
