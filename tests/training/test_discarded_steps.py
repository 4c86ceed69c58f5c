"""On few lives fleetnet undoes its fine-tuning, so the steps are taken only where something shows them."""

import pytest
import torch

import rulnet
from rulnet.models.fleetnet.model import FleetNet
from tests.models.contract import training_table
from tests.training.events import scalars

DATA = ("data=files", "data.path=aged.csv", "data.threshold=1.6")
FIT = ("train", *DATA, "model=fleetnet", "optimizer.steps=3", "validation_folds=0", "report=false")
TIMER = "+callbacks.timer._target_=lightning.pytorch.callbacks.Timer"


@pytest.fixture(autouse=True)
def aged(tmp_path):
    training_table().to_csv(tmp_path / "aged.csv", index=False)


@pytest.fixture
def taken(monkeypatch):
    """The number of each step that fleetnet is given a batch for."""
    steps, batch = [], FleetNet.batch

    def counted(model, cells, step, generator):
        steps.append(step)
        return batch(model, cells, step, generator)

    monkeypatch.setattr(FleetNet, "batch", counted)
    return steps


def assert_same_weights(*folders):
    first, second = (list(rulnet.load(f"{folder}/model.ckpt").model.parameters()) for folder in folders)
    torch.testing.assert_close(first, second, rtol=0, atol=0)


def test_without_a_logger_no_step_is_taken_and_the_model_is_the_same(command, taken):
    command(*FIT, "logger=none", "hydra.run.dir=quiet")
    command(*FIT, "logger=none", "hydra.run.dir=quiet", "resume=true")
    assert taken == []
    command(*FIT, "hydra.run.dir=logged")
    assert list(scalars("logged")["train/objective"]) == taken == [0, 1, 2]
    assert_same_weights("quiet", "logged")


@pytest.mark.parametrize("watcher", [TIMER, "trainer.profiler=simple"])
def test_a_callback_or_a_profiler_gets_its_steps(command, taken, watcher):
    command(*FIT, "logger=none", watcher)
    assert taken == [0, 1, 2]


def test_a_logged_run_that_is_resumed_without_a_logger_drops_the_steps_that_it_took(command, monkeypatch, taken):
    batch = FleetNet.batch

    def interrupted(model, cells, step, generator):
        if step == 2:
            raise KeyboardInterrupt
        return batch(model, cells, step, generator)

    with monkeypatch.context() as patch:
        patch.setattr(FleetNet, "batch", interrupted)
        command(*FIT, "trainer.checkpoint_seconds=0", "hydra.run.dir=broken", fails=True)
    command(*FIT, "logger=none", "hydra.run.dir=broken", "resume=true")
    assert "at step 1" in command.err
    command(*FIT, "logger=none", "hydra.run.dir=unbroken")
    assert taken == [0, 1]
    assert_same_weights("broken", "unbroken")
