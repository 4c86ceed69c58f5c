"""Lightning's names, launchers and GPUs. The GPUs here are pretended: nothing computes on one."""

import multiprocessing
import os
import signal
from contextlib import ExitStack

import pytest
import torch
from lightning.pytorch.utilities import rank_zero_only

import rulnet
from rulnet.models.fleetnet import FleetNet
from rulnet.models.registry import build
from rulnet.numerics.repeatable import repeatable
from rulnet.training import pretraining
from rulnet.training.cluster import Cluster
from rulnet.training.hardware import hardware_of, on_a_spare_gpu
from rulnet.training.loop import train
from rulnet.training.monitoring import Watch
from rulnet.training.settings import Hardware
from tests.models.contract import training_table
from tests.training.events import scalars
from tests.training.test_sources import CELLS

TORCHRUN = {"RANK": 5, "LOCAL_RANK": 1, "WORLD_SIZE": 6, "LOCAL_WORLD_SIZE": 2}
SLURM = {"SLURM_PROCID": 5, "SLURM_LOCALID": 1, "SLURM_NTASKS": 6, "SLURM_NNODES": 3, "SLURM_STEP_NUM_TASKS": 6}


@pytest.fixture
def three_gpus(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)


@pytest.fixture
def launched(monkeypatch):
    return lambda variables: [monkeypatch.setenv(name, str(value)) for name, value in variables.items()]


def hardware(**trainer):
    return hardware_of({"device": "cpu", "processes": 1} | trainer)


@pytest.mark.parametrize(
    ("trainer", "expected"),
    [
        ({"device": "cuda:2"}, ("cuda:2", 1, ())),
        ({"accelerator": "gpu", "device": "cuda:2"}, ("cuda:2", 1, ())),
        ({"accelerator": "gpu", "devices": 2}, ("cuda", 2, ())),
        ({"accelerator": "auto", "devices": "auto"}, ("cuda", 3, ())),
        ({"accelerator": "cuda", "devices": [2, 1]}, ("cuda:2", 2, (2, 1))),
        ({"accelerator": "cpu", "devices": 4, "device": "cuda", "processes": 2}, ("cpu", 4, ())),
    ],
)
def test_lightnings_names_and_ours(three_gpus, trainer, expected):
    found = hardware(**trainer)
    assert (found.device, found.processes, found.gpus) == expected


@pytest.mark.parametrize(("variables", "nodes"), [(TORCHRUN, None), (TORCHRUN, 3), (SLURM, 3)])
def test_a_launched_process_finds_its_place_and_its_gpu(three_gpus, launched, variables, nodes):
    launched(variables)
    found = hardware(accelerator="gpu", num_nodes=nodes)
    assert (found.cluster, found.device, found.leads) == (Cluster(5, 1, 3, 2), "cuda:1", False)
    for mistake in ({"num_nodes": 2}, {"num_nodes": 3, "devices": 3}):
        with pytest.raises(rulnet.RulnetError, match="Make them agree"):
            hardware(**mistake)


def test_the_tasks_of_a_slurm_job_are_separate_fits_unless_asked(launched, monkeypatch, tmp_path):
    launched(SLURM)
    monkeypatch.setattr(rank_zero_only, "rank", SLURM["SLURM_PROCID"])  # as Lightning sets it on import
    train(build("wpme"), CELLS, {"name": "adam", "steps": 2}, hardware(), watch=Watch(tmp_path))
    assert list(scalars(tmp_path)["train/objective"]) == [0, 1]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ("trainer.accelerator=gpus", "Did you mean 'gpu'"),
        ("trainer.devices=[0,1]", "trainer.accelerator=gpu"),
        ("trainer.devices=0", "at least 1"),
        ("trainer.num_nodes=2", "torchrun"),
        ("trainer.precision=bf16-true", "bf16-mixed"),
        ("trainer.precision=bf16 model=wpme", "optimizer=adam"),
        ("trainer.precision=64", "float32"),
        ("trainer.profiler=true", "simple"),
        ("trainer.max_steps=5", "optimizer.steps"),
        ("callbacks.early_stopping.patience=2", "callbacks=early_stopping"),
        ("callbacks=early_stopping callbacks.early_stopping.patience=0", "patience"),
        ("callbacks=early_stopping experiment=pretrain", "two training cells"),
        ("+callbacks.mine._target_=absent.Callback model=wpme validation_folds=0", "Cannot make callbacks.mine"),
    ],
)
def test_a_mistake_names_its_cure(command, settings, cause):
    assert cause in command("train", *settings.split(), fails=True).splitlines()[-1]


