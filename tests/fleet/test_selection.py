"""Which cells are kept of a fleet that is too large. All are simulated."""

import numpy as np
import pandas as pd
import pytest

import rulnet
from rulnet import Fleet
from rulnet.fleet.selection import most_instructive
from rulnet.models.fleetnet import FleetNet
from tests.fleet.simulated import fading


def on_test(lives, ages):
    """Straight lines, each read at its start and at its age."""
    lives, ages = np.broadcast_arrays(lives, ages)
    return Fleet.from_series([[0, age] for age in ages], [[1, 1 - share] for share in ages / lives], 0.0)


def test_a_few_failed_cells_are_all_kept_and_then_the_oldest():
    ages = np.r_[np.linspace(10, 450, 500), np.full(6, 600)]
    kept = most_instructive(on_test(np.r_[np.full(500, 900), np.full(6, 500)], ages), 40)
    assert kept.nonzero()[:, 0].tolist() == list(range(466, 506))


def test_the_kept_lives_are_spread_as_all_are_and_so_is_the_share_that_failed():
    lives = np.random.default_rng(0).lognormal(6, 0.3, 2000)
    cells = on_test(lives, 450.0)
    kept = cells.select(most_instructive(cells, 200))
    assert len(kept) == 200
    assert kept.life.isfinite().double().mean() == pytest.approx((lives < 450).mean(), abs=0.01)
    np.testing.assert_allclose(*(np.nanquantile(own.life, [0.1, 0.5, 0.9]) for own in (kept, cells)), rtol=0.01)


def test_six_aged_cells_among_many_young_ones_teach_whatever_the_seed(monkeypatch):
    monkeypatch.setattr(FleetNet, "most_cells", 30)
    aged = fading(np.linspace(500, 590, 6), knee=0.8, prefix="aged")
    table = pd.concat([aged, fading(np.full(200, 545), 40, knee=0.8, seed=1)])
    for seed in range(2):
        model = rulnet.fit(table, threshold=1.6, validation_folds=0, seed=seed)
        assert set(aged.cell) < set(model.training["cells"])
        assert (len(model.training["cells"]), model.training["cells_left_out"]) == (30, 176)
        assert model.predict(fading([545], 45, knee=0.8, seed=2)).quantile(0.5) == pytest.approx(500, rel=0.15)
