"""How a table is read and when a life ends. Each option is a flag, a `data.*` key and a Python keyword."""

import codecs
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field, fields, replace
from enum import IntEnum
from numbers import Real
from typing import Any, Literal, NamedTuple, Self, TypeAlias

import pandas as pd

from rulnet.errors import RulnetError, unknown
from rulnet.fleet import LifeRule
from rulnet.storage.writing import PathLike

#: A table that accompanies the readings: a DataFrame, or one or more files.
SideTable: TypeAlias = pd.DataFrame | PathLike | Iterable[PathLike]

_DIRECTIONS = {"down": "falling", "decreasing": "falling", "up": "rising", "increasing": "rising"}
_CHOICES = {
    "direction": ("falling", "rising"),
    "eol_on": ("all", "checkup"),
    "eol_between": ("reading", "interpolate"),
    "capacity_unit": ("Ah", "mAh", "percent"),
    "date_order": ("dmy", "mdy"),
    "decimal": ("point", "comma"),
    "cell_per": ("file", "folder"),
    "cycles_from": ("column", "current"),
    "discharge_sign": ("negative", "positive"),
}
_SYNONYMS = {**_DIRECTIONS, "%": "percent", ".": "point", ",": "comma"}
_WIDEST_WINDOW = 501
_PREFIXES = {"": 1, "m": 1e-3, "k": 1e3}
#: The names of an age that counts cycles, as a column without a name is taken to.
CYCLE_NAMES = re.compile(r"(?i)(cyc(les?)?|zyklus)[ _]?(index|number|num|no\.?|id|count|#)?|#\d+|Unnamed: \d+")
_SWITCHES = {"true": True, "false": False}


class Threshold(NamedTuple):
    """A `value` in the health column's unit, or a share of the rated or the initial health."""

    value: float
    of: Literal["unit", "rated", "initial"]

    @classmethod
    def parse(cls, text: float | str) -> Self:
        match = re.fullmatch(r"(.+?)\s*(?:(%\s*initial|%)|(m?ah|[mk]?wh))?", str(text).strip().lower())
        try:
            value = float(match[1] if match else "")
        except ValueError:
            value = math.nan
        if not match or not math.isfinite(value) or (match[2] and value <= 0):
            raise RulnetError(
                f"Cannot read the threshold '{text}'. Give a number in the health column's unit (1.4), "
                "a share of the rated capacity (80%) or a share of the first readings (80%initial)."
            )
        if match[3]:
            value = float(f"{value * _PREFIXES[match[3][:-2]]:.15g}")
        return cls(value / 100, "rated" if match[2] == "%" else "initial") if match[2] else cls(value, "unit")


class Scope(IntEnum):
    """How far an option reaches beyond the files that it was first given for. A wider one has the greater number."""

    #: It says how those files are laid out, which holds for later files of the user's, and for nothing else.
    LAYOUT = 0
    #: It says what to read, of a named set too. Once cells are read, it comes too late.
    READING = 1
    #: It says what to make of the readings, and so holds for any cells.
    ANY_CELLS = 2


def _layout(default: Any, text: str) -> Any:
    return _option(default, text, scope=Scope.LAYOUT)


def _option(default: Any, text: str, kind: type = str, scope: Scope = Scope.ANY_CELLS) -> Any:
    """`text` and `kind` become the flag's help and type. The flag of a `bool` turns its default round."""
    return field(default=default, metadata={"help": text, "type": kind, "scope": scope})


