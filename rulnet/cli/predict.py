"""`rulnet predict`. It imports neither Hydra nor Lightning, nor matplotlib unasked: each would slow its start."""

import argparse
from pathlib import Path

import pandas as pd

from rulnet.cli.arguments import add_data_options, add_query, data_options, parser
from rulnet.cli.cluster import add_cluster_options, is_for_cluster, predict_on_cluster
from rulnet.cli.forecast_text import show_forecast
from rulnet.cli.results import check_result_names, write_result
from rulnet.cli.terminal import progress, say
from rulnet.data.previous import read_previous
from rulnet.errors import RulnetError
from rulnet.forecasting.background import AGES
from rulnet.forecasting.decisions import check_age, check_questions
from rulnet.forecasting.forecast import Forecast
from rulnet.forecasting.forecaster import load, untrained
from rulnet.forecasting.packs import pack_of_each_cell
from rulnet.forecasting.quantiles import DEFAULT_LEVELS, checked_levels
from rulnet.storage import outputs, table_kinds
from rulnet.storage.tables import FORMATS
from rulnet.storage.writing import check_outputs

_EXAMPLES = """
rulnet predict cells.csv --threshold 80% --rated-ah 2
rulnet predict cells.csv --checkpoint run/model.ckpt --horizon 200 --risk 0.1 --report report.html
rulnet predict tests/ --checkpoint run/model.ckpt --previous rul.xlsx --out rul.xlsx
"""


def _arguments(argv: list[str]) -> argparse.Namespace:
    command = parser("predict", "The remaining useful life (RUL) of every cell in the files.", _EXAMPLES)
    command.usage = "%(prog)s FILE... (--threshold X | --checkpoint FILE) [options]"

    usual = command.add_argument_group("what most forecasts need")
    add = usual.add_argument
    add("files", nargs="+", metavar="FILE", help="tables, cycler exports, folders, globs, or a data set such as demo")
    add_data_options(usual, only=("threshold", "rated_ah"))
    add("--checkpoint", metavar="FILE", help="a trained model.ckpt (default: the shipped weights)")
    add("--horizon", type=float, metavar="N", help="add p_fail, the chance of failing within N more cycles")
    add("--out", metavar="FILE", help=f"write the table as {FORMATS}")
    add("--report", metavar="FILE", help="write the HTML report")

    daily = command.add_argument_group("the daily run")
    daily.add_argument(
        "--previous", metavar="FILE", help="an earlier --out: lead with what changed, and add eol_change"
    )
    add_data_options(daily, only=("strict", "cache"))

    add_query(command.add_argument_group("readings in a database"))

    add = command.add_argument_group("further questions").add_argument
    add("--by-cycle", type=float, metavar="N", help="add p_fail_by, the chance that life ends by cycle N")
    add("--risk", type=float, metavar="P", help="add replace_by, the last cycle with at most this chance of failure")
    add("--health-at", type=float, metavar="N", help="add health_at_qNN, the band of health at cycle N")
    add("--age", choices=AGES, default="auto", help="unknown: the cells are used, and not numbered from new")
    add("--quantiles", metavar="Q,Q", default=",".join(map(str, DEFAULT_LEVELS)), help="default: %(default)s")
    add("--series", metavar="COLUMN", help="cells with the same value are one pack: give the time to its first failure")
    add("--packs", metavar="FILE", help="write the table of those packs")
    add("--every", type=float, metavar="N", help="forecast from every Nth cycle of each history too")
    add("--curve", metavar="FILE", help="write the band of future health")
    add("--rests", metavar="FILE", help="planned rests: cycle, hours and optionally cell")

    add = command.add_argument_group("computing").add_argument
    add("--device", default="cpu", metavar="NAME", help="cpu (default) or cuda")
    add("--seed", type=int, metavar="N", help="for models that simulate (default: the training seed)")
    add_cluster_options(command)
    reading = command.add_argument_group("reading the data, where `rulnet inspect` shows that it needs help")
    add_data_options(reading, without=("threshold", "rated_ah", "strict", "cache", "split_column"))
    return command.parse_intermixed_args(argv)


def main(argv: list[str]) -> None:
    given = _arguments(argv)
    levels = checked_levels(given.quantiles.split(","))
    if is_for_cluster(given):
        return predict_on_cluster(given, levels)
    _check(given, levels)
    previous = _previous(given.previous, given.out)

    forecaster = load(given.checkpoint, given.device) if given.checkpoint else untrained(device=given.device)
    cells = forecaster.cells(given.files, data_options(given))
    if given.series:
        pack_of_each_cell(cells, given.series)  # a wrong name is an error before the work
    with progress("forecasting") as advance:
        forecast = forecaster.predict(
            cells, every=given.every, rests=given.rests, age=given.age, seed=given.seed, progress=advance
        )
    table = forecast.to_frame(
        levels,
        horizon=given.horizon,
        by_cycle=given.by_cycle,
        risk=given.risk,
        health_at=given.health_at,
        previous=previous,
    )
    packs = forecast.packs(given.series, levels, horizon=given.horizon) if given.series else None

    if given.curve:
        write_result(forecast.curve(levels), given.curve, table_kinds.BAND)
    if given.packs and packs is not None:
        write_result(packs, given.packs, table_kinds.PACKS)
    if given.report:
        _write_report(forecast, given, previous)
    if given.out:  # last, since it may replace the previous table, which a run that failed must leave for the next
        write_result(table, given.out, table_kinds.FORECASTS)
    show_forecast(forecast, table, packs, previous, given)


def _check(given: argparse.Namespace, levels: list[float]) -> None:
    """Refuse what is wrong with the command itself, before any file is read."""
    check_questions(given.horizon, given.by_cycle, given.risk)
    check_age(given.health_at)
    check_result_names(given.out, given.curve, given.packs)
    if given.packs and not given.series:
        raise RulnetError("--packs needs the column that names each cell's pack. Add --series COLUMN.")
    if given.previous and given.out and 0.5 not in levels:
        raise RulnetError("--previous compares medians, which --out would lack tomorrow. Add 0.5 to --quantiles.")
    tables = [(given.out, table_kinds.FORECASTS), (given.curve, table_kinds.BAND), (given.packs, table_kinds.PACKS)]
    check_outputs([*tables, (given.report, outputs.REPORT)], inputs=given.files)


def _previous(path: str | None, out: str | None) -> pd.DataFrame | None:
    """The earlier table. On the first day, that of a command which writes its own does not exist yet."""
    if path is None:
        return None
    file = Path(path).expanduser()
    if out and not file.exists() and file.resolve() == Path(out).expanduser().resolve():
        say(f"There is no {path} yet, so nothing is compared. The next run compares with this one.", error=True)
        return None
    return read_previous(path).reset_index()


def _write_report(forecast: Forecast, given: argparse.Namespace, previous: pd.DataFrame | None) -> None:
    """As `Forecast.report` does, and naming the checkpoint."""
    from rulnet.report.forecast_report import write_forecast_report

    write_forecast_report(
        forecast,
        given.report,
        horizon=given.horizon,
        by_cycle=given.by_cycle,
        risk=given.risk,
        health_at=given.health_at,
        checkpoint=given.checkpoint,
        previous=previous,
        packs=forecast.packs(given.series, horizon=given.horizon) if given.series else None,
    )
