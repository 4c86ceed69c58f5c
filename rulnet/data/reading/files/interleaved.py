"""Neware's interleaved export, in which cycle, step and record rows take turns, each indented by one more column."""

import io
from collections.abc import Iterator

from rulnet.data.reading.columns.labels import describe


def is_interleaved(lines: list[str], separator: str | None) -> str | None:
    """The separator, if the text opens with the three headers."""
    for mark in [separator] if separator else ",\t;":
        rows = [_fields(line, mark) for line in lines[:3]]
        if [_depth(row) for row in rows] == [0, 1, 2] and describe(rows[0][0]).role == "cycle":
            return mark
    return None


def flattened(blocks: Iterator[str], separator: str) -> Iterator[str]:
    """The records alone, each behind its cycle and a count of the steps."""
    cycle, step, seen = "", 0, 0
    for block in blocks:
        lines = []
        for line in io.StringIO(block):
            fields, seen = _fields(line, separator, 2), seen + 1
            depth = _depth(fields)
            if seen == 3:
                lines.append(separator.join(("Cycle", "Step Index", line.split(separator, 2)[2])))
            elif depth == 2:
                lines.append(separator.join((cycle, str(step), line.split(separator, 2)[2])))
            elif depth is not None:
                cycle, step = fields[0] or cycle, step + 1
        yield "".join(lines)


def _fields(line: str, separator: str, most: int = -1) -> list[str]:
    return [text.strip(' \t\n"') for text in line.split(separator, most)]


def _depth(fields: list[str]) -> int | None:
    return next((position for position, text in enumerate(fields) if text), None)