@dataclass(frozen=True)
class DataOptions:
    """The data options. docs/data.md explains each, and its help text here is the flag's."""

    threshold: float | str | None = _option(None, "end of life: 1.4, 80% (of rated), 80%initial or 5Wh")
    rated_ah: float | None = _option(None, "rated capacity, in place of a rated_ah column", float)
    cell_column: str | None = _layout(None, "the column that names the cell")
    cycle_column: str | None = _layout(None, "the column that counts age; RUL is in its unit")
    health_column: str | None = _option(None, "the column that wears out (default: capacity)", scope=Scope.READING)
    rest_column: str | None = _layout(None, "the column with the hours of rest before each cycle")
    direction: str = _option("falling", "whether health is falling (default) or rising")
    eol_window: int | None = _option(
        None, "end a life when the median of so many readings is past; 1 is the first", int
    )
    eol_on: str = _option("all", "the readings that can end a life: all (default) or checkup")
    checkup_column: str | None = _layout(None, "the column that marks check-ups")
    time_column: str | None = _layout(None, "the column with each cycle's start, or a time series' time")
    temperature_column: str | None = _layout(None, "the column with the temperature")
    current_column: str | None = _layout(None, "the column with a time series' current")
    capacity_unit: str | None = _layout(None, "Ah, mAh or percent, where the file does not say")
    date_order: str | None = _layout(None, "dmy or mdy, where the dates could be either")
    decimal: str | None = _layout(None, "point or comma, where the numbers could have either")
    encoding: str | None = _layout(None, "of text files, such as cp1251, where it is not recognised")
    cell_per: str | None = _layout(None, "file or folder: what one cell is, where no column names it")
    cycles_from: str = _layout("column", "count a time series' cycles by its column (default) or its current")
    discharge_sign: str | None = _layout(None, "negative or positive: the sign of a discharge current")
    condition_column: str | None = _option(None, "the column that names each cell's test condition")
    split_column: str | None = _option(None, "the column that marks the cells to train on, and each test set")
    life_column: str | None = _option(None, "the column with each cell's recorded life, blank if it has not failed")
    #: None leaves the choice open, so that the signals derived from a time series are used. () uses none.
    signals: tuple[str, ...] | None = _option(None, "numeric columns measured at each reading, as A,B; [] for none")
    covariates: tuple[str, ...] | None = _option(None, "columns fixed for each cell, numbers or text, as A,B")
    stresses: tuple[str, ...] | None = _option(None, "for model=duty: the columns that the loss depends on, as A,B")
    cell_table: SideTable | None = _option(None, "a file with one row for each cell, joined by name")  # noqa: RUF009
    #: None uses any curves that were kept of a time series, True insists on them, and False uses none.
    voltage_curves: SideTable | bool | None = _option(  # noqa: RUF009
        None, "a file of cell, cycle, voltage_v and capacity_ah; false for no curves"
    )
    expected_life: float | str | None = _option(None, "a typical life in cycles, or the column that holds it")
    eol_between: str = _option("interpolate", "a life ends between two readings (default), or at the next: reading")
    #: These two say how to go about reading, so cells that are read do not carry them.
    strict: bool = _option(False, "stop at a file in a folder or glob that cannot be read", bool)
    cache: bool = _option(True, "neither use nor fill the cache of slow files", bool)

    def __post_init__(self) -> None:
        for name in ("signals", "covariates", "stresses"):
            object.__setattr__(self, name, _column_names(name, getattr(self, name)))
        object.__setattr__(self, "expected_life", _expected_life(self.expected_life))
        if isinstance(self.voltage_curves, str):
            object.__setattr__(self, "voltage_curves", _SWITCHES.get(self.voltage_curves.lower(), self.voltage_curves))
        for name in ("strict", "cache"):
            if (switch := _SWITCHES.get(str(getattr(self, name)).lower())) is None:
                raise RulnetError(f"{name} must be true or false, not {getattr(self, name)!r:.60}.")
            object.__setattr__(self, name, switch)
        for name, choices in _CHOICES.items():
            if (given := getattr(self, name)) is not None:
                word = _SYNONYMS.get(str(given).lower(), str(given).lower())
                if (choice := {choice.lower(): choice for choice in choices}.get(word)) is None:
                    raise unknown(name, given, choices)
                object.__setattr__(self, name, choice)
        for name in (option.name for option in fields(self) if option.name.endswith("_column")):
            if getattr(self, name) is not None:  # a config or a DataFrame may name a column by a number
                object.__setattr__(self, name, str(getattr(self, name)))
        if self.encoding is not None:
            try:
                b"a,b\n\xff".decode(str(self.encoding), "replace")
            except (LookupError, ValueError):
                raise RulnetError(
                    f"Unknown encoding '{self.encoding}'. Give one such as cp1251 or shift_jis."
                ) from None
            object.__setattr__(self, "encoding", codecs.lookup(str(self.encoding)).name)
        if not isinstance(self.eol_window, int | None) or self.eol_window not in (
            None,
            *range(1, _WIDEST_WINDOW + 1, 2),
        ):
            raise RulnetError(
                f"eol_window must be an odd number of readings, such as 1 or 11, and at most {_WIDEST_WINDOW}, "
                f"not {self.eol_window}."
            )
        if self.rated_ah is not None:
            if isinstance(self.rated_ah, str) or not 0 < self.rated_ah < math.inf:
                raise RulnetError(f"rated_ah must be a positive number of Ah, not {self.rated_ah!r}.")
            object.__setattr__(self, "rated_ah", float(self.rated_ah))
        if self.threshold is not None and (parsed := Threshold.parse(self.threshold)).of == "unit":
            if str(self.threshold).strip().lower().endswith("wh"):
                object.__setattr__(self, "health_column", _energy_column(self.health_column))
            object.__setattr__(self, "threshold", parsed.value)

    @property
    def sign(self) -> float:
        """What health is multiplied by, so that it falls."""
        return 1.0 if self.direction == "falling" else -1.0

    @property
    def rule(self) -> LifeRule:
        return LifeRule(
            self.eol_window, self.eol_on == "checkup", self.eol_between == "interpolate", self.counts_cycles
        )

    @property
    def counts_cycles(self) -> bool:
        """Whether the age is in cycles, and not in weeks, Ah or the like."""
        return self.cycle_column is None or CYCLE_NAMES.fullmatch(self.cycle_column.strip()) is not None

    @property
    def is_of_initial(self) -> bool:
        """Whether the threshold is a share of the initial health."""
        return self.threshold is not None and Threshold.parse(self.threshold).of == "initial"

    def once_read(self) -> Self:
        """These options as cells carry them."""
        return replace(self, strict=False, cache=True)

    def updated(self, **changes: Any) -> Self:
        """These options with each change that is not None."""
        names = [option.name for option in fields(self)]
        for key in changes.keys() - names:
            raise unknown("data option", key, names)
        return replace(self, **{key: value for key, value in changes.items() if value is not None})

    def chosen(self) -> dict[str, Any]:
        """The options that differ from their defaults."""
        values = {option: getattr(self, option.name) for option in fields(self)}
        return {
            option.name: value
            for option, value in values.items()
            if value is not None and (option.default is None or value != option.default)
        }

    def reaching(self, scope: Scope) -> dict[str, Any]:
        """The options whose scope is at least this wide."""
        return {option.name: getattr(self, option.name) for option in fields(self) if option.metadata["scope"] >= scope}

    def without_side_tables(self) -> Self:
        """These options once the side tables are read. Given curves leave `voltage_curves=True`."""
        is_switch = isinstance(self.voltage_curves, bool | None)
        return replace(self, cell_table=None, voltage_curves=self.voltage_curves if is_switch else True)

    @property
    def named_columns(self) -> tuple[str, ...]:
        """The columns that are named as inputs, which reading must keep under these names."""
        life = [self.expected_life] if isinstance(self.expected_life, str) else []
        life += [self.life_column] if self.life_column else []
        return tuple(dict.fromkeys([*(self.signals or ()), *(self.covariates or ()), *(self.stresses or ()), *life]))


