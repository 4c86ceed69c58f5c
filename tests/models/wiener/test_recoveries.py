"""Tang et al.'s removal of recoveries, as a setting of `wpme`."""

from typing import ClassVar

import numpy as np
import pytest
import torch

from rulnet import Fleet, RulnetError
from rulnet.models.wiener.wpme import Wpme
from rulnet.numerics.random import seeded
from rulnet.training.loop import train
from tests.models.contract import ModelContract

DRIFT, DIFFUSION_SD, MOST, HOURS = 0.004, 0.001, 0.05, 20.0


class TestContract(ModelContract):
    model: ClassVar = {"name": "wpme", "remove_recoveries": True}
    monte_carlo_error = 0


def resting(cells, seed):
    """Cells that rest before one cycle in fifteen, and keep what they regain."""
    random = np.random.default_rng(seed)
    hours = random.uniform(5, 100, (cells, 420))
    rested = random.random(hours.shape) < 1 / 15
    steps = MOST * np.exp(-HOURS / hours) * rested - random.normal(DRIFT, DIFFUSION_SD, hours.shape)
    return Fleet.from_series([np.arange(420.0)] * cells, 2 + steps.cumsum(1), 1.65, rest_hours=hours * rested)


@pytest.fixture(scope="module")
def fitted():
    return train(Wpme(remove_recoveries=True), resting(30, seed=0)).requires_grad_(False)


def test_the_law_of_recovery_and_the_fade_beneath_it_are_found(fitted):
    found = fitted.diagnostics()
    names = ("recovery_most", "recovery_hours", "drift_mean")
    assert [found[name] for name in names] == pytest.approx([MOST, HOURS, DRIFT], rel=0.03)
    assert found["diffusion_var"] ** 0.5 == pytest.approx(DIFFUSION_SD, rel=0.1)


def test_the_forecast_is_of_the_real_cell_which_goes_on_resting(fitted):
    cells = resting(300, seed=1)
    cells = cells.select(cells.life.isfinite())
    truth = cells.life - 30
    low, median, high = fitted.forecast(cells.until(30), seeded(0)).quantile(torch.tensor([0.05, 0.5, 0.95])).T
    assert float((median / truth).median()) == pytest.approx(1, abs=0.1)
    assert 0.85 <= ((low <= truth) & (truth <= high)).double().mean() <= 0.97


def test_without_times_nothing_is_removed():
    cells = resting(4, seed=2)
    untimed = Fleet.from_series(cells.cycle, cells.health, 1.65)
    removed, kept = (train(Wpme("linear", remove_recoveries=remove), untimed).prior for remove in (True, False))
    torch.testing.assert_close(removed, kept)


def test_a_bent_time_scale_is_refused():
    with pytest.raises(RulnetError, match="time_scale=linear"):
        Wpme("power", remove_recoveries=True)
