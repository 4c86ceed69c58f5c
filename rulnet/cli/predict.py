"""`rulnet predict`. Its start-up is measured, so it imports neither Hydra nor Lightning, nor matplotlib unasked."""

import argparse
import warnings

import pandas as pd

from rulnet.api.decisions import check_questions
from rulnet.api.forecaster import Forecaster, load, untrained
from rulnet.api.trained import inputs_of
from rulnet.cli.arguments import add_data_options, data_options, parser
from rulnet.cli.results import check_result_names, write_result
from rulnet.cli.terminal import print_table, progress, say
from rulnet.data.cells import Cells
from rulnet.errors import RulnetWarning
from rulnet.evaluation.columns import DEFAULT_LEVELS, checked_levels
from rulnet.files import refuse_overwriting

_EXAMPLES = """
rulnet predict cells.csv --threshold 80% --rated-ah 2
rulnet predict cells.csv --checkpoint run/model.ckpt --horizon 200 --risk 0.1 --report report.html
rulnet predict cells.csv --checkpoint run/model.ckpt --every 50 --out rul.csv
"""
_FAILURE_LEVELS = (0.05, 0.95)  # the interval of the number of failures
_SHOWN_WITH_OUT = 40  # rows
#: The notes that are a reason for doubt, and what to make of them.
_DOUBTS = {
    "sudden_drop": "Health is falling far faster than before in the {count} marked sudden_drop, so the end may come "
    "sooner than forecast. Check the cell and its channel.",
    "unfamiliar|few_readings": "Trust the forecast less for the {count} marked unfamiliar (unlike the cells that the "
    "model learned from, or off its own earlier forecast) or few_readings.",
    "late_start": "The record begins well into the cell's life for the {count} marked late_start. Keep the true cycle "
    "numbers, counted from when the cell was new: a record that is renumbered from 1 is taken for a younger cell's.",
}


def _arguments(argv: list[str]) -> argparse.Namespace:
    command = parser("predict", "The remaining useful life (RUL) of every cell in the files.", _EXAMPLES)
    add = command.add_argument
    add("files", nargs="+", metavar="FILE", help="tables, cycler exports, folders or globs")
    add("--checkpoint", metavar="FILE", help="a trained model.ckpt (default: the shipped weights)")
    add("--quantiles", metavar="Q,Q", default=",".join(map(str, DEFAULT_LEVELS)), help="default: %(default)s")
    add("--horizon", type=float, metavar="N", help="add p_fail, the chance of failing within N more cycles")
    add("--by-cycle", type=float, metavar="N", help="add p_fail_by, the chance that life ends by cycle N")
    add("--risk", type=float, metavar="P", help="add replace_by, the last cycle with at most this chance of failure")
    add("--every", type=float, metavar="N", help="forecast from every Nth cycle of each history too")
    add("--rests", metavar="FILE", help="planned rests: cycle, hours and optionally cell")
    add("--out", metavar="FILE", help="write the table as .csv or .json")
    add("--curve", metavar="FILE", help="write the band of future health as .csv or .json")
    add("--report", metavar="FILE", help="write the HTML report")
    add("--device", default="cpu", metavar="NAME", help="cpu (default) or cuda")
    add("--seed", type=int, metavar="N", help="for models that simulate (default: the training seed)")
    add_data_options(command)
    return command.parse_intermixed_args(argv)


def main(argv: list[str]) -> None:
    given = _arguments(argv)
    levels = checked_levels(given.quantiles.split(","))
    check_questions(given.horizon, given.by_cycle, given.risk)
    check_result_names(given.out, given.curve)
    forecaster = load(given.checkpoint, given.device) if given.checkpoint else untrained(device=given.device)
    cells = forecaster.cells(given.files, data_options(given))
    inputs = [*cells.files, *filter(None, (given.checkpoint, given.rests))]
    refuse_overwriting(inputs, (given.out, given.curve, given.report))

    with progress("forecasting") as advance:
        forecast = forecaster.predict(cells, every=given.every, rests=given.rests, seed=given.seed, progress=advance)
    questions = {"horizon": given.horizon, "by_cycle": given.by_cycle}
    table = forecast.to_frame(levels, risk=given.risk, **questions)
    if given.out:
        write_result(table, given.out)
    if given.curve:
        write_result(forecast.curve(levels), given.curve)
    if given.report:
        forecast.report(given.report, risk=given.risk, **questions)

    _show(table, _SHOWN_WITH_OUT if given.out else len(table))
    if given.horizon is not None or given.by_cycle is not None:
        say()
        print_table(forecast.summary(**questions, quantiles=_FAILURE_LEVELS).round(2))
    _explain_doubts(table)
    _say_inputs(forecaster, cells, table)
    if len(cells.dropped):
        say(f"Left out {len(cells.dropped)} of the rows; `rulnet inspect` says which and why.", error=True)
    if not forecaster.training:
        say(
            "This forecast has no reference cells: it rests on simulated ageing alone. "
            "`rulnet train` on aged cells of the same kind makes it sharper.",
            error=True,
        )


def _explain_doubts(table: pd.DataFrame) -> None:
    notes = table.drop_duplicates("cell", keep="last")["note"]
    for words, advice in _DOUBTS.items():
        if count := int(notes.str.contains(words).sum()):
            say(advice.format(count=count), error=True)


def _say_inputs(forecaster: Forecaster, cells: Cells, table: pd.DataFrame) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RulnetWarning)  # the forecast has given them already
        used = inputs_of(forecaster, cells).only(forecaster.model.reads)
    if used:
        say(f"Beside {cells.health}, the model reads {used}.", error=True)
    if lacking := int(table.drop_duplicates("cell", keep="last")["note"].str.contains("inputs_missing").sum()):
        say(
            f"The {lacking} marked inputs_missing are forecast without some of {forecaster.inputs or used}. "
            "Check the columns' names, --cell-table and --voltage-curves.",
            error=True,
        )


def _show(table: pd.DataFrame, rows: int) -> None:
    """The files keep every digit and column; the screen gets what fits a glance."""
    hidden = [name for name in table.columns if name.startswith("date_q") and name != "date_q50"]
    shown = table.head(rows).drop(columns=[*hidden, "similar_cells"], errors="ignore")
    for name in shown.columns:
        if name.startswith("rul_q") and shown["cycle"].dtype.kind == "i":
            shown[name] = shown[name].round(0 if shown["cycle"].fillna(0).max() >= 50 else 1)
        elif name.startswith("p_fail"):
            shown[name] = shown[name].round(3)
        elif shown[name].dtype.kind == "M":
            shown[name] = shown[name].dt.strftime("%Y-%m-%d").fillna("")
    print_table(shown[[*(name for name in shown.columns if name != "note"), "note"]])
    if rows < len(table):
        say(f"... and {len(table) - rows} more rows in the file.")
