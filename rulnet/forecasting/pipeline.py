"""From cells to a `Forecast`, a chunk at a time."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from rulnet.data.cells import Cells
from rulnet.data.inputs.kinds import NO_INPUTS
from rulnet.data.inputs.plan import attach_plan
from rulnet.data.inputs.values import InputValues
from rulnet.data.options import DataOptions
from rulnet.data.tensors import check_threshold, reading_counts, to_fleet, unrated
from rulnet.distributions.calibrated import Calibrated
from rulnet.errors import RulnetError, RulnetWarning
from rulnet.fleet import Fleet
from rulnet.fleet.status import status
from rulnet.forecasting.cell_state import rated_health, state_columns
from rulnet.forecasting.forecast import Forecast
from rulnet.forecasting.histories import ChunkedHistories
from rulnet.forecasting.levelling import LevelledStop, levelled_stops
from rulnet.forecasting.notes import NAME_LOOKUP, common_notes, record_notes, worded_notes
from rulnet.forecasting.prediction import Piece
from rulnet.forecasting.surprise import ends_too_soon, left_the_band
from rulnet.forecasting.trained import TrainedModel, input_values, inputs_of, uses_threads
from rulnet.forecasting.walk import Stop, grid_readings, last_readings, walk
from rulnet.numerics.threads import map_batches
from rulnet.storage.writing import PathLike

Progress = Callable[[int, int], None]
_PACE_READINGS = 50


def forecast_cells(
    forecaster: TrainedModel,
    cells: Cells,
    every: float | None,
    rests: PathLike | pd.DataFrame | None,
    seed: int | None,
    progress: Progress | None,
) -> Forecast:
    """The work of `Forecaster.predict`, on cells that are read."""
    model, options = forecaster.model, cells.options
    if every is not None and not 0 < every < math.inf:
        raise RulnetError(f"`every` must be a positive number of cycles, not {every}.")
    check_threshold(cells, options)
    skipped = dict.fromkeys(np.array(cells.names, object)[reading_counts(cells) == 0], ("no_data", ""))
    skipped |= dict.fromkeys(unrated(cells, options), ("no_data", "no_rating"))
    usable = cells.without(skipped) if skipped else cells
    plans = _plans(forecaster, usable, rests, replay=every is not None)
    values = input_values(forecaster, usable, inputs_of(forecaster, usable))
    histories = ChunkedHistories(usable, values, plans, model.cells_per_chunk, forecaster.device)

    seed = model.seed if seed is None else seed
    rated = rated_health(usable)
    done = 0

    def forecast_chunk(fleet: Fleet) -> tuple[list[Piece], dict[str, Exception]]:
        faults: dict[str, Exception] = {}
        return _isolating_faults(forecaster, histories, rated, fleet, every, seed, faults), faults

    def count(fleet: Fleet) -> None:
        nonlocal done
        done += len(fleet)
        if progress:
            progress(done, len(usable))

    chunks = map_batches(forecast_chunk, histories(None), uses_threads(forecaster), count)
    pieces = [piece for own, _ in chunks for piece in own]
    faults = {name: fault for _, own in chunks for name, fault in own.items()}
    if faults:
        name, fault = next(iter(faults.items()))
        if not pieces:
            raise fault
        message = f"{len(faults)} of the cells could not be forecast, and have the status `error`. {name}: {fault}"
        warnings.warn(message, RulnetWarning, stacklevel=3)
    skipped |= dict.fromkeys(faults, ("error", ""))
    return Forecast(forecaster, cells.names, options, pieces, skipped, histories, seed, cells, record_notes(cells))


def _plans(
    forecaster: TrainedModel, cells: Cells, rests: PathLike | pd.DataFrame | None, replay: bool
) -> dict[str, torch.Tensor]:
    if rests is None or cells.table.empty:
        return {}
    require_planning(forecaster)
    # A plan is checked against each cell's first and last cycle alone.
    by_cell = cells.table.groupby("cell", observed=True).cumcount
    ends = to_fleet(
        replace(cells, table=cells.table[(by_cell() == 0) | (by_cell(ascending=False) == 0)]), inputs=NO_INPUTS
    )
    planned = attach_plan(ends, rests, replay, cells.options).planned_rests
    return {} if planned is None else dict(zip(ends.names, planned, strict=True))


def require_planning(forecaster: TrainedModel) -> None:
    if not forecaster.model.uses_planned_rests:
        raise RulnetError(
            f"{forecaster.model.name} cannot take a plan of rests into account. "
            "Train model=relaxation or model=multiphase, and predict with that checkpoint."
        )


def _isolating_faults(
    forecaster: TrainedModel,
    source: ChunkedHistories,
    rated: dict[str, float],
    fleet: Fleet,
    every: float | None,
    seed: int,
    faults: dict[str, Exception],
) -> list[Piece]:
    """Halve a chunk on which the numerics break down, until the cell at fault stands alone."""
    starts = last_readings(fleet) if every is None else last_readings(fleet) | grid_readings(fleet, every)
    try:
        stops = levelled_stops(forecaster.model, walk(forecaster.model, fleet, starts))
        options = source.cells.options
        return [
            piece_at(forecaster, stop, seed, options, _start_times(source.cells, stop), source.values, rated)
            for stop in stops
        ]
    except (RuntimeError, ArithmeticError) as fault:
        if len(fleet) == 1:
            faults[fleet.names[0]] = fault
            return []
    halves = torch.arange(len(fleet)).tensor_split(2)
    halved = (_isolating_faults(forecaster, source, rated, fleet.select(half), every, seed, faults) for half in halves)
    return [piece for pieces in halved for piece in pieces]


def _start_times(cells: Cells, stop: Stop) -> np.ndarray | None:
    if "start_time" not in cells.table:
        return None
    cell = cells.table["cell"]
    with NAME_LOOKUP:
        position = cell.cat.categories.get_indexer(list(stop.history.names))
    first = cell.cat.codes.to_numpy().searchsorted(position.astype(cell.cat.codes.dtype))
    return cells.table["start_time"].to_numpy()[first + stop.history.count.cpu().numpy() - 1]


def piece_at(
    forecaster: TrainedModel,
    stop: LevelledStop,
    seed: int,
    options: DataOptions,
    start_time: np.ndarray | None,
    values: InputValues,
    rated: dict[str, float],
) -> Piece:
    """The forecasts from one stop, with all that the table says of each but its quantiles."""
    history, model = stop.history, forecaster.model
    law = stop.law(model, seed)
    with torch.no_grad():
        remarks = dict(model.annotate(stop.state))
    found = status(history)
    failed, wanted = found.life.isfinite().cpu().numpy(), stop.wanted.cpu().numpy()
    own_notes = remarks.pop("note", [""] * len(history))
    flags = common_notes(forecaster, stop, found, options, values)
    flags["unfamiliar"] |= ends_too_soon(forecaster, history, law, options)
    is_settled = failed | ~wanted | flags["unfamiliar"] | ["unfamiliar" in words for words in own_notes]
    flags["unfamiliar"] |= left_the_band(forecaster, stop.levelled, law, ~is_settled, seed)

    columns: dict[str, Any] = {
        "cell": history.names,
        "cycle": history.last_cycle.cpu().numpy(),
        "status": np.where(failed, "failed", "ok"),
        "threshold": options.sign * history.threshold.cpu().numpy(),
        "eol_cycle": found.life.cpu().numpy(),
        "note": worded_notes(flags, own_notes, failed),
        "condition": history.conditions,
        "whole_cycles": (history.cycle == history.cycle.round()).all(1).cpu().numpy(),
    }
    columns |= state_columns(stop, options.sign, rated, flags["sudden_drop"])
    if start_time is not None:
        columns |= {"start_time": start_time, "hours_per_cycle": _pace(history).cpu().numpy()}
    calibration = forecaster.calibration
    return Piece(pd.DataFrame(columns | remarks)[wanted], Calibrated(law, calibration) if calibration else law, wanted)


def _pace(history: Fleet) -> torch.Tensor:
    """Hours per cycle, rests included, over the last quarter of the readings or the last fifty."""
    recent = history.since((history.count - (history.count // 4).clamp_min(_PACE_READINGS) - 1).clamp_min(0))
    timed = recent.mask[:, 1:] & recent.gap_hours[:, 1:].isfinite()
    return recent.gap_hours[:, 1:].where(timed, 0).sum(1) / (recent.cycle.diff(dim=1) * timed).sum(1)
