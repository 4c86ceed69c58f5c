"""The rows of a forecast, without its quantiles: what the tensors told, joined with what only the tables know."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from rulnet.data.cells import Cells
from rulnet.data.inputs.values import InputValues
from rulnet.forecasting.findings import Findings
from rulnet.forecasting.notes import note_column
from rulnet.notes import Note

#: A cell that holds more than so many times its first readings was not measured in full by those.
_MOST_GAIN = 1.25


def forecast_rows(
    findings: Sequence[Findings],
    skipped: Mapping[str, tuple[str, str]],
    cells: Cells,
    values: InputValues,
    rated: Mapping[str, float],
    record_notes: Mapping[Note, Collection[str]],
) -> pd.DataFrame:
    """The rows of each piece in turn, and then one for each cell that was skipped.

    Args:
        findings: Those of each piece.
        skipped: The status and the note of each cell that has none.
        cells: Readings that include the one at which each forecast starts.
        values: Their inputs.
        rated: Each rated cell's health when new, by name.
        record_notes: For each note on a record as a whole, the cells of which it holds. Only a last row gets these.
    """
    parts = [_rows_of(findings, cells, values, rated)] if findings else []
    if skipped or not parts:
        blank = pd.DataFrame(list(skipped.values()), columns=["status", "note"]).assign(cell=list(skipped))
        parts.append(blank.assign(cycle=np.nan, threshold=np.nan, eol_cycle=np.nan, condition="", whole_cycles=True))
    rows = pd.concat(parts, ignore_index=True) if len(parts) > 1 else parts[0]
    for note, names in record_notes.items():
        if names:
            is_last = ~(rows["cycle"] < rows.groupby("cell")["cycle"].transform("max"))
            noted = is_last & rows["cell"].isin(names)
            rows.loc[noted, "note"] = (f"{note} " + rows.loc[noted, "note"]).str.strip()
    return rows


def _rows_of(
    findings: Sequence[Findings], cells: Cells, values: InputValues, rated: Mapping[str, float]
) -> pd.DataFrame:
    """It works on arrays, since for a tracker's one row each step of pandas costs as much as one of the model's."""
    rows = {name: np.concatenate([found.columns[name] for found in findings]) for name in findings[0].columns}
    failed, position = ~np.isnan(rows["eol_cycle"]), values.names.get_indexer(pd.Index(rows["cell"]))
    notes = {note: np.concatenate([found.notes[note] for found in findings]) for note in findings[0].notes}
    unfamiliar = notes.pop(Note.UNFAMILIAR)
    notes |= values.notes(position, rows["cycle"])
    notes[Note.UNFAMILIAR] |= unfamiliar

    rows["status"] = np.where(failed, "failed", "ok").astype(object)
    rows["note"] = np.array(note_column(notes, rows["note"], failed), object)
    initial = rows.pop("initial_health")
    is_sound = (initial > 0) & ((rows["health"] <= _MOST_GAIN * initial) | (cells.options.sign < 0))
    rating = np.array([rated.get(name, np.nan) for name in rows["cell"]], float)
    rows["soh"] = rows["health"] / np.where(np.isnan(rating), np.where(is_sound, initial, np.nan), rating)
    readings = rows.pop("readings")
    if "start_time" in cells.table:
        counts = cells.counts
        # A tracker's table has only its latest readings.
        row = (counts.cumsum() - counts)[position] + np.minimum(readings, counts[position]) - 1
        rows["start_time"] = cells.table["start_time"].to_numpy()[row]
    return pd.DataFrame(rows, copy=False)
