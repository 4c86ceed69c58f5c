"""The scores of a backtest, for a page."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rulnet.evaluation.metrics import score_rows
from rulnet.report.content import Labels, percent, rounded
from rulnet.report.page import Column, Table

LOWER_BOUND = "A CRPS marked ≥ is only a lower bound: a running cell may yet end far from its forecast."
#: Each metric's meaning, and whether it is a share.
_METRICS = {
    "life_rmse": ("Root mean square error of the median's whole life, in {unit}", False),
    "life_mape": ("Mean absolute error of the median's whole life, as a share of the true one", True),
    "crps_failed": ("Error of the whole distribution on failed cells, in {unit}; lower is better", False),
    "crps": ("The same on all cells. A running cell counts only where it has outlived a quantile", False),
    "mae": ("Mean absolute error of the median, in {unit}", False),
    "bias": ("Mean error of the median; above 0, cells fail sooner than forecast", False),
    "cover50": ("True lives inside the 50% interval", True),
    "cover90": ("True lives inside the 90% interval", True),
    "width90": ("Mean width of the 90% interval, in {unit}", False),
    "censored_outlived": ("Forecasts of unfailed cells that have already outlived the 95% quantile", True),
    "alpha_lambda": ("Forecasts with at least {beta:.0%} of their mass within {alpha:.0%} of the true life left", True),
    "prognostic_horizon": ("How many {unit} before the end the forecasts settle within {alpha:.0%} of the life", False),
}


def has_running_cells(metrics: Mapping[str, Any]) -> bool:
    """Then the pooled CRPS is only a lower bound: a forecast that is too long for such a cell costs nothing yet."""
    return metrics.get("failed_cells", 0) < metrics.get("cells", 0)


def score_facts(metrics: Mapping[str, Any], labels: Labels) -> list[tuple[str, str]]:
    facts = [
        ("cover90", percent, "of true lives fell inside the 90% interval"),
        ("life_rmse", rounded, f"{labels.unit}: RMSE of the whole life"),
        ("mae", rounded, f"{labels.unit}: mean error of the median"),
    ]
    crps = f"{labels.unit}: CRPS, the error of the whole distribution"
    if has_running_cells(metrics):
        facts.append(("crps_failed", rounded, f"{crps}, on failed cells"))
        facts.append(("crps", at_least, f"{labels.unit}: CRPS with running cells, which is only a lower bound"))
    else:
        facts.append(("crps", rounded, crps))
    return [(show(metrics[key]), text) for key, show, text in facts if metrics.get(key) is not None]


def metric_table(metrics: Mapping[str, Any], labels: Labels) -> Table:
    keys = [key for key in _METRICS if metrics.get(key) is not None]
    values = [_shown(key, metrics[key]) for key in keys]
    meanings = [_METRICS[key][0].format(unit=labels.unit, **metrics["eval"]) for key in keys]
    if has_running_cells(metrics):
        values[keys.index("crps")] = at_least(metrics["crps"])
        meanings[keys.index("crps")] += ", so this is a lower bound"
    columns = [Column("Metric", keys), Column("Value", values, [metrics[key] for key in keys])]
    return Table([*columns, Column("Meaning", meanings)], "Pooled over forecasts. metrics.json has these and more.")


def group_table(groups: Mapping[str, Mapping[str, Any]], title: str) -> Table:
    """The main scores of each condition, or of each test set."""
    table = pd.DataFrame(groups).T
    counts = [Column.of(key, table[key].astype(int)) for key in ("cells", "failed_cells", "forecasts")]
    running = [has_running_cells(group) for group in groups.values()]
    keys = ["life_rmse", "life_mape", *["crps_failed"] * any(running), "crps", "mae", "bias", "cover90", "width90"]
    scores = [_column(key, key, table[key].astype(float), running) for key in keys if key in table]
    return Table([Column(title, list(table.index)), *counts, *scores], LOWER_BOUND if any(running) else "")


def cell_scores(forecasts: pd.DataFrame, horizon: float) -> pd.DataFrame:
    """A row for each cell, indexed by name: failed cells first, and the worst forecast on top."""
    scores = score_rows(forecasts, horizon)[["crps", "mae", "bias", "cover90"]].groupby(forecasts["cell"]).mean()
    by_cell = forecasts.assign(end=forecasts["cycle"] + forecasts["true_rul"]).groupby("cell")
    table = scores.join(by_cell[["condition", "censored", "end"]].first())
    return table.sort_values(["censored", "crps"], ascending=[True, False], kind="stable")


def cell_columns(scores: pd.DataFrame) -> list[Column]:
    titles = {"crps": "CRPS", "mae": "Error of the median", "bias": "Bias", "cover90": "90% interval held"}
    columns = [
        Column("Cell", list(scores.index)),
        *(_column(key, title, scores[key], list(scores["censored"])) for key, title in titles.items()),
        Column.of("Ended at", scores["end"].mask(scores["censored"])),
        Column.of("Still alive at", scores["end"].where(scores["censored"])),
        Column.of("Condition", scores["condition"]),
    ]
    return [column for column in columns if any(column.text)]


def _column(key: str, title: str, values: pd.Series, running: Sequence[bool]) -> Column:
    """`running` marks the rows that hold a cell which has not failed."""
    column = Column.of(title, values, lambda value: _shown(key, value))
    if key != "crps":
        return column
    shown = zip(values, running, strict=True)
    return replace(column, text=[at_least(value) if is_bound else rounded(value) for value, is_bound in shown])


def at_least(score: float) -> str:
    return f"≥\N{NO-BREAK SPACE}{rounded(score)}"


def _shown(key: str, value: float) -> str:
    return "" if np.isnan(value) else percent(value) if _METRICS[key][1] else rounded(value)
