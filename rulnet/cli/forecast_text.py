"""What `rulnet predict` prints. The files keep every digit and column; the screen gets what fits a glance."""

import warnings

import pandas as pd

from rulnet.cli.terminal import print_table, say
from rulnet.data.cells import Cells
from rulnet.errors import RulnetWarning
from rulnet.forecasting.forecaster import Forecaster
from rulnet.forecasting.trained import inputs_of
from rulnet.report.changes import changes_headline

#: The most rows of a table that is in a file too, and of the changes.
SHOWN_ROWS = 40
_FILE_ONLY = ("similar_cells", "health")
_WHOLE_FROM_CYCLE = 50  # a life that has lasted so long is shown in whole cycles
#: The notes that are a reason for doubt, and what to make of them.
_DOUBTS = {
    "file_unreadable": "A file could not be read for the {count} marked file_unreadable, so readings may be missing. "
    "Run again once it is written.",
    "readings_stopped": "The record goes on without usable readings for the {count} marked readings_stopped, so the "
    "forecast starts from an old one. Check the cell and its channel.",
    "sudden_drop": "Health is falling far faster than before in the {count} marked sudden_drop, so the end may come "
    "sooner than forecast. Check the cell and its channel.",
    r"\bstep\b": "Health jumped and went on as before in the {count} marked step. The forecast takes the new level to "
    "last, and the jump for no trend. Check for a change of channel, temperature or protocol.",
    "unfamiliar|few_readings": "Trust the forecast less for the {count} marked unfamiliar (unlike the cells that the "
    "model learned from, or off its own earlier forecast) or few_readings.",
    "late_start": "The record begins well into the cell's life for the {count} marked late_start. Keep the true cycle "
    "numbers, counted from when the cell was new: a record that is renumbered from 1 is taken for a younger cell's.",
}


def show_changes(changes: pd.DataFrame) -> None:
    say(changes_headline(changes))
    if len(changes):
        print_table(changes.head(SHOWN_ROWS))
    if len(changes) > SHOWN_ROWS:
        say(f"... and {len(changes) - SHOWN_ROWS} more, which --report lists.")
    say()


def life_digits(table: pd.DataFrame) -> int | None:
    """To how many decimals the lives of this forecast are shown; None where ages are fractional."""
    if table["cycle"].dtype.kind != "i":
        return None
    return 0 if table["cycle"].fillna(0).max() >= _WHOLE_FROM_CYCLE else 1


def show_table(table: pd.DataFrame, is_written: bool, digits: int | None) -> None:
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


def explain(forecaster: Forecaster, cells: Cells, table: pd.DataFrame) -> None:
    """Say on standard error what the notes mean, and what the forecast rests on."""
    notes = table.drop_duplicates("cell", keep="last")["note"]
    for words, advice in _DOUBTS.items():
        if count := int(notes.str.contains(words).sum()):
            say(advice.format(count=count), error=True)
    _say_inputs(forecaster, cells, notes)
    if len(cells.dropped):
        say(f"Left out {len(cells.dropped)} of the rows; `rulnet inspect` says which and why.", error=True)
    if not forecaster.training:
        say(
            "This forecast has no reference cells: it rests on simulated ageing alone. "
            "`rulnet train` on aged cells of the same kind makes it sharper.",
            error=True,
        )


def _say_inputs(forecaster: Forecaster, cells: Cells, notes: pd.Series) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RulnetWarning)  # the forecast has given them already
        used = inputs_of(forecaster, cells).only(forecaster.model.reads)
    if used:
        say(f"Beside {cells.health}, the model reads {used}.", error=True)
    if lacking := int(notes.str.contains("inputs_missing").sum()):
        say(
            f"The {lacking} marked inputs_missing are forecast without some of {forecaster.inputs or used}. "
            "Check the columns' names, --cell-table and --voltage-curves.",
            error=True,
        )
