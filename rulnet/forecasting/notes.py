"""The column `note` of a forecast: putting its words together, finding them, and explaining them."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import pandas as pd

from rulnet.data.reading.account import counted
from rulnet.notes import Note

_NAMED_CELLS = 3


def note_column(flags: Mapping[Note, np.ndarray], own: Iterable[str], failed: np.ndarray) -> list[str]:
    """Each row's `note`: the `flags` that hold of it, then the model's `own` words."""
    words = [text.replace(";", " ").replace(",", " ").split() for text in own]
    for note, holds in reversed(list(flags.items())):
        for row in np.flatnonzero(holds):
            words[row].insert(0, note.value)
    for row in np.flatnonzero(failed):  # its life is known, so there is no forecast to doubt
        words[row] = [word for word in words[row] if word != Note.UNFAMILIAR]
    return [" ".join(dict.fromkeys(found)) for found in words]


def marked(column: pd.Series, *notes: Note) -> pd.Series:
    """Whether each row of a `note` column has any of these `notes`."""
    return column.str.contains(rf"\b(?:{'|'.join(notes)})\b")


def about_the_cell(text: str) -> tuple[str, ...]:
    """The words of one row's `note`, without that which is about the model."""
    return tuple(word for word in text.split() if word != Note.NO_REFERENCE_CELLS)


def explained(rows: pd.DataFrame) -> Iterator[tuple[Note, str]]:
    """Each status and note of the cells in these rows of a forecast, with the sentences that explain it."""
    words = rows["status"] + " " + rows["note"]
    present = " ".join(words.unique())
    for note in (note for note in Note if note in present and note != Note.NO_REFERENCE_CELLS):
        if names := rows["cell"][marked(words, note)].tolist():
            some = ", ".join(names[:_NAMED_CELLS]) + (", …" if len(names) > _NAMED_CELLS else "")
            yield note, f"{counted(len(names), 'cell')} ({some}) marked {note}: {note.meaning}. {note.advice}".strip()
