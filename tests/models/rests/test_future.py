"""Finding past rests, and drawing future ones."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from rulnet.fleet.rests import LOOK_BACK, find_rests, infer_rests
from rulnet.models.rests.future import FutureRests
from rulnet.models.rests.pattern import RestPattern
from rulnet.models.rests.thinning import thinned, without_glitches
from tests.models.rests.shared import fleet_of, planned, tensor


def resting(*records):
    """Cells from (length, period) pairs, whose rests last as many hours as their period has cycles."""
    cycles = [np.arange(0.0, length + 1) for length, _ in records]
    rests = [period * (cycle % period == 0) for cycle, (_, period) in zip(cycles, records, strict=True)]
    return fleet_of([-cycle for cycle in cycles], rests, cycles=cycles)


def futures(cells, training, until, paths=2000):
    pattern = RestPattern()
    pattern.learn(training)
    future = FutureRests(cells, pattern, paths, torch.Generator().manual_seed(0))
    return future.table(tensor(until).expand(paths))


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(st.sampled_from([4.0, 4.0, 4.2, 30.0, -9.0, math.nan]), min_size=2, max_size=40), st.integers(0, 99))
def test_a_verdict_depends_on_the_last_few_readings_alone(gaps, seed):
    health = tensor(np.random.default_rng(seed).standard_cauchy((1, len(gaps))).cumsum(1))
    cycle, gaps = torch.ones_like(health).cumsum(1), tensor([gaps])

    def verdicts(start, stop):
        count = torch.tensor([stop - start])
        found = find_rests(cycle[:, start:stop], gaps[:, start:stop], count), infer_rests(health[:, start:stop], count)
        return torch.cat(found)

    whole = verdicts(0, health.shape[1])
    for index in range(health.shape[1]):
        np.testing.assert_array_equal(verdicts(max(index - LOOK_BACK, 0), index + 1)[:, -1], whole[:, index])


def test_leaps_are_taken_for_rests_but_noise_and_the_ends_of_dips_are_not():
    health = tensor(np.random.default_rng(0).normal(0, 1, (2, 20_000)))
    health[1] -= 0.2 * torch.arange(20_000)
    health[1, 50:] += 12
    health[1, 80] -= 30
    found = infer_rests(health, torch.tensor([20_000, 100]))
    assert found[0].double().mean() < 1 / 300
    assert found[1].nonzero().flatten().tolist() == [50]


def test_a_regular_schedule_goes_on_in_step():
    cycles, hours = futures(resting((47, 20)), resting((100, 20), (110, 20)), until=60.0)
    assert (cycles[:, :3] == tensor([13, 33, 53])).all()
    assert cycles[:, 3].isinf().all()
    assert (hours[:, :3] == 20).all()


def test_a_cells_own_habit_takes_over_from_the_fleets():
    training = resting((200, 50), (200, 50))
    for length, own_share in ((0, 0), (20, 4 / 8), (180, 36 / 40)):
        hours = futures(resting((length, 5)), training, until=60.0)[1]
        assert float((hours[:, 0] == 5).double().mean()) == pytest.approx(own_share, abs=0.03)


def test_a_cell_that_has_never_rested_is_not_expected_to_start():
    cycles = futures(resting((400, 1000)), resting((100, 10)), until=400.0)[0]
    assert float(cycles[:, 0].isinf().double().mean()) == pytest.approx(0.5, abs=0.04)
    # Of the 4 spells that reached 30 cycles, only 2 ended there.
    cycles = futures(resting((5, 1000)), resting((70, 30), (300, 1000), (300, 1000)), until=400.0)[0]
    assert float(cycles[:, 0].isinf().double().mean()) == pytest.approx(0.5, abs=0.04)


@pytest.mark.parametrize(
    ("plan", "expected"),
    [
        ([[70, 336]], [13, 23, 33, 53]),  # one shutdown adds to the usual rests
        ([[10, 24], [70, 336], [85, 0]], [23, 58]),  # within its span, a plan is the whole schedule
        ([[-math.inf, 0], [math.inf, 0]], []),
        ([[9000, 336]], [13, 33, 53]),
    ],
)
def test_a_plan_replaces_the_usual_rests_within_its_span(plan, expected):
    cycles = futures(planned(resting((47, 20)), plan), resting((100, 20)), until=60.0, paths=3)[0]
    assert cycles[:, :-1].tolist() == [expected] * 3


def test_thinning_keeps_both_sides_of_each_rest_and_the_last_reading():
    cells = resting((47, 25))
    sparse = thinned(cells, RestPattern().find(cells), tensor(10.0))
    assert sparse.cycle[0].tolist() == [0, 10, 20, 24, 25, 26, 27, 29, 30, 33, 40, 47]
    assert sparse.cycle[sparse.rest_hours > 0].tolist() == [25]


def test_a_glitch_is_mended_and_a_short_recovery_is_not():
    cells = resting((47, 25))
    spiky = cells.health.index_add(1, torch.tensor([3, 25]), tensor([[100.0, 100.0]]))
    mended = without_glitches(replace(cells, health=spiky)).health
    assert (mended - cells.health)[0].nonzero().flatten().tolist() == [3, 25]
    assert mended[0, [3, 25]].tolist() == [-2, 75]
