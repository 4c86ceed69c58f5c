"""What the start of a life may and may not say about the rest of it."""

import numpy as np
import pytest
import torch

from rulnet.errors import RulnetError
from rulnet.models.rests.multiphase import Multiphase
from rulnet.models.rests.relaxation import Relaxation
from rulnet.numerics.random import seeded
from rulnet.training.loop import train
from tests.models.rests.shared import fleet_of, tensor

AGE = np.arange(1.0, 201)
DRIFTS = np.linspace(0.0015, 0.0025, 8)
DIFFUSION_SD = 0.001


def unrested(wears):
    random = np.random.default_rng(0)
    healths = [2 - wear + random.normal(0, DIFFUSION_SD, len(wear)).cumsum() for wear in wears]
    return fleet_of(healths, [np.zeros(len(wear)) for wear in wears], threshold=1.0)


def prepared(kind, cells, **settings):
    model = kind(time_scale="linear", **settings).requires_grad_(False)
    model.prepare(cells)
    return model


@pytest.mark.parametrize("kind", [Relaxation, Multiphase])
@pytest.mark.parametrize("tempering", [1.0, 0.05])
def test_a_slow_start_moves_the_drift_as_the_tempered_normal_posterior_does(kind, tempering):
    model = prepared(kind, unrested(np.outer(DRIFTS, AGE)), break_in=False, tempering=tempering)
    mean, variance, diffusion_var, _ = prior = model.prior._replace(noise_var=tensor(1e-20))
    model.wiener.set_prior(prior)
    slow = unrested([0.0005 * AGE[:40]])
    wear, cycles = slow.health[0, 0] - slow.health[0, -1], 39
    precision = 1 / variance + tempering * cycles / diffusion_var
    drift = (mean / variance + tempering * wear / diffusion_var) / precision

    law = model.forecast(slow, seeded(0))
    assert (float(law.drift_mean), float(law.drift_var)) == pytest.approx((float(drift), float(1 / precision)))


def test_relaxation_does_not_take_a_new_cells_quick_loss_for_its_fade():
    cells = unrested(np.outer(DRIFTS, AGE) - 0.2 * np.expm1(-AGE / 4))
    settled, whole = (train(Relaxation(time_scale="linear", break_in=leave), cells) for leave in (True, False))
    assert settled.diagnostics()["drift_mean"] == pytest.approx(DRIFTS.mean(), rel=0.05)
    assert whole.diagnostics()["drift_mean"] > 1.3 * DRIFTS.mean()
    within_break_in = settled.requires_grad_(False).forecast(cells.until(10), seeded(0))
    torch.testing.assert_close(within_break_in.drift_mean, settled.prior.drift_mean.expand(len(cells)))


def test_multiphases_break_in_stays_within_its_limit():
    cells = unrested(np.outer(DRIFTS, AGE))
    bounded = prepared(Multiphase, cells)
    bounded.raw_break_in.copy_(tensor([1e4, 20.0, 0.0]))
    wear = float(bounded.life_wear)
    assert (float(bounded.break_in.var.sqrt()), float(bounded.break_in.mean)) == pytest.approx((0.1 * wear, 0.4 * wear))


@pytest.mark.parametrize(("setting", "value"), [("tempering", 0), ("tempering", 2), ("tempering", "auto")])
def test_a_bad_setting_is_named(setting, value):
    with pytest.raises(RulnetError, match=f"model.{setting}"):
        Multiphase(**{setting: value})
