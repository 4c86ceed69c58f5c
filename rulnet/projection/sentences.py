"""A projection's answer, in words."""

import math

import pandas as pd

from rulnet.data.options import DataOptions, Threshold
from rulnet.projection.runs import YEAR_DAYS

_NUMBERS = ("one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten", "eleven", "twelve")
_MOST_SENTENCES = 12
_LATEST_YEAR = 100


def answer(ends: pd.DataFrame, options: DataOptions, health: str) -> str:
    """A line for each duty, from `Projection.ends`. Of several worn cells, it speaks of the first to fail."""
    value, kind = Threshold.parse(options.threshold or 0)
    threshold = f"{value:g}{' Ah' if health == 'capacity_ah' else ''}" if kind == "unit" else f"{100 * value:g}%"
    lines = []
    for name, own in ends.groupby("duty", sort=False):
        row = own.loc[own["life_q50"].idxmin()]
        low, middle, high = (f"{100 * row[f'soh_q{level}']:.0f}" for level in ("05", "50", "95"))
        left = f"{middle}% is left" if options.direction == "falling" else f"{health} is at {middle}%"
        whose = "" if "cell" not in own or row["cell"] == name else f" in `{row['cell']}`"
        whose += f", the first of {len(own)} cells to fail," if len(own) > 1 else ""
        state = f"{left}{whose} after {_duration(float(row['years']), 'cell' in own)} (90% band: {low} to {high})"
        lines.append(f"Under `{name}`, {state}, and {threshold} {_reached(row, 'cell' in own)}.")
    if len(lines) > _MOST_SENTENCES:
        lines[_MOST_SENTENCES:] = [f"The table has {len(lines) - _MOST_SENTENCES} more duties."]
    return "\n".join(lines)


def year_text(years: float) -> str:
    """The year in which a time of so many `years` falls."""
    return f"over {_LATEST_YEAR}" if years > _LATEST_YEAR else str(max(math.ceil(years), 1))


def _duration(years: float, more: bool) -> str:
    amount, unit = (round(years, 1), "year") if years >= 0.995 else (float(f"{years * YEAR_DAYS:.3g}"), "day")
    number = _NUMBERS[int(amount) - 1] if amount in range(1, len(_NUMBERS) + 1) else f"{amount:g}"
    return f"{number} {'more ' * more}{unit}{'s' * (amount != 1)}"


def _reached(row: pd.Series, from_now: bool) -> str:
    low, middle, high = (row[f"life_q{level}"] for level in ("05", "50", "95"))
    if middle <= 0:
        return "is already reached"
    if low > _LATEST_YEAR:
        return f"is not reached within {_LATEST_YEAR} years"
    if high < 1:
        return f"is reached after {middle * YEAR_DAYS:.0f} days ({low * YEAR_DAYS:.0f} to {high * YEAR_DAYS:.0f})"
    when = f"after year {_LATEST_YEAR}" if middle > _LATEST_YEAR else f"in year {year_text(middle)}"
    return f"is reached {when}{' from now' * from_now} ({year_text(low)} to {year_text(high)})"
