"""Scored runs, from their folders or from Python, and which of them are one model under several seeds."""

import json
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from rulnet.errors import RulnetError
from rulnet.evaluation.result import Evaluation
from rulnet.forecasting.quantiles import quantile_columns
from rulnet.storage.tables import unguard
from rulnet.storage.writing import PathLike

Given: TypeAlias = Evaluation | PathLike
#: Runs that differ only in these settings repeat one experiment.
SEEDS = ("seed", "eval.seed")
#: What a run's folder has of each forecast, beside its quantiles.
_OUTCOMES = {"cell": str, "cycle": float, "true_rul": float, "censored": bool}


@dataclass(frozen=True, eq=False)
class Run:
    label: str  # its folder, or its place among those given
    metrics: dict[str, Any]
    forecasts: pd.DataFrame

    @property
    def settings(self) -> dict[str, Any]:
        """What was scored, by config key. A table of forecasts has none."""
        return self.metrics.get("settings", {})


def runs_in(given: Given | Iterable[Given]) -> list[Run]:
    """Each run once. A sweep's folder stands for its trials that were scored."""
    runs: dict[object, Run] = {}
    for number, each in enumerate([given] if isinstance(given, Evaluation | str | Path) else given, 1):  # type: ignore[arg-type]
        if isinstance(each, Evaluation):
            runs[each] = Run(f"run {number}", each.metrics, each.forecasts)
        elif isinstance(each, str | Path):
            runs |= {folder.resolve(): read_run(folder) for folder in _scored_folders(Path(each).expanduser())}
        else:
            raise RulnetError(f"A run is a folder or an Evaluation, not a {type(each).__name__}. See rulnet.evaluate.")
    return list(runs.values())


def _scored_folders(path: Path) -> list[Path]:
    found = [*path.glob("forecasts.csv")] or sorted(path.glob("*/forecasts.csv"))
    if not found:
        raise RulnetError(
            f"{path} is no folder with a forecasts.csv. Give that of `rulnet evaluate`, of a sweep, or of "
            "`rulnet train` with test cells."
        )
    return [file.parent for file in found]


def read_run(folder: Path) -> Run:
    """That of an evaluation, or of a training with test cells."""
    try:
        metrics = json.loads((folder / "metrics.json").read_text(encoding="utf-8"))
        metrics = metrics.get("test", metrics)
        table = pd.read_csv(folder / "forecasts.csv", dtype={"cell": str}, keep_default_na=False)
        table = table[[*_OUTCOMES, *quantile_columns(table.columns)]].astype(_OUTCOMES)
        float(metrics["eval"]["horizon"])
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise RulnetError(
            f"The metrics.json and forecasts.csv of {folder} are not as rulnet wrote them: {error!r:.120}"
        ) from error
    return Run(str(folder), metrics, table.assign(cell=table["cell"].map(unguard)))


def by_model(runs: Iterable[Run]) -> dict[str, list[Run]]:
    """The runs of each model, under its name and those settings that set it apart from others of that name."""
    alike = defaultdict(list)
    for run in runs:
        alike[json.dumps(_without_seeds(run.settings), sort_keys=True)].append(run)
    settings = [group[0].settings for group in alike.values()]
    named = {}
    for group in alike.values():
        seeds = {tuple(run.settings.get(key) for key in SEEDS) for run in group}
        if group[0].settings and len(seeds) == len(group):
            named[_name(group[0].settings, settings)] = group
        else:  # with one seed twice, they must differ in something that is not on record, such as their code
            named |= {run.label: [run] for run in group}
    return named


def _without_seeds(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in settings.items() if key not in SEEDS}


def _name(own: Mapping[str, Any], everyones: list[dict[str, Any]]) -> str:
    namesakes = [_without_seeds(other) for other in everyones if other.get("model.name") == own["model.name"]]
    keys = dict.fromkeys(key for other in namesakes for key in other)
    differing = [key for key in keys if any(other.get(key) != own.get(key) for other in namesakes)]
    return " ".join([own["model.name"], *(f"{key}={own[key]}" for key in differing if key in own)])
