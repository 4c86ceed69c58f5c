"""`sudden_drop` and `late_start`, on simulated histories."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import rulnet
from rulnet.data.datasets.named import SETS
from rulnet.data.tensors import to_fleet
from rulnet.fleet import Fleet
from rulnet.fleet.late_start import lacks_early_cycles
from rulnet.fleet.levelled import levelled
from rulnet.fleet.outliers import repair_outliers

smooth_cells = {"life": st.integers(300, 2000), "lived": st.floats(0.1, 0.9), "seed": st.integers(0, 1000)}


def smooth(life, lived, seed):
    """The capacities so far of a 1.1 Ah cell that fades to 0.88 Ah with a knee."""
    age = np.arange(1, int(lived * life)) / life
    return 1.1 - 0.22 * (0.3 * age + 0.7 * age**5) + np.random.default_rng(seed).normal(0, 5e-4, len(age))


def sudden_drop(cells):
    return levelled(cells).drop > 0


def fleet(*healths):
    cells = Fleet.from_series([np.arange(1, len(health) + 1) for health in healths], healths, 0.88)
    return replace(cells, health=repair_outliers(cells.cycle, cells.measured, cells.count))


@given(**smooth_cells, rate=st.floats(0.0025, 0.03))
def test_a_collapse_is_noted_within_fourteen_cycles(life, lived, seed, rate):
    sound = smooth(life, lived, seed)
    collapsing = sound.copy()
    collapsing[-14:] -= 1.1 * rate * np.arange(1, 15)
    assert sudden_drop(fleet(sound, collapsing)).tolist() == [False, True]
    assert sudden_drop(fleet(collapsing)).tolist() == [True]


@given(**smooth_cells, depth=st.floats(0.01, 0.2), ago=st.integers(1, 25))
def test_a_step_a_dip_and_a_fading_recovery_are_not_drops(life, lived, seed, depth, ago):
    step, dip, recovery = (smooth(life, lived, seed) for _ in range(3))
    step[-ago:] -= depth
    dip[-ago] -= depth
    recovery[-ago:] += depth * 0.8 ** np.arange(ago)
    assert not sudden_drop(fleet(step, dip, recovery)).any()


def test_a_long_collapse_stays_noted_and_a_short_record_is_not_judged():
    collapsing = smooth(1000, 0.3, 0)
    collapsing[-60:] -= 0.003 * np.arange(1, 61)
    assert sudden_drop(fleet(collapsing, collapsing[-6:], collapsing[:1])).tolist() == [True, False, False]


def test_a_record_is_late_only_if_much_of_it_is_missing():
    records = {
        (200, 300, 1): True,
        (45, 75, 1): True,
        (2, 10, 1): False,  # after formation
        (50, 300, 50): False,  # the first check-up
        (30, 2000, 1): False,
    }
    cycles = [np.arange(first, last + 1, step) for first, last, step in records]
    cells = Fleet.from_series(cycles, [1.1 - 1e-4 * cycle for cycle in cycles], 0.88)
    assert lacks_early_cycles(cells).tolist() == list(records.values())


@pytest.mark.filterwarnings("ignore::rulnet.RulnetWarning")
@pytest.mark.parametrize("name", ["nasa", "calce", "tju", "sdu"])
def test_a_drop_is_rare_in_the_first_half_of_real_lives(name, real_data):
    """These fleets have the most. docs/state.md gives the rates on all twelve."""
    if not (real_data / SETS[name].file_name).exists():
        pytest.skip(f"{SETS[name].file_name} is not in RULNET_DATA")
    cells = to_fleet(rulnet.read(name=name))
    failed = cells.select(cells.life > cells.cycle[:, 0])
    histories = (failed.until(share * failed.life) for share in np.linspace(0.025, 0.5, 20))
    assert torch.cat([sudden_drop(history)[history.count > 0] for history in histories]).double().mean() < 0.05
