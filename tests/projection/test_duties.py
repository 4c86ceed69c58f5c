import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rulnet
from rulnet.data.options import DataOptions
from rulnet.projection.duties import read_duties
from tests.projection.simulated import ageing_test, duty, history


def segments(source):
    (found,) = read_duties(source, [], DataOptions()).values()
    return found


def profile(soc, step=3600):
    return pd.DataFrame({"time_s": step * np.arange(len(soc)), "soc": soc, "temperature_c": 25.0})


def cycles_by_depth(found):
    return found[found.cycles > 0].groupby(found.depth_of_discharge.round(3)).cycles.sum().to_dict()


def test_the_rainflow_example_of_astm_e1049():
    """Its ranges of 3, 4, 6, 8 and 9 count 0.5, 1.5, 0.5, 1 and 0.5 times. A last step keeps it from being a loop."""
    found = segments(profile(0.5 + np.array([-2, 1, -3, 5, -1, 3, -4, 4, -2, -2.5]) / 10))
    counts = {0.3: 0.5, 0.4: 1.5, 0.65: 0.5, 0.8: 1.0, 0.9: 0.5}
    assert cycles_by_depth(found) == pytest.approx({depth: depth * count for depth, count in counts.items()})


def test_a_day_that_starts_within_its_cycle_is_one_cycle_and_its_rests():
    soc = np.interp(np.arange(24), [0, 2, 10, 18, 22, 24], [0.5, 0.9, 0.9, 0.1, 0.1, 0.5])
    found = segments(profile(soc))
    cycling, resting = found[found.cycles > 0], found[found.cycles == 0]
    assert found.days.sum() == pytest.approx(1)
    assert cycles_by_depth(found) == pytest.approx({0.8: 0.8})
    np.testing.assert_allclose(cycling[["soc_mean", "charge_c_rate", "discharge_c_rate"]], [[0.5, 0.2, 0.1]] * 12)
    assert resting.groupby(resting.soc_mean.round(3)).days.sum().to_dict() == pytest.approx({0.1: 1 / 6, 0.9: 1 / 3})


@given(st.lists(st.integers(0, 20), min_size=2, max_size=20))
def test_a_profile_keeps_its_time_and_its_throughput(levels):
    soc = np.array(levels) / 20
    found = segments(profile(soc))
    assert found.notna().all(axis=None)
    assert found[["days", "cycles"]].sum().tolist() == pytest.approx([(len(soc) - 1) / 24, abs(np.diff(soc)).sum() / 2])


def test_a_rounded_state_of_charge_each_second_gives_the_true_rate():
    soc = np.interp(np.arange(4 * 3600 + 1), [0, 7200, 14400], [100, 0, 100]).round()
    found = segments(profile(soc, 1).rename(columns={"soc": "SOC (%)"}))
    np.testing.assert_allclose(
        found[["depth_of_discharge", "charge_c_rate", "discharge_c_rate"]], [[1, 0.5, 0.5]] * 4, 0.03
    )


def test_a_duty_as_a_spreadsheet_saves_it(tmp_path):
    path = tmp_path / "typed.csv"
    path.write_text("\ufeffDuty;Days;Cycles;Temperature (°F);SOC mean (%)\n007;91,5;10;77;50\n;30;;95;90\n\n", "utf-8")
    found = read_duties(path, [], DataOptions())
    expected = pd.DataFrame({"temperature_c": [25, 35], "soc_mean": [0.5, 0.9], "days": [91.5, 30], "cycles": [10, 0]})
    pd.testing.assert_frame_equal(found["007"], expected, check_dtype=False)


def test_a_name_in_another_case_is_the_same_duty_and_a_total_is_none():
    table = duty([10, 20, 30], 1, 25).assign(duty=["Depot", "depot", "Total"])
    with pytest.warns(rulnet.RulnetWarning, match="summary"):
        assert segments(table).days.tolist() == [10, 20]


def test_days_follow_from_the_rates():
    assert segments(pd.DataFrame({"cycles": [8], "charge_c_rate": 0.5, "discharge_c_rate": -1})).days[0] == 1


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (duty([30, -1], 1, 25), "Segment 2"),
        (duty([30], 1, 298), "298.* unit"),
        (duty([30], 1, "warm"), "must hold numbers"),
        (duty([30], 1, 25).drop(columns="cycles"), "no `cycles`"),
        (duty([30, 30], 1, 25).assign(cycles=[30, None]), "Segment 2 .* no `cycles`"),
        (pd.DataFrame({"days": [30], "cycles": np.inf}), "'inf' for its `cycles`"),
        *((pd.DataFrame({"days": [30], label: 9}), f"'{label}'") for label in ("Cycle", "EFC", "cycles_per_day")),
        (pd.DataFrame({"months": [6], "cycles": 9, "charge_c_rate": 1, "discharge_c_rate": 1}), "'months'"),
        (duty([30], 1, 25).drop(columns="days"), "how long"),
        (profile([0.1, 0.5, 0.9])[::-1], "time goes back"),
        (profile([0.1, 0.5]).rename(columns={"time_s": "time"}), "Name its unit"),
    ],
)
def test_a_bad_duty_is_refused_by_its_cause(table, message):
    with pytest.raises(rulnet.RulnetError, match=message):
        segments(table)


@pytest.mark.parametrize("word", ["n/a", "inf", "#N/A", "-"])
@pytest.mark.parametrize("rows", ["30,9\n30,{}", "30,\n30,{}", "30,9\n{},9"])
def test_a_word_for_a_length_is_not_taken_for_an_empty_field(tmp_path, rows, word):
    (path := tmp_path / "duty.csv").write_text(f"Days,Cycles (EFC)\n{rows.format(word)}\n")
    with pytest.raises(rulnet.RulnetError, match=f"Segment 2 .* has '{word}'"):
        segments(path)


def test_stored_cells_keep_every_reading_from_one_file_or_many(tmp_path):
    test = ageing_test()
    for name, rows in test.groupby("cell"):
        rows.drop(columns=[] if rows.cycle.any() else "cycle").to_csv(tmp_path / f"{name}.csv", index=False)
    for source in (test, tmp_path):
        table = rulnet.read(source).table.astype({"cell": str}).merge(test, on=["cell", "days"], suffixes=("", "_true"))
        assert len(table) == len(test)
        assert (table.cycle == table.days).all()
        assert (table.full_cycles == table.cycle_true).all()


@pytest.mark.parametrize("lacking", [["days"], ["days", "cycle"]])
def test_the_times_give_a_stored_cells_days(lacking):
    stored = history("cell", duty([30] * 4, 0, 25))
    dated = stored.assign(start_time=pd.Timestamp("2025-01-01") + pd.to_timedelta(stored.days, "D"))
    table = rulnet.read(dated.drop(columns=lacking)).table
    assert (table.days.tolist(), table.full_cycles.max()) == (stored.days.tolist(), 0)


def test_a_cell_that_is_parked_after_cycling_keeps_its_readings():
    parked = history("cell", pd.concat([duty([30] * 2, 2, 25), duty([30] * 3, 0, 25)]))
    for table, stresses in ((parked, None), (parked.drop(columns="soc_mean"), ["temperature_c"])):
        assert rulnet.read(table, stresses=stresses).table.full_cycles.tolist() == [0, 60, 120, 120, 120, 120]


def test_cells_that_always_cycle_keep_their_cycles_as_their_age():
    cycled = history("cell", duty([30] * 4, 2, 25))
    assert rulnet.read(cycled).table.cycle.tolist() == cycled.cycle.tolist()
