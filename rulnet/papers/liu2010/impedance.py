"""Forecasting to a capacity threshold from R_E + R_CT alone."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from rulnet.data.datasets import named
from rulnet.data.inputs.impedance import RESISTANCE, CapacityMap, join
from rulnet.errors import RulnetWarning
from rulnet.papers.liu2010.trials import Trial, fitted, forecasts, scores
from rulnet.papers.record import Record
from rulnet.report.style import INK, LIMIT, tidy


def run(record: Record, trials: Sequence[Trial], from_capacity: pd.DataFrame) -> None:
    try:
        tests = named.locate("nasa_impedance.csv")
    except named.MissingDataError as missing:
        record.say(f"This part is skipped: {missing}")
        return
    record.say(
        "The map from R_E + R_CT to capacity is fitted on the training cells. The network trains on their mapped "
        "resistance, and sees only that of the test cell. The truth is the end of life of the measured capacity."
    )
    maps, found = [], []
    caption = "Each held-out cell's measured capacity against its resistance, and the map fitted without it."
    with record.figure("impedance_map", caption, 1, len(trials), squeeze=False, sharex=True, sharey=True) as grid:
        for axes, trial in zip(grid.flat, trials, strict=True):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "R_E . R_CT explains only", RulnetWarning)  # the table shows it
                line = CapacityMap.fit(tests, trial.training)
            training, test = (line.read(tests, part.options, part.names) for part in (trial.training, trial.test))
            forecaster = fitted(record, training, {"name": "arnn"}, {"name": "auto"})
            found.append(forecasts(forecaster, replace(trial, test=test)))

            others, own = join(tests, trial.training), join(tests, trial.test)
            error = line.intercept + line.slope * own[RESISTANCE] - own["capacity_ah"]
            maps.append(
                {"held_out": test.names[0], "ah_per_ohm": line.slope, "training_r2": line.r_squared}
                | {"bias_ah": error.mean(), "rmse_ah": error.pow(2).mean() ** 0.5}
                | {"mae_cycles": scores(found[-1], trial.horizon)["mae"]}
            )
            axes.plot(others[RESISTANCE], others["capacity_ah"], ".", color="silver", label="training cells")
            axes.plot(own[RESISTANCE], own["capacity_ah"], ".", label="held out")
            ends = others[RESISTANCE].agg(["min", "max"])
            axes.plot(ends, line.intercept + line.slope * ends, color=INK, label="map")
            axes.axhline(trial.test.options.threshold, color=LIMIT, linewidth=1, label="threshold")
            tidy(axes).set(title=test.names[0], xlabel="R_E + R_CT, ohm")
        grid[0, 0].set_ylabel("capacity, Ah")
        grid[0, 0].legend(fontsize=8, frameon=False)
    record.table("impedance_maps", pd.DataFrame(maps).round(3), "The maps, and their errors on the held-out cell.")
    routes = {"impedance": pd.concat(found), "capacity": from_capacity}
    table = pd.DataFrame([{"arnn from": name} | scores(rows, trials[0].horizon) for name, rows in routes.items()])
    record.table("impedance_route", table, "Forecasts start at the last test on or before every tenth cycle.")
