"""Which cells lack readings because a file could not be read. Only the file's name and place can tell."""

import re
from collections import defaultdict
from pathlib import Path, PurePath

from rulnet.data.reading.assemble.identity import Entry, cell_name
from rulnet.data.reading.assemble.part import Part


def affected_cells(place: PurePath, entries: list[Entry], cell_per: str | None) -> set[str]:
    """The cells that the file at `place`, given without its extension, is likely to have held.

    They are among those of the `entries`, which have their final names, or else a new one named after the file.
    """
    name, origin = cell_name(place, "", cell_per, is_series=True)
    named = {entry.name for entry in entries if entry.origin == origin and entry.name.rpartition("/")[2] == name}
    if named:
        return named

    files_of: dict[str, set[PurePath]] = defaultdict(set)
    for entry in entries:
        for cell in _cells(entry):
            files_of[cell].add(entry.file)
    if mentioned := [cell for cell in files_of if _mentions(place.name, cell)]:
        return {max(mentioned, key=len)}
    if (folder := Path(place).absolute().parent.name) in files_of:
        return {folder}

    # Files such as week1 and week2 hold the same cells, whichever those are.
    beside = {
        cell: {file for file in files if file.parent == place.parent}
        for cell, files in files_of.items()
        if not any(_mentions(file.name, cell.rpartition("/")[2]) for file in files)
    }
    fewest_files = min(len(set().union(*beside.values())), 2) or 1
    continued = {cell for cell, files in beside.items() if len(files) >= fewest_files}
    return continued or {f"{place.parent.name}/{name}" if name in files_of else name}


def _cells(entry: Entry) -> list[str]:
    if isinstance(entry.content, Part) and not entry.origin:
        return list(entry.content.rows["cell"].cat.categories)
    return [entry.name]


def _mentions(file_name: str, cell: str) -> bool:
    """Whether the name stands whole in the file's. A bare number counts only at the start, not as in `week_3`."""
    before = "^" if cell.isdigit() else r"(?<![^\W_])"
    return cell in file_name and bool(re.search(rf"{before}{re.escape(cell)}(?![^\W_])", file_name))
