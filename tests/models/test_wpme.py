from typing import ClassVar

import numpy as np
import pytest
import torch
from scipy import stats

from rulnet import Fleet, RulnetError
from rulnet.models.wiener.inference import Parameters
from rulnet.models.wiener.wpme import Wpme
from rulnet.numerics.random import seeded
from rulnet.training.loop import train
from tests.models.contract import ModelContract

TRUTH = (0.004, 1e-6, 2e-5, 4e-5)


class TestContract(ModelContract):
    model: ClassVar = {"name": "wpme", "time_scale": "power"}
    monte_carlo_error = 0


class TestContractOfThePapersForm(ModelContract):
    model: ClassVar = {
        "name": "wpme",
        "time_scale": "linear",
        "update": "heuristic",
        "distance": "reading",
        "first_reading_exact": True,
    }
    optimizer = "lbfgs"
    monte_carlo_error = 0


def simulated(cells, readings, clock=lambda cycle: cycle, seed=0):
    """Irregular readings of the model itself, and each cell's drift."""
    random = np.random.default_rng(seed)
    cycle = random.uniform(0.5, 3, (cells, readings)).cumsum(1)
    elapsed = np.diff(clock(cycle), prepend=0)
    drift = random.normal(TRUTH[0], TRUTH[1] ** 0.5, (cells, 1))
    wear = (drift * elapsed + random.normal(0, np.sqrt(TRUTH[2] * elapsed))).cumsum(1)
    return Fleet.from_series(cycle, 2 - wear + random.normal(0, TRUTH[3] ** 0.5, wear.shape), -100.0)


def with_truth(**settings):
    model = Wpme(**{"time_scale": "linear"} | settings)
    model.set_prior(Parameters(*torch.tensor(TRUTH, dtype=torch.float64)))
    return model


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("time_scale", ["linear", "power", "exponential"])
def test_the_likelihood_matches_a_dense_gaussian(time_scale, exact):
    cells = simulated(4, 37).head(torch.tensor([37, 1, 2, 16]))
    model = with_truth(time_scale=time_scale, first_reading_exact=exact).requires_grad_(False)
    model.clock.unit.fill_(50), model.clock.bend.fill_(0.4)
    found = model.log_likelihood(cells)
    assert found[1] == 0
    for index in (0, 2, 3):
        clock, health = (x[index, : cells.count[index]].numpy() for x in (model.clock(cells.cycle), cells.health))
        time = clock[1:] - clock[0]
        covariance = TRUTH[1] * np.outer(time, time) + TRUTH[2] * np.minimum.outer(time, time)
        covariance += TRUTH[3] * (np.eye(len(time)) + (not exact))
        dense = stats.multivariate_normal(TRUTH[0] * time, covariance).logpdf(health[0] - health[1:])
        assert found[index].item() == pytest.approx(dense, rel=1e-10)


@pytest.mark.parametrize("optimizer", ["closed_form", "lbfgs", "adam"])
def test_each_fit_recovers_the_parameters(optimizer):
    model = train(Wpme("linear"), simulated(150, 120), optimizer)
    assert [value.item() for value in model.prior] == pytest.approx(TRUTH, rel=0.25)


@pytest.mark.parametrize("optimizer", ["closed_form", "lbfgs"])
@pytest.mark.parametrize(
    ("time_scale", "clock"),
    [("power", lambda t: 200 * (t / 200) ** 1.8), ("exponential", lambda t: 30 * np.expm1(t / 100))],
)
def test_a_bend_is_learned(time_scale, clock, optimizer):
    model = train(Wpme(time_scale), simulated(60, 120, clock), optimizer)
    learned = model.clock(torch.tensor([100.0, 200.0], dtype=torch.float64))
    assert (learned[1] / learned[0]).item() == pytest.approx(clock(200) / clock(100), rel=0.06)


def test_the_updates_lean_on_the_cell_in_turn():
    cycle = np.arange(60.0)
    cell = Fleet.from_series([cycle], [2 - 0.008 * cycle + np.random.default_rng(0).normal(0, 0.008, 60)], 1.0)
    with torch.no_grad():
        laws = {update: with_truth(update=update).passage(cell) for update in ("bayes", "heuristic", "em", "mle")}
        trusting = with_truth(update="heuristic", iteration_interval=1000).passage(cell)
    assert TRUTH[0] < laws["bayes"].drift_mean < laws["heuristic"].drift_mean < laws["mle"].drift_mean
    assert laws["mle"].drift_mean.item() == pytest.approx(0.008, rel=0.03)
    assert laws["em"].drift_mean.item() == pytest.approx(0.008, rel=0.03)
    assert laws["mle"].drift_var == 0
    assert trusting.drift_mean == laws["bayes"].drift_mean


@pytest.mark.parametrize("update", ["em", "mle"])
@pytest.mark.parametrize("distance", ["filtered", "reading", "known"])
def test_a_cell_too_short_for_its_own_estimate_falls_back_on_the_fleet(update, distance):
    cells = Fleet.from_series([[1], [1, 2, 3], range(9)], [[2], [2, 1.99, 1.99], [2] * 9], 1.6)
    with torch.no_grad():
        found, expected = (
            with_truth(update=name, distance=distance).forecast(cells, seeded(0)).quantile(torch.tensor([0.5]))
            for name in (update, "bayes")
        )
    torch.testing.assert_close(found[:2], expected[:2])
    assert found[2] > expected[2]


def test_cells_of_one_reading_cannot_be_trained_on():
    with pytest.raises(RulnetError, match="at least two readings"):
        train(Wpme(), Fleet.from_series([[1], [1]], [[2], [2]], 1.6))
