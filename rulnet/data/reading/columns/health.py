"""Which column of a table wears out, and in what unit."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from rulnet.data.reading.account import counted, listed
from rulnet.data.reading.assemble.part import ENERGY, PERCENT, Part, mark_dropped
from rulnet.data.reading.columns import values
from rulnet.data.reading.columns.labels import CAPACITIES, STATISTICS, Column, describe, unit_of
from rulnet.data.reading.sheet import Sheet
from rulnet.errors import RulnetError
from rulnet.wording import option

LARGEST_CELL_AH = 1000.0
_OPENING = 25  # readings, which settle a unit that is not stated
_NOT_A_READING = re.compile(r"(?<!dis)charg|(?<!d)chg|rated|nominal|initial|design|loss|fade|cumul|total|through")
_SHOWN = {"mah": "mAh", "mahr": "mAh", "uah": "µAh", "as": "As"}


def capacity_candidates(sheet: Sheet, cycle: Column | None) -> list[Column]:
    """The columns that could be the health, best first."""
    columns, label = sheet.columns, sheet.account.options.health_column
    if label == ENERGY and not columns.named(label):
        if not (energies := columns.having("energy")):
            raise columns.missing("energy column", f"Call it {ENERGY}, or name it with {option('health_column')}.")
        return energies[:1]
    if label and (columns.named(label) or describe(label).role not in CAPACITIES or not columns.first(*CAPACITIES)):
        chosen = columns.chosen(label)
        if chosen == cycle:
            raise RulnetError(f"'{label}' cannot be both the health and the cycle. Check {option('health_column')}.")
        return [chosen] if chosen else []
    free = [column for column in columns.all if not column.role and column != cycle]
    free = [column for column in free if not (_NOT_A_READING.search(column.name) or STATISTICS.search(column.label))]
    found = (
        columns.having("discharge", "capacity")
        or [column for column in free if column.quantity == "charge" or ("capacity" in column.name and not column.unit)]
        or columns.having("share")
        or columns.having("specific")
        or [replace(column, role="share") for column in free if re.search("soh|retention", column.name)]
        or [column for column in free if column.label == "Q"]
    )
    options = sheet.account.options
    if not found and options.life_column:  # no health is needed, so the first signal stands in for it
        if not (options.signals and (signal := columns.chosen(options.signals[0]))):
            raise columns.missing("capacity column", f"Name the sensors to learn from with {option('signals')}.")
        return [replace(signal, role="signal")]
    if not found:
        raise columns.missing("capacity column", f"Call it capacity_ah, or name it with {option('health_column')}.")
    return sorted(found, key=lambda column: column.label != "capacity_ah")


def choose_health(frame: pd.DataFrame, candidates: list[Column], sheet: Sheet) -> Column:
    """The first candidate, unless another tells a different story."""
    best, *others = candidates
    if others:
        first, *rest = (values.numbers(frame[column.label], sheet)[0] * column.scale for column in candidates)
        rivals = [
            column
            for column, other in zip(others, rest, strict=True)
            if np.isfinite(other).any() and not np.allclose(first, other, rtol=1e-3, atol=0, equal_nan=True)
        ]
        labels = listed(f"'{column.label}'" for column in (best, *rivals))
        if rivals and best.label != "capacity_ah":
            raise RulnetError(
                f"{sheet.account.where} has more than one likely capacity column: {labels}. "
                f"Name the right one with {option('health_column')}."
            )
        if rivals:
            sheet.account.warn(f"Of {labels}, the first was read. {option('health_column')} names another.")
    return best


def convert_health(raw: pd.Series, column: Column, rows: pd.DataFrame, sheet: Sheet) -> Part:
    """`rows` with the health added: a capacity in Ah, and anything else as it is."""
    account, options = sheet.account, sheet.account.options
    number, unread = values.numbers(raw, sheet)
    mark_dropped(rows, unread, "not a number")
    if column.unit is None and (typed := values.typed_unit(raw)):
        column = replace(column, unit=unit_of(typed))
    first = _opening_level(number)
    is_capacity = column.role in ("discharge", "capacity") or (not column.role and not options.health_column)
    if column.quantity is None and (is_capacity or (options.capacity_unit and not column.role)):
        column = replace(column, unit=_unstated_unit(column, first, sheet))
        number = _in_one_unit(number, first, column, sheet)
    name, scale = column.label, 1.0
    if options.health_column == ENERGY:
        name, scale, number = ENERGY, column.scale, values.scaled(number, column.scale)
    elif column.quantity == "charge":
        scale = column.scale
        # Where the table has its own capacity_ah and the user wants another column, both keep their names.
        name = name if any(other.label == "capacity_ah" for other in sheet.columns.all) else "capacity_ah"
        if scale != 1:
            account.note(f"Converted {_quoted(column)} from {_SHOWN[column.unit or '']} to Ah.")
        number = values.scaled(number, scale)
    elif (column.role == "share" or (column.quantity == "share" and is_capacity)) and options.direction == "falling":
        if 0 < first < 2:
            account.note(f"Read {_quoted(column)} as a fraction, so that 1 is 100%.")
            number, scale = values.scaled(number, 100), 100
        rating = options.rated_ah or (rows["rated_ah"].to_numpy() if "rated_ah" in rows else np.nan)
        name = PERCENT
        if np.all(np.greater(rating, 0)):
            account.note(f"Converted {_quoted(column)} from a share of the rated capacity to Ah.")
            name, number = "capacity_ah", values.rounded(number * rating / 100)
            scale = scale * float(np.median(rating)) / 100
    if name in ("cell", "cycle"):
        name = f"{name} (health)"
    rows[name] = values.uncopied(number, raw)
    return Part(rows, name, scale)


def _opening_level(health: np.ndarray) -> float:
    """The highest of the first readings, but for a few that lie far above the others."""
    opening = health[:1000][health[:1000] > 0][:_OPENING]
    return float(opening[opening <= 2 * np.quantile(opening, 0.5, method="lower")].max()) if len(opening) else 0.0


def _in_one_unit(health: np.ndarray, level: float, column: Column, sheet: Sheet) -> np.ndarray:
    """Where no unit is stated, some rows may be in mAh among Ah."""
    is_milli = (health > 500 * level) & (health < 2000 * level)
    if not is_milli.any():
        return health
    sheet.account.warn(
        f"{counted(int(is_milli.sum()), 'value')} of {_quoted(column)}, such as {health[is_milli][0]:g}, are a "
        "thousand times the others, and were divided by that."
    )
    return np.where(is_milli, values.scaled(health, 1e-3), health)


def _quoted(column: Column) -> str:
    return column.label if column.label.startswith("each cell") else f"'{column.label}'"


def _unstated_unit(column: Column, first: float, sheet: Sheet) -> str | None:
    account, options = sheet.account, sheet.account.options
    if options.capacity_unit:
        return unit_of(options.capacity_unit)
    cure = f"{option('capacity_unit')} takes Ah, mAh or percent."
    if first > (100 * options.rated_ah if options.rated_ah else LARGEST_CELL_AH):
        account.warn(
            f"No unit is stated for {_quoted(column)}, and its values are too large for Ah: read as mAh. {cure}"
        )
        return "mah"
    account.note(f"No unit is stated for {_quoted(column)}: read as Ah. {cure}")
    return "ah"
