"""A life ends at a reading, and every model forecasts that one."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import rulnet
from rulnet.distributions import Empirical, Tabulated
from rulnet.fleet import Fleet
from rulnet.fleet.life import LifeRule
from rulnet.models.schedules import Schedules

LEVELS = torch.tensor([0.1, 0.3, 0.5, 0.7, 0.9], dtype=torch.float64)


def read_at(*cycles):
    return Fleet.from_series(cycles, [np.ones(len(own)) for own in cycles], 0.0)


def learned(*cycles):
    schedules = Schedules()
    schedules.learn(read_at(*cycles))
    return schedules


def uniform(cells, longest, failing=1.0):
    return Tabulated(torch.full((cells, 1), float(longest)), torch.tensor([failing]))


def test_a_crossing_is_seen_at_the_next_checkup_and_those_may_grow_rarer():
    schedules = learned([0, 100, 200, 400, 600, 800])
    law = schedules.until_reading(uniform(1, 500), read_at([0, 100, 200]))
    assert law.quantile(LEVELS)[0].tolist() == pytest.approx([200, 200, 400, 400, 600])
    assert law.cdf(torch.tensor([300.0, 500.0]))[0].tolist() == pytest.approx([0.4, 0.8], abs=0.03)


def test_a_cell_that_is_read_often_waits_half_an_interval_whatever_its_neighbours():
    cells = read_at(np.arange(0, 401, 2), [0, 100, 200])
    law = Schedules().until_reading(uniform(2, 500), cells)
    expected = [[51, 151, 251, 351, 451], [100, 200, 300, 400, 500]]
    np.testing.assert_allclose(law.quantile(LEVELS), expected)
    assert law.cdf(torch.tensor([0.5, 251.0]))[0].tolist() == pytest.approx([0, 0.5])


def test_the_chance_of_never_failing_is_kept():
    law = Schedules().until_reading(uniform(1, 500, failing=0.8125), read_at([0, 100, 200]))
    assert float(law.never()) == float(1 - law.cdf(torch.tensor([torch.inf]))) == pytest.approx(0.1875)
    assert law.quantile(torch.tensor([0.81, 0.82])).isfinite()[0].tolist() == [True, False]
    never = Schedules().until_reading(Empirical(torch.full((1, 4), torch.inf)), read_at([0, 100]))
    assert never.quantile(LEVELS).isinf().all()


def test_only_checkups_count_where_the_rule_says_so():
    cells = read_at(np.arange(231.0))
    cells = replace(cells, checkup=cells.cycle % 100 == 0, rule=LifeRule(checkups_only=True))
    assert Schedules().until_reading(uniform(1, 200), cells).quantile(LEVELS)[0].tolist() == pytest.approx(
        [70, 70, 170, 170, 270]
    )


@pytest.mark.parametrize("cycles", [[0], [0, 300]], ids=["one reading", "far rarer than in training"])
def test_no_wait_is_guessed_from_a_record_unlike_a_schedule(cycles):
    law = learned(np.arange(1000.0)).until_reading(uniform(1, 500), read_at(cycles))
    torch.testing.assert_close(law.quantile(LEVELS)[0], 500 * LEVELS)


def checked_every_100(lives, until):
    cycle = np.arange(0, until + 1, 100)
    noise = np.random.default_rng(0).normal(0, 3e-4, (len(lives), len(cycle)))
    health = 2 - 0.4 * cycle / np.array(lives)[:, None] + noise
    return pd.concat(pd.DataFrame({"cell": f"c{i}", "cycle": cycle, "capacity_ah": h}) for i, h in enumerate(health))


@pytest.mark.parametrize(
    "model",
    [{"name": name, "members": 3} for name in ("arnn", "rnn", "rnf")]
    + [{"name": name} for name in ("wpme", "relaxation", "multiphase", "gpr", "rvm", "polynomial")],
    ids=lambda model: model["name"],
)
def test_every_model_forecasts_the_end_of_life_as_the_options_define_it(model):
    optimizer = {"name": "adam", "steps": 40} if model["name"] in ("rnn", "rnf") else "auto"
    aged, young = checked_every_100([700, 720, 740, 760, 780], 900), checked_every_100([740], 500)
    fitted = rulnet.fit(aged, model, optimizer=optimizer, threshold=1.6, validation_folds=0)
    assert fitted.predict(young).quantile(0.5) == pytest.approx(300)
    assert fitted.predict(young, eol_between="interpolate").quantile(0.5) == pytest.approx(240, abs=25)
