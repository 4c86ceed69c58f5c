"""Whether a point or a comma in a table's numbers is the decimal mark, or stands between thousands.

Most numbers can be read in one way only: 2,05 or 0.125 or 1,234.5. They settle those that cannot, such as 1.200.
The first of these that applies decides:

1. The column's other numbers.
2. The option `decimal`. A mark that the whole file shows to be decimal stays so.
3. Such numbers anywhere in the file or sheet, if they agree. Names and dates do not count, and a capacity is never
   taken for over 1,000 Ah on this ground alone.
4. 1,024 beside 998 is a thousand and twenty-four. So is 1.024, among semicolons or in a column of cycles or lives.
5. In a file that shows no mark, a comma among semicolons is decimal. So is a point, except in cycles or lives that
   stand between separators other than commas.

Otherwise the number is unclear, and an error asks for `decimal`.
"""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import pyarrow as pa
import pyarrow.compute as pc

from rulnet.data.options import DataOptions
from rulnet.data.reading.columns.labels import Column, Columns

_OTHER = {".": ",", ",": "."}
_BY_OPTION = {"point": ".", "comma": ","}
_OPENING = 300  # values, which mostly show their column's mark
#: The roles of columns in which 1.10 is a name or a date, and no number.
_NOT_NUMBERS = ("cell", "maybe_cell", "slot", "condition", "clock", "state")


@dataclass(frozen=True)
class DecimalMarks:
    """What one sheet shows of its decimal mark. It is searched only when a number needs it."""

    #: Gives the text of the columns of numbers, a stretch of rows at a time.
    stretches: Callable[[], Iterable[pa.Array]]
    option: str | None
    separator: str = ""  # between the columns; none in a DataFrame
    #: Whether numbers that were stored as numbers, as in a workbook, stand among the text with points.
    has_stored_fractions: bool = False

    @cached_property
    def shown(self) -> set[str]:
        """The decimal marks in the first rows that show any."""
        stored = {"."} if self.has_stored_fractions else set()
        shown = (stored | decimal_marks(pc.utf8_trim_whitespace(text)) for text in self.stretches())
        return next(filter(None, shown), stored)

    def is_decimal(self, mark: str, column: Column, beside_hundreds: bool = False) -> bool | None:
        """Whether `mark` is decimal in a column whose own numbers leave that open. None if nothing settles it."""
        if self.option:
            return _BY_OPTION[self.option] == mark or self.shown == {mark}
        if self.shown == {mark}:
            return True
        if self.shown == {_OTHER[mark]}:
            # Over a thousand Ah are less likely than a file that mixes its marks.
            return None if column.quantity == "charge" and column.scale == 1 else False
        may_group = mark == "," or self.separator == ";" or (is_count(column) and bool(self.separator))
        if beside_hundreds and may_group:  # 1.024 beside 998
            return False
        if self.shown:
            return None
        if mark == ",":
            return True if self.separator == ";" else False if self.separator == "," and is_count(column) else None
        return True if self.separator in ("", ",") or not is_count(column) else None

    def with_points(self, text: pa.Array, column: Column) -> tuple[pa.Array, pa.Array]:
        """The text with decimal points and no marks between thousands; and the values that are unclear, as typed."""
        present = [mark for mark in _OTHER if pc.any(pc.match_substring(text, mark)).as_py()]
        if not present:
            return text, text[:0]
        own = (len(present) == 1 and decimal_marks(text[:_OPENING])) or decimal_marks(text)
        unclear = text[:0]
        for mark in (mark for mark in present if own != {mark}):
            twofold = _matches(text, _twofold(mark))
            grouped = _matches(text, _grouped(mark))
            if pc.any(twofold).as_py():
                beside_hundreds = _continues_hundreds(text, text.filter(twofold))
                is_decimal = mark in own if own else self.is_decimal(mark, column, beside_hundreds)
                if is_decimal is None:
                    unclear = text.filter(twofold)
                elif not is_decimal:
                    grouped = pc.or_(grouped, twofold)
            text = pc.if_else(grouped, pc.replace_substring(text, mark, ""), text)
        return pc.replace_substring(text, ",", ".") if "," in present else text, unclear


def decimal_marks(text: pa.Array) -> set[str]:
    """The marks that some value shows to be decimal, since it can be read in no other way."""
    shown = set()
    for mark, other in _OTHER.items():
        fraction = pc.and_not(_matches(text, rf"\d*[{mark}]\d+([eE][+-]?\d+)?"), _matches(text, _twofold(mark)))
        if pc.any(pc.or_(fraction, _matches(text, _grouped(other)))).as_py():
            shown.add(mark)
    return shown


def is_count(column: Column) -> bool:
    """Whether the column holds cycles or lives, which often run into thousands and seldom have three decimals."""
    return column.role == "cycle" or bool(
        re.search("life|cycles|entry|lastgood|count|quantity|^(lower|upper)$", column.name)
    )


def number_labels(columns: Columns, options: DataOptions) -> list[str]:
    """The labels of the columns that may hold numbers."""
    names = [columns.named(label) for label in (options.cell_column, options.condition_column) if label]
    return [column.label for column in columns.all if column.role not in _NOT_NUMBERS and column not in names]


def _continues_hundreds(text: pa.Array, twofold: pa.Array) -> bool:
    """Whether the `twofold` values lie nearer the column's plain hundreds as thousands than as fractions."""
    hundreds, thousands = (
        pc.utf8_trim(pc.replace_substring_regex(each, r"[.,].*", ""), "+-%").cast(pa.float64())
        for each in (text.filter(_matches(text, r"\d{3}")), twofold)
    )
    return len(hundreds) > 0 and pc.min(thousands).as_py() * 1000**0.5 < pc.max(hundreds).as_py()


def _twofold(mark: str) -> str:
    """As 1.200, which can be read in two ways."""
    return rf"[1-9]\d{{0,2}}[{mark}]\d{{3}}"


def _grouped(mark: str) -> str:
    """As 1.200.000 or 1.200,5, where the mark can only stand between thousands."""
    return rf"{_twofold(mark)}(([{mark}]\d{{3}})+|([{mark}]\d{{3}})*[{_OTHER[mark]}]\d+)"


def _matches(text: pa.Array, number: str) -> pa.Array:
    return pc.match_substring_regex(text, rf"^[+-]?{number}[-%]?$")
