"""wpme's accelerated degradation model."""

from dataclasses import replace
from typing import ClassVar

import numpy as np
import pytest
import torch
from scipy import constants
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from rulnet import Fleet
from rulnet.models.wiener.wpme import Wpme
from rulnet.training.loop import train
from rulnet.training.recipe import Recipe, fit_model
from tests.models.inputs import InputsContract

BOLTZMANN = constants.value("Boltzmann constant in eV/K")
ACTIVATION_EV, PER_C_RATE = 0.45, 0.3


class TestInputs(InputsContract):
    model: ClassVar = {"name": "wpme", "time_scale": "power"}
    keywords: ClassVar = {"validation_folds": 1}


def accelerated(cells=60, seed=0, noise=1e-5):
    """Straight fades under correlated stresses. Returns the fleet, its [cells, 2] stresses and its log drifts."""
    random = np.random.default_rng(seed)
    celsius = random.choice([25.0, 35, 45, 55], cells)
    c_rate = celsius / 40 + random.uniform(0, 2, cells)
    stresses = np.column_stack([-1 / (BOLTZMANN * (celsius + constants.zero_Celsius)), c_rate])
    log_drift = 10 + stresses @ [ACTIVATION_EV, PER_C_RATE] + random.normal(0, 0.1, cells)
    cycle = np.tile(np.arange(40.0), (cells, 1))
    health = 2 - np.exp(log_drift)[:, None] * cycle + random.normal(0, noise, cycle.shape)
    fleet = Fleet.from_series(cycle, health, -100.0, temperature=np.tile(celsius[:, None], 40))
    covariates = {"c_rate": torch.tensor(c_rate), "shelf": torch.tensor(random.normal(size=cells))}
    return replace(fleet, covariates=covariates), stresses, log_drift


@pytest.mark.parametrize("optimizer", ["closed_form", "lbfgs"])
def test_the_coefficients_are_those_of_least_squares_on_the_true_drifts(optimizer):
    cells, stresses, log_drift = accelerated()
    with torch.no_grad():
        found = train(Wpme("linear"), cells, optimizer).diagnostics()
    expected = np.linalg.lstsq(np.column_stack([stresses, np.ones(60)]), log_drift)[0][:2]
    coefficients = [found["activation_energy_ev/temperature_c"], found["log_drift_per/c_rate"]]
    assert coefficients == pytest.approx(expected * 60 / 61, rel=1e-3)
    assert coefficients == pytest.approx([ACTIVATION_EV, PER_C_RATE], rel=0.15)
    assert found["log_drift_per/shelf"] == 0
    assert found["drift_var"] ** 0.5 / found["drift_mean"] == pytest.approx(0.1, rel=0.3)


def test_a_missing_stress_is_integrated_out_given_the_other():
    cells, stresses, log_drift = accelerated(400)
    model = train(Wpme("linear"), cells).requires_grad_(False)
    new = cells.select(range(8)).head(torch.ones(8, dtype=torch.long))
    law = model.passage(replace(new, covariates={}))
    # The log drift given the temperature alone is normal about its own regression line.
    line, (squares,), *_ = np.polyfit(stresses[:, 0], log_drift, 1, full=True)
    variance = squares / 400
    mean = np.exp(np.polyval(line, stresses[:8, 0]) + variance / 2)
    np.testing.assert_allclose(law.drift_mean, mean, rtol=0.02)
    np.testing.assert_allclose(law.drift_var.sqrt(), mean * np.expm1(variance) ** 0.5, rtol=0.05)


def test_it_extrapolates_by_arrhenius_to_a_colder_cell():
    model = train(Wpme("linear"), accelerated()[0]).requires_grad_(False)
    cold = Fleet.from_series([[0]], [[2]], 1.6, temperature=[[5.0]])
    law = model.passage(replace(cold, covariates={"c_rate": torch.tensor([2.0]).double()}))
    truth = np.exp(10 - ACTIVATION_EV / (BOLTZMANN * 278.15) + 2 * PER_C_RATE)
    assert law.drift_mean.item() == pytest.approx(truth, rel=0.15)


def test_shards_add_up_to_the_batch():
    cells = accelerated(noise=1e-3)[0]
    model = train(Wpme("linear"), cells)
    batch = model.batch(cells)
    shards = [model.shard(batch, rank, 3) for rank in range(3)]
    torch.testing.assert_close(sum(model.objective(part) * weight for part, weight in shards), model.objective(batch))


def test_the_coefficients_go_to_tensorboard(tmp_path):
    fit_model(accelerated()[0], Recipe({"name": "wpme", "time_scale": "linear"}, validation_folds=0), tmp_path)
    logged = EventAccumulator(str(tmp_path)).Reload().Scalars("model/activation_energy_ev/temperature_c")
    assert logged[-1].value == pytest.approx(ACTIVATION_EV, rel=0.15)
