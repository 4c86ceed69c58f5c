from typing import ClassVar

import pytest
import torch

from rulnet.models.rests.relaxation import Relaxation
from rulnet.training.loop import train
from tests.models.contract import ModelContract
from tests.models.rests.shared import coverage, planned, relaxing_cell, simulated, tensor

TRUTH = {"drift": 0.004, "drift_sd": 0.0004, "diffusion_sd": 0.001, "noise_sd": 0.0}
TRUTH |= {"gain": 6.0, "exponent": 0.4, "variance": 1.5}


class TestContract(ModelContract):
    model: ClassVar = {"name": "relaxation", "time_scale": "power"}
    optimizer: ClassVar = {"name": "lbfgs", "steps": 2}


class TestContractOfThePapersForm(ModelContract):
    model: ClassVar = {"name": "relaxation", "form": "paper", "passage": "closed_form", "paths": 128}
    optimizer: ClassVar = {"name": "closed_form", "steps": 1}


@pytest.fixture(scope="module", params=["paper", "extended"])
def fitted(request):
    cells = simulated(relaxing_cell, 80, 300, TRUTH, seed=0, paper=request.param == "paper")
    return train(Relaxation(request.param, time_scale="linear"), cells).requires_grad_(False)


def test_recovers_the_parameters_of_its_own_simulation(fitted):
    prior = fitted.prior
    mean, variance = fitted.useful_time.moments(fitted.pattern.relative(tensor(48.0)))
    assert float(prior.drift_mean) == pytest.approx(TRUTH["drift"], rel=0.04)
    assert float(prior.drift_var.sqrt()) == pytest.approx(TRUTH["drift_sd"], rel=0.2)
    assert float(prior.diffusion_var.sqrt()) == pytest.approx(TRUTH["diffusion_sd"], rel=0.1)
    assert float(mean) == pytest.approx(TRUTH["gain"], rel=0.05)
    assert float(fitted.exponent) == pytest.approx(TRUTH["exponent"], abs=0.04)
    assert float(variance) == pytest.approx(TRUTH["variance"], rel=0.25)


def test_intervals_cover_simulated_lives(fitted):
    cells = simulated(relaxing_cell, 600, 330, TRUTH, seed=1, threshold=1.4, paper=fitted.paper)
    assert 0.85 <= coverage(fitted, cells, seed=2) <= 0.95


def test_a_planned_rest_adds_its_useful_time_in_simulation_and_in_the_convolution(fitted):
    cell = simulated(relaxing_cell, 1, 60, TRUTH, seed=3, threshold=1.4, paper=fitted.paper)
    added = float(fitted.useful_time.moments(fitted.pattern.relative(tensor(336.0)))[0])

    def median(hours, closed_form):
        fitted.closed_form = closed_form
        plan = planned(cell, [[0, 0], [70, hours], [5000, 0]])
        return float(fitted.forecast(plan, torch.Generator().manual_seed(0)).quantile(tensor([0.5])))

    for closed_form in (True, False):
        assert median(336, closed_form) - median(0, closed_form) == pytest.approx(added, abs=0.5)
    assert median(336, True) == pytest.approx(median(336, False), abs=0.5)
