"""From cells to a `Forecast`: the table becomes chunks of tensors, each is forecast, and the results become rows.

Chunks may be forecast on threads, which are handed tensors only. All that touches pandas stays in the caller's.
"""

import math
import traceback
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import pandas as pd
import torch

from rulnet.data.cells import Cells
from rulnet.data.inputs.kinds import NO_INPUTS
from rulnet.data.inputs.plan import attach_plan
from rulnet.data.options import DataOptions
from rulnet.data.reading.assemble.nameplate import without_capacity
from rulnet.data.stopped import stopped_cells
from rulnet.data.tensors import to_fleet, unrated
from rulnet.errors import RulnetError, RulnetWarning
from rulnet.fleet import Fleet
from rulnet.forecasting.cell_state import rated_health
from rulnet.forecasting.findings import Findings
from rulnet.forecasting.forecast import Forecast
from rulnet.forecasting.histories import ChunkedHistories, Matching, in_rounds
from rulnet.forecasting.levelling import levelled_stops
from rulnet.forecasting.pieces import Piece, forecast_from
from rulnet.forecasting.rows import forecast_rows
from rulnet.forecasting.walk import grid_readings, last_readings, walk
from rulnet.notes import Note
from rulnet.numerics.threads import parallel_map
from rulnet.storage.writing import PathLike

if TYPE_CHECKING:
    from rulnet.forecasting.forecaster import Forecaster

Progress = Callable[[int, int], None]
Found = tuple[Piece, Findings]

#: If more cells than this fail in one chunk, the fault is the model's or the machine's, and not theirs.
_MOST_FAULTS = 8


def forecast_cells(
    forecaster: "Forecaster",
    cells: Cells,
    every: float | None,
    rests: PathLike | pd.DataFrame | None,
    age: str,
    seed: int | None,
    progress: Progress | None,
) -> Forecast:
    """The work of `Forecaster.predict`, on cells that are read and whose threshold is checked."""
    model, options = forecaster.model, cells.options
    if every is not None and not 0 < every < math.inf:
        raise RulnetError(f"`every` must be a positive number of cycles, not {every}.")
    background = forecaster.background(options, age)
    seed = model.seed if seed is None else seed
    skipped = {name: ("no_data", "") for name, count in zip(cells.names, cells.counts, strict=True) if not count}
    skipped |= dict.fromkeys(without_capacity(cells), ("no_data", Note.NAMEPLATE_SOC.value))
    skipped |= dict.fromkeys(unrated(cells, options), ("no_data", Note.NO_RATING.value))
    usable = cells.without(skipped) if skipped else cells
    plans = _plans(forecaster, usable, rests, replay=every is not None)
    values = forecaster.input_values(usable, forecaster.inputs_of(usable))
    histories = ChunkedHistories(usable, values, plans, background, model.cells_per_chunk, forecaster.device)
    chunks = in_rounds(histories, model) if isinstance(model, Matching) else histories(None)

    def forecast_chunk(fleet: Fleet) -> tuple[int, list[Found], dict[str, Exception]]:
        return len(fleet), *_isolating_faults(lambda part: _forecast(forecaster, part, options, every, seed), fleet)

    found, faults, done = list[Found](), dict[str, Exception](), 0
    for size, own_found, own_faults in parallel_map(forecast_chunk, chunks, forecaster.uses_threads):
        found += own_found
        faults |= own_faults
        done += size
        if progress:
            progress(done, len(usable))
    if faults:
        _report(faults, has_forecasts=bool(found))
    skipped |= dict.fromkeys(faults, ("error", ""))

    record_notes = {Note.READINGS_STOPPED: stopped_cells(cells), Note.FILE_UNREADABLE: cells.incomplete}
    pieces, findings = [piece for piece, _ in found], [findings for _, findings in found]
    rows = forecast_rows(findings, skipped, usable, values, rated_health(usable), record_notes)
    return Forecast(forecaster, cells.names, options, pieces, rows, histories, seed, cells)


def _plans(
    forecaster: "Forecaster", cells: Cells, rests: PathLike | pd.DataFrame | None, replay: bool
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


def require_planning(forecaster: "Forecaster") -> None:
    if not forecaster.model.uses_planned_rests:
        raise RulnetError(
            f"{forecaster.model.name} cannot take a plan of rests into account. "
            "Train model=relaxation or model=multiphase, and predict with that checkpoint."
        )


def _forecast(
    forecaster: "Forecaster", fleet: Fleet, options: DataOptions, every: float | None, seed: int
) -> list[Found]:
    starts = last_readings(fleet) if every is None else last_readings(fleet) | grid_readings(fleet, every)
    stops = levelled_stops(forecaster.model, walk(forecaster.model, fleet, starts))
    forecasts = (forecast_from(stop, forecaster, options, seed) for stop in stops)
    return [(piece, find()) for piece, find in forecasts]


def _isolating_faults(
    forecast: Callable[[Fleet], list[Found]], chunk: Fleet
) -> tuple[list[Found], dict[str, Exception]]:
    """Halve a chunk on which the numerics break down, until each cell at fault stands alone."""
    found, faults, waiting = list[Found](), dict[str, Exception](), [chunk]
    while waiting:
        part = waiting.pop()
        try:
            found += forecast(part)
        except (RuntimeError, ArithmeticError) as fault:
            if len(part) > 1:
                waiting += [part.select(half) for half in reversed(torch.arange(len(part)).tensor_split(2))]
            elif len(faults) < _MOST_FAULTS:
                faults[part.names[0]] = fault
            else:
                raise
    return found, faults


def _report(faults: dict[str, Exception], has_forecasts: bool) -> None:
    name, fault = next(iter(faults.items()))
    if not has_forecasts:
        raise fault
    message = f"{len(faults)} of the cells could not be forecast, and have the status `error`. {name}: {fault}"
    warnings.warn(f"{message}\n{''.join(traceback.format_exception(fault)).rstrip()}", RulnetWarning, stacklevel=4)
