"""The state of each cell in the forecast table, and the notes on steps and stopped readings, with each main model."""

import numpy as np
import pandas as pd
import pytest

import rulnet
from tests.forecasting.test_notes import fit, histories, notes

pytestmark = pytest.mark.filterwarnings("ignore::rulnet.RulnetWarning")

STATE = ["health", "soh", "fade_per_100", "knee_cycle"]
#: A sound cell at cycle 300, with 200 cycles left.
CELL = histories("midlife").query("cell == 'whole'")


def changed(name, capacity):
    return CELL.assign(cell=name, capacity_ah=capacity)


STEPS = pd.concat(changed(f"step{size}", CELL.capacity_ah + size * (CELL.cycle >= 200)) for size in (0.06, 0.2, -0.06))
DEAD = changed("dead", CELL.capacity_ah.where(CELL.cycle <= 250, 0))


@pytest.fixture(scope="module")
def wpme():
    return fit("wpme")


@pytest.fixture(scope="module", params=["fleetnet", "wpme", "particle"])
def model(request, wpme):
    return wpme if request.param == "wpme" else fit(request.param)


def test_a_step_is_noted_and_moves_the_forecast_as_a_threshold_would(model):
    forecast = model.predict(pd.concat([CELL, STEPS]))
    assert [words & {"step", "unfamiliar"} for words in notes(forecast).values()] == [set(), *[{"step"}] * 3]
    expected = [model.predict(CELL, threshold=1.6 - size).quantile(0.5)[0] for size in (0, 0.06, 0.2, -0.06)]
    assert forecast.quantile(0.5) == pytest.approx(expected, rel=0.15 if model.model.name == "particle" else 0.04)
    assert forecast.to_frame().health.tolist() == pytest.approx([1.821, 1.881, 2.021, 1.761], abs=0.002)
    band = forecast.curve([0.5], horizon=200).groupby("cell", sort=False).health_q50
    assert band.size().tolist() == [200] * 4
    assert band.first().tolist() == pytest.approx([1.82, 1.88, 2.02, 1.76], abs=0.02)


def test_an_odd_first_reading_changes_nothing(model):
    odd = [changed(str(first), CELL.capacity_ah.where(CELL.cycle > 1, first)) for first in (0.2, 4)]
    table = model.predict(pd.concat([CELL, *odd])).to_frame()
    assert table.rul_q50.tolist() == pytest.approx(
        [table.rul_q50[0]] * 3, rel=0.1 if model.model.name == "particle" else 0.02
    )
    assert table.soh.tolist() == pytest.approx([0.911] * 3, abs=0.002)


def test_a_replay_and_a_tracker_know_of_a_step_only_what_a_cut_file_would(model):
    history = STEPS.query("cell == 'step0.06'")
    replayed = model.predict(history, every=101).to_frame()
    assert replayed.note.str.contains("step").tolist() == [False, False, True]
    tracker = model.track(history[:295])
    tracker.forecast()
    for row in history[295:].itertuples():
        tracker.update(row.cycle, row.capacity_ah)
    pd.testing.assert_frame_equal(tracker.forecast().to_frame(), model.predict(history).to_frame(), rtol=1e-4)
    cut = pd.concat([model.predict(history[:cycle]).to_frame() for cycle in (101, 202, 300)], ignore_index=True)
    pd.testing.assert_frame_equal(replayed[STATE], cut[STATE])


def test_an_evaluation_scores_what_predict_gives_after_a_step(wpme):
    life = histories("aged").query("cell == cell.iloc[0]")
    life = life.assign(cell="stepped", capacity_ah=life.capacity_ah - 0.06 * (life.cycle >= 200))
    scored = rulnet.evaluate(wpme, life, at=250).forecasts
    assert scored.rul_q50.tolist() == pytest.approx(wpme.predict(life.query("cycle <= 250")).quantile(0.5))


def test_soh_is_of_the_rating_else_of_the_initial_level(wpme):
    assert wpme.predict(CELL, rated_ah=2.2).to_frame().soh[0] == pytest.approx(1.821 / 2.2, abs=0.001)
    rated = pd.concat([CELL.assign(rated_ah=2.5), changed("unrated", CELL.capacity_ah), changed("blank", np.nan)])
    assert wpme.predict(rated).to_frame().soh.tolist() == pytest.approx([0.728, 0.911, np.nan], abs=0.001, nan_ok=True)
    assert wpme.track(rated_ah=2.5).update(1, 2.0).forecast().to_frame().soh[0] == 0.8


def test_a_rising_indicator_has_its_own_level_and_a_positive_fade():
    week = np.arange(60)
    checks = pd.DataFrame({"cycle": week, "ohm": 0.1 + 0.0001 * week + 0.0008 * (week - 40).clip(0)})
    model = rulnet.untrained(health_column="ohm", direction="rising", threshold=0.2, rated_ah=2)
    table = model.predict(checks, every=30).to_frame()[STATE]
    assert table.iloc[0].tolist() == pytest.approx([0.103, 1.03, 0.01, np.nan], rel=1e-3, nan_ok=True)
    assert table.knee_cycle[1] == 40


def test_the_state_follows_a_collapse(wpme):
    row = wpme.predict(histories("collapse").query("cell == 'at298'")).to_frame().iloc[0]
    assert (row.health, row.fade_per_100) == pytest.approx((1.704, 1.57), rel=0.05)


def test_readings_that_stopped_are_noted_on_the_last_row_and_explained(wpme, command):
    nine = changed("nine", CELL.capacity_ah.where(CELL.cycle <= 291))
    ten = changed("ten", CELL.capacity_ah.where(CELL.cycle <= 290))
    back = changed("back", CELL.capacity_ah.where(~CELL.cycle.between(200, 299), 0))
    checkups = changed("checkups", CELL.capacity_ah.where(CELL.cycle % 50 == 1))
    cells = pd.concat([DEAD, nine, ten, back, checkups, changed("never", 0.0)])
    table = wpme.predict(cells, every=100).to_frame()
    stopped = table[table.note.str.contains("readings_stopped")]
    assert stopped.cell.tolist() == ["dead", "ten", "never"]
    assert stopped.cycle.tolist()[:2] == [250, 290]
    pd.concat([DEAD, STEPS]).to_csv("cells.csv", index=False)
    command("predict", "cells.csv", "--threshold", "1.6")
    assert "1 cell (dead) marked readings_stopped" in command.err
    assert ") marked step" in command.err


def test_a_tracker_notes_stopped_readings_until_they_come_back(wpme):
    tracker = wpme.track(DEAD[:255])
    for cycle in range(256, 261):
        assert notes(tracker.forecast())["dead"] == set()
        tracker.update(cycle, 0)
    assert notes(tracker.forecast())["dead"] == {"readings_stopped"}
    assert notes(tracker.update(261, 1.853).forecast())["dead"] == set()


CHECKUPS = histories("aged").query("cycle % 30 == 1")


def test_the_initial_level_of_checkups_is_the_first_and_that_of_cycles_the_median_of_five(wpme):
    for table, readings in ((CHECKUPS, 1), (histories("aged"), 5)):
        initial = table.groupby("cell", sort=False).head(readings).groupby("cell", sort=False).capacity_ah.median()
        assert wpme.predict(table, threshold="80%initial").to_frame().threshold.tolist() == pytest.approx(0.8 * initial)
