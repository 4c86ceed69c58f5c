import numpy as np
import pandas as pd
import pytest
import torch

import rulnet
from rulnet import RulnetError, RulnetWarning
from rulnet.data.tensors import to_fleet
from rulnet.distributions import Empirical
from rulnet.models.abilities import is_thread_safe
from tests.models.contract import simulated_table, training_table


@pytest.fixture(scope="module")
def model():
    return rulnet.fit(training_table(), {"name": "wpme", "time_scale": "linear"}, threshold=1.6)


@pytest.fixture(scope="module")
def cells():
    table = simulated_table([85, 100, 75], 1, "new").assign(
        condition=lambda t: t.cell.map({"new0": "hot"}).fillna("cold")
    )
    blank = pd.DataFrame({"cell": ["blank"], "cycle": 1, "capacity_ah": 0.0})
    return pd.concat([table[table.cycle <= table.cell.map({"new0": 60, "new1": 30, "new2": 99})], blank])


def test_the_table(model, cells):
    table = model.predict(cells).to_frame([0.025, 0.5])
    assert list(table)[:8] == ["cell", "cycle", "status", "threshold", "rul_q02.5", "rul_q50", "eol_cycle", "note"]
    assert list(table.cell) == ["new0", "new1", "new2", "blank"]
    assert list(table.status) == ["ok", "ok", "failed", "no_data"]
    assert list(table.cycle[:3]) == [60, 30, 85]
    assert list(table.eol_cycle.notna()) == [False, False, True, False]
    assert table.rul_q50[2] == 0
    assert np.isnan(table.rul_q50[3])


@pytest.mark.parametrize("name", ["wpme", "fleetnet"])
def test_chunks_on_two_threads_give_exactly_what_one_thread_gives(model, name, monkeypatch, request):
    forecaster = model if name == "wpme" else rulnet.untrained(threshold=1.6)
    monkeypatch.setattr(type(forecaster.model), "cells_per_chunk", 2)
    table = simulated_table(list(range(70, 105, 5)), 1, "new").query("cycle <= 60")

    def answers():
        reports = []
        forecast = forecaster.predict(table, progress=lambda *report: reports.append(report))
        assert reports == [(2, 7), (4, 7), (6, 7), (7, 7)]
        return forecast.to_frame(horizon=20), forecast.sample(5), forecast.sample(5, joint=True)

    frame, *draws = answers()
    request.getfixturevalue("two_threads")
    again, *draws_again = answers()
    pd.testing.assert_frame_equal(again, frame, check_exact=True)
    np.testing.assert_array_equal(draws_again, draws)


def test_a_subclass_is_not_given_threads_on_its_parents_word(model):
    class Unchecked(type(model.model)):
        pass

    assert is_thread_safe(model.model)
    assert not is_thread_safe(Unchecked())


def test_a_band_of_many_levels_agrees_with_one_of_few(model, cells):
    forecast = model.predict(cells)
    few, many = (forecast.curve(levels, horizon=100) for levels in ([0.05, 0.5, 0.95], np.arange(1, 100) / 100))
    pd.testing.assert_frame_equal(many[list(few)], few, atol=1e-3)


def test_the_three_kinds_of_threshold(model, cells):
    young = cells[cells.cell == "new1"]

    def threshold(table=young, **options):
        return model.predict(table, **options).to_frame().threshold[0]

    assert threshold() == 1.6
    assert threshold(threshold="70%", rated_ah=2) == 1.4
    assert threshold(young.assign(rated_ah=2.1), threshold="80%") == 1.68
    assert threshold(threshold="80%initial") == pytest.approx(0.8 * young.capacity_ah[:5].median())
    with pytest.raises(RulnetError, match=r"rated_ah=.*80%initial"):
        threshold(threshold="80%")


def test_a_cells_own_rating_wins_over_the_training_cells(cells):
    model = rulnet.fit(training_table(), "wpme", threshold="80%", rated_ah=2, validation_folds=0)
    rated = cells.assign(rated_ah=np.where(cells.cell == "new1", np.nan, 2.1))
    for source in (rated, rulnet.read(rated)):
        assert model.predict(source).to_frame().threshold[:2].tolist() == [1.68, 1.6]
        assert model.predict(source, rated_ah=1.5).to_frame().threshold[0] == 1.2
    assert model.track().update(1, 2.0, rated_ah=2.1).forecast().to_frame().threshold[0] == 1.68


