"""Example forecasts from part of the way along whole lives, for the reports of fits and evaluations."""

import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from rulnet.api.forecaster import Forecaster
from rulnet.api.tracing import latest_outlooks
from rulnet.data.cells import Cells
from rulnet.data.impedance import RESISTANCE
from rulnet.errors import RulnetWarning
from rulnet.report.content import Trace

_SHARE_OF_LIFE = 0.6  # where an example forecast starts


def with_examples(traces: Mapping[str, Trace], cells: Cells, forecasters: Mapping[str, Forecaster]) -> dict[str, Trace]:
    """`traces`, with a forecast from part of the way along the life of each cell that has a forecaster."""
    found = dict(traces)
    for forecaster in dict.fromkeys(forecasters.values()):
        if forecaster.capacity_map and RESISTANCE not in cells.table:
            continue  # it forecasts from impedance tests, which these cells do not hold
        origins = {name: _origin(traces[name]) for name, own in forecasters.items() if own is forecaster}
        chosen = cells.select(origins)
        early = chosen.table["cycle"].to_numpy() <= chosen.table["cell"].map(origins).to_numpy(float)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RulnetWarning)  # the fit or the evaluation has given them already
            forecast = forecaster.predict(replace(chosen, table=chosen.table[early].reset_index(drop=True)))
        trained = set(forecaster.training.get("cells", ()))
        for name, outlook in latest_outlooks(forecast, None).items():
            found[name] = replace(traces[name], outlook=replace(outlook, in_sample=name in trained))
    return found


def _origin(trace: Trace) -> float:
    first, end = trace.cycle[0], np.fmin(trace.life, trace.cycle[-1])
    return float(first + _SHARE_OF_LIFE * (end - first))
