"""Time series from people's own rigs: their clocks, their signs, and the discharges that measure no capacity."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rulnet.data.reading.files.decoder import neware_test_time
from tests.reading.cycler import CAPACITIES, log, read, read_noting

LOG = log(rows=60)


def rig(frame=LOG, time="Time (s)"):
    return pd.DataFrame({time: frame.time, "Current (A)": frame.current, "Voltage (V)": frame.voltage})


def steps(*plan):
    """A log of steps, each of (amperes, seconds, first voltage, last voltage)."""
    parts, start = [], 0.0
    for amperes, seconds, first, last in plan:
        share = np.linspace(1e-4, 1, 40)
        volts = first + share * (last - first)
        parts.append(pd.DataFrame({"time": start + share * seconds, "current": amperes, "voltage": volts}))
        start += seconds
    return rig(pd.concat(parts, ignore_index=True))


def cycle(ah):
    return [(1, 3600 * ah, 3.3, 4.2), (0, 600, 4.15, 4.1), (-1, 3600 * ah, 4.0, 2.7), (0, 600, 3.0, 3.2)]


@pytest.mark.parametrize(("label", "seconds"), [("Seconds", 1), ("time_in_s", 1), ("Minutes", 60), ("Time in h", 3600)])
def test_a_clock_named_by_its_unit(label, seconds):
    table = read(rig(LOG.assign(time=LOG.time / seconds), label)).table
    np.testing.assert_allclose(table["capacity_ah"], read(rig()).table["capacity_ah"])


def test_times_that_excel_cut_to_minutes_and_seconds():
    cut = [f"{time % 3600 // 60:02.0f}:{time % 60:04.1f}" for time in LOG.time.round(1)]
    table = read(rig(LOG.assign(time=cut), "Test Time"), warns="lost their hours").table
    np.testing.assert_allclose(table["capacity_ah"], read(rig()).table["capacity_ah"], rtol=1e-3)


@given(st.lists(st.floats(1.5, 2), min_size=2, max_size=5).map(sorted), st.sampled_from([1, -1]))
def test_the_voltage_shows_the_direction_of_an_unsigned_current(capacities, sign):
    signed = steps(*(step for ah in capacities[::-1] for step in cycle(ah)))
    cells, _ = read_noting(signed.assign(**{"Current (A)": sign * signed["Current (A)"].abs()}))
    np.testing.assert_allclose(cells.table["capacity_ah"], capacities[::-1], rtol=0.005)


def test_a_first_discharge_counts_only_if_the_cell_was_full():
    later = [*cycle(2), *cycle(1.96)]
    delivered = read(steps((-1, 2500, 3.6, 2.7), (0, 600, 3.0, 3.2), *later), warns="not fully charged")
    assert delivered.table["capacity_ah"].tolist() == pytest.approx([2, 1.96], rel=1e-3)
    assert read(steps(*cycle(2.02)[1:], *later)).table["capacity_ah"][0] == pytest.approx(2.02, rel=1e-3)


def test_a_pulse_test_is_no_capacity_but_a_collapse_is():
    pulses = [(-2, 10, 3.9, 3.85), (0, 600, 3.95, 4.0)] * 3
    cells = read(steps(*cycle(2), *cycle(2)[:2], *pulses, (-1, 1800, 3.9, 3.6), *cycle(1.96), *cycle(1.9)))
    assert cells.table["capacity_ah"].tolist() == pytest.approx([2, 1.96, 1.9], rel=1e-3)
    assert cells.dropped["reason"].tolist() == ["pulse test"]
    collapsed = read_noting(steps(*cycle(2), *cycle(1.96), *cycle(1.9), *cycle(0.5)))[0]
    assert collapsed.table["capacity_ah"].iloc[-1] == pytest.approx(0.5, rel=1e-3)


def test_blips_of_a_microamp_in_storage_are_no_cycle():
    hours = np.arange(2000)
    current = np.zeros(2000)
    current[[100, 500, 900, 1300, 1700]] = [1e-6, -1e-6, 1e-6, -1e-6, -1e-6]
    stored = rig(pd.DataFrame({"time": 3600 * hours, "current": current, "voltage": 4.1 - hours / 1e4}))
    drift = dict.fromkeys(("Charge Capacity (mAh)", "Discharge Capacity (mAh)"), hours / 1e5)
    cells, said = read_noting(stored.assign(**drift))
    assert cells.table.empty
    assert said


def test_each_discharge_s_energy_is_the_area_under_its_curve():
    cells = read(steps(*(step for ah in CAPACITIES for step in cycle(ah))), threshold="3Wh")
    assert cells.health == "energy_wh"
    np.testing.assert_allclose(cells.table["energy_wh"], CAPACITIES * (4.0 + 2.7) / 2, rtol=2e-3)


@pytest.mark.parametrize("column", ["time", "step_time"])
def test_neware_s_time_may_start_again_with_each_step_or_run_on(column):
    np.testing.assert_allclose(neware_test_time(LOG[column], LOG.step), LOG.time)
