"""What `rulnet predict` prints. The files keep every digit and column; the screen gets what fits a glance."""

import argparse
import warnings

import pandas as pd

from rulnet.cli.terminal import blanks, print_fitted, say
from rulnet.data.cells import Cells
from rulnet.data.reading.columns.ages import CYCLES, FULL_CYCLES
from rulnet.errors import RulnetWarning
from rulnet.forecasting.decisions import summarise
from rulnet.forecasting.forecast import Forecast
from rulnet.forecasting.forecaster import Forecaster
from rulnet.forecasting.notes import about_the_cell
from rulnet.notes import Note
from rulnet.report.changes import changes_headline
from rulnet.report.remarks import doubts_and_remarks
from rulnet.report.tracing import cell_labels

#: The most rows of a table that is in a file too, and of the changes.
SHOWN_ROWS = 40
#: How the columns' names begin, in the order of the screen: what was asked for, and then what every forecast has.
_LEADING = ("p_fail", "replace_by", "health_at_q", "rul_q", "eol_change", "status")
#: These, and a model's own columns, are shown where there is room, the first by preference.
_SPARE = ("cycle", "eol_cycle", "date_q50", "soh", "condition", "threshold", "fade_per_100", "knee_cycle")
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
    assert forecast.cells is not None
    if previous is not None:
        _show_changes(forecast.changes(previous))
    show_table(forecast.forecaster, forecast.cells, len(forecast.cells.dropped), table, packs, given)


def show_table(
    forecaster: Forecaster,
    cells: Cells,
    dropped: int,
    table: pd.DataFrame,
    packs: pd.DataFrame | None,
    given: argparse.Namespace,
) -> None:
    """All but the changes. The `cells` say only what was read and in which units, and `dropped` counts rows."""
    open_rows = table[table["status"] == "ok"] if (table["status"] == "ok").any() else table
    shared, digits = _shared_notes(open_rows), _life_digits(table)
    plain = _without_notes(table, shared)
    _show_cells(plain, cells, bool(given.out), digits)
    for word in shared:
        which = "cell" if all(word in note.split() for note in table["note"].unique()) else "cell in service"
        meaning = next((f": {note.meaning}. {note.advice}".rstrip() for note in Note if note == word), ".")
        say(f"Every {which} is marked {word}{meaning}")
    if given.horizon is not None or given.by_cycle is not None:
        say()
        seed = forecaster.model.seed if given.seed is None else given.seed
        print_fitted(summarise(table, _FAILURE_LEVELS, seed).round(2))
    if packs is not None:
        say()
        print_fitted(_for_the_screen(_without_notes(packs, shared), bool(given.packs), digits))
        _say_more(packs, bool(given.packs))
    _explain(forecaster, cells, dropped, plain)


def _show_changes(changes: pd.DataFrame) -> None:
    say(changes_headline(changes))
    if len(changes):
        print_fitted(changes.head(SHOWN_ROWS))
    if len(changes) > SHOWN_ROWS:
        say(f"... and {len(changes) - SHOWN_ROWS} more, which --report lists.")
    say()


def _life_digits(table: pd.DataFrame) -> int | None:
    """To how many decimals the lives of this forecast are shown; None where ages are fractional."""
    if table["cycle"].dtype.kind != "i":
        return None
    return 0 if table["cycle"].fillna(0).max() >= _WHOLE_FROM_CYCLE else 1


def _shared_notes(table: pd.DataFrame) -> list[str]:
    """The words in the note of every row, if there are several."""
    notes = [about_the_cell(note) for note in table["note"].unique()]
    return [word for word in notes[0] if all(word in own for own in notes)] if len(table) > 1 else []


def _without_notes(table: pd.DataFrame, shared: list[str]) -> pd.DataFrame:
    notes = table["note"].unique()
    left = {note: " ".join(word for word in about_the_cell(note) if word not in shared) for note in notes}
    return table.assign(note=table["note"].map(left))