def _energy_column(health_column: str | None) -> str:
    """The health that a threshold in Wh is of."""
    if health_column and not re.search("(?i)energ|wh|watt", health_column):
        raise RulnetError(f"The threshold is in Wh, but the health is '{health_column}'. Give it in that one's unit.")
    return health_column or "energy_wh"


def _column_names(option: str, given: Any) -> tuple[str, ...] | None:
    """A list of columns, from a list or from text such as `a,b` or `[a,b]`."""
    if given is None:
        return None
    if isinstance(given, str):
        text = given.strip()
        given = (text[1:-1] if text.startswith("[") and text.endswith("]") else text).split(",")
        given = [name.strip() for name in given if name.strip()]
    elif given is False:
        given = []
    if isinstance(given, pd.DataFrame | dict) or not isinstance(given, Iterable):
        raise RulnetError(f"{option} must be a list of column names, not a {type(given).__name__}.")
    return tuple(dict.fromkeys(str(name) for name in given))


def _expected_life(given: Any) -> float | str | None:
    """A number of cycles, or the name of a column."""
    if isinstance(given, str):
        try:
            given = float(given)
        except ValueError:
            return given
    if given is None:
        return None
    if isinstance(given, bool) or not isinstance(given, Real) or not 0 < float(given) < math.inf:
        raise RulnetError(f"expected_life must be a positive number of cycles or a column's name, not {given!r:.60}.")
    return float(given)
