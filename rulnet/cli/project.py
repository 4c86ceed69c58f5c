"""`rulnet project`."""

import argparse

import pandas as pd

from rulnet.cli.arguments import add_data_options, data_options, parser
from rulnet.cli.results import FORMATS, check_result_names, write_result
from rulnet.cli.terminal import print_table, say
from rulnet.data.datasets import named
from rulnet.data.demo import demo_ageing_test
from rulnet.data.reading.files.sources import find
from rulnet.errors import RulnetError
from rulnet.forecasting.forecaster import load
from rulnet.forecasting.quantiles import DEFAULT_LEVELS, checked_levels
from rulnet.projection.duties import duty_files
from rulnet.projection.projection import Projection, check_years
from rulnet.storage import outputs, table_kinds
from rulnet.storage.writing import PathLike, check_outputs
from rulnet.training.fit import fit

_EXAMPLES = """
rulnet project demo --duty demo --years 10
rulnet project test.csv --duty depot.csv --threshold 80% --years 10 --report warranty.html
rulnet project --checkpoint run/model.ckpt --duty duties.csv --cells buses.csv --years 5 --out buses.xlsx
"""
_MOST_ROWS = 60  # that are printed
_MONTHS = 12


def _arguments(argv: list[str]) -> argparse.Namespace:
    command = parser("project", "The capacity that is left under a duty, from an ageing test.", _EXAMPLES)
    command.usage = "%(prog)s (TEST... --threshold X | --checkpoint FILE) --duty FILE... [options]"
    add = command.add_argument
    add("files", nargs="*", metavar="TEST", help="histories of stored and cycled cells with their stresses, or demo")
    add(
        "--duty",
        nargs="+",
        action="extend",
        required=True,
        metavar="FILE",
        help="segments, or a profile of time_s, soc and temperature_c; or the simulated home, car, depot or demo",
    )
    add_data_options(command, only=("threshold", "rated_ah", "stresses"))
    add("--years", type=float, metavar="N", help="repeat the duty for so long (default: go through it once)")
    add("--cells", nargs="+", metavar="FILE", help="histories of worn cells, which go on from their last readings")
    add("--checkpoint", metavar="FILE", help="a model.ckpt of model=duty, in place of a test")
    add("--quantiles", metavar="Q,Q", default=",".join(map(str, DEFAULT_LEVELS)), help="default: %(default)s")
    add("--out", metavar="FILE", help=f"write the table as {FORMATS}")
    add("--report", metavar="FILE", help="write the HTML report")
    unused = ("split_column", "life_column", "signals", "covariates", "voltage_curves", "expected_life")
    add_data_options(
        command.add_argument_group("reading the data"), without=("threshold", "rated_ah", "stresses", *unused)
    )
    return command.parse_intermixed_args(argv)


def main(argv: list[str]) -> None:
    given = _arguments(argv)
    if bool(given.files) == bool(given.checkpoint):
        raise RulnetError("Give either the files of a test, before --duty, or a --checkpoint. Try `demo` as the test.")
    if given.checkpoint and given.stresses:
        raise RulnetError("A checkpoint's stresses were settled when it was trained. Leave out --stresses.")
    levels = checked_levels(given.quantiles.split(","))
    check_years(given.years)
    check_result_names(given.out)
    inputs = [*_files(given.files), *_files(given.cells), *duty_files(given.duty), given.checkpoint, given.cell_table]
    check_outputs([(given.out, table_kinds.PROJECTION), (given.report, outputs.REPORT)], filter(None, inputs))

    options = data_options(given)
    if given.checkpoint:
        projection = load(given.checkpoint).project(given.duty, given.cells, given.years, **options)
    else:
        test = demo_ageing_test() if named.name_in(given.files) == "demo" else given.files
        projection = fit(test, "duty", validation_folds=0, **options).project(given.duty, given.cells, given.years)
    table = projection.to_frame(levels)
    if given.out:
        write_result(table, given.out, table_kinds.PROJECTION)
    if given.report:
        projection.report(given.report)
    if projection.simulated:
        say("The test or the duty is simulated.", error=True)
    say(projection.answer())
    say()
    _show(projection, table)


def _files(source: list[str] | None) -> list[PathLike]:
    if name := named.name_in(source):
        return [*named.files_of(name)]
    return [file.path for file in find(source)] if source else []


def _show(projection: Projection, table: pd.DataFrame) -> None:
    """The end of each year or segment, or only the very end where those are too many; then the chances."""
    keys = list(table.filter(["duty", "cell"]))
    rows = table.groupby(keys, sort=False)
    is_last = rows.cumcount(ascending=False) == 0
    shown = table[is_last | (rows.cumcount() % _MONTHS == _MONTHS - 1)] if projection.years else table
    shown = table[is_last] if len(shown) > _MOST_ROWS else shown
    print_table(shown.head(_MOST_ROWS).round(3).round({"cycle": 0}))
    if len(shown) > _MOST_ROWS:
        say(f"There are {len(shown) - _MOST_ROWS} more, which --out writes.", error=True)
    chances = projection.chances().pivot_table("p_fail", keys, "year", sort=False).round(2)
    say("\nThe chance that the threshold is passed by the end of each year:")
    print_table(chances.rename(columns=str).reset_index().head(_MOST_ROWS))
