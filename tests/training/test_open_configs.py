"""Models, optimizers and schedulers from outside the package."""

import os
import subprocess
import sys
from pathlib import Path
from typing import ClassVar

import pytest
import torch

import rulnet
from rulnet.models.fleetnet import FleetNet
from rulnet.models.registry import model_class
from rulnet.models.wiener.wpme import Wpme
from tests.models.contract import training_table
from tests.training import small
from tests.training.events import scalars
from tests.training.small import Small
from tests.training.test_callbacks import DATA, fitted, weights
from tests.training.test_curves import Climber


@pytest.fixture
def own_file(tmp_path, monkeypatch):
    """`own_models.py`, which is not on the path, with the model `Own`."""
    training_table().to_csv(tmp_path / "aged.csv", index=False)
    (tmp_path / "own_models.py").write_text(Path(small.__file__).read_text().replace("Small", "Own"))
    monkeypatch.setattr(sys, "path", [place for place in sys.path if place not in ("", ".")])
    yield
    sys.modules.pop("own_models", None)


@pytest.mark.parametrize(
    "chosen", ["model=own_models.Own", "+model._target_=own_models.Own", "model=own -cd conf hydra.job.chdir=true"]
)
def test_a_model_is_trained_from_a_file_in_the_folder(command, own_file, chosen):
    Path("conf/model").mkdir(parents=True)
    Path("conf/model/own.yaml").write_text("_target_: own_models.Own\ndropout: 0.3")
    command("train", *DATA, *chosen.split(), "model.dropout=0.1", "hydra.run.dir=run")
    assert rulnet.load("run/model.ckpt").arguments == {"dropout": 0.1, "batch_norm": False}


def test_a_checkpoint_imports_its_model_only_if_the_user_names_the_file(command, own_file):
    command("train", *DATA, "model=own_models.Own", "hydra.run.dir=run")
    assert b"own_models" not in Path("run/model.ckpt").read_bytes()
    script = (
        "import os, sys; from rulnet.cli import main\n"
        "assert main(sys.argv[1:]) == 2 and 'own_models' not in sys.modules\n"
        "os.environ['RULNET_MODELS'] = 'own_models.py'; assert main(sys.argv[1:]) == 0"
    )
    words = [sys.executable, "-c", script, "predict", "aged.csv", "--checkpoint", "run/model.ckpt"]
    ended = subprocess.run(words, capture_output=True, text=True, env=os.environ)
    assert ended.returncode == 0, ended.stderr
    assert "RULNET_MODELS" in ended.stderr


def test_a_yaml_file_may_name_an_installed_model_beside_a_broken_one(command, own_file, monkeypatch, tmp_path):
    Path("own-1.dist-info").mkdir()
    Path("own-1.dist-info/METADATA").write_text("Name: own\nVersion: 1\n")
    Path("own-1.dist-info/entry_points.txt").write_text("[rulnet.models]\nOwn = own_models:Own\nbad = absent:Bad\n")
    monkeypatch.syspath_prepend(tmp_path)
    Path("conf/experiment").mkdir(parents=True)
    Path("conf/experiment/mine.yaml").write_text("# @package _global_\ndefaults:\n  - override /model: Own")
    command("train", *DATA, "-cd", "conf", "experiment=mine", "model.dropout=0.2", "hydra.run.dir=run")
    assert rulnet.load("run/model.ckpt").model.name == "Own"


def test_an_instance_gives_its_arguments_and_its_weights_and_stays_as_it_is(tmp_path):
    given = Small(0.1, batch_norm=True)
    before = weights(given)
    assert torch.equal(weights(fitted(given, optimizer={"name": "adam", "steps": 0})), before)
    fitted(given, validation_folds=2).save(tmp_path / "model.ckpt")
    assert torch.equal(weights(given), before)
    assert rulnet.load(tmp_path / "model.ckpt").arguments == {"dropout": 0.1, "batch_norm": True}