def test_mixed_precision_reaches_the_objective(monkeypatch):
    model, seen = build("wpme"), []
    objective = model.objective
    monkeypatch.setattr(
        model, "objective", lambda batch: seen.append(torch.is_autocast_enabled("cpu")) or objective(batch)
    )
    for precision in ("bf16-mixed", 32):
        train(model, CELLS, {"name": "adam", "steps": 1}, hardware(precision=precision))
    assert seen == [True, False]


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ("model=fleetnet", torch.float32),
        ("model=fleetnet trainer.precision=bf16-mixed", torch.bfloat16),
        ("experiment=pretrain", torch.bfloat16),
        ("experiment=pretrain trainer.precision=32-true", torch.float32),
        ("experiment=pretrain stream.bfloat16=false trainer.precision=bf16-mixed", torch.bfloat16),
    ],
)
def test_fleetnet_computes_in_the_precision_that_is_asked_for(command, monkeypatch, settings, expected):
    seen = set()

    def objective(model, batch, own=FleetNet.objective):
        model.network.embed.register_forward_hook(lambda _, __, output: seen.add(output.dtype))
        own(model, batch)
        raise KeyboardInterrupt

    monkeypatch.setattr(FleetNet, "objective", objective)
    monkeypatch.setattr(pretraining, "_ROTA", [pretraining._FEW._replace(fleets=1)])
    training_table().to_csv("aged.csv", index=False)
    data = ("data=files", "data.path=aged.csv", "data.threshold=1.6", "validation_folds=0")
    command("train", *data, *settings.split(), fails=True)
    assert seen == {expected}


def test_a_trial_takes_the_gpu_that_is_free(three_gpus, tmp_path):
    with ExitStack() as first, ExitStack() as second, ExitStack() as others:

        def start(trial, device="cuda"):
            return trial.enter_context(on_a_spare_gpu(Hardware(device), tmp_path)).device

        assert [start(trial) for trial in (first, second, others)] == ["cuda:0", "cuda:1", "cuda:2"]
        second.close()
        assert [start(others), start(others), start(others, "cuda:2")] == ["cuda:1", "cuda:0", "cuda:2"]
    assert not list(tmp_path.iterdir())


def test_deterministic_algorithms_are_on_for_a_gpu_and_only_within_the_block(monkeypatch):
    monkeypatch.setattr(os, "environ", {})
    with repeatable("cpu"), repeatable("cuda", wanted=False):
        assert not torch.are_deterministic_algorithms_enabled()
    with repeatable("cuda:1"):
        with repeatable("cuda:1"):
            assert os.environ["CUBLAS_WORKSPACE_CONFIG"]
        assert torch.are_deterministic_algorithms_enabled()
    assert not torch.are_deterministic_algorithms_enabled()


def test_prefetching_gives_the_same_batches_from_other_processes():
    stream, steps, cpu = pretraining.Stream(0, 8, True), range(4, 6), torch.device("cpu")
    ahead = list(stream.prefetched(steps, cpu))
    assert stream._subject.cache_info().misses == 0
    for step, batch in zip(steps, ahead, strict=True):
        torch.testing.assert_close(batch, stream(step, torch.Generator()), rtol=0, atol=0, equal_nan=True)


def test_sigterm_to_every_process_of_a_prefetching_fit_saves_it_and_ends_them(command, monkeypatch):
    others, objective = set(multiprocessing.active_children()), FleetNet.objective

    def terminated(model, batch):
        workers = set(multiprocessing.active_children()) - others
        assert workers
        for worker in workers:
            worker.terminate()
        signal.raise_signal(signal.SIGTERM)
        return objective(model, batch)

    monkeypatch.setattr(FleetNet, "objective", terminated)
    monkeypatch.setattr(pretraining, "_ROTA", [pretraining._FEW._replace(fleets=1)])
    words = ("experiment=pretrain", "stream.bfloat16=false", "optimizer=adam", "optimizer.steps=3")
    with pytest.raises(SystemExit):
        command("train", *words, "trainer.prefetch=true", "hydra.run.dir=run")
    assert torch.load("run/last.ckpt")["step"] == 1
    assert set(multiprocessing.active_children()) <= others
