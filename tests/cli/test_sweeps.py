import json
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import optuna
import pandas as pd
import pytest
import torch

import rulnet
from rulnet.models.wiener.wpme import Wpme
from tests.models.contract import training_table

DATA = ("data=files", "data.path=aged, lot 1.csv", "data.threshold=1.6", "validation_folds=0", "eval.folds=2")


@pytest.fixture(autouse=True)
def aged(tmp_path):
    training_table().to_csv(tmp_path / "aged, lot 1.csv", index=False)


def test_a_grid_ends_with_a_ranking_and_a_command_that_works(command):
    printed = command(
        "evaluate", *DATA, "-m", "model=wpme,polynomial", "data.test_cells=cell0,cell1", "hydra.sweep.dir=grid"
    )
    trials = pd.read_csv("grid/trials.csv")
    assert sorted(trials.model) == ["polynomial", "wpme"]
    assert trials.crps.is_monotonic_increasing
    assert {cell for path in Path("grid").glob("*/forecasts.csv") for cell in pd.read_csv(path).cell} == {
        f"cell{n}" for n in (2, 3, 4, 5)
    }
    winner = next(line for line in printed.splitlines() if line.startswith("  rulnet train"))
    command(*shlex.split(winner)[1:], "hydra.run.dir=best", "report=false")
    assert rulnet.load("best/model.ckpt").model.name == trials.model[0]


def test_a_diverged_trial_is_recorded_and_a_resumed_grid_keeps_its_trials(command):
    words = ("evaluate", "-m", *DATA, "model=wpme", "optimizer=adam", "optimizer.steps=5", "optimizer.lr=1e300,0.01")
    command(*words)
    (folder,) = Path("runs/evaluate").iterdir()
    assert pd.read_csv(folder / "trials.csv").status.tolist() == ["ok", "diverged"]
    written = (folder / "1" / "forecasts.csv").stat().st_mtime_ns
    command(*words, "resume=true")
    assert list(Path("runs/evaluate").iterdir()) == [folder]
    assert (folder / "1" / "forecasts.csv").stat().st_mtime_ns == written
    training_table().query("cell != 'cell0'").to_csv("aged, lot 1.csv", index=False)
    command(*words, "resume=true")
    assert "cell0" not in set(pd.read_csv(folder / "1" / "forecasts.csv").cell)
    assert "another command" in command(*words, "seed=1", f"hydra.sweep.dir={folder}", fails=True)


@pytest.mark.parametrize(
    ("sweep", "error"),
    [
        ("model=wpme model.distance=filtered,known", torch.OutOfMemoryError("out of memory")),
        ("search=wpme hydra.sweeper.n_trials=2", ValueError("no good")),
    ],
    ids=["grid", "search"],
)
def test_a_trial_that_raises_is_recorded_and_a_resumed_sweep_runs_it_again(command, monkeypatch, sweep, error):
    errors, prepare = [error], Wpme.prepare

    def failing_once(model, cells):
        if errors:
            raise errors.pop()
        prepare(model, cells)

    monkeypatch.setattr(Wpme, "prepare", failing_once)
    words = ("evaluate", "-m", *DATA, *sweep.split(), "logger=none", "hydra.sweep.dir=sweep")
    command(*words)
    _, failed = pd.read_csv("sweep/trials.csv").itertuples()
    assert (failed.status, failed.error) == ("failed", f"{type(error).__name__}: {error}")
    overrides = json.loads(Path("sweep/0/trial.json").read_text())["overrides"]
    for _ in range(2):
        command(*words, "resume=true")
        records = [json.loads(path.read_text()) for path in Path("sweep").glob("*/trial.json")]
        finished = [record["overrides"] for record in records if record["status"] == "ok"]
        assert len(finished) == 2
        assert overrides in finished


def test_a_search_keeps_the_users_storage_name_and_seed(command):
    def proposed(name, seed, *others):
        own = ("storage=sqlite:///mine.db", f"study_name={name}", f"sampler.seed={seed}", "n_trials=1")
        words = ("evaluate", "search=wpme", *DATA, "logger=none", f"hydra.sweep.dir={name}", *others)
        command(*words, *(f"hydra.sweeper.{word}" for word in own))
        assert not Path(name, "study.db").exists()
        (trial,) = optuna.load_study(name, "sqlite:///mine.db").trials
        return trial.params

    assert proposed("a", 7) == proposed("b", 7, "seed=1", "hydra.job.chdir=true") != proposed("c", 8)


def test_a_mistake_in_the_data_stops_a_sweep_at_once(command):
    assert "unit looks wrong" in command("evaluate", "-m", "model=wpme", "seed=0,1", "data.threshold=1600", fails=True)
    assert not list(Path().rglob("trial.json"))


@pytest.mark.slow
def test_a_killed_search_resumes_to_its_number_of_trials(command, tmp_path):
    words = ("evaluate", "-m", "search=wpme", *DATA, "hydra.sweeper.n_trials=6", "hydra.sweep.dir=search")
    with subprocess.Popen([sys.executable, "-m", "rulnet", *words], stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not Path("search/2").exists():
            time.sleep(0.01)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    command(*words)
    assert "of 6 trials are done" in command.err
    study = optuna.load_study("rulnet", f"sqlite:///{tmp_path}/search/study.db")
    finished = [trial for trial in study.trials if trial.state.name == "COMPLETE"]
    assert len({json.dumps(trial.params) for trial in finished}) == len(finished) == 6
    assert pd.read_csv("search/trials.csv").crps[0] == pytest.approx(study.best_value)
    assert "To train the winner" in command(*words)
    training_table().query("cell != 'cell0'").to_csv("aged, lot 1.csv", index=False)
    assert "data has changed" in command(*(word.replace("=6", "=7") for word in words), fails=True)


@pytest.mark.parametrize("launcher", ["launcher=joblib", "hydra/launcher=submitit_local"])
@pytest.mark.slow
def test_a_launcher_gives_the_same_trials(command, launcher):
    words = ("evaluate", "-m", *DATA, "model=wpme", "model.update=bayes,heuristic")
    command(*words, "hydra.sweep.dir=here")
    subprocess.run([sys.executable, "-m", "rulnet", *words, launcher, "hydra.sweep.dir=there"], check=True)
    pd.testing.assert_frame_equal(pd.read_csv("there/trials.csv"), pd.read_csv("here/trials.csv"))