def test_one_cell_without_a_rating_does_not_stop_the_rest(model, cells):
    rated = cells.assign(rated_ah=np.where(cells.cell == "new1", np.nan, 2))
    table = model.predict(rated, threshold="80%").to_frame()
    assert list(zip(table.status, table.note, strict=True))[:2] == [("ok", ""), ("no_data", "no_rating")]


class Brittle(rulnet.Model):
    name = "brittle"
    works_untrained = True

    def objective(self, batch):
        raise NotImplementedError

    def forecast(self, state, generator):
        if "new1" in state.names:
            raise torch.linalg.LinAlgError("not positive definite")
        return Empirical(torch.arange(1.0, 11).expand(len(state), -1))


def test_one_cell_that_breaks_the_numerics_does_not_stop_the_rest(cells):
    with pytest.warns(RulnetWarning, match=r"(?s)new1: not positive definite.*test_forecast.py.*in forecast"):
        forecast = rulnet.untrained("brittle", threshold=1.6).predict(cells)
    table = forecast.to_frame(risk=0.3)
    assert list(table.status) == ["ok", "error", "failed", "no_data"]
    assert table.rul_q50[0] == 5
    assert table.replace_by[0] == 62  # by cycle 63 the chance is already 30%


def test_a_fault_of_every_cell_is_raised_after_a_few_tries(monkeypatch):
    tries = []

    def broken(model, state, generator):
        tries.append(len(state))
        raise RuntimeError("shapes differ")

    monkeypatch.setattr(Brittle, "forecast", broken)
    table = pd.DataFrame({"cell": np.arange(300).repeat(2), "cycle": [1, 2] * 300, "capacity_ah": 2.0})
    with pytest.raises(RuntimeError, match="shapes differ") as raised:
        rulnet.untrained("brittle", threshold=1.6).predict(table)
    assert raised.traceback[-1].name == "broken"
    assert len(tries) < 30


def test_a_cell_of_another_size_is_noted(model, cells):
    large = cells.assign(capacity_ah=50 * cells.capacity_ah)
    assert model.predict(large, threshold="80%initial").to_frame().note[0] == "unfamiliar"


def test_every_equals_forecasts_on_cut_files(model, cells):
    along = model.predict(cells, every=25, threshold="80%initial").to_frame()
    assert list(along.cycle[along.cell == "new0"]) == [25, 50, 60]
    cut = model.predict(cells[cells.cycle <= 25], threshold="80%initial").to_frame()
    pd.testing.assert_frame_equal(along[along.cycle == 25].reset_index(drop=True), cut[:3])


@pytest.mark.parametrize("level", [0.05, 0.5, 0.95])
def test_each_curve_meets_the_threshold_at_its_quantile(model, cells, level):
    forecast = model.predict(cells)
    band = forecast.curve([level], cells=["new1"])
    crossing = band.cycle[band.iloc[:, 2] <= 1.6].min() - 30
    assert crossing == pytest.approx(forecast.quantile(level)[1], rel=0.04, abs=1.5)


def test_decisions_agree_with_the_distribution(model, cells):
    forecast = model.predict(cells)
    table = forecast.to_frame(horizon=25, by_cycle=85, risk=0.1)
    assert (
        table.p_fail[0]
        == pytest.approx(table.p_fail_by[0])
        == pytest.approx((forecast.sample(4000)[0] <= 25).mean(), abs=0.03)
    )
    assert (table.p_fail[2], table.p_fail_by[2]) == (1, 1)
    assert forecast.to_frame(by_cycle=20).p_fail_by[:3].tolist() == [0, 0, 0]
    ahead = (table.replace_by - table.cycle).to_numpy(float, na_value=np.nan)[:, None]
    assert (forecast.cdf(ahead)[:2] <= 0.1).all()
    assert (forecast.cdf(ahead + 1)[:2] >= 0.1).all()

    history = cells[cells.cell == "new1"]
    pace = (history.start_time.iloc[-1] - history.start_time.iloc[0]) / 29
    assert table.replace_by_date[1] == (history.start_time.iloc[-1] + pace * ahead[1, 0]).normalize()
    summary = forecast.summary(horizon=25).set_index("condition")
    assert summary.loc["all"].tolist() == pytest.approx([4, 2, 1, table.p_fail[:2].sum()])
    assert summary.expected_failures["hot"] == table.p_fail[0]


