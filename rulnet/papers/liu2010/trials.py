"""Training and test cells, the predictors that are tried on them, and their scores."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rulnet.data.cells import Cells
from rulnet.data.datasets import gen2
from rulnet.data.tensors import to_fleet
from rulnet.forecasting.forecaster import Forecaster
from rulnet.models.registry import default_arguments
from rulnet.papers.record import Record
from rulnet.training.fit import fit

ALPHA, BETA = 0.1, 0.05
#: The label of each network in the paper's form.
IN_PAPERS_FORM = {name: f"{name}, paper's settings" for name in ("arnn", "rnn", "rnf")}
PAPER_ARNN = IN_PAPERS_FORM["arnn"]

#: As conf/experiment/liu2010.yaml.
PAPER_MODEL: dict[str, Any] = {
    "name": "arnn",
    "output": "level",
    "slow_inputs": False,
    "running_minimum": False,
    "step": 1.0,
    "shuffle": False,
    "robust": False,
    "adaptation_rule": "continued",
    "adaptation_steps": None,
    "draws": 0,
    "mean_path": True,
}
PAPER_OPTIMIZER = {
    "name": "rlm",
    "steps": 15,
    "forgetting": 0.99,
    "damping": 0.1,
    "damping_factor": 1.15,
    "damping_range": 10.0,
    "initial_variance": 1000.0,
}


def in_papers_form(name: str) -> dict[str, Any]:
    """The comparator `name`, with those of the paper's settings that it has."""
    known = default_arguments(name)
    return {key: value for key, value in PAPER_MODEL.items() if key in known} | {"name": name}


@dataclass(frozen=True)
class Trial:
    """Forecasts of the `test` cells start at each multiple of `every` from `first` to `last`."""

    training: Cells
    test: Cells
    lives: pd.Series
    unit: str
    every: int
    first: int
    last: float = np.inf
    horizon: int = 200  # an error counts up to a forecast of so long


def simulated(seed: int, fleets: int) -> list[Trial]:
    trials = []
    for fleet in range(1, fleets + 1):
        random = np.random.default_rng([seed, fleet])
        training, _ = gen2.simulate([25, 45] * 4, random, "training")
        test, lives = gen2.simulate([45] * 6, random, f"fleet {fleet}, cell ")
        trials.append(Trial(training, test, lives, "weeks", gen2.WEEKS_BETWEEN_CHECKS, 20, 64))
    return trials


def leave_one_out(cells: Cells) -> list[Trial]:
    fleet = to_fleet(cells)
    lives = pd.Series(fleet.life.numpy(), fleet.names).dropna()
    return [Trial(cells.without([name]), cells.select([name]), lives, "cycles", 10, 30) for name in lives.index]


def fitted(record: Record, training: Cells, model: Mapping[str, Any], optimizer: Mapping[str, Any]) -> Forecaster:
    """The model as it stands, with no calibration of its intervals."""
    if record.quick:
        model = {**model, "members": 3} if model["name"] in ("arnn", "rnn", "rnf") else model
        optimizer = {**optimizer, "steps": 2}
    return fit(training, model, optimizer=optimizer, validation_folds=0, seed=record.seed)


def forecasts(forecaster: Forecaster, trial: Trial) -> pd.DataFrame:
    """Quantiles beside the `true_rul`, with the chance of lying within 10% of it, and that of never failing."""
    forecast = forecaster.predict(trial.test, every=trial.every)
    rows = forecast.to_frame([0.05, 0.25, 0.5, 0.75, 0.95]).filter(regex="^cell$|^cycle$|^rul_")
    rows["true_rul"] = rows["cell"].map(trial.lives).astype(float) - rows["cycle"]
    chances = forecast.cdf(rows["true_rul"].to_numpy(float)[:, None] * [1 - ALPHA, 1 + ALPHA])
    rows["in_cone"], rows["never"] = chances[:, 1] - chances[:, 0], 1 - forecast.cdf(np.inf)
    return rows[rows["cycle"].between(trial.first, trial.last) & (rows["true_rul"] > 0)]


def scores(rows: pd.DataFrame, horizon: int) -> dict[str, float]:
    truth, low, median, high = (
        rows[name].clip(upper=horizon) for name in ("true_rul", "rul_q05", "rul_q50", "rul_q95")
    )
    found = {
        "within_10%": ((median - truth).abs() <= ALPHA * truth).mean(),
        "mae": (median - truth).abs().mean(),
        "alpha_lambda": (rows["in_cone"] >= BETA).mean(),
        "cover90": truth.between(low, high).mean(),
        "width90": (high - low).mean(),
        "never": rows["never"].mean(),
    }
    return {"forecasts": len(rows)} | {name: round(float(value), 3) for name, value in found.items()}
