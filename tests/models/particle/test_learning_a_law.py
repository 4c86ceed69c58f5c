"""A law's own weights, which the whole fleet shares: a user's, those of `learned`, and laws that have none."""

import copy
import pickle
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import rulnet
from rulnet.data.tensors import to_fleet
from rulnet.models.particle import Law, Particle, Range
from rulnet.models.particle.laws import Power
from rulnet.models.particle.monotone import MonotoneCurve
from rulnet.numerics.random import seeded

QUICK = {"optimizer": {"name": "lbfgs", "steps": 1, "iterations": 3}, "validation_folds": 0, "threshold": 1.6}


class SharedExponent(Law):
    name = "test_shared_exponent"

    def __init__(self):
        super().__init__()
        self.exponent = nn.Parameter(torch.tensor(1.0))

    def ranges(self, typical):
        return {
            "start": Range(typical.start - 3 * typical.spread, typical.start + 3 * typical.spread),
            "life": Range(typical.life / 3, typical.life * 3, log=True),
        }

    def curve(self, p, age):
        return p.start - 0.4 * (age / p.life) ** self.exponent


def simulated(shape, cells=8):
    """Cells that lose 0.4 Ah times `shape` of the share of their life, which is near 200 cycles."""
    random, tables = np.random.default_rng(0), []
    for number, life in enumerate(200 * np.exp(random.normal(0, 0.2, cells))):
        cycle = np.arange(1, 1.1 * life, 4)
        capacity = random.normal(2 - 0.4 * shape(cycle / life), 0.003)
        tables.append(pd.DataFrame({"cell": f"cell{number}", "cycle": cycle, "capacity_ah": capacity}))
    return pd.concat(tables, ignore_index=True)


def small(law, **settings):
    return {"name": "particle", "law": law, "particles": 64, "training_particles": 32, "block_share": 0.4} | settings


def test_an_exponent_is_learned_from_a_wrong_start_with_the_default_settings_and_saved(tmp_path):
    aged = simulated(np.sqrt, cells=5)
    fitted = rulnet.fit(aged, {"name": "particle", "law": SharedExponent.name}, threshold=1.6)
    assert fitted.model.law.exponent.item() == pytest.approx(0.5, rel=0.1)

    fitted.save(tmp_path / "model.ckpt")
    loaded, young = rulnet.load(tmp_path / "model.ckpt"), aged.query("cell == 'cell0' and cycle < 80")
    assert loaded.model.law.exponent == fitted.model.law.exponent
    np.testing.assert_array_equal(loaded.predict(young).quantile(0.5), fitted.predict(young).quantile(0.5))


def test_the_learned_law_finds_a_curve_with_a_plateau():
    def plateau(share):
        return share + 0.8 * np.sin(2 * np.pi * share) / (2 * np.pi)

    aged = simulated(plateau)
    pure_stretch = {"drop": 0.4, "fade_power": 1, "settle": 0, "settle_time": 0}
    settings = small("learned", ranges=pure_stretch, block_share=0.15)
    fitted = rulnet.fit(aged, settings, **QUICK | {"optimizer": {"name": "lbfgs", "steps": 3}})
    share = torch.linspace(0, 1, 13)
    np.testing.assert_allclose(fitted.model.law.shape(share).detach(), plateau(share.numpy()), atol=0.03)


def test_a_monotone_curve_joins_its_knots_and_goes_on_straight():
    curve = MonotoneCurve().double().requires_grad_(False)
    rises = curve.log_slopes.normal_(generator=seeded(0)).softmax(0).numpy()
    knots, heights = np.r_[np.linspace(0, 1, 13), 2], np.r_[0, rises.cumsum(), 1 + 12 * rises[-1]]
    share = torch.linspace(0, 2, 100, dtype=torch.float64).view(4, 25).T
    np.testing.assert_allclose(curve(share), np.interp(share, knots, heights), atol=1e-12)


def test_weights_stay_as_built_if_frozen_or_not_to_be_learned():
    class Frozen(SharedExponent):
        name = "test_frozen"

        def __init__(self):
            super().__init__()
            self.exponent.requires_grad_(False)

    aged = simulated(np.square, cells=3)
    frozen = rulnet.fit(aged, small(Frozen.name), **QUICK).model
    unlearned = rulnet.fit(aged, small(SharedExponent.name, learn_law=False), **QUICK).model
    assert frozen.law.exponent == unlearned.law.exponent == 1
    assert "law.exponent" in frozen.state_dict()
    assert "law.exponent" not in unlearned.state_dict()


def test_a_weight_under_a_root_has_a_gradient_though_the_age_starts_at_0():
    class UnderARoot(SharedExponent):
        name = "test_under_a_root"

        def curve(self, p, age):
            return p.start - 0.4 * (age / p.life / self.exponent).sqrt()

    aged = simulated(np.sqrt, cells=2).eval("cycle = cycle - 1")
    weight = rulnet.fit(aged, small(UnderARoot.name, block_share=0), **QUICK).model.law.exponent.item()
    assert 0 < abs(weight - 1) < 0.5


def test_shards_of_a_law_with_weights_add_up_to_the_same_gradient():
    cells = to_fleet(rulnet.read(simulated(np.square, cells=3), threshold=1.6))
    model = Particle(law="learned", training_particles=32, block_share=0.4, precision="float64")
    model.prepare(cells)
    batch = model.batch(cells, 0, seeded(0))
    shards = [model.shard(batch, rank, 2) for rank in range(2)]
    objectives = [model.objective(batch), sum(weight * model.objective(part) for part, weight in shards)]
    whole, summed = (torch.autograd.grad(each, model.law.shape.log_slopes)[0] for each in objectives)
    torch.testing.assert_close(summed, whole)
    assert whole.abs().min() > 0


class NeverCallsSuper(Power):
    name = "test_never_calls_super"

    def __init__(self):
        self.table = torch.ones(3)


class CallsSuperLast(Power):
    name = "test_calls_super_last"

    def __init__(self):
        self.table = torch.ones(3)
        super().__init__()


@dataclass
class TakesTorchsNames(Power):
    name = "test_takes_torchs_names"
    training: str = "none"
    to: float = 0.8
    train = eval = parameters = state_dict = penalty = None


@pytest.mark.parametrize("law", [NeverCallsSuper, CallsSuperLast, TakesTorchsNames])
def test_a_law_that_was_written_as_a_plain_class_forecasts_as_the_one_it_copies(law, tmp_path):
    aged = simulated(np.square, cells=2)
    rulnet.fit(aged, small(law.name), **QUICK).save(tmp_path / "model.ckpt")
    own, young = rulnet.load(tmp_path / "model.ckpt"), aged.query("cycle < 80")
    expected = rulnet.fit(aged, small("power"), **QUICK).predict(young).quantile(0.5)
    np.testing.assert_array_equal(own.predict(young).quantile(0.5), expected)
    for twin in (copy.deepcopy(own.model), pickle.loads(pickle.dumps(own.model))):
        assert vars(twin.law).keys() == vars(law()).keys()
