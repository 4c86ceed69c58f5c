"""Cells side by side, each with a cycle column of its own."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import pairwise

import pandas as pd

from rulnet.data.reading.columns.labels import CAPACITIES, MEASURES, Columns, describe, split_unit, unnamed
from rulnet.data.reading.sheet import Sheet

#: What is added to a repeated label: ours, pandas' and R's.
_REPEAT = re.compile(r"( #\d+|\.+\d+)$")
_CYCLE_WORD = re.compile(r"(?i)(?<![a-z])(cycles?|zyklus)([\s_]?(number|index|no\b\.?))?(?![a-z])")
_EDGES = " _-:()[]"


def side_by_side(sheet: Sheet) -> dict[str, Sheet]:
    """Each cell's own columns as a sheet, by the cell's name. Empty if the sheet has another layout."""
    labels = [column.label for column in sheet.columns.all]
    starts = [position for position, label in enumerate(labels) if _name_in(label) is not None]
    if len(starts) < 2 or sheet.columns.first("cell"):
        return {}
    cells, shapes = {}, set()
    for number, (start, end) in enumerate(pairwise([*starts, len(labels)]), 1):
        own = [column.label for column in sheet.columns.all[start:end] if not unnamed(column)]
        name = _name_in(labels[start]) or ""
        plain = {own[0]: "cycle"} | {label: _without(name, label) for label in own[1:]}
        is_headed = len(own) == 2 and not (name or describe(plain[own[1]]).role or MEASURES.search(own[1]))
        shapes.add((is_headed, bool(name), *(describe(label).name for label in plain.values() if not is_headed)))
        if is_headed:  # the cell's name stands over its capacities
            name, unit = split_unit(plain[own[1]]) if describe(plain[own[1]]).quantity == "charge" else (own[1], None)
            plain[own[1]] = f"capacity ({unit})" if unit else "capacity"
        if len(set(plain.values())) < len(plain) or not any(describe(new).role in CAPACITIES for new in plain.values()):
            return {}
        above = next(filter(None, map(str.strip, sheet.above[start:end])), "")
        cells[name or above or f"{sheet.title} {number}".strip()] = _renamed(sheet, plain)
    # Groups that differ are several measurements of one cell.
    return cells if len(cells) == len(starts) and len(shapes) == 1 else {}


def _name_in(label: str) -> str | None:
    """What a cycle column's label holds besides that word. None if it is no cycle column."""
    label = _REPEAT.sub("", label)
    if describe(label).role == "cycle":
        return ""
    is_age = _CYCLE_WORD.search(label) and describe(label).quantity is None
    return _CYCLE_WORD.sub("", label).strip(_EDGES) if is_age else None


def _without(name: str, label: str) -> str:
    label = _REPEAT.sub("", label)
    if not name:
        return label
    rest, found = re.subn(rf"[(\[]?(?<![^\W_]){re.escape(name)}(?![^\W_])[)\]]?", "", label, count=1)
    return (rest.strip(" _-:") or "capacity") if found else f"other {label}"


def _renamed(sheet: Sheet, plain: dict[str, str]) -> Sheet:
    original = {new: old for old, new in plain.items()}
    units = {plain[column.label]: column.unit for column in sheet.columns.all if column.label in plain and column.unit}

    def load(labels: Sequence[str], verbatim: Collection[str]) -> pd.DataFrame:
        return sheet.load([original[label] for label in labels], [original[label] for label in verbatim]).rename(
            columns=plain
        )

    columns = Columns(list(original), units, sheet.columns.where)
    return replace(sheet, columns=columns, head=sheet.head[list(plain)].rename(columns=plain), load=load)
