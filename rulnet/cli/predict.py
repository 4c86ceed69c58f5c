"""`rulnet predict`. Its start-up is measured, so it imports neither Hydra nor Lightning, nor matplotlib unasked.

This module does what needs no torch: it checks the arguments, and reads the files while torch is imported.
"""

import argparse
from pathlib import Path

import pandas as pd

from rulnet.cli.arguments import add_data_options, data_options, parser
from rulnet.cli.importing import importing, own_process
from rulnet.cli.memory import keep_freed_memory
from rulnet.cli.results import FORMATS, check_result_names
from rulnet.cli.terminal import say
from rulnet.data.loading import read_ahead
from rulnet.data.previous import read_previous
from rulnet.errors import RulnetError
from rulnet.forecasting.quantiles import DEFAULT_LEVELS, checked_levels
from rulnet.forecasting.questions import check_questions
from rulnet.storage.checkpoint import peek_options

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

    add = command.add_argument_group("further questions").add_argument
    add("--by-cycle", type=float, metavar="N", help="add p_fail_by, the chance that life ends by cycle N")
    add("--risk", type=float, metavar="P", help="add replace_by, the last cycle with at most this chance of failure")
    add("--quantiles", metavar="Q,Q", default=",".join(map(str, DEFAULT_LEVELS)), help="default: %(default)s")
    add("--series", metavar="COLUMN", help="cells with the same value are one pack: give the time to its first failure")
    add("--packs", metavar="FILE", help="write the table of those packs")
    add("--every", type=float, metavar="N", help="forecast from every Nth cycle of each history too")
    add("--curve", metavar="FILE", help="write the band of future health")
    add("--rests", metavar="FILE", help="planned rests: cycle, hours and optionally cell")

    add = command.add_argument_group("computing").add_argument
    add("--device", default="cpu", metavar="NAME", help="cpu (default) or cuda")
    add("--seed", type=int, metavar="N", help="for models that simulate (default: the training seed)")
    reading = command.add_argument_group("reading the data, where `rulnet inspect` shows that it needs help")
    add_data_options(reading, without=("threshold", "rated_ah", "strict", "cache", "split_column"))
    return command.parse_intermixed_args(argv)


def main(argv: list[str]) -> None:
    given = _arguments(argv)
    levels = checked_levels(given.quantiles.split(","))
    check_questions(given.horizon, given.by_cycle, given.risk)
    check_result_names(given.out, given.curve, given.packs)
    if given.packs and not given.series:
        raise RulnetError("--packs needs the column that names each cell's pack. Add --series COLUMN.")
    if given.previous and given.out and 0.5 not in levels:
        raise RulnetError("--previous compares medians, which --out would lack tomorrow. Add 0.5 to --quantiles.")
    previous = _previous(given.previous, given.out)
    stored = peek_options(given.checkpoint) if given.checkpoint else {}
    if own_process.get():
        keep_freed_memory()
    with importing("rulnet.cli.predict_run"):
        source = given.files if stored is None else read_ahead(given.files, stored, data_options(given))
    from rulnet.cli.predict_run import run

    run(given, source, levels, previous)


def _previous(path: str | None, out: str | None) -> pd.DataFrame | None:
    """The earlier table. On the first day, that of a command which writes its own does not exist yet."""
    if path is None:
        return None
    file = Path(path).expanduser()
    if out and not file.exists() and file.resolve() == Path(out).expanduser().resolve():
        say(f"There is no {path} yet, so nothing is compared. The next run compares with this one.", error=True)
        return None
    return read_previous(path).reset_index()
