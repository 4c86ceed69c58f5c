"""Times and plans as users give them, from the table to the forecast."""

import numpy as np
import pandas as pd
import pytest

import rulnet
from rulnet.cli import main
from rulnet.data.tensors import to_fleet
from rulnet.errors import RulnetError, RulnetWarning
from tests.models.contract import THRESHOLD, simulated_table, training_table

MODELS = ["relaxation", "multiphase"]


def fit(name, table, **options):
    model, optimizer = {"name": name, "time_scale": "linear"}, {"name": "lbfgs", "steps": 3}
    return rulnet.fit(table, model, optimizer=optimizer, threshold=THRESHOLD, validation_folds=0, **options)


@pytest.fixture(scope="module", params=MODELS)
def fitted(request):
    return fit(request.param, training_table())


@pytest.fixture
def cell():
    """Forty cycles, with rests before the 17th and the 34th."""
    return simulated_table([100], seed=1, prefix="new").head(40)


def rests(table, **options):
    fleet = to_fleet(rulnet.read(table, **options))
    return fleet.cycle[fleet.rest_hours > 0].tolist()


def row(fitted, table, **options):
    return fitted.predict(table, **options).to_frame().iloc[-1]


def same(fitted, table, expected, **options):
    found = fitted.predict(table, **options).quantile([0.05, 0.5, 0.95])
    np.testing.assert_allclose(found, fitted.predict(expected).quantile([0.05, 0.5, 0.95]), rtol=1e-9)


def plan(*rows, columns=("cycle", "hours")):
    return pd.DataFrame(rows, columns=list(columns))


def test_rows_out_of_order_change_nothing(fitted, cell):
    same(fitted, cell.sample(frac=1, random_state=0), cell)


def test_time_zones_and_a_change_to_summer_time_make_no_rest(fitted, cell):
    instants = (cell.start_time + pd.Timedelta(days=86)).dt.tz_localize("UTC")
    text = instants.dt.tz_convert("Europe/Berlin").map(pd.Timestamp.isoformat)
    assert {time[-6:] for time in text} == {"+01:00", "+02:00"}
    travelled = text.where(cell.cycle < 25, instants.dt.tz_convert("Asia/Tokyo").map(pd.Timestamp.isoformat))
    for times in (text, travelled, instants.dt.tz_convert("Europe/Berlin")):
        assert rests(cell.assign(start_time=times)) == [17, 34]
        same(fitted, cell.assign(start_time=times), cell)


@pytest.mark.parametrize("wrong", [slice(25, None), slice(25, 25)], ids=["set back", "one mistyped time"])
def test_a_clock_that_jumps_back_is_named_and_makes_no_rest(fitted, cell, wrong):
    faulty = cell.copy()
    faulty.loc[wrong, "start_time"] -= pd.Timedelta(days=30)
    with pytest.warns(RulnetWarning, match="clock"):
        assert rests(faulty) == [17, 34]
        same(fitted, faulty, cell)


def test_times_in_no_order_are_named(fitted, cell):
    scrambled = cell.assign(start_time=cell.start_time.sample(frac=1, random_state=0).to_numpy())
    with pytest.warns(RulnetWarning, match="clock"):
        found = row(fitted, scrambled)
        assert [cycle for cycle in rests(scrambled) if cycle > 8] == []  # once the clock has given itself away
    assert "rests_inferred" in found.note
    assert found.rul_q50 == pytest.approx(row(fitted, cell).rul_q50, rel=0.15)


def test_a_rest_before_the_first_cycle_changes_nothing(fitted, cell):
    table = cell.drop(columns="start_time").assign(rest_hours=30.0 * (cell.cycle % 17 == 0))
    same(fitted, table.assign(rest_hours=table.rest_hours.mask(cell.cycle == 1, 500.0)), table)


def test_a_rest_before_the_last_cycle_is_not_taken_for_lasting_health(fitted, cell):
    rested = cell.head(34).copy()
    rested.loc[33, "capacity_ah"] += 0.02
    hidden = rested.assign(start_time=rested.start_time.min() + pd.to_timedelta(4 * rested.cycle, "h"))
    assert rests(rested) == [17, 34]
    before = row(fitted, rested.head(33)).rul_q50
    assert abs(row(fitted, rested).rul_q50 - before) < row(fitted, hidden).rul_q50 - before


def test_a_rest_column_does_what_times_do(fitted, cell):
    hours = to_fleet(rulnet.read(cell)).rest_hours[0].nan_to_num().numpy()
    same(fitted, cell.drop(columns="start_time").assign(idle=hours), cell, rest_column="idle")


def test_a_table_without_times_works_and_says_so(fitted, cell):
    timed, untimed = row(fitted, cell), row(fitted, cell.drop(columns="start_time"))
    assert (timed.note, untimed.note) == ("", "rests_inferred")
    assert untimed.rul_q50 == pytest.approx(timed.rul_q50, rel=0.15)


@pytest.mark.parametrize("name", MODELS)
def test_a_model_that_learned_no_lengths_or_no_rests_says_so_of_a_plan(name, cell):
    untimed = fit(name, training_table().drop(columns="start_time"))
    short, long = (row(untimed, cell, rests=plan((45, hours))) for hours in (10, 300))
    assert (long.note, long.rul_q50) == ("rests_inferred plan_hours_ignored", short.rul_q50)
    unrested = fit(name, training_table().assign(rest_hours=0.0))
    found = row(unrested, cell, rests=plan((45, 300)))
    assert (found.note, found.rul_q50) == ("plan_ignored", row(unrested, cell).rul_q50)


def test_a_shutdown_lengthens_life_only_if_the_cell_lives_to_see_it(fitted, cell):
    usual = row(fitted, cell)
    shutdown = row(fitted, cell, rests=plan((round(cell.cycle.max() + usual.rul_q50 - 3), 336)))
    assert shutdown.rul_q50 > usual.rul_q50 + 0.5
    assert shutdown.note == "planned_rests plan_extrapolated"
    same(fitted, cell, cell, rests=plan((5000, 336)))


def test_a_plan_for_one_cell_leaves_the_others_unplanned(fitted, cell):
    both = pd.concat([cell, cell.assign(cell="007")])
    found = fitted.predict(both, rests=plan((45, 30, "007"), columns=("cycle", "hours", "cell"))).to_frame()
    assert dict(zip(found.cell, found.note, strict=True)) == {"new0": "", "007": "planned_rests"}


def test_a_plan_in_the_past_is_named_unless_forecasts_start_before_it(fitted, cell):
    with pytest.raises(RulnetError, match=r"in the past: it ends at cycle 40.*new0 is at cycle 40"):
        fitted.predict(cell, rests=plan((30, 24), (40, 24)))
    with pytest.warns(RulnetWarning, match="in the past of new0"):
        fitted.predict(cell, rests=plan((30, 24), (50, 24)))
    notes = fitted.predict(cell, every=10, rests=plan((25, 24))).to_frame().note
    assert notes.tolist() == ["planned_rests", "planned_rests", "", ""]


def test_the_command_line_takes_the_same_plan(fitted, cell, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fitted.save("model.ckpt")
    cell.to_csv("cell.csv", index=False)
    (tmp_path / "plan.csv").write_text("cycle,hours\n45,100\n")
    main(["predict", "cell.csv", "--checkpoint", "model.ckpt", "--rests", "plan.csv", "--out", "rul.csv"])
    expected = row(fitted, cell, rests=plan((45, 100)))
    assert pd.read_csv("rul.csv").rul_q50[0] == pytest.approx(expected.rul_q50, abs=0.06)
