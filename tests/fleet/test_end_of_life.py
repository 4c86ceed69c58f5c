"""A life ends at the crossing, at the cut that leaves the fewest readings on the wrong side."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import rulnet
from rulnet import Fleet
from rulnet.data.tensors import to_fleet
from rulnet.fleet import LifeRule
from rulnet.fleet.life import best_cut
from rulnet.fleet.status import status
from tests.fleet.simulated import fading

pytestmark = pytest.mark.filterwarnings("ignore::rulnet.RulnetWarning")

readings = st.lists(
    st.tuples(st.sampled_from([1, 1, 1, 2, 6, 50]), st.sampled_from([0.5, 0.9, 1, 1.2, 2])), min_size=1, max_size=90
)


def series(cells):
    return [np.cumsum([gap for gap, _ in cell]) for cell in cells], [[health for _, health in cell] for cell in cells]


def lives_of(table, **options):
    return to_fleet(rulnet.read(table, threshold=1.6, **options)).life.numpy()


@given(st.lists(st.lists(st.booleans(), min_size=1, max_size=30), min_size=1, max_size=4))
def test_the_best_cut_matches_a_search_of_all(cells):
    def by_search(past):
        wrong = [sum(past[:cut]) + past[cut:].count(False) for cut in range(len(past) + 1)]
        best = [cut for cut, own in enumerate(wrong) if own == min(wrong)]
        return len(past) if len(past) in best else best[(len(best) - 1) // 2]

    padded = torch.nn.utils.rnn.pad_sequence(list(map(torch.tensor, cells)), batch_first=True)
    assert best_cut(padded, torch.tensor(list(map(len, cells)))).tolist() == list(map(by_search, cells))


@given(st.lists(readings, min_size=1, max_size=4), st.sampled_from([1, 3, 11]))
def test_a_window_gives_the_first_reading_whose_median_is_past(cells, window):
    def life(cycle, health):
        for i, now in enumerate(cycle):
            near = [h for j, h in enumerate(health) if abs(j - i) <= window // 2 and abs(cycle[j] - now) <= window - 1]
            if np.median(near) <= 0.9:
                return now
        return np.nan

    found = Fleet.from_series(*series(cells), 0.9, LifeRule(window, interpolate=False)).life
    np.testing.assert_array_equal(found, [life(*cell) for cell in zip(*series(cells), strict=True)])


@given(st.lists(readings, min_size=1, max_size=4), st.sampled_from([None, 1, 11]))
def test_life_ends_on_a_whole_cycle_after_the_last_good_reading_and_by_the_next(cells, window):
    between = Fleet.from_series(*series(cells), 0.9, LifeRule(window))
    late = replace(between, rule=LifeRule(window, interpolate=False))
    lived = late.life > late.cycle[:, 0]
    last_good = late.until(late.end_cycle - 0.5).last_cycle
    assert (between.life.isfinite() == late.life.isfinite()).all()
    assert ((last_good < between.life) & (between.life <= late.life))[lived].all()
    assert (between.life == between.life.round())[lived].all()
    assert (between.until_failure().count == late.until_failure().count).all()


def test_a_life_ends_between_checkups_and_is_rounded_only_in_cycles():
    table = fading([512.5, 587.25], until=701, every=100, noise=0, knee=0)
    np.testing.assert_array_equal(lives_of(table), [513, 588])
    np.testing.assert_array_equal(lives_of(table, eol_between="reading"), [601, 601])
    by_week = table.rename(columns={"cycle": "week"})
    np.testing.assert_allclose(lives_of(by_week, cycle_column="week"), [512.5, 587.25])


@pytest.mark.parametrize("unit", [1, 280, 0.0201])
def test_neither_a_dip_nor_a_rate_test_ends_a_life(unit):
    lives = np.array([600, 650, 700])
    table = fading(lives)
    table.loc[table.cycle == 90, "capacity_ah"] = 1.1
    table.loc[table.cycle.between(200, 209), "capacity_ah"] -= 0.5
    np.testing.assert_allclose(lives_of(table.assign(cycle=table.cycle * unit)) / unit, lives, rtol=0.01)


@pytest.mark.parametrize("aborted_at", [351, 451, 501, 551])
def test_an_aborted_checkup_near_the_crossing_does_not_move_it(aborted_at):
    table = fading([530], until=700, every=50)
    table.loc[table.cycle == aborted_at, "capacity_ah"] = 0.9
    assert lives_of(table) == pytest.approx(530, rel=0.015)


def test_noisy_estimates_from_the_field_do_not_cross_early():
    lives = np.linspace(2200, 2600, 40)
    assert np.mean(lives_of(fading(lives, until=3400, noise=0.08, knee=0)) / lives) == pytest.approx(1, abs=0.015)


@pytest.mark.parametrize(
    ("health", "life", "notes"),
    [
        ([2] * 200, None, set()),
        ([2] * 200 + [0.5], None, {"provisional"}),
        ([2] * 200 + [0.5, 2], None, set()),
        ([2] * 200 + [0.5] * 2, 201, {"provisional"}),
        ([2] * 200 + [0.5] * 8, 201, set()),
        ([2] * 200 + [0.5] * 8 + [2] * 5, 201, {"recovered"}),
        ([2] * 200 + [0.5] * 8 + [2] * 9, None, set()),
        ([2, 1.7, 1.4, 1.1, 0.8], 5, {"provisional"}),
        ([2, 1.7, 1.4, 1.1, 0.8, 0.5], 5, set()),
        ([0.5] * 9, 1, {"started_past_threshold"}),
    ],
)
def test_status(health, life, notes):
    found = status(Fleet.from_series([range(1, len(health) + 1)], [health], 1.0))._asdict()
    assert found.pop("life").item() == pytest.approx(life or np.nan, nan_ok=True)
    assert {name for name, flag in found.items() if flag} == notes


def test_a_dip_at_the_end_of_a_short_record_is_no_failure():
    table = fading([600], until=20)
    table.loc[table.cycle == 20, "capacity_ah"] = 1.1
    assert np.isnan(lives_of(table))


@pytest.mark.parametrize(
    ("health", "initial"),
    [
        ([1, 0.97, 0.95, 0.935, 0.92], 1),  # check-ups
        ([1, 0.83, 0.825, 0.82, 0.81], 1),  # with a long break-in
        ([1, 0.98, 0.97, 0.971, 0.964], 1),  # with a little noise
        ([1.05, 1.001, 1, 0.999, 0.998], 1),  # a slow first cycle
        ([4, 1.02, 1, 0.98, 0.96], 1),
        ([0.2, 1.002, 1.001, 1, 0.999], 1),
        ([1.04, 0.95, 1.02, 0.97, 1], 1),  # estimates from the field
        ([1, 0.97], 1),
        ([1], 1),
    ],
)
def test_the_initial_level(health, initial):
    assert Fleet.from_series([range(len(health))], [health], 0.5).initial == initial


def test_the_nasa_cells_end_where_the_papers_say(real_data):
    np.testing.assert_array_equal(to_fleet(rulnet.read(name="nasa", eol_window=1)).life, [125, 109, np.nan, 97])


def test_a_dip_does_not_end_a_calce_life(real_data):
    cell = rulnet.read(name="calce").select(["CS2_34"])
    assert to_fleet(cell).life == pytest.approx(527, rel=0.02)
    assert [to_fleet(cell, cell.options.updated(eol_window=window)).life for window in (11, 1)] == [527, 272]
