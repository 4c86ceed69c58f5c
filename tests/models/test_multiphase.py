from typing import ClassVar

import numpy as np
import pytest
import torch

from rulnet.errors import RulnetError
from rulnet.models.rests.multiphase import Multiphase
from rulnet.models.rests.relaxation import Relaxation
from rulnet.training.loop import train
from tests.models.contract import ModelContract
from tests.models.rests.shared import coverage, jumping_cell, planned, simulated, tensor

PAPER = {"drift": 0.003, "diffusion_sd": 0.002, "decay": 0.25, "transient": 0.04, "transient_sd": 0.012}
PAPER |= {"lasting": -0.015, "lasting_sd": 0.008, "drift_sd": 0, "noise_sd": 0, "exponent": 0, "break_in": 0}
PAPER |= {"break_in_sd": 0, "break_in_decay": 1}
EXTENDED = PAPER | {"drift_sd": 0.0003, "noise_sd": 0.002, "exponent": 0.4}
EXTENDED |= {"break_in": 0.08, "break_in_sd": 0.03, "break_in_decay": 0.06}


class TestContract(ModelContract):
    model: ClassVar = {"name": "multiphase", "time_scale": "power"}
    optimizer: ClassVar = {"name": "lbfgs", "steps": 3}


class TestContractOfThePapersForm(ModelContract):
    model: ClassVar = {"name": "multiphase", "form": "paper", "passage": "closed_form", "paths": 128}
    optimizer: ClassVar = {"name": "em", "steps": 5}


@pytest.fixture(scope="module", params=["paper", "extended"])
def fitted(request):
    paper = request.param == "paper"
    cells = simulated(jumping_cell, 80, 300, PAPER if paper else EXTENDED, seed=0, paper=paper)
    return train(Multiphase(request.param, time_scale="linear"), cells).requires_grad_(False)


def test_recovers_the_parameters_of_its_own_simulation(fitted):
    truth, prior, jumps = PAPER if fitted.paper else EXTENDED, fitted.prior, fitted.jumps_of(tensor(48.0))
    means = {"drift": prior.drift_mean, "transient": jumps.transient_mean, "lasting": jumps.lasting_mean}
    means |= {"decay": jumps.decay}
    spreads = {"diffusion_sd": prior.diffusion_var, "transient_sd": jumps.transient_var}
    spreads |= {"lasting_sd": jumps.lasting_var, "drift_sd": prior.drift_var, "noise_sd": prior.noise_var}
    if not fitted.paper:
        means |= {
            "exponent": fitted.exponent,
            "break_in": fitted.break_in.mean,
            "break_in_decay": fitted.break_in.decay,
        }
        spreads |= {"break_in_sd": fitted.break_in.var}
    assert {name: float(value) for name, value in means.items()} == pytest.approx({n: truth[n] for n in means}, rel=0.1)
    found = {name: float(value) ** 0.5 for name, value in spreads.items()}
    assert found == pytest.approx({name: truth[name] for name in spreads}, rel=0.2)


def test_intervals_cover_simulated_lives(fitted):
    truth = PAPER if fitted.paper else EXTENDED
    cells = simulated(jumping_cell, 600, 520, truth, seed=1, threshold=1.45, paper=fitted.paper)
    assert 0.85 <= coverage(fitted, cells, seed=2) <= 0.95


def test_the_band_steps_up_at_a_planned_rest_and_keeps_the_lasting_part(fitted):
    cell = simulated(jumping_cell, 1, 60, PAPER, seed=3, threshold=1.4)
    ahead, jumps = tensor([[9.0, 10.0, 100.0]]), fitted.jumps_of(tensor(192.0))
    rested, unrested = (
        fitted.curve(planned(cell, [[0, 0], [70, hours], [5000, 0]]), ahead, tensor([0.5]), torch.Generator())[0, :, 0]
        for hours in (192, 0)
    )
    expected = [0, jumps.transient_mean - jumps.lasting_mean, -jumps.lasting_mean]
    np.testing.assert_allclose(rested - unrested, expected, atol=3e-3 if fitted.paper else 1e-9)


def test_ecm_on_the_extended_form_climbs_to_the_gradient_fit():
    cells = simulated(jumping_cell, 12, 150, EXTENDED, seed=4)
    by_gradient = train(Multiphase(time_scale="linear"), cells, {"name": "lbfgs", "steps": 10})
    model = Multiphase(time_scale="linear")
    model.prepare(cells)
    phases, path = model.batch(cells), []
    for _ in range(30):
        path.append(float(model.objective(phases).detach()))
        model.fit_step(phases)
    assert np.diff(path).max() < 1e-10
    assert path[-1] == pytest.approx(float(by_gradient.objective(phases).detach()), abs=0.01)


@pytest.mark.parametrize("kind", [Multiphase, Relaxation])
@pytest.mark.parametrize("processes", [2, 5])
def test_shards_add_up_to_the_whole_objective(kind, processes):
    cells, model = simulated(jumping_cell, 3, 120, EXTENDED, seed=5), kind().requires_grad_(False)
    model.prepare(cells)
    batch = model.batch(cells)
    parts = [model.shard(batch, rank, processes) for rank in range(processes)]
    assert sum(weight * model.objective(part) for part, weight in parts) == pytest.approx(model.objective(batch))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"form": "papr"}, "Did you mean 'paper'"),
        ({"passage": "closed_form"}, "form=paper"),
        ({"paths": 3}, "at least 20"),
        ({"readings_per_life": 0}, "null for all"),
        ({"time_scale": "cubic"}, "time_scale"),
    ],
)
def test_bad_settings_are_named(arguments, cause):
    with pytest.raises(RulnetError, match=cause):
        Multiphase(**arguments)


@pytest.mark.parametrize("kind", [Multiphase, Relaxation])
def test_cells_of_two_readings_each_can_be_fitted(kind):
    cells = simulated(jumping_cell, 6, 120, EXTENDED, seed=6, threshold=1.0)
    ends = cells.where((cells.cycle == 1) | (cells.cycle == 50))
    with torch.no_grad():
        law = train(kind(), ends).forecast(ends, torch.Generator())
    assert law.quantile(tensor([0.5])).isfinite().all()
