"""A life ends as the data options define it."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from rulnet.fleet import Fleet
from rulnet.fleet.life import LifeRule
from rulnet.models.particle import Particle
from rulnet.numerics.random import seeded

CROSSING = 740
KNOWN = {"start": 2, "drop": 0.4, "life": CROSSING, "fade_power": 1, "noise": 1e-3}
THINNING = [0, 10, 20, 100, 200, 300, 400, 500]


def end_of_life(cycles, rule, until_reading=True):
    """Of a cell on a known line, with a check-up every 100 cycles. Its history comes in two parts."""
    cycles = np.array(cycles, float)
    cell = Fleet.from_series([cycles], [2 - 0.4 * cycles / CROSSING], 1.6)
    cell = replace(cell, checkup=cell.cycle % 100 == 0, rule=rule)
    model = Particle(law="power", ranges=KNOWN, particles=32, paths=4, until_reading=until_reading)
    state = model.update(model.init_state(cell.until(450)), cell.since(cell.count_until(450)))
    return cycles[-1] + float(model.forecast(state, seeded(0)).quantile(torch.tensor([0.5])))


@pytest.mark.parametrize(
    ("cycles", "rule", "expected"),
    [
        (THINNING, LifeRule(), 800),
        (THINNING, LifeRule(interpolate=True), CROSSING),
        (range(0, 531, 10), LifeRule(checkups_only=True), 800),
        ([*range(0, 301, 6), 510], LifeRule(), 744),
    ],
    ids=["readings grow rarer", "interpolated", "only check-ups count", "a hole in the record"],
)
def test_a_life_ends_where_the_rule_will_find_it(cycles, rule, expected):
    assert end_of_life(cycles, rule) == pytest.approx(expected, abs=0.1)


def test_otherwise_readings_come_as_close_together_as_any_two():
    assert end_of_life([0, 7, *THINNING[3:]], LifeRule(interpolate=True), until_reading=False) == 745