def _show_cells(table: pd.DataFrame, cells: Cells, is_written: bool, digits: int | None) -> None:
    """The table, and below it the unit of its ages, and the threshold if all cells have the same."""
    shown, unit = _for_the_screen(table, is_written, digits), cell_labels(cells).unit
    said = f"Lives are in {unit}."
    if len(limits := table["threshold"].dropna().unique()) == 1:
        way = "falls" if cells.options.sign > 0 else "rises"
        said = f"Lives are in {unit}, and end when {cells.health} {way} to {limits[0]:.4g}."
        shown = shown.drop(columns="threshold", errors="ignore")
    # With several rows for each cell, it takes the age to tell them apart.
    keys = ["cell", "cycle"] if table["cell"].duplicated().any() else ["cell"]
    others = [name for name in shown.columns if not name.startswith(_LEADING) and name not in (*_SPARE, "note")]
    spare = [name for name in (*_SPARE, *others) if name in shown and name not in keys]
    needed = [name for name in shown.columns if name not in (*keys, *spare, "note")]
    shown = shown[[*keys, *needed, *spare, *shown.columns.intersection(["note"])]]
    age = "cycle" if unit == CYCLES else "efc" if unit == FULL_CYCLES else unit.split(" of ")[-1].replace(" ", "_")
    names = {"cycle": age, "eol_cycle": f"eol_{age}", "knee_cycle": f"knee_{age}"}
    names = {} if age in shown else names
    left_out = print_fitted(shown.rename(columns=names), len(keys), [names.get(name, name) for name in spare])
    _say_more(table, is_written)
    say(said)
    if left_out:
        say(f"No room for {', '.join(left_out)}: --out writes every column.")


def _for_the_screen(table: pd.DataFrame, is_written: bool, digits: int | None) -> pd.DataFrame:
    """A table of cells or of packs: in order, without empty columns, and with its lives rounded to these `digits`."""
    shown = table.head(SHOWN_ROWS) if is_written else table
    hidden = [name for name in table.columns if name.startswith("date_q") and name != "date_q50"]
    hidden += [*_FILE_ONLY, *shown.columns[blanks(shown).all()]]

    def place(name: str) -> int:
        return next((place for place, start in enumerate(_LEADING) if name.startswith(start)), len(_LEADING))

    first, *rest = shown.columns
    shown = shown[[first, *sorted((name for name in rest if name not in hidden), key=place)]].copy()
    for name in shown.columns:
        if name.startswith(("rul_q", "eol_change")) and digits is not None:
            shown[name] = shown[name].round(digits) + 0  # without a sign on zero
        elif name.startswith("p_") or name == "soh":
            shown[name] = shown[name].round(3)
        elif name == "fade_per_100":
            shown[name] = shown[name].map(lambda fade: float(f"{fade:.2g}") + 0)
        elif shown[name].dtype.kind == "M":
            shown[name] = shown[name].dt.strftime("%Y-%m-%d").fillna("")
    return shown


def _say_more(table: pd.DataFrame, is_written: bool) -> None:
    if is_written and len(table) > SHOWN_ROWS:
        say(f"... and {len(table) - SHOWN_ROWS} more rows in the file.")


def _explain(forecaster: Forecaster, cells: Cells, dropped: int, table: pd.DataFrame) -> None:
    """Say on standard error what the notes mean, and what the forecast rests on."""
    for doubt in doubts_and_remarks(table.drop_duplicates("cell", keep="last"))[0]:
        say(doubt, error=True)
    with warnings.catch_warnings(action="ignore", category=RulnetWarning):  # the forecast has given them already
        used = forecaster.inputs_of(cells).only(forecaster.model.reads)
    if used:
        say(f"Beside {cells.health}, the model reads {used}.", error=True)
    if dropped:
        say(f"Left out {dropped} of the rows; `rulnet inspect` says which and why.", error=True)
    if not forecaster.training:
        say(f"{Note.NO_REFERENCE_CELLS.meaning} {Note.NO_REFERENCE_CELLS.advice}", error=True)
