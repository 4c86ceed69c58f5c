"""From forecasts and fleets to the plain arrays that `rulnet.report` draws."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from rulnet.data.cells import Cells
from rulnet.data.inputs.kinds import Inputs
from rulnet.data.options import DataOptions
from rulnet.data.reading.assemble.clocks import age_unit
from rulnet.data.tensors import fleet_chunks, to_fleet
from rulnet.errors import RulnetWarning
from rulnet.fleet import Fleet, VoltageCurves
from rulnet.forecasting.forecast import Forecast
from rulnet.forecasting.notes import about_the_cell
from rulnet.forecasting.quantiles import DEFAULT_LEVELS
from rulnet.report.chances import MOST_STEPS, Chances, Grid
from rulnet.report.content import DRAWN_LEVELS, Discharges, Labels, Outlook, Trace

_CELLS_PER_CHUNK = 512
_DATED_NOTE = "in days since each cell's first reading"  # what the reader says of a column of dates


def cell_labels(cells: Cells) -> Labels:
    return Labels.of(cells.health, age_unit(cells), cells.simulated, any(_DATED_NOTE in note for note in cells.notes))


def forecast_labels(forecast: Forecast) -> Labels:
    if forecast.cells is not None:
        return cell_labels(forecast.cells)
    health = forecast.options.health_column or forecast.forecaster.training.get("health", "capacity_ah")
    return Labels.of(health, forecast.options.cycle_column)


def forecast_traces(
    forecast: Forecast, names: list[str] | None = None, asked_ages: Sequence[pd.Series] = ()
) -> dict[str, Trace]:
    """The named cells, or all, each with the forecast from its last reading. A cell without readings has none.

    Each of `asked_ages` has an age for every row of the forecast, at which its picture can be read too.
    """
    if names is not None:
        read = set(forecast._rows.loc[forecast._rows["status"] != "no_data", "cell"])
        names = [name for name in names if name in read]
    traces = _traces(forecast._histories(names), forecast.options, forecast.cells)
    outlooks = latest_outlooks(forecast, names, asked_ages)
    latest = forecast._rows.drop_duplicates("cell", keep="last").set_index("cell")
    notes = latest["note"].to_dict()
    similar = latest["similar_cells"].dropna().to_dict() if "similar_cells" in latest else {}
    return {
        name: replace(
            traces[name],
            outlook=outlooks.get(name),
            notes=about_the_cell(notes[name]),
            similar_cells=similar.get(name, ""),
        )
        for name in names or traces
        if name in traces
    }


def with_inputs(traces: dict[str, Trace], forecast: Forecast) -> dict[str, Trace]:
    """`traces` with the signals and voltage curves of a forecast's cells, or else of its tracker."""
    if forecast.cells is None:
        return _with_inputs_in(traces, forecast._histories(list(traces)))
    return with_inputs_of(traces, forecast.cells, forecast.forecaster.inputs)


def with_inputs_of(traces: dict[str, Trace], cells: Cells, trained_with: Inputs) -> dict[str, Trace]:
    """`traces` with their signals and voltage curves: the model's, or if it has none, all that the cells carry."""
    cells = cells.select(traces)
    inputs = trained_with.only(("signals", "voltage_curves")) or _carried_inputs(cells)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RulnetWarning)  # the forecast or the fit has given those that bear on it
        return _with_inputs_in(traces, [to_fleet(cells, inputs=inputs)])


def _with_inputs_in(traces: dict[str, Trace], fleets: Iterable[Fleet]) -> dict[str, Trace]:
    found = dict(traces)
    for fleet in fleets:
        fleet = fleet.to("cpu")
        for index, (name, count) in enumerate(zip(fleet.names, fleet.count.tolist(), strict=True)):
            signals = {signal: values[index, :count].numpy() for signal, values in fleet.signals.items()}
            stated = {signal: values for signal, values in signals.items() if np.isfinite(values).any()}
            found[name] = replace(traces[name], signals=stated, discharges=_discharges(fleet.voltage_curves, index))
    return found


def _carried_inputs(cells: Cells) -> Inputs:
    """The signals and curves that the cells were read with. One that they lack is merely blank."""
    derived = tuple(name for name in cells.derived if name != cells.health)
    return Inputs(signals=derived if cells.options.signals is None else cells.options.signals, voltage_curves=True)


