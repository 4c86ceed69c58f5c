"""The notes of a forecast in sentences, for the terminal and the report."""

import pandas as pd

from rulnet.forecasting.notes import explained, marked
from rulnet.notes import Note


def doubts_and_remarks(rows: pd.DataFrame) -> tuple[list[str], list[str]]:
    """The sentences on each cell's latest row that should be read before acting, and the others.

    Nothing is left to decide about a cell that has failed, unless it did so at once, which puts the threshold in doubt.
    """
    is_settled = (rows["status"] == "failed") & ~marked(rows["note"], Note.STARTED_PAST_THRESHOLD)
    open_notes = list(explained(rows[~is_settled]))
    remarks = [said for note, said in open_notes if not note.is_doubt]
    remarks += [f"Already failed: {said}" for _, said in explained(rows[is_settled])]
    return [said for note, said in open_notes if note.is_doubt], remarks
