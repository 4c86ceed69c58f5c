"""How quantile levels are checked and spelt in tables."""

import re
from collections.abc import Iterable

import numpy as np

from rulnet.errors import RulnetError

DEFAULT_LEVELS = (0.05, 0.5, 0.95)
SCORED_LEVELS = tuple(round(0.05 * step, 2) for step in range(1, 20))


def checked_levels(levels: float | Iterable[float]) -> list[float]:
    try:
        values = np.atleast_1d(np.asarray(levels, float)).tolist()
    except (TypeError, ValueError):
        values = []
    if not values or not all(0 < value < 1 for value in values):
        raise RulnetError(f"Quantiles must be numbers between 0 and 1, such as 0.05,0.5,0.95, not {levels}.")
    return values


def column_name(prefix: str, level: float) -> str:
    """`rul_q05` for 0.05 and `rul_q02.5` for 0.025."""
    whole, _, digits = f"{100 * level:.10f}".rstrip("0").partition(".")
    return f"{prefix}_q{int(whole):02d}" + (f".{digits}" if digits else "")


def quantile_columns(columns: Iterable[object]) -> dict[str, float]:
    """The `rul_q` columns and their levels, in rising order."""
    matches = (re.fullmatch(r"rul_q(\d\d(\.\d+)?)", str(name)) for name in columns)
    found = {match[0]: round(float(match[1]) / 100, 12) for match in matches if match}
    return dict(sorted(found.items(), key=lambda item: item[1]))
