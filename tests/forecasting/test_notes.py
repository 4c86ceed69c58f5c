"""The notes that every model gives, on made-up histories: eight aged cells, and one cell with one change each."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rulnet

pytestmark = pytest.mark.filterwarnings("ignore::rulnet.RulnetWarning")

FOLDER = Path(__file__).with_name("histories")
FEW_STEPS = {"name": "lbfgs", "steps": 3}
#: Each main model, with settings that fit in about a second.
QUICK = {
    "fleetnet": ({}, {"name": "adam", "steps": 0}),
    "wpme": ({"time_scale": "power"}, "auto"),
    "relaxation": ({"time_scale": "power", "paths": 128}, FEW_STEPS),
    "multiphase": ({"time_scale": "power", "paths": 128}, FEW_STEPS),
    "particle": ({"particles": 256}, {"name": "auto", "steps": 0}),
    "arnn": ({"members": 4, "draws": 32}, {"name": "rlm", "steps": 8}),
}


def histories(*names):
    return pd.concat([pd.read_csv(FOLDER / f"{name}.csv.gz") for name in names])


def notes(forecast):
    table = forecast.to_frame()
    return dict(zip(table.cell, map(set, table.note.str.split()), strict=True))


def fit(name):
    settings, optimizer = QUICK[name]
    aged = histories("aged").query("cycle % 2 == 1")
    return rulnet.fit(aged, {"name": name, **settings}, optimizer=optimizer, threshold=1.6, validation_folds=0)


@pytest.fixture(scope="module", params=QUICK)
def model(request):
    return fit(request.param)


@pytest.fixture(scope="module")
def forecast(model):
    return model.predict(histories("midlife", "collapse", "fast"))


@pytest.fixture(scope="module")
def wpme():
    return fit("wpme")


def test_a_sound_cell_has_none_of_them(forecast):
    found = notes(forecast)
    assert not (found["whole"] | found["before"]) & {"late_start", "sudden_drop", "unfamiliar"}


def test_a_record_from_mid_life_is_noted_however_it_is_numbered(forecast):
    noted = {name: words & {"late_start", "age_unknown"} for name, words in notes(forecast).items()}
    assert {name: words for name, words in noted.items() if words} == {
        "from200": {"late_start"},
        "from200_renumbered": {"age_unknown"},
    }


def test_a_new_cell_that_is_read_seldom_is_not_late(wpme):
    assert "late_start" not in notes(wpme.predict(histories("thin50"))).popitem()[1]


def test_a_collapse_is_noted(forecast):
    assert {name for name, words in notes(forecast).items() if "sudden_drop" in words} == {"at298", "at304"}


def test_a_cell_that_fades_five_times_as_fast_is_noted(forecast):
    assert "unfamiliar" in notes(forecast)["at80"]


def test_a_tracker_and_a_replay_give_the_notes_of_the_cut_history(model, forecast):
    history = histories("collapse").query("cell == 'at304'")
    tracker = model.track(history[history.cycle <= 295])
    tracker.forecast()
    for row in history[history.cycle.between(296, 298)].itertuples():
        tracker.update(row.cycle, row.capacity_ah)
    replayed = model.predict(history, every=149).to_frame().set_index("cycle").note
    assert notes(tracker.forecast())["at304"] == set(replayed[298].split()) == notes(forecast)["at298"]
    assert "sudden_drop" not in replayed[149]


def test_a_failed_cell_is_never_unfamiliar(model):
    cycle = np.arange(1, 61)
    odd = pd.DataFrame({"cycle": cycle, "capacity_ah": 4 - 0.05 * cycle})
    table = model.predict(odd, every=20).to_frame()
    assert list(table.status) == ["ok", "ok", "failed"]
    assert list(table.note.str.contains("unfamiliar")) == [True, True, False]


@pytest.mark.parametrize("change", [-0.003, 0.003])
def test_readings_that_leave_the_band_on_either_side_are_unfamiliar(wpme, change):
    sound = histories("midlife").query("cell == 'whole'")
    turned = sound.assign(capacity_ah=sound.capacity_ah + change * (sound.cycle - 240).clip(lower=0))
    assert "unfamiliar" in notes(wpme.predict(turned))["whole"]


def test_a_new_cell_of_a_smaller_rating_is_not_late(wpme):
    smaller = histories("midlife").query("cell == 'whole'").assign(capacity_ah=lambda cell: 0.9 * cell.capacity_ah)
    rated = rulnet.fit(histories("aged"), "polynomial", threshold="80%", rated_ah=2, validation_folds=0)
    assert "age_unknown" in notes(rated.predict(smaller))["whole"]
    assert not {"late_start", "age_unknown"} & notes(rated.predict(smaller, rated_ah=1.8))["whole"]
    assert not {"late_start", "age_unknown"} & notes(wpme.predict(smaller, threshold=1.44))["whole"]


def test_the_terminal_and_the_report_explain_them(wpme, command):
    wpme.save("model.ckpt")
    histories("midlife", "collapse").to_csv("cells.csv", index=False)
    command("predict", "cells.csv", "--checkpoint", "model.ckpt", "--report", "report.html")
    assert "marked late_start: the record begins well into the cell's life" in command.err
    assert "(from200_renumbered) marked age_unknown" in command.err
    assert "2 cells (at298, at304) marked sudden_drop: health is falling" in command.err
    page = Path("report.html").read_text()
    assert "marked late_start: the record begins" in page
    assert "marked sudden_drop: health is falling" in page
