"""Example forecasts from part of the way along whole lives, for the reports of fits and evaluations."""

import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from rulnet.data.cells import Cells
from rulnet.data.inputs.impedance import RESISTANCE
from rulnet.data.options import Threshold
from rulnet.errors import RulnetWarning
from rulnet.evaluation.protocol import CUT_RECORDS, LOST_SHARE, USED_READINGS
from rulnet.evaluation.result import Evaluation
from rulnet.forecasting.forecaster import Forecaster
from rulnet.report.content import Trace
from rulnet.report.tracing import latest_outlooks, record_traces

_SHARE_OF_LIFE = 0.6  # where an example forecast starts


def as_scored(
    traces: Mapping[str, Trace], cells: Cells, forecasters: Mapping[str, Forecaster], scores: Evaluation
) -> dict[str, Trace]:
    """`traces` with example forecasts that are made in the situation of these `scores`."""
    protocol = scores.metrics["eval"]
    origins = {name: _origin(traces[name]) for name in forecasters}
    if protocol["every"] is None:  # then there is no grid, and a cell's forecaster is that of its last forecast
        origins = dict(scores.forecasts.groupby("cell")["cycle"].max())
    if protocol["situation"] not in CUT_RECORDS:
        return with_examples(traces, cells, forecasters, origins)
    if cells.options.threshold is not None and Threshold.parse(cells.options.threshold).of == "initial":
        return dict(traces)  # `predict` would take a late record's first readings for its initial health
    is_used = protocol["situation"] == "unknown_age"
    firsts = {name: _first_recorded(traces[name], origins[name], is_used) for name in forecasters}
    recorded = cells.table["cycle"].to_numpy() >= cells.table["cell"].astype(str).map(firsts).to_numpy(float)
    curves = cells.voltage_curves
    if curves is not None:
        first_cycle = np.array([firsts.get(name, np.inf) for name in curves.names])
        curves = curves.take(np.flatnonzero(curves.cycle >= first_cycle[curves.cell]))
    late = replace(cells, table=cells.table[recorded].reset_index(drop=True), voltage_curves=curves)
    return with_examples(
        {**traces, **record_traces(late)}, late, forecasters, origins, "unknown" if is_used else "auto"
    )


def with_examples(
    traces: Mapping[str, Trace],
    cells: Cells,
    forecasters: Mapping[str, Forecaster],
    origins: Mapping[str, float] | None = None,
    age: str = "auto",
) -> dict[str, Trace]:
    """`traces`, with a forecast for each cell that has a forecaster: from its origin, or part of the way along."""
    origins = origins or {name: _origin(traces[name]) for name in forecasters}
    found = dict(traces)
    for forecaster in dict.fromkeys(forecasters.values()):
        if forecaster.capacity_map and RESISTANCE not in cells.table:
            continue  # it forecasts from impedance tests, which these cells do not hold
        chosen = cells.select(name for name, own in forecasters.items() if own is forecaster)
        early = chosen.table["cycle"].to_numpy() <= chosen.table["cell"].map(origins).to_numpy(float)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RulnetWarning)  # the fit or the evaluation has given them already
            forecast = forecaster.predict(replace(chosen, table=chosen.table[early].reset_index(drop=True)), age=age)
        trained = set(forecaster.training.get("cells", ()))
        for name, outlook in latest_outlooks(forecast, None).items():
            found[name] = replace(traces[name], outlook=replace(outlook, in_sample=name in trained))
    return found


def _first_recorded(trace: Trace, origin: float, is_used: bool) -> float:
    read = trace.cycle[trace.cycle <= origin]
    late = min(LOST_SHARE * origin, float(read[-1]))
    return max(late, float(read[-USED_READINGS:][0])) if is_used else late


def _origin(trace: Trace) -> float:
    first, end = trace.cycle[0], np.fmin(trace.life, trace.cycle[-1])
    return float(first + _SHARE_OF_LIFE * (end - first))