def test_elapsed_times_give_no_dates(model, cells):
    elapsed = cells.assign(start_time=cells.start_time - pd.DateOffset(years=55))
    assert not [name for name in model.predict(elapsed).to_frame(risk=0.1) if "date" in name]


def wiener_fleet(cells, seed):
    random, cycle = np.random.default_rng(seed), np.arange(1, 261)
    wear = (random.normal(0.004, 0.0006, (cells, 1)) + random.normal(0, 0.003, (cells, len(cycle)))).cumsum(1)
    names = np.repeat([f"{seed}-{number}" for number in range(cells)], len(cycle))
    return pd.DataFrame({"cell": names, "cycle": np.tile(cycle, cells), "capacity_ah": (2 - wear).clip(0.1).ravel()})


@pytest.mark.parametrize(("name", "folds"), [("wpme", None), ("fleetnet", 0)])  # fleetnet's folds only measure
@pytest.mark.slow
def test_the_share_that_fails_before_replace_by_is_the_risk(name, folds):
    """Pooled over fleets, since the luck of 120 training cells alone moves a 30% share by 4 points."""
    shares = []
    for seed in range(0, 16, 2):
        model = rulnet.fit(wiener_fleet(120, seed), name, threshold=1.6, validation_folds=folds)
        new = wiener_fleet(1000, seed + 1)
        life, forecast = to_fleet(rulnet.read(new, threshold=1.6)).life.numpy(), model.predict(new[new.cycle <= 40])
        shares.append([(life <= forecast.to_frame(risk=risk).replace_by).mean() for risk in (0.1, 0.3)])
    assert np.mean(shares, 0) == pytest.approx([0.1, 0.3], abs=0.04)


def test_a_tracker_goes_on_from_a_history(model, cells):
    history = cells[cells.cell == "new2"]
    tracker = model.track(cells[cells.cycle <= 20], cell="new2")
    for row in history[20:].itertuples():
        tracker.update(row.cycle, row.capacity_ah, start_time=row.start_time).update(row.cycle, 9.0)
        if row.cycle in (21, 60, 85):
            pd.testing.assert_frame_equal(tracker.forecast().to_frame(), model.predict(history[: row.cycle]).to_frame())
    with pytest.raises(RulnetError, match="comes after cycle 85"):
        tracker.update(3.5, 1.9)
    with pytest.raises(RulnetError, match="unit looks wrong"):
        tracker.update(86, 1500)
    assert model.track().update(1, None).forecast().to_frame().status[0] == "no_data"


def test_a_tracker_takes_what_a_service_has(model, cells):
    history, tracker = cells[cells.cell == "new1"], model.track(cells[:0], cell="new1")
    for row in history.itertuples():
        time = row.start_time.tz_localize("UTC")
        given = [time.timestamp(), time.tz_convert("Asia/Tokyo").isoformat(), time.to_pydatetime()][row.cycle % 3]
        tracker.update(str(row.cycle), "N/A", start_time="")
        tracker.update(
            row.cycle, str(row.capacity_ah), start_time=given, temperature_c="", checkup="false", condition="cold"
        )
        tracker.update(1, 1.0)
    pd.testing.assert_frame_equal(tracker.forecast().to_frame(), model.predict(history).to_frame(), check_dtype=False)
    with pytest.raises(RulnetError, match="ISO text"):
        tracker.update(31, 1.9, start_time="01.02.2025 10:00")
    with pytest.warns(RulnetWarning, match="clock goes back"):
        tracker.update(31, 1.9, start_time="2020-01-01")


def test_a_cell_with_few_readings_is_noted(model, cells):
    assert list(model.predict(cells[cells.cycle <= 4]).to_frame().note[:2]) == ["few_readings"] * 2


def test_a_model_that_ignores_rests_refuses_a_plan(model, cells):
    with pytest.raises(RulnetError, match="model=relaxation"):
        model.predict(cells, rests=pd.DataFrame({"cycle": [200], "hours": 300}))
