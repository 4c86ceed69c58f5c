"""Which cells to replace, and when."""

import math
from typing import Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from rulnet.errors import RulnetError

_EARLIEST = pd.Timestamp("1985-01-01")  # a file with elapsed times and no dates is read as starting in 1970
_MOST_HOURS = 200 * 365 * 24  # a date further off says nothing, and pandas may not hold it


class RowLaws(Protocol):
    """A law of remaining life for each row of a forecast."""

    def cdf(self, cycles: ArrayLike) -> np.ndarray: ...

    def quantile(self, levels: float) -> np.ndarray: ...


def check_questions(horizon: float | None, by_cycle: float | None, risk: float | None) -> None:
    if horizon is not None and not 0 < horizon < math.inf:
        raise RulnetError(f"The horizon must be a positive number of cycles, not {horizon}.")
    if by_cycle is not None and not math.isfinite(by_cycle):
        raise RulnetError(f"by_cycle must be a cycle number, not {by_cycle}.")
    if risk is not None and not 0 < risk < 1:
        raise RulnetError(f"The risk must be a chance between 0 and 1, such as 0.1 for 10%, not {risk}.")


def decision_columns(
    forecast: RowLaws, rows: pd.DataFrame, horizon: float | None, by_cycle: float | None, risk: float | None
) -> dict[str, Any]:
    check_questions(horizon, by_cycle, risk)
    cycle, life = rows["cycle"].to_numpy(float), rows["eol_cycle"].to_numpy(float)
    alive = np.isnan(life)
    columns: dict[str, Any] = {}
    if horizon is not None:
        columns["p_fail"] = forecast.cdf(horizon)
    if by_cycle is not None:
        # A cell that is alive now did not fail by now, whatever mass its law has at 0.
        chance = forecast.cdf((by_cycle - cycle)[:, None])[:, 0] * (by_cycle > cycle)
        columns["p_fail_by"] = np.where(alive, chance, life <= by_cycle)
    if risk is not None:
        # The risk is reached at the quantile, and may be passed there in one jump: the cycle before is the last safe.
        reached = np.where(alive, cycle + forecast.quantile(risk), life)
        last = np.where(rows["whole_cycles"], np.ceil(reached) - 1, reached)
        columns["replace_by"] = np.where(alive, np.maximum(last, cycle), last)
        if has_dates(rows):
            columns["replace_by_date"] = dates_after(rows, np.where(alive, columns["replace_by"] - cycle, np.nan))
    return columns


def has_dates(rows: pd.DataFrame) -> bool:
    return "start_time" in rows and bool((pd.to_datetime(rows["start_time"]) >= _EARLIEST).any())


def dates_after(rows: pd.DataFrame, cycles: np.ndarray) -> pd.Series:
    """The day on which each row's cell will have done so many more cycles, at its recent pace."""
    start, hours = pd.to_datetime(rows["start_time"]), rows["hours_per_cycle"] * cycles
    ahead = pd.to_timedelta(hours.where((hours < _MOST_HOURS) & (start >= _EARLIEST)), "h")
    return (start + ahead).dt.normalize().dt.as_unit("us")


def summarise(rows: pd.DataFrame) -> pd.DataFrame:
    """`expected_failures` counts cells alive now; `expected_failures_by` includes those that have failed."""
    latest = rows.drop_duplicates("cell", keep="last")
    alive, failed = latest["status"] == "ok", latest["status"] == "failed"
    counts = pd.DataFrame({"cells": 1, "ok": alive, "failed": failed}).astype(int)
    if "p_fail" in latest:
        counts["expected_failures"] = latest["p_fail"].where(alive, 0.0)
    if "p_fail_by" in latest:
        counts["expected_failures_by"] = latest["p_fail_by"]
    groups = [counts.groupby(pd.Series("all", latest.index)).sum()]
    if (latest["condition"] != "").any():
        groups.append(counts.groupby(latest["condition"].replace("", "(none)")).sum())
    return pd.concat(groups).rename_axis("condition").reset_index()
