"""How a text file is written: its separator, and where its header stands."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from rulnet.data.options import DataOptions
from rulnet.data.reading.columns.labels import recognised, unit_of

SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
NUMBER = re.compile(r"\s*[+-]?(\d[\d.,]*|[.,]\d+)([eE][+-]?\d+)?-?\s*")
_ASSIGNMENT = re.compile(r"""[A-Za-z][\w"')\]%]*\s*(=|:\s)\s*"?[+-]?\d""")


@dataclass(frozen=True)
class Dialect:
    separator: str
    header: list[str]
    above: int  # lines above the header
    skip: int  # lines before the data
    rows: list[list[str]]  # the first rows of data
    units: dict[int, str] = field(default_factory=dict)  # by position, from a row of units
    over_header: list[str] = field(default_factory=list)  # the fields of the row just above the header


def records(lines: Iterable[str], separator: str, multiline: bool = True) -> Iterator[tuple[list[str], int]]:
    """Each row's fields, and the number of lines read so far. A quote that never closes is an ordinary character."""
    lines = list(lines)
    start = 0
    while start < len(lines):
        line, used = lines[start], 1
        if '"' not in line:
            fields = line.split() if separator == " " else line.split(separator)
        else:
            span = lines[start : start + (20 if multiline else 1)]
            reader = csv.reader((text + "\n" for text in span), delimiter=separator, skipinitialspace=True)
            try:
                fields, used = next(reader), reader.line_num
            except csv.Error:
                fields = ["\n"]
            # Lines inside a true quotation do not look like rows. Its last one holds the rest of its own row.
            swallowed = [text for text in span[1 : used - 1] if text.count(separator) >= max(line.count(separator), 1)]
            if (fields[-1].endswith("\n") and used == len(span)) or swallowed:
                fields, used = [text.strip('"') for text in line.split(separator)], 1
        start += used
        yield fields, start


def sniff(lines: list[str], options: DataOptions, separator: str | None = None) -> Dialect | None:
    """The separator and header under which most columns are recognised. None if no line has any text."""
    best: tuple[tuple[int, bool, int], str, int, list[tuple[list[str], int]]] | None = None
    text = "\n".join(lines)
    candidates = [mark for mark in SEPARATORS if mark in text] or [","]
    if any(map(NUMBER.fullmatch, lines[-3:])):  # a single column, whose commas and spaces part nothing
        candidates = sorted({*candidates, "\t"}, key=";,|\t ".index)
    for candidate in [separator] if separator else candidates:
        if candidate == " " and best and best[0][0]:
            continue
        rows = list(records(lines, candidate))
        widths = Counter(len(fields) for fields, _ in rows if _has_number(fields) and len(fields) > 1)
        if candidate == " " and best and not widths:  # only the header has spaces
            continue
        usual = widths.most_common(1)[0][0] if widths else 2
        numeric = 0
        for index, (fields, _) in enumerate(rows):
            if not (filled := _filled(fields)):
                continue
            is_whole_row = not widths or (len(fields) == usual and not fields[0].strip())  # beside an unnamed index
            heads_numbers = is_whole_row and any(_has_number(below) for below, _ in rows[index + 1 : index + 3])
            score = recognised(fields, options) if filled > 1 or heads_numbers else 0
            rank = (score, filled >= max(2, 0.7 * usual), 0 if score else min(len(fields), usual))
            if best is None or rank > best[0]:
                best = rank, candidate, index, rows
            numeric = numeric + 1 if _has_number(fields) and len(fields) == usual else 0
            if numeric > 30 and best[0][0] > 1:
                break
    return _dialect(*best[1:]) if best else None


def is_log(lines: list[str], dialect: Dialect, options: DataOptions) -> bool:
    """Whether the lines each name their own values, as in `cycle = 3`, so that no header stands over them."""
    below = [line for line in lines[dialect.skip : dialect.skip + 50] if line.strip()]
    is_header = recognised(dialect.header, options) > 1 and not _ASSIGNMENT.search(lines[dialect.above][:500])
    return not is_header and sum(bool(_ASSIGNMENT.search(line[:500])) for line in below) > len(below) / 2


def _dialect(separator: str, index: int, rows: list[tuple[list[str], int]]) -> Dialect:
    (header, skip), above = rows[index], rows[index - 1][1] if index else 0
    below = [(fields, end) for fields, end in rows[index + 1 :] if _filled(fields)]
    units: dict[int, str] = {}
    if below and _is_units_row(below[0][0]) and not _continues_below(below[0][0], [fields for fields, _ in below[1:]]):
        (fields, skip), below = below[0], below[1:]
        units = {position: unit_of(text) or "" for position, text in enumerate(fields)}
    return Dialect(
        separator, header, above, skip, [fields for fields, _ in below], units, rows[index - 1][0] if index else []
    )


def _is_units_row(fields: list[str]) -> bool:
    texts = [text.strip() for text in fields if text.strip()]
    if any(NUMBER.fullmatch(text) and text != "1" for text in texts):
        return False
    units = [text for text in texts if text != "1" and (unit_of(text) or re.fullmatch(r"[-#]+|[(\[].*[)\]]", text))]
    # "A,1," is cell A with a blank first reading.
    return bool(units) and (units != [fields[0].strip()] or texts[0][0] in "-#([")


def _continues_below(fields: list[str], below: list[list[str]]) -> bool:
    """Whether all that looks like a unit in the row heads a column of words, as the pack in `A1,A` does."""
    for position, text in enumerate(map(str.strip, fields)):
        if text.startswith(tuple("-#([")):
            return False
        column = [row[position].strip() for row in below if position < len(row) and row[position].strip()]
        if text != "1" and unit_of(text) and not (column and all(entry[0].isalpha() for entry in column)):
            return False
    return True


def _filled(fields: list[str]) -> int:
    return sum(map(bool, map(str.strip, fields)))


def _has_number(fields: list[str]) -> bool:
    return any(NUMBER.fullmatch(text) for text in fields)
