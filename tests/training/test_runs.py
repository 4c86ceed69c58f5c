"""Interrupted runs, several processes, and GPUs."""

import os
import random
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch

import rulnet
from rulnet.models.registry import model_class
from tests.models.contract import LEVELS, training_table
from tests.training.events import scalars

DATA = ("data=files", "data.path=aged.csv", "data.threshold=1.6", "report=false", "trainer.threads=1")
EVERY_STEP = (*DATA, "trainer.checkpoint_seconds=0")
AVERAGED = ("optimizer=adam", "optimizer.clip_norm=0")


@pytest.fixture(autouse=True)
def aged(tmp_path):
    training_table().to_csv(tmp_path / "aged.csv", index=False)


def assert_same_weights(first, second):
    states = [torch.load(f"{folder}/model.ckpt", weights_only=True)["state"] for folder in (first, second)]
    tensors = [{key: value for key, value in state.items() if torch.is_tensor(value)} for state in states]
    torch.testing.assert_close(*tensors, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize(
    "settings",
    [
        "model=wpme optimizer=lbfgs optimizer.iterations=2",
        "model=wpme optimizer=adam validation_folds=0",
        "model=multiphase optimizer=em validation_folds=0",
        "model=arnn model.members=6",
        "model=particle model.training_particles=32 validation_folds=0",
    ],
)
def test_after_ctrl_c_a_resumed_run_ends_as_an_unbroken_one(command, monkeypatch, settings):
    words = ("train", *EVERY_STEP, *settings.split(), "optimizer.steps=4")
    command(*words, "hydra.run.dir=unbroken")
    kind = model_class(settings.split()[0].removeprefix("model="))
    batch = kind.batch

    def interrupted(model, cells, step=0, generator=None):
        if step == 3 and any(torch.load(path)["step"] for path in Path().glob("runs/train/*/last.ckpt")):
            raise KeyboardInterrupt
        return batch(model, cells, step, generator)

    with monkeypatch.context() as patch:
        patch.setattr(kind, "batch", interrupted)
        assert "resume=true" in command(*words, fails=True)
    (folder,) = Path("runs/train").iterdir()
    assert not (folder / "model.ckpt").exists()
    assert "in its seed" in command(*words, "seed=1", "resume=true", f"hydra.run.dir={folder}", fails=True)
    command(*words, "resume=true")
    assert "at step 2" in command.err
    assert_same_weights(folder, "unbroken")


@pytest.mark.slow
def test_kills_at_random_moments_change_nothing(command):
    words = ("train", *EVERY_STEP, "model=arnn", "model.members=6", "optimizer.steps=120", "resume=true")
    command(*words, "hydra.run.dir=unbroken")
    moments, last, reached = random.Random(0), Path("killed/last.ckpt"), 0
    for _ in range(3):
        goal = reached + moments.randint(1, 15)
        with subprocess.Popen([sys.executable, "-m", "rulnet", *words, "hydra.run.dir=killed"]) as process:
            while process.poll() is None and not (last.exists() and torch.load(last)["step"] >= goal):
                time.sleep(0.005)
            time.sleep(moments.uniform(0, 0.03))
            process.kill()
        assert process.returncode == -signal.SIGKILL
        reached = torch.load(last, weights_only=True)["step"]
    assert 0 < reached < 120
    command(*words, "hydra.run.dir=killed")
    assert_same_weights("killed", "unbroken")


@pytest.mark.slow
def test_two_processes_match_one(command):
    words = ("train", *DATA, *AVERAGED, "model=wpme", "model.time_scale=power", "optimizer.steps=20")
    words += ("validation_folds=0", "data.test_cells=cell1")
    command(*words, "hydra.run.dir=one")
    split = ("trainer=ddp", "trainer.device=cpu", "hydra.run.dir=two")
    subprocess.run([sys.executable, "-m", "rulnet", *words, *split], check=True, timeout=600)
    assert_same_fit(1e-8)
    assert len(scalars("two")["held_out/crps"]) == 10


@pytest.mark.slow
def test_pretraining_on_two_nodes_matches_one_process(command):
    words = ("train", *DATA, *AVERAGED, "experiment=pretrain", "optimizer.steps=3", "optimizer.lr=1e-4")
    words += ("stream.bfloat16=false",)
    command(*words, "hydra.run.dir=one")
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nnodes=2", "--nproc-per-node=1"]
    torchrun += ["--master-addr=127.0.0.1", f"--master-port={port}"]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    # Each node has a folder of its own, as on machines that share no disk.
    nodes = [
        subprocess.Popen(
            [
                *torchrun,
                f"--node-rank={rank}",
                "-m",
                "rulnet",
                *words,
                "trainer.num_nodes=2",
                f"hydra.run.dir={folder}",
            ],
            env=environment,
        )
        for rank, folder in enumerate(["two", "second_node"])
    ]
    try:
        assert [node.wait(timeout=600) for node in nodes] == [0, 0]
    finally:
        for node in nodes:
            node.terminate()
    assert_same_fit(1e-4)
    assert not Path("second_node").exists()


def assert_same_fit(tolerance):
    """Adam's steps would hide a gradient of the wrong size, so its running mean of the gradients is compared too."""
    for curve in ("train/objective", "train/gradient_norm"):
        assert scalars("two")[curve] == pytest.approx(scalars("one")[curve], rel=1e-4)
    states = [
        torch.load(f"{folder}/last.ckpt")["state"]["optimizer_states"][0]["state"].values() for folder in ("one", "two")
    ]
    one, two = (torch.cat([moments["exp_avg"].flatten() for moments in state]) for state in states)
    assert (two - one).norm() < tolerance * one.norm()

    # Where the loss does not depend on a weight, its gradient is rounding error, which Adam scales up to a full step.
    sizes = torch.cat([moments["exp_avg_sq"].flatten() for moments in states[0]]).sqrt()
    decided = (sizes == 0) | (sizes > 1e-7)
    models = [rulnet.load(f"{folder}/model.ckpt").model for folder in ("one", "two")]
    one, two = (torch.cat([w.flatten() for w in model.parameters() if w.requires_grad]) for model in models)
    assert decided.double().mean() > 0.95
    torch.testing.assert_close(two[decided], one[decided], rtol=0, atol=tolerance / 10)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")
@pytest.mark.parametrize("name", ["wpme", "relaxation", "multiphase", "particle", "arnn", "fleetnet"])
def test_a_gpus_checkpoint_forecasts_alike_on_the_cpu(name, tmp_path):
    young = training_table().query("cycle <= 40")
    model = rulnet.fit(training_table(), name, threshold=1.6, device="cuda")
    model.save(tmp_path / "model.ckpt")
    on_cpu = rulnet.load(tmp_path / "model.ckpt").predict(young).quantile(LEVELS[1:-1])
    np.testing.assert_allclose(model.predict(young).quantile(LEVELS[1:-1]), on_cpu, rtol=0.2)
