"""What a run logs, and early stopping."""

import json
import math
from pathlib import Path
from typing import ClassVar

import pandas as pd
import pytest
import torch

import rulnet
from rulnet.data.tensors import to_fleet
from rulnet.distributions import Tabulated
from rulnet.evaluation.held_out import HeldOut
from rulnet.fleet import Fleet
from rulnet.models.registry import build, named
from rulnet.models.wiener.wpme import Wpme
from rulnet.training.loop import train
from rulnet.training.module import FitModule
from rulnet.training.monitoring import Watch
from tests.models.contract import simulated_table, training_table
from tests.training.events import events, scalars

DATA = ("data=files", "data.path=aged.csv", "data.threshold=1.6", "report=false")
WPME = (*DATA, "model=wpme", "model.time_scale=power", "optimizer=adam")
SHORT = (*WPME, "optimizer.steps=10", "validation_folds=0")
CELLS = Fleet.from_series([[1, 2, 3]], [[2, 1.9, 1.8]], 1.6)


@pytest.fixture(autouse=True)
def aged(tmp_path):
    training_table().to_csv(tmp_path / "aged.csv", index=False)


def assert_has_every_curve(folder, steps, histograms=True):
    curves, tenths = scalars(folder), list(range(steps // 10 - 1, steps, steps // 10))
    for name in ("objective", "learning_rate", "gradient_norm"):
        assert list(curves[f"train/{name}"]) == list(range(steps))
    assert list(curves["held_out/crps"]) == list(curves["held_out/cover90"]) == tenths
    assert len(curves["model/drift_mean"]) >= 10
    found = events(folder)
    assert {tag.split("/")[0] for tag in found.Tags()["histograms"]} == (
        {"weights", "gradients"} if histograms else set()
    )
    for tag in found.Tags()["histograms"]:
        assert [point.step for point in found.Histograms(tag)] == tenths


def test_a_training_run_logs_every_curve(command):
    command("train", *WPME, "optimizer.steps=20", "validation_folds=2", "data.test_cells=cell1", "hydra.run.dir=run")
    assert_has_every_curve("run", 20)
    folds = list(Path("run").glob("validation_1*"))
    assert folds
    for folder in folds:  # one for each candidate
        assert_has_every_curve(folder, 20, histograms=False)


def test_each_trial_of_a_sweep_logs_every_curve(command):
    command("evaluate", "-m", *SHORT, "eval.folds=2", "optimizer.lr=0.01,0.1", "hydra.sweep.dir=grid")
    for trial, rate in enumerate((0.01, 0.1)):
        assert_has_every_curve(f"grid/{trial}/fold_1", 10)
        assert scalars(f"grid/{trial}/fold_2")["train/learning_rate"][0] == pytest.approx(rate)


def test_the_held_out_curve_ends_at_the_test_score_which_is_shown_without_progress(command):
    command("train", *SHORT, "data.test_cells=cell1,cell2", "trainer.progress=false", "hydra.run.dir=run")
    tested = json.loads(Path("run/metrics.json").read_text())["test"]
    assert f"On held-out test cells: CRPS {tested['crps']:.3g}" in command.err
    for name in ("crps", "cover90"):
        assert scalars("run")[f"held_out/{name}"][9] == pytest.approx(tested[name])


class Climber(rulnet.Model):
    """Its objective is -3 * life, so each step of Adam lengthens the life that it forecasts by the learning rate."""

    name = "climber"
    optimizers: ClassVar = {"adam": {"steps": 20, "lr": 10.0, "schedule": "constant"}}
    validation_folds = 0

    def __init__(self):
        super().__init__()
        self.life = torch.nn.Parameter(torch.zeros((), dtype=torch.float64))

    def objective(self, batch):
        return -3 * self.life

    def forecast(self, state, generator):
        remaining = (self.life - state.last_cycle).clamp_min(0)[:, None]
        return Tabulated(remaining + remaining.new_tensor([0, 1]), remaining.new_tensor([0.01, 0.99]))


def test_the_curves_hold_the_true_values_and_the_norm_before_clipping(tmp_path):
    train(Climber(), CELLS, {"name": "adam", "steps": 103, "clip_norm": 1.0}, watch=Watch(tmp_path))
    curves = scalars(tmp_path)
    assert curves["train/objective"] == pytest.approx({step: -30 * step for step in range(103)})
    assert set(curves["train/gradient_norm"].values()) == {3}


@pytest.mark.parametrize("life", [0.0, 1e20, 1e300])
def test_no_weight_is_too_odd_for_a_histogram(tmp_path, life):
    model = Climber()
    model.life.data.fill_(life)
    train(model, CELLS, {"name": "adam", "steps": 1, "lr": 1e-320}, watch=Watch(tmp_path))
    assert events(tmp_path).Histograms("gradients/life")[0].histogram_value.sum == -3


def test_on_a_gpu_few_steps_wait_for_the_device():
    for steps, most in ((60, 11), (26000, 1041)):
        module = FitModule(Climber(), {"name": "adam"}, steps)
        module._device = torch.device("cuda:0")
        assert 10 <= sum(map(module.looks_at, range(steps))) <= most


def test_early_stopping_ends_where_the_validation_cells_do_best(tmp_path):
    cells = simulated_table([80] * 4)
    model = rulnet.fit(cells, "climber", threshold=1.6, early_stopping={"patience": 2}, run_dir=tmp_path)
    assert model.training["optimizer"]["stopped_at"] == 8
    assert model.model.life.item() == pytest.approx(80)
    assert list(scalars(tmp_path / "early_stopping")["held_out/crps"]) == [1, 3, 5, 7, 9, 11]
    with pytest.raises(rulnet.RulnetError, match="in its early stopping"):
        rulnet.fit(cells, "climber", threshold=1.6, run_dir=tmp_path, resume=True)


def test_early_stopping_never_sees_the_test_cells(command):
    simulated_table([80] * 4 + [160] * 2).to_csv("aged.csv", index=False)
    Path("conf/model").mkdir(parents=True)
    Path("conf/model/climber.yaml").write_text("name: climber")
    words = ("train", *DATA, "model=climber", "-cd", "conf", "callbacks=early_stopping", "hydra.run.dir=run")
    command(*words, "data.test_cells=cell4,cell5")
    assert "8 of 20 steps did best" in command.err
    assert max(scalars("run")["train/objective"]) == 7


@pytest.mark.parametrize(
    ("model", "steps"), [("fleetnet", 2), ({"name": "arnn", "members": 4}, 3)], ids=["fleetnet", "arnn"]
)
def test_scoring_in_the_middle_of_a_fit_does_not_change_it(tmp_path, model, steps):
    cells = to_fleet(rulnet.read(training_table(), threshold=1.6))
    watch = Watch(tmp_path, held_out=HeldOut.of(cells.select(torch.tensor([0]))))
    plain, watched = (
        train(build(*named(model, "model")), cells, {"name": "auto", "steps": steps}, watch=how)
        for how in (None, watch)
    )
    assert len(scalars(tmp_path)["held_out/crps"]) == steps
    torch.testing.assert_close(list(watched.parameters()), list(plain.parameters()), rtol=0, atol=0)


def test_without_a_logger_nothing_is_scored_or_logged(command, monkeypatch):
    monkeypatch.setattr(HeldOut, "scores", lambda *_: pytest.fail("it scored"))
    rulnet.fit(training_table(), "climber", threshold=1.6, validation_folds=2)
    command("train", *SHORT, "optimizer.steps=1", "validation_folds=2", "data.test_cells=cell1", "logger=null")
    assert not list(Path().rglob("events.*"))


def test_a_model_that_cannot_be_copied_loses_only_its_curve(command, monkeypatch):
    monkeypatch.setattr(Wpme, "__deepcopy__", lambda *_: math.sqrt(-1), raising=False)
    command("train", *SHORT, "data.test_cells=cell1")
    assert command.err.count("The held-out curves of wpme end at step 1") == 1


def test_lightnings_loggers_callbacks_and_profiler(command):
    theirs = "+callbacks.best={_target_:lightning.pytorch.callbacks.ModelCheckpoint,filename:theirs}"
    command("train", *SHORT, "logger=[tensorboard,csv]", theirs, "trainer.profiler=simple", "hydra.run.dir=run")
    objective = pd.read_csv("run/csv/version_0/metrics.csv")["train/objective"].dropna()
    assert objective.tolist() == pytest.approx(list(scalars("run")["train/objective"].values()))
    assert list(Path("run").rglob("theirs.ckpt"))
    assert "training_step" in Path("run/fit-profile.txt").read_text()


def test_a_saved_config_runs_again(command):
    command("train", *SHORT, "hydra.run.dir=run")
    quiet = ("hydra/job_logging=none", "hydra/hydra_logging=none")  # or Hydra's handlers would outlive the test
    saved = Path("run/config.yaml")
    saved.write_text(saved.read_text().replace("start_from: null\n", ""))  # as the last release wrote it
    command("train", "-cd", "run", "-cn", "config", *quiet, "hydra.run.dir=again")
    assert scalars("again")["train/objective"] == scalars("run")["train/objective"]


def test_reproduce_logs_its_fits_tables_and_figures(command, monkeypatch):
    def run(record):
        rulnet.fit(training_table(), "climber", threshold=1.6)
        record.table("errors", pd.DataFrame({"rmse": [1.5]}))
        with record.figure("fade", "Fade") as axes:
            axes.plot([2, 1])

    monkeypatch.setattr("rulnet.papers.tang2014.run", run)
    command("reproduce", "tang2014", "--out", "paper")
    assert len(scalars("paper/logs/001_climber_adam")["train/objective"]) == 20
    tags = events("paper/logs").Tags()
    assert (tags["images"], tags["tensors"]) == (["fade"], ["errors/text_summary"])
