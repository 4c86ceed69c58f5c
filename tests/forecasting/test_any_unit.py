"""Scaling the age scales every life and forecast, and changes no status or note."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rulnet
from tests.fleet.simulated import fading

pytestmark = pytest.mark.filterwarnings("ignore::rulnet.RulnetWarning")

OPTIONS = {"threshold": "80%initial", "cycle_column": "age"}
factors = st.floats(-2.5, 3).map(lambda power: 10**power)


def eventful(seed):
    """Dense records and check-ups, young and failed, with dips, steps, collapses, odd starts and late ones."""
    random, tables = np.random.default_rng(seed), []
    for number in range(24):
        life, every = random.uniform(200, 500), random.choice([1, 1, 5, 40])
        cell = fading([life], int(random.uniform(0.25, 1.3) * life), every, knee=0.6, seed=seed + number)
        at = random.uniform(0.3, 0.95) * cell.cycle.max()
        after = (cell.cycle - at).clip(lower=0)
        events = [
            0,
            -0.6 * (cell.index == random.integers(len(cell))),
            0.08 * (after > 0),
            -0.01 * after.clip(upper=100),
            -1.0 * (cell.index == 0),
            0,
        ]
        cell = cell.assign(cell=f"c{number:02}", capacity_ah=cell.capacity_ah + events[number % 6])
        tables.append(cell[cell.cycle > at / 2] if number % 6 == 5 else cell)
    return pd.concat(tables)


def in_unit(table, factor):
    return table.rename(columns={"cycle": "age"}).assign(age=table.cycle * factor)


def ends(table):
    return table.filter(like="rul_q").to_numpy() + table.cycle.to_numpy(float)[:, None]


def assert_scaled(plain, scaled, factor, rtol):
    pd.testing.assert_frame_equal(scaled[["status", "note"]], plain[["status", "note"]])
    np.testing.assert_allclose(scaled[["threshold", "health", "soh"]], plain[["threshold", "health", "soh"]])
    np.testing.assert_allclose(scaled.fade_per_100 * factor, plain.fade_per_100)
    np.testing.assert_allclose(scaled.eol_cycle / factor, plain.eol_cycle)
    np.testing.assert_allclose(scaled.knee_cycle / factor, plain.knee_cycle, atol=1)  # whole ages round it
    np.testing.assert_allclose(ends(scaled) / factor, ends(plain), rtol=rtol)


@settings(max_examples=12)
@given(st.integers(0, 10_000), factors)
def test_with_the_shipped_weights(seed, factor):
    model, table = rulnet.untrained(**OPTIONS), eventful(seed)
    plain, scaled = (model.predict(in_unit(table, unit)).to_frame() for unit in (1, factor))
    assert_scaled(plain, scaled, factor, rtol=1e-3)


@pytest.mark.parametrize(
    "model",
    [{"name": "arnn", "members": 3}, {"name": "particle", "training_particles": 32, "precision": "float64"}]
    + [{"name": name} for name in ("fleetnet", "wpme", "relaxation", "multiphase", "gpr", "rvm", "polynomial")],
    ids=lambda model: model["name"],
)
def test_with_a_trained_model(model):
    aged, young = fading([230, 270, 310, 350, 390], every=4), eventful(1).query("cell < 'c12'")

    def forecast(unit):
        fitted = rulnet.fit(in_unit(aged, unit), model, validation_folds=0, **OPTIONS)
        return fitted.predict(in_unit(young, unit)).to_frame()

    plain = forecast(1)
    for factor in (0.0137, 281.3):
        assert_scaled(plain, forecast(factor), factor, rtol=0.01)  # a last digit may move a tree's cut
