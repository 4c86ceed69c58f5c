"""`rulnet.compare`."""

import logging
import warnings
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from rulnet.errors import RulnetError, RulnetWarning
from rulnet.evaluation.intervals import RISK, LogScore
from rulnet.evaluation.metrics import score_rows
from rulnet.evaluation.runs import Given, Run, by_model, runs_in
from rulnet.forecasting.quantiles import quantile_columns

log = logging.getLogger("rulnet")
_CURE = "Score them on the same cells, with the same threshold and eval settings."
_MOST_NAMED = 3
Models = Mapping[str, Sequence[Run]]


def compare(runs: Given | Iterable[Given] | Mapping[str, Given | Iterable[Given]]) -> pd.DataFrame:
    """Which of some runs on the same cells is best, and how surely.

    Runs that differ only in their seeds count as one model, whose score is their mean.

    Args:
        runs: `Evaluation`s, or the folders of evaluations, of sweeps, or of trainings with test cells. A dictionary
            names the models, and gives the run or the runs of each.

    Returns:
        A row for each model, the best first: its `name`; its `crps`, with the 90% interval `low` to `high`; `cover90`;
        and the `ratio` of its CRPS to the best one's. It is surely worse only if `ratio_low` is above 1.
    """
    return ranked(models_in(runs))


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


def ranked(models: Models) -> pd.DataFrame:
    """The table of `compare`."""
    runs = [run for own in models.values() for run in own]
    horizon = min(run.metrics["eval"]["horizon"] for run in runs)
    tables = dict(zip(runs, _paired(runs), strict=True))
    cell, scores, rows = tables[runs[0]]["cell"], {}, []
    for name, own in models.items():
        found = [score_rows(tables[run], horizon) for run in own]
        scores[name] = LogScore.of(np.stack([each["crps"] for each in found], 1), cell)
        means = pd.concat(found)[["crps", "cover90"]].mean()
        rows.append((name, means["crps"], *scores[name].interval(), means["cover90"]))
    table = pd.DataFrame(rows, columns=["name", "crps", "low", "high", "cover90"])
    table = table.sort_values("crps", kind="stable", ignore_index=True)

    best, *others = (scores[name] for name in table["name"])
    # The more models there are, the more of its lead the best one owes to luck.
    ratios = [(np.exp(each.value), *each.interval(RISK / len(table))) for each in (own.over(best) for own in others)]
    return table.join(pd.DataFrame([(1.0, 1.0, 1.0), *ratios], columns=["ratio", "ratio_low", "ratio_high"]))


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


def verdict(table: pd.DataFrame) -> str:
    """What a table of `compare` allows one to say."""
    best, others = table["name"].iloc[0], table.iloc[1:]
    if others.empty:
        return f"There is only {best}, and nothing to compare it with."
    if level := list(others["name"][~(others["ratio_low"] > 1)]):
        rivals = ", ".join(level) if len(level) <= _MOST_NAMED else f"{len(level)} others"
        return f"{best} has the least CRPS, but these cells cannot tell it from {rivals}."
    return f"{best} is the best, with {1 - RISK:.0%} confidence."
