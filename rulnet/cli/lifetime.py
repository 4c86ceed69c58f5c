"""`rulnet lifetime`."""

import argparse

import pandas as pd

from rulnet.cli.arguments import add_data_options, add_query, data_options, parser
from rulnet.cli.results import check_result_names, write_result
from rulnet.cli.terminal import print_table, say
from rulnet.data.datasets import named
from rulnet.data.reading.account import counted
from rulnet.data.reading.files.sources import find
from rulnet.errors import RulnetError
from rulnet.lifetimes.lifetime import METHODS, lifetime
from rulnet.lifetimes.questions import (
    DEFAULT_CONFIDENCE,
    DEFAULT_PERCENTS,
    DEFAULT_WITHIN,
    check_questions,
    checked_percents,
    checked_share,
)
from rulnet.lifetimes.result import without_warnings
from rulnet.storage import outputs, table_kinds
from rulnet.storage.tables import FORMATS
from rulnet.storage.writing import PathLike, check_outputs

_EXAMPLES = """
rulnet lifetime test.csv --threshold 80% --by supplier --target 1000
rulnet lifetime test.csv --threshold 80% --stress temperature_c --at temperature_c=25 --report lifetime.html
rulnet lifetime test.csv --checkpoint model.ckpt --free-within 10%
rulnet lifetime lives.csv --method weibull --b 1,10,50
"""
_MOST_COMPARED = 6  # groups whose pairs fit a screen; the ranking has them all


def _arguments(argv: list[str]) -> argparse.Namespace:
    command = parser("lifetime", "What a test says of the whole population, while it runs or after it.", _EXAMPLES)
    add = command.add_argument
    add("files", nargs="+", metavar="FILE", help="histories, a data set such as demo, or a table of cell, life, failed")
    add_query(command)
    add("--by", metavar="COLUMN", help="answer for each value of this column, and compare them")
    add(
        "--b",
        metavar="P,P",
        default=",".join(map(str, DEFAULT_PERCENTS)),
        help="percents failed (default: %(default)s)",
    )
    add("--confidence", type=float, metavar="P", default=DEFAULT_CONFIDENCE, help="two-sided (default: %(default)s)")
    add("--target", type=float, metavar="N", help="add p_meets, the chance that the B-life reaches N, and a verdict")
    add("--final", action="store_true", help="the test's length was fixed beforehand, and this is the one look at it")
    add("--free-within", metavar="SHARE", help="say which cells can come off, their lives being known to, say, 10%%")
    add(
        "--method", choices=METHODS, default="forecast", metavar="NAME", help="forecast (default), weibull or lognormal"
    )
    add("--checkpoint", metavar="FILE", help="a trained model.ckpt (default: learn from the test itself)")
    add("--stress", metavar="COLUMN,...", help="what life depends on: Arrhenius for a temperature, else log-linear")
    add("--at", action="append", metavar="COLUMN=VALUE,...", help="the life at this setting of the stresses")
    add("--exact-law", action="store_true", help="the textbook's bounds, which take the law of stress for granted")
    add("--life-column", metavar="NAME", help="the column of lives in a table of them")
    add("--out", metavar="FILE", help=f"write the table as {FORMATS}")
    add("--report", metavar="FILE", help="write the HTML report")
    add("--seed", type=int, default=0, metavar="N", help="for the draws (default: %(default)s)")
    add_data_options(command.add_argument_group("reading the data"), without=("split_column", "life_column"))
    return command.parse_intermixed_args(argv)


def main(argv: list[str]) -> None:
    given = _arguments(argv)
    percents, at = checked_percents(given.b.split(",")), _setting(given.at)
    check_questions(given.confidence, given.target)
    within = checked_share(given.free_within or DEFAULT_WITHIN)
    if at and not given.stress:
        raise RulnetError(f"--at needs the columns that life is to depend on. Add --stress {','.join(at)}.")
    check_result_names(given.out)
    inputs = [*_files(given), *filter(None, (given.checkpoint, given.cell_table, given.voltage_curves))]
    check_outputs([(given.out, table_kinds.B_LIVES), (given.report, outputs.REPORT)], inputs)

    options = data_options(given) | {name: getattr(given, name) for name in ("exact_law", "final", "life_column")}
    found = lifetime(given.files, given.method, given.by, given.stress, given.checkpoint, seed=given.seed, **options)
    questions = (percents, given.confidence, at, given.target)
    table = found.to_frame(*questions)
    channels = found.channels(within, given.confidence) if given.free_within else None
    if given.out:
        write_result(table, given.out, table_kinds.B_LIVES)
    if given.report:
        found.report(given.report, *questions, within)
    with without_warnings():  # the table has given them
        say(found.answer(*questions))
        _show(table)
        if (groups := table["group"].nunique()) > 1:
            _show(found.ranking(percents[0], given.confidence, at), f"Ranked by the B{percents[0]:g} life:")
        if 1 < groups <= _MOST_COMPARED:
            _show(found.compare(given.confidence, at).dropna(), "Median lives compared:")
        parameters = found.parameters(given.confidence)
        _show(parameters if given.stress else parameters.drop(columns="stress"))
        if given.stress:
            _show(found.acceleration(at, given.confidence))
    if channels is not None:
        _show_channels(channels[~found.lives()["failed"]], within)


def _files(given: argparse.Namespace) -> list[PathLike]:
    if given.query is not None:
        return given.files
    name = named.name_in(given.files)
    return [*named.files_of(name)] if name else [file.path for file in find(given.files)]


def _setting(words: list[str] | None) -> dict[str, str] | None:
    if words is None:
        return None
    setting = {}
    for pair in ",".join(words).split(","):
        name, equals, value = (part.strip() for part in pair.rpartition("="))
        if not (name and equals and value) or name in setting:
            raise RulnetError(f"Cannot read --at {pair}. Give each stress one value, as in --at temperature_c=25.")
        setting[name] = value
    return setting


def _show_channels(running: pd.DataFrame, within: float) -> None:
    freed = counted((running["advice"] == "free").sum(), "running cell")
    said = f"{freed} of {len(running)} can come off, with the life known within {100 * within:g}%."
    _show(running.sort_values("advice", kind="stable"), said)


def _show(table: pd.DataFrame, title: str = "") -> None:
    """The file keeps every digit; the screen gets three."""
    if table.empty:
        return
    shown = table.copy()
    for name in table.select_dtypes(float).columns.difference(["b"]):
        if name.startswith("p_"):  # rounding must not turn a chance into a certainty
            shown[name] = table[name].round(3).clip(0.001, 0.999)
        else:
            shown[name] = table[name].map(lambda value: float(f"{value:.3g}"))
    say()
    if title:
        say(title)
    print_table(shown)
