"""`rulnet.compare`."""

import logging
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from rulnet.data.reading.account import counted
from rulnet.errors import RulnetError, RulnetWarning
from rulnet.evaluation.intervals import RISK, LogScore
from rulnet.evaluation.metrics import score_rows
from rulnet.evaluation.runs import Given, Run, by_model, runs_in
from rulnet.forecasting.quantiles import quantile_columns

log = logging.getLogger("rulnet")
_CURE = "Score them on the same cells, with the same threshold and eval settings."
_MOST_NAMED = 3
Models = Mapping[str, Sequence[Run]]


class Ranking(NamedTuple):
    """The `table` of `compare`, and what it leaves unsaid where cells are still running."""

    table: pd.DataFrame
    #: So many of the cells have not failed. With any, each CRPS is only a lower bound.
    running: int
    #: For each row of the table, the CRPS of the failed cells alone.
    crps_failed: pd.Series

    def with_failed(self) -> pd.DataFrame:
        """The table and, if its CRPS are lower bounds, `crps_failed` after it."""
        return self.table.assign(crps_failed=self.crps_failed) if self.running else self.table

    def verdict(self) -> str:
        """What the table allows one to say."""
        best, others = self.table["name"].iloc[0], self.table.iloc[1:]
        if others.empty:
            return f"There is only {best}, and nothing to compare it with."
        if level := list(others["name"][~(others["ratio_low"] > 1)]):
            rivals = ", ".join(level) if len(level) <= _MOST_NAMED else f"{len(level)} others"
            least = "the least CRPS so far" if self.running else "the least CRPS"
            return f"{best} has {least}, but these cells cannot tell it from {rivals}."
        return f"{best} {'leads so far' if self.running else 'is the best'}, with {1 - RISK:.0%} confidence."

    def caveat(self) -> str:
        """Empty if every cell has failed."""
        if not self.running:
            return ""
        said = (
            f"With {counted(self.running, 'cell')} still running, each CRPS is only a lower bound, and the ranking "
            "favours long forecasts."
        )
        if len(self.table) < 2 or self.crps_failed.hasnans:
            return said
        least = self.crps_failed.idxmin()
        return f"{said} On the failed cells alone, {self.table['name'][least]} {'leads' if least else 'leads too'}."


def compare(runs: Given | Iterable[Given] | Mapping[str, Given | Iterable[Given]]) -> pd.DataFrame:
    """Which of some runs on the same cells is best, and how surely.

    Runs that differ only in their seeds count as one model, whose score is their mean.

    Args:
        runs: `Evaluation`s, or the folders of evaluations, of sweeps, or of trainings with test cells. A dictionary
            names the models, and gives the run or the runs of each.

    Returns:
        A row for each model, the best first: its `name`; its `crps`, with the 90% interval `low` to `high`; `cover90`;
        and the `ratio` of its CRPS to the best one's. It is surely worse only if `ratio_low` is above 1.
        A warning says if some cells are still running, which makes each CRPS a lower bound.
    """
    ranking = ranked(models_in(runs))
    if ranking.running:
        warnings.warn(ranking.caveat(), RulnetWarning, stacklevel=2)
    return ranking.table


def models_in(runs: Given | Iterable[Given] | Mapping[str, Given | Iterable[Given]]) -> Models:
    """The runs of each model, by its name."""
    if isinstance(runs, Mapping):
        models = {str(name): runs_in(own) for name, own in runs.items()}
    else:
        models = by_model(runs_in(runs))
    if not (models and all(models.values())):
        raise RulnetError("There is no run to compare.")
    for name, own in models.items():
        if len(own) > 1:
            log.info("%s is the mean of %d runs: %s.", name, len(own), ", ".join(run.label for run in own))
    return models


def ranked(models: Models) -> Ranking:
    """The best first."""
    runs = [run for own in models.values() for run in own]
    horizon = min(run.metrics["eval"]["horizon"] for run in runs)
    tables = dict(zip(runs, _paired(runs), strict=True))
    cell, is_running = (tables[runs[0]][key] for key in ("cell", "censored"))
    scores, rows, of_failed = {}, [], {}
    for name, own in models.items():
        found = [score_rows(tables[run], horizon) for run in own]
        scores[name] = LogScore.of(np.stack([each["crps"] for each in found], 1), cell)
        means = pd.concat(found)[["crps", "cover90"]].mean()
        of_failed[name] = np.mean([each["crps"][~is_running].mean() for each in found])
        rows.append((name, means["crps"], *scores[name].interval(), means["cover90"]))
    table = pd.DataFrame(rows, columns=["name", "crps", "low", "high", "cover90"])
    table = table.sort_values("crps", kind="stable", ignore_index=True)

    best, *others = (scores[name] for name in table["name"])
    # The more models there are, the more of its lead the best one owes to luck.
    ratios = [(np.exp(each.value), *each.interval(RISK / len(table))) for each in (own.over(best) for own in others)]
    table = table.join(pd.DataFrame([(1.0, 1.0, 1.0), *ratios], columns=["ratio", "ratio_low", "ratio_high"]))
    return Ranking(table, cell[is_running].nunique(), table["name"].map(of_failed))


def _paired(runs: Sequence[Run]) -> list[pd.DataFrame]:
    """Each run's forecasts from the cells and cycles that all have, in one order."""
    tables = [run.forecasts.set_index(["cell", run.forecasts["cycle"].round(6).rename("start")]) for run in runs]
    tables = [table[~table.index.duplicated(keep="last")] for table in tables]
    shared = tables[0].index
    for run, table in zip(runs, tables, strict=True):
        if (shared := shared.intersection(table.index)).empty:
            raise RulnetError(f"{run.label} shares no forecast with the others. {_CURE}")
    first, *_ = paired = [table.loc[shared].reset_index() for table in tables]
    for run, table in zip(runs, paired, strict=True):
        is_same = np.isclose(table["true_rul"], first["true_rul"]) & (table["censored"] == first["censored"])
        if not is_same.all():
            raise RulnetError(
                f"{runs[0].label} and {run.label} disagree on the life of {table['cell'][is_same.argmin()]}. {_CURE}"
            )
        if quantile_columns(table.columns) != quantile_columns(first.columns):
            raise RulnetError(f"{runs[0].label} and {run.label} give other quantiles, so their CRPS do not compare.")
    if len(shared) < (most := max(map(len, tables))):
        message = f"Only the {len(shared)} forecasts that all runs made are compared, where one made {most}. {_CURE}"
        warnings.warn(message, RulnetWarning, stacklevel=4)
    return paired
