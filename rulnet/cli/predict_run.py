"""The part of `rulnet predict` that needs torch: the forecast, and its files and tables."""

import argparse

import pandas as pd

from rulnet.cli.arguments import data_options
from rulnet.cli.forecast_text import explain, life_digits, show_changes, show_table
from rulnet.cli.results import write_result
from rulnet.cli.terminal import print_table, progress, say
from rulnet.data.loading import Source
from rulnet.forecasting.forecast import Forecast
from rulnet.forecasting.forecaster import load, untrained
from rulnet.forecasting.packs import pack_of_each_cell
from rulnet.storage.writing import refuse_overwriting

_FAILURE_LEVELS = (0.05, 0.95)  # the interval of the number of failures


def run(given: argparse.Namespace, source: Source, levels: list[float], previous: pd.DataFrame | None) -> None:
    """Forecast the cells in `source` as the checked arguments `given` ask."""
    forecaster = load(given.checkpoint, given.device) if given.checkpoint else untrained(device=given.device)
    cells = forecaster.cells(source, data_options(given))
    inputs = [*cells.files, *filter(None, (given.checkpoint, given.rests))]
    refuse_overwriting(inputs, (given.out, given.curve, given.packs, given.report))
    refuse_overwriting(filter(None, [given.previous]), (given.curve, given.packs, given.report))
    if given.series:
        pack_of_each_cell(cells, given.series)  # a wrong name is an error before the work

    with progress("forecasting") as advance:
        forecast = forecaster.predict(cells, every=given.every, rests=given.rests, seed=given.seed, progress=advance)
    questions = {"horizon": given.horizon, "by_cycle": given.by_cycle}
    table = forecast.to_frame(levels, risk=given.risk, previous=previous, **questions)
    packs = forecast.packs(given.series, levels, horizon=given.horizon) if given.series else None
    if given.curve:
        write_result(forecast.curve(levels), given.curve)
    if given.packs and packs is not None:
        write_result(packs, given.packs)
    if given.report:
        _write_report(forecast, given, previous)
    if given.out:  # last, since it may replace the previous table, which a run that failed must leave for the next
        write_result(table, given.out)

    if previous is not None:
        show_changes(forecast.changes(previous))
    show_table(table, bool(given.out), life_digits(table))
    if given.horizon is not None or given.by_cycle is not None:
        say()
        print_table(forecast.summary(**questions, quantiles=_FAILURE_LEVELS).round(2))
    if packs is not None:
        say()
        show_table(packs, bool(given.packs), life_digits(table))
    explain(forecaster, cells, table)


def _write_report(forecast: Forecast, given: argparse.Namespace, previous: pd.DataFrame | None) -> None:
    """As `Forecast.report` does, and naming the checkpoint."""
    from rulnet.report.forecast_report import write_forecast_report

    write_forecast_report(
        forecast,
        given.report,
        horizon=given.horizon,
        by_cycle=given.by_cycle,
        risk=given.risk,
        checkpoint=given.checkpoint,
        previous=previous,
        packs=forecast.packs(given.series, horizon=given.horizon) if given.series else None,
    )
