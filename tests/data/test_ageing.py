import numpy as np
import pytest
import torch

from rulnet.data.ageing import simulate_fleet


@pytest.fixture(scope="module")
def fleets():
    return [simulate_fleet(np.random.default_rng(seed), 6) for seed in range(80)]


def test_every_fleet_is_well_formed_and_its_lives_follow_the_end_of_life_rule(fleets):
    for fleet, life in fleets:
        assert fleet.health.isfinite().all()
        assert (fleet.cycle.diff(dim=1) > 0).all()
        ended = life <= fleet.last_cycle
        assert torch.equal(ended, fleet.life.isfinite())
        assert torch.equal(life[ended], fleet.life[ended])
        assert life.isfinite().all()


def test_a_seed_decides_the_fleet(fleets):
    again, _ = simulate_fleet(np.random.default_rng(3), 6)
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
        "conditions": lambda fleet, life: len(set(fleet.conditions)) > 1,
    }
    assert [name for name, shows in kinds.items() if sum(bool(shows(*each)) for each in fleets) < 2] == []
