"""`life_column`: lives that are recorded, and that no threshold shows. All cells here are simulated."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import rulnet
from rulnet.evaluation import evaluate
from tests.models.contract import training_table

LSTM = {"name": "lstm", "hidden": 12, "steps": 6, "batch_size": 64}
QUICK = {"optimizer": {"name": "adam", "steps": 150}, "validation_folds": 0}
SENSORS = {"life_column": "failed at", "signals": ["valve", "pressure", "hum"]}


def sensors(count, seed):
    """Only the pressure foretells the end. Every fifth cell is taken off the test halfway."""
    random, tables = np.random.default_rng(seed), []
    for number, life in enumerate(random.integers(100, 300, count)):
        cycle = np.arange(1, life // 2 if number % 5 == 4 else life, 4)
        columns = {
            "cell": f"{seed}-{number}",
            "cycle": cycle,
            "valve": random.integers(0, 2, len(cycle)),
            "pressure": -5 + 3 * np.exp((cycle - life) / 80) + random.normal(0, 0.05, len(cycle)),
            "hum": random.normal(size=len(cycle)),
            "failed at": np.nan if number % 5 == 4 else life,
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)


@pytest.fixture(scope="module")
def model():
    return rulnet.fit(sensors(40, 0), LSTM, **QUICK, **SENSORS)


def test_sensors_without_a_health_column_foretell_recorded_lives(model, tmp_path):
    assert (model.training["failed_cells"], model.training["readings"]) == (32, len(sensors(40, 0)))
    young = sensors(20, 1).dropna().query("cycle <= 90")
    model.save(tmp_path / "model.ckpt")
    table = rulnet.load(tmp_path / "model.ckpt").predict(young.drop(columns="failed at")).to_frame()
    truth = young.groupby("cell", sort=False)["failed at"].first().to_numpy() - table.cycle
    assert (table.rul_q50 - truth).abs().mean() < 0.5 * (truth.median() - truth).abs().mean()
    pd.testing.assert_frame_equal(model.predict(young).to_frame(), table)  # a later failure is not seen
    assert table[["threshold", "soh", "fade_per_100", "knee_cycle"]].isna().all(axis=None)


def test_a_tracker_follows_the_sensors(model):
    history = sensors(1, 2).query("cycle <= 41").drop(columns="failed at")
    last = history.iloc[-1]
    tracker = model.track(history[:-1]).update(last.cycle, last.valve, pressure=last.pressure, hum=last.hum)
    np.testing.assert_allclose(tracker.forecast().quantile(0.5), model.predict(history).quantile(0.5), rtol=1e-5)


def test_a_cell_is_failed_from_its_recorded_life_on(model):
    table = model.predict(sensors(1, 2).assign(**{"failed at": 50}), every=40).to_frame()
    assert table.status[:2].tolist() == ["ok", "failed"]
    assert table.eol_cycle[1] == 50
    assert not table.note.str.contains("provisional").any()


def test_a_stated_life_goes_before_the_threshold_and_a_blank_leaves_it_to_the_record():
    lives = pd.DataFrame({"cell": [f"cell{n}" for n in range(6)], "life": [30, 500, None, None, None, None]})
    plain, stated = (
        rulnet.read(training_table(), threshold=1.6, cell_table=lives, life_column=column).to_fleet()
        for column in (None, "life")
    )
    torch.testing.assert_close(stated.life, torch.cat([torch.tensor([30.0, 500]), plain.life[2:]]), equal_nan=True)
    assert stated.until(40).stated_life.isfinite().tolist() == [True] + [False] * 5


@pytest.mark.filterwarnings("ignore::rulnet.RulnetWarning")
def test_a_running_test_trains_on_no_failure_that_came_later(monkeypatch):
    seen, fit_model = [], evaluate.fit_model
    monkeypatch.setattr(evaluate, "fit_model", lambda cells, *a, **k: seen.append(cells) or fit_model(cells, *a, **k))
    table = sensors(15, 0)
    keywords = {"optimizer": {"name": "adam", "steps": 2}, "validation_folds": 2, **SENSORS}
    scores = rulnet.evaluate(LSTM, table, situation="running", at=200, **keywords)
    lives = table.groupby("cell")["failed at"].first()
    assert sorted(seen[0].life[seen[0].life.isfinite()].tolist()) == sorted(lives[lives <= 200])
    assert sorted(scores.forecasts.eval("cycle + true_rul")) == sorted(lives[lives > 200])


def test_a_model_that_forecasts_a_crossing_says_so():
    table = training_table().assign(life=60)
    with pytest.raises(rulnet.RulnetError, match=r'fleetnet forecasts the crossing.*model="lstm"'):
        rulnet.fit(table, life_column="life")
    with pytest.raises(rulnet.RulnetError, match="wpme forecasts the crossing"):
        rulnet.evaluate("wpme", table, life_column="life")
    with pytest.warns(rulnet.RulnetWarning, match="only to score"):
        assert rulnet.fit(table, "polynomial", threshold=1.6, life_column="life").training["failed_cells"] == 5
    with pytest.raises(rulnet.RulnetError, match="No threshold"):
        rulnet.untrained().predict(table, life_column="life")


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        ({"failed at": lambda table: 400 - table.cycle}, {}, "changes within cell"),
        ({"failed at": np.nan}, {}, "No training cell has a life"),
        ({"failed at": "soon"}, {}, "must be a positive number"),
        ({}, {"life_column": "failed"}, "Did you mean 'failed at'"),
        ({}, {"signals": None}, "Name the sensors"),
    ],
)
def test_a_mistake_is_named(change, options, cause):
    with pytest.raises(rulnet.RulnetError, match=cause):
        rulnet.fit(sensors(3, 0).assign(**change), LSTM, **SENSORS | options)


def test_the_commands_need_no_threshold(command):
    sensors(10, 0).to_csv("aged.csv", index=False)
    sensors(3, 1).query("cycle <= 60").drop(columns="failed at").to_csv("young.csv", index=False)
    words = ("data=files", "data.path=aged.csv", "data.life_column=failed at", "data.signals=valve,pressure")
    words += ("model=lstm", "model.hidden=4", "optimizer.steps=3", "validation_folds=0", "logger=none")
    command("train", *words, "data.test_cells=0-1", "hydra.run.dir=run")
    assert "could not" not in command.err
    command("evaluate", *words, "eval.folds=2", "hydra.run.dir=scores")
    assert "could not" not in command.err
    assert json.loads(Path("scores/metrics.json").read_text())["failed_cells"] == 8
    predict = ("predict", "young.csv", "--checkpoint", "run/model.ckpt")
    assert "1-2" in command(*predict, "--horizon", "50", "--report", "young.html")
    assert "cannot forecast a threshold" in command(*predict, "--threshold", "1", fails=True)