def _discharges(curves: VoltageCurves | None, index: int) -> Discharges | None:
    if curves is None or not (count := int(curves.count[index])):
        return None
    return Discharges(
        curves.cycle[index, :count].numpy(), curves.voltage.numpy(), curves.capacity[index, :count].numpy()
    )


def record_traces(cells: Cells) -> dict[str, Trace]:
    """Whole records, without forecasts."""
    return _traces(fleet_chunks(cells, cells.options, _CELLS_PER_CHUNK), cells.options, cells)


def latest_outlooks(
    forecast: Forecast, names: list[str] | None, asked_ages: Sequence[pd.Series] = ()
) -> dict[str, Outlook]:
    """The forecast from the last reading of each living cell among `names`, or among all."""
    rul, curves = forecast.quantile(DRAWN_LEVELS), forecast.curve(DEFAULT_LEVELS, cells=names)
    points, values = curves.groupby("cell", sort=False).indices, curves.drop(columns="cell").to_numpy(float)
    origins, is_whole = forecast._rows["cycle"].to_numpy(float), forecast._rows["whole_cycles"].to_numpy(bool)
    latest = forecast._rows["cell"].drop_duplicates(keep="last")
    drawn = {row: name for row, name in latest.items() if name in points and not np.isnan(rul[row]).any()}
    bands = {row: values[points[name]] for row, name in drawn.items()}
    grids = {
        row: Grid.after(origins[row], rul[row, -1], band[-1, 0] - origins[row], is_whole[row])
        for row, band in bands.items()
    }
    chances = _chances(forecast, grids, asked_ages)
    return {
        name: Outlook(float(origins[row]), rul[row], chances[row], bands[row][:, 0], bands[row][:, 1:])
        for row, name in drawn.items()
    }


def _chances(forecast: Forecast, grids: dict[int, Grid], asked_ages: Sequence[pd.Series]) -> dict[int, Chances]:
    """For the rows of the forecast that have a grid. A cell that is alive had not failed by any earlier age."""
    origins = forecast._rows["cycle"].to_numpy(float)
    ages = np.full((len(forecast), MOST_STEPS + len(asked_ages)), np.nan)
    for row, grid in grids.items():
        ages[row, : grid.count] = grid.ages
    for column, asked in enumerate(asked_ages, MOST_STEPS):
        ages[:, column] = asked.to_numpy(float, na_value=np.nan)
    chance = forecast.cdf(ages - origins[:, None]) * (ages > origins[:, None])
    found = {}
    for row, grid in grids.items():
        pairs = zip(ages[row, MOST_STEPS:].tolist(), chance[row, MOST_STEPS:].tolist(), strict=True)
        finite = [pair for pair in dict(pairs).items() if np.isfinite(pair[0])]
        found[row] = Chances(grid, chance[row, : grid.count], finite)
    return found


def _traces(fleets: Iterable[Fleet], options: DataOptions, cells: Cells | None) -> dict[str, Trace]:
    dropped = {} if cells is None else _dropped_cycles(cells.dropped)
    traces, nothing = {}, np.empty(0)
    for fleet in fleets:
        fleet = fleet.to("cpu")
        cycle, measured, life = fleet.cycle.numpy(), options.sign * fleet.measured.numpy(), fleet.life.tolist()
        outlier, rested = (fleet.health != fleet.measured).numpy(), (fleet.rest_hours > 0).numpy()
        thresholds = (options.sign * fleet.threshold).tolist()
        plans = np.empty((len(fleet), 0, 2)) if fleet.planned_rests is None else fleet.planned_rests.numpy()
        for index, (name, count) in enumerate(zip(fleet.names, fleet.count.tolist(), strict=True)):
            own, (planned, hours) = cycle[index, :count], plans[index].T
            # A row dropped for an absurd cycle number must not stretch the picture.
            lost, reach = dropped.get(name, nothing), own[-1] - own[0]
            traces[name] = Trace(
                name,
                own,
                measured[index, :count],
                outlier[index, :count],
                thresholds[index],
                life[index],
                rests=own[rested[index, :count]],
                planned_rests=planned[(hours > 0) & (planned > own[-1])],
                dropped=lost[(lost >= own[0] - reach) & (lost <= own[-1] + reach)],
            )
    return traces


def _dropped_cycles(dropped: pd.DataFrame) -> dict[str, np.ndarray]:
    cycle = pd.to_numeric(dropped["cycle"], errors="coerce").to_numpy(float, na_value=np.nan)
    rows = dropped.groupby("cell", observed=True).indices
    return {str(name): np.unique(cycle[own]) for name, own in rows.items()}
