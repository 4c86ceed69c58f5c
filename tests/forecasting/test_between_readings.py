"""Cells that are read only at check-ups: forecasts are of the crossing, unless a life is to end at a reading."""

import numpy as np
import pytest
import torch

import rulnet
from rulnet.distributions import Empirical, Tabulated
from rulnet.distributions.at_reading import AtReading
from rulnet.numerics.random import seeded
from tests.fleet.simulated import fading

pytestmark = pytest.mark.filterwarnings("ignore::rulnet.RulnetWarning")


def checkups(lives, until):
    return fading(lives, until + 1, every=100, noise=3e-4, knee=0)


def test_rounding_up_to_a_reading_matches_rounded_draws():
    crossing = Tabulated(torch.full((3, 1), 500.0), torch.tensor([0.8]))
    interval, since = torch.tensor([[100.0, 0], [100, 30], [torch.nan, 0]], dtype=torch.float64).T
    law, draws = AtReading(crossing, interval, since), crossing.sample(40_000, seeded(0))
    draws[:2] = ((draws + since[:, None]) / 100).ceil()[:2] * 100 - since[:2, None]
    cycles = torch.tensor([0.0, 69, 70, 99, 100, 250, 600], dtype=torch.float64)
    levels = torch.tensor([0.05, 0.3, 0.55, 0.9], dtype=torch.float64)
    torch.testing.assert_close(law.cdf(cycles), Empirical(draws).cdf(cycles), atol=0.01, rtol=0)
    torch.testing.assert_close(law.quantile(levels), Empirical(draws).quantile(levels), atol=5, rtol=0)
    assert law.cdf(torch.tensor([torch.inf]))[:, 0].tolist() == pytest.approx([0.8] * 3)


@pytest.mark.parametrize(
    "model",
    [{"name": "arnn", "members": 3}, {"name": "particle", "training_particles": 32}]
    + [{"name": name} for name in ("fleetnet", "wpme", "relaxation", "multiphase", "gpr", "rvm", "polynomial")],
    ids=lambda model: model["name"],
)
def test_every_model_forecasts_the_end_of_life_as_the_options_define_it(model):
    aged, young = checkups([700, 720, 740, 760, 780], 900), checkups([741], 500)
    fitted = rulnet.fit(aged, model, threshold=1.6, validation_folds=0)
    forecast = fitted.predict(young)
    assert forecast.quantile(0.5) == pytest.approx(240, abs=25)
    assert forecast.curve([0.5]).health_q50[0] == pytest.approx(young.capacity_ah.iloc[-1], abs=0.01)
    assert fitted.predict(young, eol_between="reading").quantile(0.5) == pytest.approx(300)


def test_only_checkups_are_waited_for_where_only_they_count():
    table = fading([741], 530, knee=0).assign(checkup=lambda table: table.cycle % 100 == 0)
    model = rulnet.untrained(threshold=1.6, eol_on="checkup", eol_between="reading")
    assert set(model.predict(table).quantile([0.1, 0.5, 0.9])[0] % 100) == {70}


def test_a_cell_with_thirty_cycles_left_is_at_risk_before_its_next_checkup():
    assert rulnet.untrained(threshold=1.6).predict(checkups([531], 500)).cdf(60) > 0.9


def test_a_checkpoint_keeps_the_rule_that_it_learnt_by(tmp_path):
    aged = checkups([430, 520, 610, 675], 900)
    rulnet.fit(aged, "polynomial", threshold=1.6, eol_window=11, eol_between="reading").save(tmp_path / "model.ckpt")
    lives = rulnet.load(tmp_path / "model.ckpt").predict(aged).to_frame().eol_cycle
    np.testing.assert_array_equal(lives, [501, 601, 701, 701])


def test_the_band_starts_at_the_last_checkup():
    table = fading([600, 700, 800], 451, every=150)
    band = rulnet.untrained(threshold=1.6).predict(table).curve([0.5])
    start, last = band.groupby("cell").health_q50.first(), table.groupby("cell").capacity_ah.last()
    np.testing.assert_allclose(start, last, atol=0.005)
