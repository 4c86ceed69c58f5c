"""What changed between an earlier forecast and this one. Both come as each cell's latest row, indexed by name."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from rulnet.data.reading.account import listed
from rulnet.errors import RulnetWarning
from rulnet.forecasting.quantiles import quantile_columns
from rulnet.report.changes import KINDS

#: A spreadsheet may have rounded the earlier table's thresholds by this share.
_ROUNDING = 1e-3


def eol_change(now: pd.DataFrame, earlier: pd.DataFrame) -> pd.Series:
    """For each cell of `now`, how much later its life ends than it did. NaN without two ends to compare."""
    return _end(now) - _end(earlier).reindex(now.index)


def changes(now: pd.DataFrame, earlier: pd.DataFrame) -> pd.DataFrame:
    """A table of `cell, change, detail`, whose kinds of change come in the order of `KINDS`."""
    levels = list(quantile_columns(earlier.columns))
    before = earlier.assign(end=_end(earlier), low=_end(earlier, levels[0]), high=_end(earlier, levels[-1]))
    # A table of medians alone, or with one bound only, has no interval on that side.
    before = before.assign(
        **{side: np.nan for side, name in (("low", levels[0]), ("high", levels[-1])) if name == "rul_q50"}
    )
    rows_before = before.to_dict("index")
    found = [
        (name, kind, detail)
        for name, row in now.assign(end=_end(now)).to_dict("index").items()
        for kind, detail in _of_one_cell(row, rows_before.get(name))
    ]
    found += [(name, "missing", "") for name in earlier.index if name not in now.index]
    found.sort(key=lambda change: list(KINDS).index(change[1]))
    return pd.DataFrame(found, columns=["cell", "change", "detail"])


def warn_if_unlike(now: pd.DataFrame, earlier: pd.DataFrame) -> None:
    """Warn of an earlier table that is of other cells or thresholds, or is no earlier."""
    both = now.index.intersection(earlier.index)
    doubts = []
    if both.empty:
        doubts.append(f"names none of these cells: its own are such as {listed(earlier.index, 2)}")
    now, earlier = now.loc[both], earlier.loc[both]
    if "threshold" in earlier:
        moved = (now["threshold"] - earlier["threshold"]).abs() > _ROUNDING * now["threshold"].abs()
        if moved.any():
            doubts.append(f"has another threshold for {listed(both[moved])}, which moves the end of life too")
    if (ahead := earlier["cycle"] > now["cycle"] * (1 + _ROUNDING)).any():
        doubts.append(f"has later readings of {listed(both[ahead])} than these files have")
    for doubt in doubts:
        warnings.warn(f"The previous table {doubt}.", RulnetWarning, stacklevel=4)


def _end(rows: pd.DataFrame, quantile: str = "rul_q50") -> pd.Series:
    """The cycle at which each life ends: by this quantile of its forecast, or for a failed cell as it did."""
    return (rows["cycle"] + rows[quantile]).where(rows["status"] == "ok", rows.get("eol_cycle", np.nan))


def _of_one_cell(now: dict[Any, Any], before: dict[Any, Any] | None) -> Iterator[tuple[str, str]]:
    status, was = now["status"], before["status"] if before else None
    if status == "failed" and was != "failed":
        expected = f"; expected {_interval(before)}" if before and was == "ok" else ""
        yield "failed", f"at {_cycle(now['end'])}{expected}"
    if before is None:
        yield "new", now["note"]
        return
    if new := [word for word in now["note"].split() if word not in before.get("note", now["note"]).split()]:
        yield "noted", " ".join(new)
    if status == "ok" and was == "failed":
        yield "in_service", f"end at {_cycle(now['end'])}; had failed"
    elif status == "ok" and (now["end"] < before["low"] or now["end"] > before["high"]):
        yield (
            "sooner" if now["end"] < before["end"] else "later",
            f"end at {_cycle(now['end'])}; was {_interval(before)}",
        )
    elif status in ("no_data", "error") and was in ("ok", "failed"):
        yield "missing", status


def _interval(row: dict[Any, Any]) -> str:
    has_both = not np.isnan([row["low"], row["high"]]).any()
    return _cycle(row["end"]) + (f" ({_cycle(row['low'])} to {_cycle(row['high'])})" if has_both else "")


def _cycle(value: float) -> str:
    return "never" if value == np.inf else f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"
