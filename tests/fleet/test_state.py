"""Steps, odd first readings, the present level and fade, and knees, on histories whose truth is known."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import theilslopes

import rulnet
from rulnet import Fleet
from rulnet.data.tensors import to_fleet
from rulnet.fleet.levelled import levelled
from rulnet.fleet.outliers import repair_outliers
from rulnet.fleet.present import knee_cycle, present_line, recent_fade
from rulnet.fleet.trend import Line

CYCLE = np.arange(1.0, 301)
SOUND = 2 - 0.0006 * CYCLE + np.random.default_rng(0).normal(0, 0.002, len(CYCLE))


def fleet(*healths, gap=1, **columns):
    cells = Fleet.from_series([gap * CYCLE[: len(health)] for health in healths], healths, 1.6, **columns)
    return replace(cells, health=repair_outliers(cells.cycle, cells.measured, cells.count))


def test_the_line_has_scipys_slope():
    x, y = np.random.default_rng(1).normal(size=(2, 11))
    assert Line.through(torch.tensor(x[None]), torch.tensor(y[None])).slope.item() == pytest.approx(
        theilslopes(y, x)[0]
    )


@given(st.sampled_from([-0.2, -0.06, 0.06, 0.2]), st.integers(20, 290), st.sampled_from([1, 5]))
def test_a_step_is_measured_and_taken_out(size, at, gap):
    cells = fleet(SOUND + size * (at <= CYCLE), SOUND[:200], gap=gap)
    found = levelled(cells)
    assert found.rise.tolist() == pytest.approx([size, 0], abs=0.008)
    np.testing.assert_allclose(found.cells.health[0], SOUND, atol=0.008)
    torch.testing.assert_close(found.cells.measured[:, -1] - found.cells.threshold, cells.measured[:, -1] - 1.6)
    assert torch.equal(found.cells.health[1], cells.health[1])


@pytest.mark.parametrize(
    "change",
    [
        -0.2 * (CYCLE == 200),
        0.06 * ((CYCLE >= 200) & (CYCLE < 240)),
        0.08 * (CYCLE >= 200) * 0.85 ** (CYCLE - 200).clip(0),
        -0.05 * (CYCLE - 290).clip(0),
        0.05 * (CYCLE // 50) - 0.001 * CYCLE + 0.02 * 0.7 ** (CYCLE % 50) * (CYCLE % 100 < 50),
        0.06 * (CYCLE >= 298),
        (2 - 0.0006 * CYCLE).round(1) - SOUND,
        SOUND[100 * (np.arange(300) // 100)] - SOUND,
    ],
    ids=["dip", "passing spell", "recovery", "collapse", "sawtooth", "too soon to tell", "rounded", "held"],
)
def test_these_are_no_steps(change):
    assert not levelled(fleet(SOUND + change)).changed.any()


def test_a_slowly_fading_recovery_in_a_smooth_cell_is_no_step():
    smooth = 2 - 0.0006 * CYCLE + np.random.default_rng(0).normal(0, 0.0002, len(CYCLE))
    recovery = 0.06 * (CYCLE >= 200) * np.exp(-(CYCLE - 200).clip(0) / 50)
    assert levelled(fleet(smooth + recovery, smooth + 0.06 * (CYCLE >= 200))).changed.tolist() == [False, True]


def test_a_dip_beside_a_step_does_not_count_it_twice():
    assert levelled(fleet(SOUND - 0.1 * (CYCLE >= 200) - 0.1 * (CYCLE == 195))).rise == pytest.approx(-0.1, abs=0.008)


def test_a_rise_after_a_rest_counts_only_once_it_has_lasted():
    cells = fleet(SOUND + 0.06 * (CYCLE >= 200), rest_hours=[48.0 * (CYCLE == 200)])
    assert [bool(levelled(cells.until(cycle)).rise) for cycle in (220, 260)] == [False, True]


def test_a_rise_after_a_rest_is_no_step_where_other_rests_brought_one_too():
    rested = np.isin(CYCLE, [100, 200])
    cells = fleet(SOUND + 0.06 * (CYCLE >= 200) + 0.03 * (CYCLE == 100), rest_hours=[48.0 * rested])
    assert not levelled(cells).changed.any()


@pytest.mark.parametrize(
    ("first", "gap", "is_odd"),
    [(0.2, 1, True), (1.8, 1, True), (4, 1, True), (4, 50, True), (2.1, 1, False), (2.4, 50, False)],
)
def test_an_odd_first_reading_is_replaced(first, gap, is_odd):
    found = levelled(fleet(np.r_[first, SOUND[gap::gap]], gap=gap))
    assert found.cells.health[0, 0] == pytest.approx(2 if is_odd else first, abs=0.006)
    assert found.rise == 0


@pytest.mark.parametrize("gap", [1, 5, 50])
def test_the_level_and_the_fade_of_a_straight_line(gap):
    cells = fleet(2 - 0.0006 * CYCLE, (2 - 0.001 * CYCLE)[:7], gap=gap)
    assert present_line(cells).level[:, 0].tolist() == pytest.approx([1.82, 1.993])
    assert (gap * recent_fade(cells)).tolist() == pytest.approx([0.0006, 0.001])


def test_a_last_dip_moves_neither_and_two_readings_tell_no_fade():
    cells = fleet(SOUND - 0.5 * (CYCLE == 300), SOUND[:2])
    assert present_line(cells).level[0].item() == pytest.approx(1.82, abs=0.004)
    assert recent_fade(cells).tolist() == pytest.approx([0.0006, np.nan], rel=0.2, nan_ok=True)


@given(st.integers(80, 260))
def test_a_knee_is_found_where_it_is_and_only_once_it_shows(knee):
    cells = fleet(SOUND - 0.002 * (CYCLE - knee).clip(0))
    assert knee_cycle(cells).item() == pytest.approx(knee, abs=5)
    assert knee_cycle(cells.until(knee + 3)).isnan()


def test_no_knee_of_that_range_is_misplaced_or_found_early():
    knees = torch.arange(80.0, 261)
    cells = fleet(*(SOUND - 0.002 * (CYCLE - knee).clip(0) for knee in knees.tolist()))
    assert knee_cycle(cells).tolist() == pytest.approx(knees.tolist(), abs=5)
    assert knee_cycle(cells.until(knees + 3)).isnan().all()


@pytest.mark.parametrize(("readings", "gap"), [(14, 25), (60, 1), (120, 1), (300, 1)])
def test_noise_on_a_straight_fade_is_seldom_taken_for_a_knee(readings, gap):
    noise = np.random.default_rng(2).normal(0, 0.006, (1000, readings))
    cells = fleet(*(2 - 0.0006 * gap * CYCLE[:readings] + noise), gap=gap)
    assert knee_cycle(cells).isfinite().double().mean() < 0.01


def test_steady_slowing_flat_and_short_records_have_no_knee():
    flat = SOUND + 0.0006 * CYCLE
    assert knee_cycle(fleet(SOUND, flat - 0.02 * CYCLE**0.5, flat, np.full(50, 2.0), [2, 2, 1.9], [2.0])).isnan().all()


def test_nine_in_ten_of_seversons_knees_are_found_before_the_end_and_no_cell_steps(real_data):
    cells = to_fleet(rulnet.read(name="severson"))
    found = levelled(cells.until(cells.end_cycle - 1))
    assert knee_cycle(found.cells).isfinite().double().mean() >= 0.9
    assert not found.changed.any()
