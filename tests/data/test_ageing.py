import numpy as np
import pytest
import torch

from rulnet.data.datasets.simulator import simulate_fleet
from rulnet.data.datasets.simulator.accidents import simulate_accidents


@pytest.fixture(scope="module")
def fleets():
    return [simulate_fleet(np.random.default_rng(seed), 6) for seed in range(160)]


def test_every_fleet_is_well_formed_and_its_lives_follow_the_end_of_life_rule(fleets):
    for fleet, life, *_ in fleets:
        assert fleet.health.isfinite().all()
        assert (fleet.cycle.diff(dim=1) > 0)[fleet.mask[:, 1:]].all()
        ended = life <= fleet.last_cycle
        assert torch.equal(ended, fleet.life.isfinite())
        assert torch.equal(life[ended], fleet.life[ended])
        assert life.isfinite().all()


def test_a_seed_decides_the_fleet(fleets):
    again = simulate_fleet(np.random.default_rng(3), 6).cells
    assert torch.equal(again.measured, fleets[3][0].measured)


def test_the_fleets_span_what_laboratories_see(fleets):
    def used_at_half_life(fleet, life):
        margin = fleet.until(life / 2).health[:, -1] - fleet.threshold
        return float(1 - (margin / (fleet.initial - fleet.threshold)).median())

    kinds = {
        "knee": lambda fleet, life: used_at_half_life(fleet, life) < 0.2,
        "slowing": lambda fleet, life: used_at_half_life(fleet, life) > 0.6,
        "check-ups only": lambda fleet, life: fleet.cycle.diff(dim=1).median() > 50,
        "thousands of cycles": lambda fleet, life: life.median() > 1500,
        "short lives": lambda fleet, life: life.median() < 150,
        "dips": lambda fleet, life: (fleet.health > fleet.measured).sum() > 20,
        "resistance": lambda fleet, life: (fleet.threshold < 0).all(),
        "temperatures": lambda fleet, life: fleet.temperature[:, 0].std() > 1,
        "gaps": lambda fleet, life: fleet.cycle.diff(dim=1).max() > 20 * fleet.cycle.diff(dim=1).median() > 0,
        "late starts": lambda fleet, life: (fleet.cycle[:, 0] > 0.3 * life).any(),
        "conditions": lambda fleet, life: len(set(fleet.conditions)) > 1,
    }
    assert [
        name for name, shows in kinds.items() if sum(bool(shows(each.cells, each.life)) for each in fleets) < 2
    ] == []


def test_a_few_cells_have_accidents_and_most_of_those_end_a_life_early():
    share_of_life = np.linspace(0, 1.2, 600) * np.ones((2000, 1))
    loss, onset = simulate_accidents(np.random.default_rng(0), share_of_life)
    assert 0.02 < (onset >= 0).mean() < 0.08
    assert not loss[np.arange(600) < np.where(onset >= 0, onset, 600)[:, None]].any()
    assert 0.6 < (loss[onset >= 0, -1] > 0).mean() < 0.95
