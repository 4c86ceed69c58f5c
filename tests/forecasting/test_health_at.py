"""The band of future health, and `health_at`. The cells are simulated."""

import numpy as np
import pandas as pd
import pytest

import rulnet
from rulnet import RulnetError
from tests.fleet.simulated import fading

pytestmark = pytest.mark.filterwarnings("ignore::rulnet.RulnetWarning")

LEVELS = [0.05, 0.5, 0.95]
COLUMNS = ["health_at_q05", "health_at_q50", "health_at_q95"]


def terraced(lives, until=None, seed=0):
    """Fade that all but stops for a while in mid-life, which no cubic follows."""
    table = fading(lives, until, knee=0, seed=seed, prefix=f"s{seed}-")
    share = table.cycle / np.asarray(lives)[table.groupby("cell").ngroup()]
    return table.assign(capacity_ah=table.capacity_ah - 0.03 * np.sin(4 * np.pi * share))


@pytest.fixture(scope="module")
def model():
    return rulnet.fit(terraced(np.geomspace(500, 800, 16)), threshold=1.6, validation_folds=0)


@pytest.fixture(scope="module")
def forecast(model):
    return model.predict(terraced([560, 640, 720], 200, seed=1))


@pytest.mark.parametrize("age", [230, 320, 400, 480])
def test_the_band_follows_the_course_that_the_references_took(forecast, age):
    truth = terraced([560, 640, 720], age, seed=1).groupby("cell").capacity_ah.last().to_numpy()
    low, median, high = forecast.to_frame(health_at=age)[COLUMNS].to_numpy().T
    np.testing.assert_allclose(median, truth, atol=0.015)
    assert ((low <= truth) & (truth <= high)).all()


def test_each_level_meets_the_threshold_at_that_quantile_of_the_rul(forecast):
    table, curves = forecast.to_frame(LEVELS).set_index("cell"), forecast.curve(LEVELS)
    for level in ("q05", "q50", "q95"):
        crossing = curves[curves[f"health_{level}"] <= 1.6].groupby("cell").cycle.min()
        np.testing.assert_allclose(crossing, table.cycle + table[f"rul_{level}"], atol=4)


def test_health_at_is_the_curve_at_that_age(forecast):
    curves = forecast.curve(LEVELS, horizon=200)
    np.testing.assert_allclose(forecast.to_frame(health_at=350)[COLUMNS], curves.query("cycle == 350").iloc[:, 2:])


def test_an_age_that_is_past_gives_what_was_read_and_a_failed_cell_has_no_future(model):
    table = pd.concat([terraced([600], 300, seed=1), terraced([250], 280, seed=2)])
    forecast = model.predict(table)
    read = table.query("cycle == 100").capacity_ah.to_numpy()
    np.testing.assert_allclose(forecast.to_frame(health_at=100)[COLUMNS], read[:, None].repeat(3, 1))
    assert forecast.to_frame(health_at=400).health_at_q50.isna().tolist() == [False, True]


def test_far_beyond_the_end_of_life_no_health_is_claimed(model):
    forecast = model.predict(terraced([560, 720], 200, seed=1))
    assert forecast.to_frame(health_at=750).health_at_q50.between(1.2, 1.6).all()
    assert forecast.to_frame(health_at=3000)[COLUMNS].isna().all(axis=None)
    assert forecast.to_frame([0.95], health_at=3000).health_at_q95.isna().all()


def test_an_age_that_is_no_number_is_refused(forecast):
    with pytest.raises(RulnetError, match="health_at"):
        forecast.to_frame(health_at=float("nan"))


def test_the_command_writes_it(model, forecast, command):
    model.save("model.ckpt")
    terraced([560, 640, 720], 200, seed=1).to_csv("cells.csv", index=False)
    command("predict", "cells.csv", "--checkpoint", "model.ckpt", "--health-at", "400", "--out", "rul.csv")
    np.testing.assert_allclose(pd.read_csv("rul.csv")[COLUMNS], forecast.to_frame(health_at=400)[COLUMNS], rtol=1e-4)