def test_a_new_fleetnet_takes_the_shipped_weights_and_a_trained_one_keeps_its_own():
    untouched = {"optimizer": {"name": "adam", "steps": 0}, "validation_folds": 0}
    model = fitted(FleetNet(), **untouched)
    assert torch.equal(weights(model), weights(rulnet.untrained()))
    model.model.network.embed.weight.data += 0.01
    assert torch.equal(weights(fitted(model.model, **untouched)), weights(model))


def test_a_subclass_is_not_saved_as_its_parent(tmp_path):
    class Tweaked(Wpme):
        pass

    fitted(Tweaked, validation_folds=0).save(tmp_path / "model.ckpt")
    assert type(rulnet.load(tmp_path / "model.ckpt").model) is Tweaked
    assert model_class("wpme") is Wpme


def test_an_optimizer_and_a_scheduler_by_their_classes(command):
    """The gradient is -3, so plain descent adds three times each learning rate."""
    training_table().to_csv("aged.csv", index=False)
    optimizer = ("+optimizer._target_=torch.optim.SGD", "+optimizer.lr=8", "optimizer.steps=4")
    scheduler = "+optimizer.scheduler={_target_:torch.optim.lr_scheduler.StepLR,step_size:2,gamma:0.5}"
    command("train", *DATA, "model=tests.training.test_curves.Climber", *optimizer, scheduler, "hydra.run.dir=run")
    assert list(scalars("run")["train/learning_rate"].values()) == [8, 8, 4, 4]
    model = rulnet.load("run/model.ckpt")
    assert model.model.life.item() == 72
    assert model.training["optimizer"]["_target_"] == "torch.optim.sgd.SGD"


def test_the_cosine_schedule_warms_up_and_falls(tmp_path):
    fitted(Climber, optimizer={"name": "adam", "schedule": "cosine", "steps": 100}, run_dir=tmp_path)
    rates = scalars(tmp_path)["train/learning_rate"]
    assert [rates[0], rates[50], rates[75]] == pytest.approx([5, 5, 5 - 5 / 2**0.5])


def test_a_step_averages_the_gradients_of_the_batches_that_it_accumulates(tmp_path):
    class Counting(Climber):
        optimizers: ClassVar = {"adam": {"steps": 2, "schedule": "constant"}}

        def batch(self, cells, step, generator):
            return step

        def objective(self, batch):
            return -batch * self.life

    model = fitted(Counting, optimizer={"_target_": torch.optim.SGD, "lr": 1, "accumulate": 3}, run_dir=tmp_path)
    assert model.model.life.item() == pytest.approx((0 + 1 + 2) / 3 + (3 + 4 + 5) / 3)
    assert scalars(tmp_path)["train/objective"] == pytest.approx({0: 0, 1: -4})


class Wrapping(Small):
    def __init__(self, inner):
        super().__init__()


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"model": torch.nn.Linear}, "subclass of rulnet.Model"),
        ({"model": {"_target_": "absent.Model"}}, "Cannot import absent.Model"),
        ({"model": Wrapping}, "needs a value for model.inner"),
        ({"model": Wrapping(torch.nn.ReLU())}, "cannot hold Wrapping's argument inner"),
        ({"optimizer": {"_target_": "torch.optim.SGD", "momentun": 0.9}}, "SGD.*momentun"),
        ({"optimizer": {"name": "adam", "scheduler": "StepLR"}}, "needs a _target_"),
        ({"optimizer": {"name": "adam", "accumulate": 0}}, "at least 1"),
        ({"model": "wpme", "optimizer": {"name": "lbfgs", "accumulate": 2}}, "Unknown setting"),
        ({"model": "duty", "optimizer": torch.optim.SGD}, "Use em"),
    ],
)
def test_a_mistake_is_named(keywords, cause):
    with pytest.raises(rulnet.RulnetError, match=cause):
        fitted(**keywords)
