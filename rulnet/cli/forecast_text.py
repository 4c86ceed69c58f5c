"""What `rulnet predict` prints. The files keep every digit and column; the screen gets what fits a glance."""

import argparse
import warnings

import pandas as pd

from rulnet.cli.terminal import print_table, say
from rulnet.data.cells import Cells
from rulnet.errors import RulnetWarning
from rulnet.forecasting.forecast import Forecast
from rulnet.forecasting.forecaster import Forecaster
from rulnet.forecasting.notes import explained
from rulnet.notes import Note
from rulnet.report.changes import changes_headline

#: The most rows of a table that is in a file too, and of the changes.
SHOWN_ROWS = 40
_FILE_ONLY = ("similar_cells", "health")
_WHOLE_FROM_CYCLE = 50  # a life that has lasted so long is shown in whole cycles
_FAILURE_LEVELS = (0.05, 0.95)  # the interval of the number of failures


def show_forecast(
    forecast: Forecast,
    table: pd.DataFrame,
    packs: pd.DataFrame | None,
    previous: pd.DataFrame | None,
    given: argparse.Namespace,
) -> None:
    """Print what changed, the `table`, its summary and its `packs`, and then what to make of them."""
    if previous is not None:
        _show_changes(forecast.changes(previous))
    _show_table(table, bool(given.out), _life_digits(table))
    if given.horizon is not None or given.by_cycle is not None:
        say()
        print_table(
            forecast.summary(horizon=given.horizon, by_cycle=given.by_cycle, quantiles=_FAILURE_LEVELS).round(2)
        )
    if packs is not None:
        say()
        _show_table(packs, bool(given.packs), _life_digits(table))
    assert forecast.cells is not None
    _explain(forecast.forecaster, forecast.cells, table)


def _show_changes(changes: pd.DataFrame) -> None:
    say(changes_headline(changes))
    if len(changes):
        print_table(changes.head(SHOWN_ROWS))
    if len(changes) > SHOWN_ROWS:
        say(f"... and {len(changes) - SHOWN_ROWS} more, which --report lists.")
    say()


def _life_digits(table: pd.DataFrame) -> int | None:
    """To how many decimals the lives of this forecast are shown; None where ages are fractional."""
    if table["cycle"].dtype.kind != "i":
        return None
    return 0 if table["cycle"].fillna(0).max() >= _WHOLE_FROM_CYCLE else 1


def _show_table(table: pd.DataFrame, is_written: bool, digits: int | None) -> None:
    """A table of cells or of packs, whose lives are rounded to these `digits`."""
    rows = SHOWN_ROWS if is_written else len(table)
    hidden = [name for name in table.columns if name.startswith("date_q") and name != "date_q50"]
    hidden += [name for name in ("knee_cycle", "fade_per_100") if name in table and table[name].isna().all()]
    shown = table.head(rows).drop(columns=[*hidden, *_FILE_ONLY], errors="ignore")
    for name in shown.columns:
        if name.startswith(("rul_q", "eol_change")) and digits is not None:
            shown[name] = shown[name].round(digits) + 0  # without a sign on zero
        elif name.startswith("p_") or name == "soh":
            shown[name] = shown[name].round(3)
        elif name == "fade_per_100":
            shown[name] = shown[name].map(lambda fade: float(f"{fade:.2g}") + 0)
        elif shown[name].dtype.kind == "M":
            shown[name] = shown[name].dt.strftime("%Y-%m-%d").fillna("")
    print_table(shown[[*(name for name in shown.columns if name != "note"), "note"]])
    if rows < len(table):
        say(f"... and {len(table) - rows} more rows in the file.")


def _explain(forecaster: Forecaster, cells: Cells, table: pd.DataFrame) -> None:
    """Say on standard error what the notes mean, and what the forecast rests on."""
    for note, sentences in explained(table.drop_duplicates("cell", keep="last")):
        if note.is_doubt:
            say(sentences, error=True)
    with warnings.catch_warnings(action="ignore", category=RulnetWarning):  # the forecast has given them already
        used = forecaster.inputs_of(cells).only(forecaster.model.reads)
    if used:
        say(f"Beside {cells.health}, the model reads {used}.", error=True)
    if len(cells.dropped):
        say(f"Left out {len(cells.dropped)} of the rows; `rulnet inspect` says which and why.", error=True)
    if not forecaster.training:
        say(f"{Note.NO_REFERENCE_CELLS.meaning} {Note.NO_REFERENCE_CELLS.advice}", error=True)
