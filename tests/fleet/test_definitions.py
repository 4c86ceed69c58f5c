import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

import rulnet
from rulnet import Fleet
from rulnet.data.tensors import to_fleet
from rulnet.fleet.fleet import PER_READING
from rulnet.fleet.outliers import repair_outliers
from tests.models.contract import simulated_table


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
    assert repaired(fade * np.where(cycle == 20, 0.9, 1), gap=50) == [20]
    assert repaired((2 - 0.03 * cycle[:12]) * np.where(cycle[:12] == 8, 0.7, 1)) == []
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
