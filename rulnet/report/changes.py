"""What changed since an earlier forecast, in words for the terminal and the report."""

import pandas as pd

#: Each kind of change, most pressing first, as it is said of one cell and of several.
KINDS = {
    "failed": ("new failure", "new failures"),
    "noted": ("cell with a new note", "cells with new notes"),
    "sooner": ("forecast now sooner than its interval", "forecasts now sooner than their intervals"),
    "later": ("forecast now later than its interval", "forecasts now later than their intervals"),
    "in_service": ("failure overturned", "failures overturned"),
    "missing": ("cell no longer forecast", "cells no longer forecast"),
    "new": ("new cell", "new cells"),
}


def changes_headline(changes: pd.DataFrame) -> str:
    """One sentence on a table of `Forecast.changes`."""
    if changes.empty:
        return "Since the previous table: no new failure or note, and no forecast has left its interval."
    counts = changes["change"].value_counts()
    said = [
        f"{counts[kind]:,} {one if counts[kind] == 1 else many}"
        for kind, (one, many) in KINDS.items()
        if kind in counts
    ]
    return f"Since the previous table: {', '.join(said)}."
