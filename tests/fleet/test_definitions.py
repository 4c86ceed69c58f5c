import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import rulnet
from rulnet import Fleet
from rulnet.data.tensors import to_fleet
from rulnet.fleet import LifeRule
from rulnet.fleet.fleet import PER_READING
from rulnet.fleet.outliers import repair_outliers
from rulnet.fleet.status import status
from tests.models.contract import simulated_table

readings = st.lists(
    st.tuples(st.sampled_from([1, 1, 1, 2, 6, 50]), st.sampled_from([0.5, 0.9, 1, 1.2, 2])), min_size=1, max_size=90
)


def one_cell(health, threshold=1.0):
    return Fleet.from_series([range(1, len(health) + 1)], [health], threshold)


@given(st.lists(readings, min_size=1, max_size=4), st.sampled_from([1, 3, 11]))
def test_end_of_life_matches_its_definition(cells, window):
    cycles, healths = [np.cumsum([gap for gap, _ in cell]) for cell in cells], [[h for _, h in cell] for cell in cells]

    def life(cycle, health):
        for i, now in enumerate(cycle):
            near = [h for j, h in enumerate(health) if abs(j - i) <= window // 2 and abs(cycle[j] - now) <= window - 1]
            if np.median(near) <= 0.9:
                return now
        return np.nan

    found = Fleet.from_series(cycles, healths, 0.9, LifeRule(window)).life
    np.testing.assert_array_equal(found, [life(*cell) for cell in zip(cycles, healths, strict=True)])


def test_many_dips_do_not_hide_a_late_end_of_life():
    assert one_cell([2, 2, 2, 0.5] * 100 + [2] * 6 + [0.5] * 20).life == 407


def test_the_nasa_cells_end_where_the_papers_say(real_data):
    np.testing.assert_array_equal(to_fleet(rulnet.read(name="nasa", eol_window=1)).life, [125, 109, np.nan, 97])


def test_a_dip_does_not_end_a_calce_life(real_data):
    cell = rulnet.read(name="calce").select(["CS2_34"])
    assert (to_fleet(cell).life, to_fleet(cell, cell.options.updated(eol_window=1)).life) == (527, 272)


@pytest.mark.parametrize(
    ("health", "life", "notes"),
    [
        ([2] * 20, None, set()),
        ([2] * 20 + [0.5], None, {"provisional"}),
        ([2] * 20 + [0.5] * 4, 23, {"provisional"}),
        ([2] * 20 + [0.5] * 8, 21, set()),
        ([2] * 20 + [0.5] * 8 + [2] * 8, 21, {"recovered"}),
        ([0.5] * 9, 1, {"started_past_threshold"}),
    ],
)
def test_status(health, life, notes):
    found = status(one_cell(health))._asdict()
    assert found.pop("life").item() == pytest.approx(life or np.nan, nan_ok=True)
    assert {name for name, flag in found.items() if flag} == notes


def repaired(health, gap=1):
    cell = Fleet.from_series([gap * np.arange(len(health))], [health], 1.0)
    return np.flatnonzero(repair_outliers(cell.cycle, cell.measured, cell.count)[0] != cell.measured[0]).tolist()


def test_dips_and_spikes_are_repaired_but_not_recoveries_knees_or_sparse_readings():
    fade = 2 - 0.001 * np.arange(60)
    cycle = np.arange(60)
    assert repaired(fade * np.where(cycle == 20, 0.9, 1) * np.where(cycle == 40, 2, 1)) == [20, 40]
    assert repaired(fade * np.where(cycle >= 20, 0.9, 1)) == [20, 21]
    assert repaired(fade * np.where(cycle == 20, 1.08, 1)) == []
    assert repaired(2 - 0.8 * (cycle / 60) ** 8) == []
    assert repaired(fade * np.where(cycle == 20, 0.9, 1), gap=50) == []
    assert repaired([2.4, 2.9, 2.89, 5.8, 2.88]) == [3]


@given(st.integers(1, 80), st.integers(0, 20))
def test_cutting_a_fleet_equals_reading_a_cut_file(cut, seed):
    table = simulated_table([60, 75], seed)
    table["capacity_ah"] *= np.random.default_rng(seed).choice([1, 1, 1, 1, 1, 1, 0, 0.8, 2], len(table))
    table.loc[table.cycle == 1, "capacity_ah"] = 2.0
    whole, short = (to_fleet(rulnet.read(t, threshold="80%initial")) for t in (table, table[table.cycle <= cut]))
    for name in (*PER_READING, "count", "threshold", "life"):
        torch.testing.assert_close(
            getattr(whole.until(cut), name), getattr(short, name), rtol=0, atol=0, equal_nan=True
        )
    rejoined = short.extend(whole.since(short.count))
    for name in (*PER_READING, "count", "threshold"):
        torch.testing.assert_close(getattr(rejoined, name), getattr(whole, name), rtol=0, atol=0, equal_nan=True)
