"""A tracker that outlasts bad readings and restarts."""

import pickle

import numpy as np
import pandas as pd
import pytest

import rulnet
from rulnet import RulnetError
from tests.models.contract import simulated_table, training_table, training_table_with_inputs, with_inputs

pytestmark = pytest.mark.filterwarnings("ignore::rulnet.RulnetWarning")

HISTORY = simulated_table([100], 1, "new")[:60]


@pytest.fixture(scope="module")
def model():
    return rulnet.fit(training_table(), "polynomial", threshold=1.6, validation_folds=0)


def fed(tracker, readings):
    for row in readings.drop(columns="cell").to_dict("records"):
        tracker.update(row.pop("cycle"), row.pop("capacity_ah"), **row)
    return tracker


def assert_alike(one, other):
    pd.testing.assert_frame_equal(one.to_frame(), other.to_frame())


@pytest.mark.parametrize(("at", "threshold"), [([10], 1.6), (range(10, 30), 1.6), ([1], "80%initial"), ([2], 1.6)])
@pytest.mark.parametrize("low", [0.05, 0.001])
def test_readings_near_zero_do_not_jam_it(model, at, threshold, low):
    history = HISTORY[["cell", "cycle"]].assign(capacity_ah=HISTORY.capacity_ah.mask(HISTORY.cycle.isin(at), low))[:35]
    tracker = fed(model.track(cell="new0", threshold=threshold), history)
    assert_alike(tracker.forecast(), model.predict(history, threshold=threshold))
    with pytest.raises(RulnetError, match="unit looks wrong"):
        tracker.update(61, 1700)


def test_a_percentage_among_capacities_is_refused(model):
    with pytest.raises(RulnetError, match="unit looks wrong"):
        model.track(HISTORY).update(61, 85)


@pytest.mark.parametrize(("taken", "saved_at"), [(0, 0), (0, 3), (20, 20), (20, 30)])
def test_a_restored_tracker_goes_on_as_if_it_had_not_stopped(model, tmp_path, taken, saved_at):
    options = {"threshold": "82%", "rated_ah": 2.0}
    tracker = fed(model.track(HISTORY[:taken], cell="new0", **options), HISTORY[taken:saved_at])
    tracker.save(tmp_path / "new0.tracker")
    restored = model.restore(tmp_path / "new0.tracker")
    assert_alike(restored.forecast(), tracker.forecast())
    assert_alike(pickle.loads(pickle.dumps(tracker)).forecast(), tracker.forecast())
    fed(restored, HISTORY[saved_at:40]).save(tmp_path / "new0.tracker")
    assert_alike(model.restore(tmp_path / "new0.tracker").forecast(), model.predict(HISTORY[:40], **options))


@pytest.mark.parametrize("name", ["fleetnet", "wpme", "particle"])
def test_a_forecast_that_is_read_later_knows_nothing_of_later_readings(name):
    model = rulnet.fit(training_table(), name, threshold=1.6, validation_folds=0)
    tracker = fed(model.track(HISTORY[:20]), HISTORY[20:25])
    at_once, unread, to_pickle = (tracker.forecast() for _ in range(3))
    table = at_once.to_frame()
    fed(tracker, HISTORY[25:].assign(capacity_ah=1.5)).forecast()
    pd.testing.assert_frame_equal(unread.to_frame(), table)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(to_pickle)).to_frame(), table)
    assert list(table[["cycle", "status"]].iloc[0]) == [25, "ok"]


def test_it_keeps_its_inputs_and_its_run_of_zeros(tmp_path):
    table, curves = training_table_with_inputs()
    inputs = {"signals": ["resistance_ohm"], "covariates": ["c_rate"], "voltage_curves": curves}
    model = rulnet.fit(table, optimizer={"name": "adam", "steps": 0}, threshold=1.6, validation_folds=0, **inputs)
    history, curves = with_inputs(HISTORY.query("cycle % 3 == 1"), {"new0": 2.0}, {"new0": 1.0})
    listing = pd.DataFrame({"cell": ["new0"], "c_rate": 2.0, "expected_life": 90, "condition": "hot"})
    history = history.drop(columns="c_rate")
    tracker = fed(model.track(history[:10], voltage_curves=curves, cell_table=listing), history[10:])
    for cycle in range(61, 71):
        tracker.update(cycle, 0)
    tracker.save(tmp_path / "saved")
    restored = model.restore(tmp_path / "saved").forecast()
    assert_alike(restored, tracker.forecast())
    assert "readings_stopped" in restored.to_frame().note[0]
    assert "inputs_missing" not in restored.to_frame().note[0]


def test_what_cannot_be_restored_is_named(model, tmp_path):
    path = tmp_path / "saved"
    with pytest.raises(RulnetError, match="Cannot read the tracker"):
        model.restore(path)
    model.track(HISTORY).save(path)
    content = path.read_bytes()
    ohms = training_table().rename(columns={"capacity_ah": "ohm"})
    with pytest.raises(RulnetError, match="follows a falling capacity_ah"):
        rulnet.fit(ohms, "polynomial", health_column="ohm", threshold=1.6, validation_folds=0).restore(path)
    model.save(tmp_path / "model.ckpt")
    for other in (b"", content[:-40], content[:200] + b"xx" + content[202:], (tmp_path / "model.ckpt").read_bytes()):
        path.write_bytes(other)
        with pytest.raises(RulnetError, match="is damaged, or is not a file that a tracker saved"):
            model.restore(path)


def test_a_dip_in_a_steep_knee_is_judged_as_predict_judges_it():
    cycle = np.arange(1, 91)
    capacity = 2 - 0.0002 * cycle - 0.012 * (cycle - 70).clip(0) - 0.5 * (cycle == 89)
    table, model = pd.DataFrame({"cell": "a", "cycle": cycle, "capacity_ah": capacity}), rulnet.untrained(threshold=1.0)
    tracker = model.track(table[:80])
    for row in table[80:].itertuples():
        tracker.update(row.cycle, row.capacity_ah)
    pd.testing.assert_frame_equal(tracker.forecast().to_frame(), model.predict(table).to_frame())
