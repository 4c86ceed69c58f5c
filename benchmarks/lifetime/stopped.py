"""Tests that are stopped early: how well their B-lives are told, and how much of the forecasts' error is shared."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

import rulnet
from rulnet.data.datasets.named import SETS
from rulnet.data.datasets.simulator import simulate_fleet
from rulnet.data.tensors import to_fleet
from rulnet.lifetimes.methods import learn_from_test

_SIMULATED_FLEETS = 100
_POPULATION = 200  # simulated cells, whose lives give the true B-lives
_TESTED = (8, 16, 32)  # of them, in turn
_PERCENTS = (10, 50)
_FEWEST_CELLS = 9
_FINISHED = 0.9  # the share of a public fleet that must have failed, for its B-lives to be known
_LEAST_LEVEL = 2e-4  # a life further out in a forecast's tail counts as here


@dataclass(frozen=True)
class Stopped:
    """A test so far, and what came of it."""

    cells: rulnet.Cells
    lives: pd.Series  # by cell; NaN where unknown
    conditions: pd.Series  # by cell, whether or not the record names them
    b_lives: np.ndarray | None


def simulated() -> pd.DataFrame:
    """100 simulated tests of 8, 16 or 32 cells, stopped at 60% of the median life of 200 such cells."""
    return _measure(_simulated_test(number) for number in range(_SIMULATED_FLEETS))


def public() -> pd.DataFrame:
    """The public fleets, stopped at 40, 60 and 80% of their median life. The truth is each fleet's own B-life."""
    return _measure(test for name in SETS for test in _public_tests(name))


def _simulated_test(number: int) -> Stopped:
    population = simulate_fleet(np.random.default_rng([1, number]), _POPULATION)
    b_lives = np.percentile(population.life.numpy(), _PERCENTS)
    tested = _TESTED[number % len(_TESTED)]
    fleet = population.cells.select(range(tested)).until(0.6 * b_lives[1])
    cell = np.nonzero(fleet.mask.numpy())[0]
    columns = {
        "cell": np.array(fleet.names)[cell],
        "cycle": fleet.cycle[fleet.mask].numpy(),
        "health": (fleet.measured / fleet.threshold[:, None])[fleet.mask].numpy(),
        "temperature_c": fleet.temperature[fleet.mask].numpy(),
        "condition": np.array(fleet.conditions)[cell],
    }
    direction = "rising" if fleet.threshold[0] < 0 else "falling"
    cells = rulnet.read(pd.DataFrame(columns), health_column="health", threshold=1.0, direction=direction)
    lives, conditions = (
        pd.Series(values[:tested].numpy(), fleet.names) for values in (population.life, population.group)
    )
    return Stopped(cells, lives, conditions, b_lives)


def _public_tests(name: str) -> Iterator[Stopped]:
    cells = rulnet.read(name=name)
    fleet = to_fleet(cells)
    lives, conditions = pd.Series(fleet.life.numpy(), fleet.names), pd.Series(fleet.conditions, fleet.names)
    if lives.count() < _FEWEST_CELLS:
        return
    is_finished = lives.notna().mean() >= _FINISHED
    b_lives = np.percentile(lives.fillna(lives.max()), _PERCENTS) if is_finished else None
    for share in (0.4, 0.6, 0.8):
        so_far = cells.table[cells.table["cycle"] <= share * lives.median()].reset_index(drop=True)
        yield Stopped(replace(cells, table=so_far), lives, conditions, b_lives)


def _measure(tests: Iterable[Stopped]) -> pd.DataFrame:
    answers, products = [], []
    for test in tests:
        model = learn_from_test(test.cells, 0)
        products.append(_error_products(model, test))
        if test.b_lives is not None:
            answers += [_answer(test, method, model) for method in ("forecast", "weibull")]
    means = pd.DataFrame(products).mean()
    shared = (means.drop("own") / means["own"]).round(2).to_dict()
    print(f"The share of the errors' variance that two cells have in common: {shared}")

    table = pd.concat(answers)
    scores = {
        "answered": table["life"].notna(),
        "held": table["truth"].between(table["low"], table["high"]),
        "error": np.log(table["life"] / table["truth"]).abs().fillna(np.inf),
        "width": (table["high"] / table["low"]).fillna(np.inf),
    }
    summaries = {"answered": "sum", "held": "mean", "error": "median", "width": "median"}
    groups = table.assign(**scores).groupby(["method", "b"])
    return groups.agg(summaries).assign(tests=groups.size()).reset_index()


def _answer(test: Stopped, method: str, model: rulnet.Forecaster) -> pd.DataFrame:
    try:
        table = rulnet.lifetime(test.cells, method, model=model).to_frame(_PERCENTS)
    except rulnet.RulnetError:
        table = pd.DataFrame({"b": _PERCENTS, "life": np.nan, "low": np.nan, "high": np.nan})
    return table.assign(method=method, truth=test.b_lives)


def _error_products(model: rulnet.Forecaster, test: Stopped) -> dict[str, float]:
    """The mean product of the errors of two running cells, as normal scores, by what the two have in common."""
    forecast = model.predict(test.cells)
    rows = forecast.to_frame().set_index("cell")
    remaining = (test.lives.reindex(rows.index) - rows["cycle"].astype(float)).to_numpy()
    # A life that ends at a check-up lies on a jump of its law, and is placed halfway up.
    level = forecast.cdf(remaining[:, None] + [-1e-6, 1e-6]).mean(1)
    known = (rows["status"] == "ok").to_numpy() & np.isfinite(level)
    errors = ndtri(level[known].clip(_LEAST_LEVEL, 1 - _LEAST_LEVEL))
    condition = test.conditions[rows.index[known]].to_numpy()
    same, own = condition[:, None] == condition, np.eye(len(errors), dtype=bool)
    pairs = {"own": own, "any_two": ~own}
    if not same.all():
        pairs |= {"of_one_condition": same & ~own, "of_two_conditions": ~same}
    return {name: np.outer(errors, errors)[mask].mean() for name, mask in pairs.items() if mask.any()}
