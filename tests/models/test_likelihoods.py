"""`log_likelihood`, in public: one value for each cell, with gradients for the parameters and for the readings."""

from dataclasses import replace
from functools import cache

import pytest
import torch

import rulnet
from rulnet.numerics.random import seeded
from tests.models.contract import training_table

CELLS = rulnet.read(training_table(), threshold=1.6)
SETTINGS = {"wpme": {"time_scale": "power"}, "relaxation": {}, "multiphase": {}, "particle": {"particles": 64}}


@cache
def started(name):
    """At the starting values that the cells give, where no variance is at its bound."""
    return rulnet.fit(
        CELLS, {"name": name, **SETTINGS[name]}, optimizer={"name": "adam", "steps": 0}, validation_folds=0
    )


class Likelihood(torch.nn.Module):
    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, cells):
        return self.model.log_likelihood(cells)


@pytest.mark.parametrize("name", SETTINGS)
def test_each_cell_has_a_value_of_its_own_and_a_gradient_in_its_own_readings(name):
    forecaster, fleet = started(name), CELLS.to_fleet().head(torch.tensor([60, 1, 2, 90, 45, 50]))
    health = fleet.health.clone().requires_grad_()
    found = forecaster.log_likelihood(replace(fleet, health=health))
    torch.testing.assert_close(found[3:4], forecaster.model.log_likelihood(fleet.select([3])), rtol=1e-4, atol=0)
    weights = [each for each in forecaster.model.parameters() if each.requires_grad]
    by_reading, *by_weight = torch.autograd.grad(found[[0, 4]].sum(), [health, *weights], materialize_grads=True)
    assert all(gradient.isfinite().all() for gradient in (found, by_reading, *by_weight))
    assert by_reading.any(1).tolist() == [True, False, False, False, True, False]
    assert not by_reading[~fleet.mask].any()
    assert any(gradient.any() for gradient in by_weight)


@pytest.mark.parametrize("name", ["wpme", "relaxation", "multiphase"])
def test_two_derivatives_match_finite_differences(name):
    """Along three random directions, each of which moves all parameters and all readings."""
    module, fleet = Likelihood(started(name).model), CELLS.to_fleet().select([0, 5])
    start = {key: value.detach() for key, value in module.named_parameters() if value.requires_grad}
    ways = {key: torch.randn(*at.shape, 3, generator=seeded(0, key), dtype=at.dtype) for key, at in start.items()}
    noise = 1e-3 * torch.randn(*fleet.health.shape, 3, generator=seeded(0), dtype=torch.float64)

    def likelihood(step):
        moved = {key: value + 0.1 * ways[key] @ step for key, value in start.items()}
        return torch.func.functional_call(module, moved, (replace(fleet, health=fleet.health + noise @ step),))

    step = torch.full((3,), 0.01, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(likelihood, step)
    assert torch.autograd.gradgradcheck(likelihood, step)


def test_a_model_without_a_likelihood_says_so():
    with pytest.raises(rulnet.RulnetError, match="fleetnet has no likelihood"):
        rulnet.untrained().log_likelihood(CELLS.to_fleet())
