"""Training on a test that is still running."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import rulnet
from rulnet.calibration.survivors import find_survivors, projected_life
from rulnet.data.tensors import to_fleet
from tests.fleet.simulated import fading

LINE = {"name": "wpme", "time_scale": "linear"}
CAVEAT = "Coverage could not be measured"


def on_test(lives, now):
    """Simulated cells that reach 1.6 Ah at these cycles, read until the cycle `now`, which may be one for each."""
    random, tables = np.random.default_rng(0), []
    for number, (life, last) in enumerate(np.broadcast(lives, now)):
        cycle = np.arange(1, min(last, 1.3 * life) + 1)
        capacity = 2 - 0.4 * (cycle / life) ** 1.5 + random.normal(0, 0.003, len(cycle))
        tables.append(pd.DataFrame({"cell": f"c{number:02d}", "cycle": cycle, "capacity_ah": capacity}))
    return pd.concat(tables)


def survivors_of(table):
    return find_survivors(to_fleet(rulnet.read(table, threshold=1.6)))


@pytest.mark.parametrize(
    "model",
    [LINE, "polynomial", {"name": "arnn", "members": 5}, {"name": "particle", "training_particles": 32}],
    ids=["wpme", "polynomial", "arnn", "particle"],
)
def test_one_failure_among_five_warns_and_the_intervals_hold_the_healthy_cells(model):
    table = on_test([90, 500, 520, 540, 560], now=120)
    with pytest.warns(rulnet.RulnetWarning, match=f"{CAVEAT} for the 4 cells that have outlived the one failed cell"):
        forecaster = rulnet.fit(table, model, threshold=1.6)
    assert CAVEAT in forecaster.training["validation"]["caveat"]
    low, high = forecaster.predict(table[table.cell != "c00"]).quantile([0.05, 0.95]).T
    assert (low < 380).all()
    assert (high > 440).all()


def test_early_failures_neither_shift_nor_narrow_the_forecasts():
    table = on_test(np.linspace(60, 300, 16), now=130)
    with pytest.warns(rulnet.RulnetWarning, match=CAVEAT):
        raw, calibrated = (rulnet.fit(table, LINE, threshold=1.6, validation_folds=folds) for folds in (0, 3))
    assert raw.calibration is None
    survivors = table[table.cell > "c05"]
    before, after = (model.predict(survivors).quantile([0.05, 0.5, 0.95]) for model in (raw, calibrated))
    shipped = rulnet.untrained(threshold=1.6).predict(survivors).quantile([0.05, 0.95])
    np.testing.assert_allclose(after[:, 1], before[:, 1].clip(*shipped.T), rtol=1e-6)
    assert (after[:, 0] < before[:, 0]).all()
    assert (after[:, 2] >= before[:, 2]).all()


def test_slow_cells_count_before_they_have_outlived_the_failures():
    found = survivors_of(on_test([100, 110, 120, 300, 400, 500], now=[130, 130, 130, 100, 100, 100]))
    assert found.cells.names == ("c03", "c04", "c05")
    lives = projected_life(found.cells, to_fleet(rulnet.read(on_test([100, 110, 120], 130), threshold=1.6)))
    assert lives.tolist() == pytest.approx([300, 400, 500], rel=0.12)


@pytest.mark.parametrize("model", ["wpme", "polynomial"])
def test_before_any_failure_no_model_is_surer_than_the_shipped_weights(model, tmp_path):
    lives = np.linspace(800, 1200, 12)
    table = fading(lives, 450, every=3, knee=0.7)
    with pytest.warns(rulnet.RulnetWarning, match="widened to hold those of the shipped weights"):
        rulnet.fit(table, model, threshold=1.6).save(tmp_path / "model.ckpt")
    forecaster, levels = rulnet.load(tmp_path / "model.ckpt"), [0.05, 0.25, 0.75, 0.95]
    own, shipped = (each.predict(table).quantile(levels) for each in (forecaster, rulnet.untrained(threshold=1.6)))
    assert ((own - shipped) * np.sign(np.subtract(levels, 0.5)) > -1e-6).all()
    assert ((own[:, 0] < lives - 448) & (lives - 448 < own[:, -1])).mean() >= 0.75
    assert rulnet.lifetime(table, model=forecaster).to_frame([10], target=1100).verdict[0] != "met"


def test_one_early_failure_does_not_make_a_healthy_cells_median_never():
    still_gaining = fading([-2000], 50, knee=0, prefix="gaining")
    table = pd.concat([fading([40], prefix="early"), fading([3000] * 5, 50, seed=1), still_gaining])
    with pytest.warns(rulnet.RulnetWarning):
        forecaster = rulnet.fit(table, LINE, threshold=1.6)
    healthy = table[~table.cell.str.startswith("early")]
    assert np.isinf(replace(forecaster, calibration=None).predict(healthy).quantile([0.5])).any()
    median = forecaster.predict(healthy).quantile([0.5])[:, 0]
    low, high = rulnet.untrained(threshold=1.6).predict(healthy).quantile([0.05, 0.95]).T
    assert np.isfinite(median).all()
    np.testing.assert_allclose(median, median.clip(low, high))


def test_cells_that_merely_started_late_raise_no_caveat():
    lives = np.random.default_rng(1).uniform(80, 120, 20)
    with warnings.catch_warnings():
        warnings.simplefilter("error", rulnet.RulnetWarning)
        forecaster = rulnet.fit(on_test(lives, np.repeat([200, 50], [6, 14])), LINE, threshold=1.6, validation_folds=1)
    assert "caveat" not in forecaster.training["validation"]
