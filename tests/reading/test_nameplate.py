"""A state of charge that is counted against the nameplate cannot show ageing. All cells here are simulated."""

import numpy as np
import pandas as pd
import pytest

import rulnet
from tests.reading.cycler import read
from tests.reading.test_kinds import trips

NEEDED = "counted against the present capacity, or full discharges"


def bus(name, cycles, *, honest, noise=0.0, seed=0):
    """Trips of a 100 Ah cell that loses 20% in 2,400 of them, with the state of charge in whole percent."""
    rng, cycle = np.random.default_rng(seed), np.array(cycles)
    capacity = 100 * (1 - 0.2 * cycle / 2400)
    drawn = rng.uniform(0.25, 0.6, len(cycle)) * capacity
    end = 90 - 100 * drawn / (capacity if honest else 100) + rng.normal(0, noise, len(cycle))
    columns = {"cycle": cycle, "capacity_ah": drawn.round(2), "soc_start": 90, "soc_end": end.round()}
    return pd.DataFrame({"cell": name} | columns)


def test_such_a_cell_gets_no_forecast_and_the_others_get_theirs():
    table = pd.concat([bus("nameplate", range(1, 2501), honest=False), bus("honest", range(1, 801), honest=True)])
    with pytest.warns(rulnet.RulnetWarning, match=NEEDED):
        rows = rulnet.untrained().predict(table, threshold="80%", rated_ah=100).to_frame().set_index("cell")
    assert rows["status"].to_dict() == {"nameplate": "no_data", "honest": "ok"}
    assert rows.loc["nameplate", "note"] == "nameplate_soc"
    assert rows.loc["honest", "rul_q05"] < 1600 < rows.loc["honest", "rul_q95"]


@pytest.mark.parametrize("rated_ah", [None, 100])
@pytest.mark.parametrize("noise", [0, 1.5])
@pytest.mark.parametrize("seed", range(3))
def test_rounded_or_noisy_and_beside_honest_young_cells(rated_ah, noise, seed):
    young = [bus(f"young {n}", range(1, n), honest=True, noise=noise, seed=seed + n) for n in (10, 30, 100, 300, 900)]
    table = pd.concat([bus("old", range(1, 2501), honest=False, noise=noise, seed=seed), *young])
    cells = read(table, warns=NEEDED, rated_ah=rated_ah)
    assert set(cells.names) - set(cells.table["cell"]) == {"old"}


def test_a_short_record_of_an_old_cell_is_told_by_its_rating():
    assert read(bus("a", range(2300, 2500), honest=False), warns=NEEDED, rated_ah=100).table.empty
    assert len(read(bus("a", range(2300, 2500), honest=True), rated_ah=100).table) == 200


def test_a_fixed_window_of_such_a_state_of_charge_always_draws_the_same():
    table = bus("a", range(1, 500), honest=False).assign(capacity_ah=60.0, soc_end=30)
    assert read(table, warns=NEEDED).table.empty


def test_files_of_a_few_trips_each_are_judged_together(tmp_path):
    table = bus("a", range(1, 1501), honest=False)
    for number, rows in table.groupby(table.index // 100):
        rows.to_csv(tmp_path / f"month{number}.csv", index=False)
    assert read(tmp_path, warns=NEEDED).table.empty


def test_its_check_ups_are_kept_as_drawn():
    table = bus("a", range(1, 2001), honest=False).assign(checkup=lambda rows: rows["cycle"] % 500 == 0)
    full = [96.0, 92.0, 88.0, 84.0]
    table.loc[table["checkup"], ["capacity_ah", "soc_start", "soc_end"]] = [[ah, 100, 100 - ah] for ah in full]
    assert read(table, warns=NEEDED).table["capacity_ah"].tolist() == full


def test_in_a_time_series():
    depths, capacities = np.random.default_rng(0).uniform(0.25, 0.6, 150), np.linspace(50, 49, 150)
    assert len(read(trips(depths, capacities)).table) == 150
    assert read(trips(depths * capacities / 50, np.full(150, 50.0)), warns=NEEDED).table.empty
