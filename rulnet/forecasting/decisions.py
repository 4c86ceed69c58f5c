"""Which cells to replace, and when."""

import math
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike

from rulnet.errors import RulnetError
from rulnet.forecasting.quantiles import column_name
from rulnet.forecasting.shared_error import drawn_failures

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


def check_age(health_at: float | None) -> None:
    if health_at is not None and not math.isfinite(health_at):
        raise RulnetError(f"health_at must be a cycle number, not {health_at}.")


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


def summarise(rows: pd.DataFrame, levels: Sequence[float] = (), seed: int = 0) -> pd.DataFrame:
    """`expected_failures` counts cells alive now; `expected_failures_by` includes those that have failed.

    Each is followed by the quantiles of the number at `levels`, from forecasts that err together.
    """
    latest = rows.drop_duplicates("cell", keep="last")
    alive, failed = latest["status"] == "ok", latest["status"] == "failed"
    counts = pd.DataFrame({"cells": 1, "ok": alive, "failed": failed}).astype(int)
    named = latest.get("condition", pd.Series("", latest.index))
    conditions = named.replace("", "(none)")

    def totals(values: pd.DataFrame, by: pd.Series | pd.Index = conditions) -> pd.DataFrame:
        groups = [values.groupby(pd.Series("all", values.index)).sum()]
        if (named != "").any():
            groups.append(values.groupby(by).sum())
        return pd.concat(groups)

    chances = {}
    if "p_fail" in latest:
        chances["failures"] = latest["p_fail"].where(alive, 0.0)
    if "p_fail_by" in latest:
        chances["failures_by"] = latest["p_fail_by"]
    summary = totals(counts)
    for name, chance in chances.items():
        summary[f"expected_{name}"] = totals(chance.to_frame()).to_numpy()[:, 0]
        if levels:
            codes, groups = conditions.factorize()
            failures = drawn_failures(torch.tensor(chance.to_numpy(float)), torch.tensor(codes), seed)
            drawn = totals(pd.DataFrame(failures.numpy(), groups), groups).to_numpy()
            names = [column_name(name, level) for level in levels]
            summary[names] = np.quantile(drawn, levels, axis=1, method="inverted_cdf").T
    return summary.rename_axis("condition").reset_index()
