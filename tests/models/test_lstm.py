"""The deep baseline, and pretraining on the simulator, which any model may have."""

import json
from pathlib import Path
from typing import ClassVar

import pytest
import torch

import rulnet
from rulnet.models.registry import build
from rulnet.numerics.random import seeded
from rulnet.training import simulated_fleets
from tests.models.contract import ModelContract, training_table
from tests.models.inputs import EarlyForecasts, stressed_cells
from tests.training.test_callbacks import DATA, weights

SMALL = {"name": "lstm", "hidden": 12, "steps": 6, "batch_size": 64}


class TestContract(ModelContract):
    model = SMALL
    optimizer: ClassVar = {"name": "adam", "steps": 60}
    monte_carlo_error = 0


def test_a_covariate_that_foretells_life_cuts_the_early_error():
    aged, new = stressed_cells(50, seed=0).table, stressed_cells(60, seed=1)
    keywords = {"threshold": 1.6, "validation_folds": 0, "optimizer": {"name": "adam", "steps": 200}}
    plain, informed = (
        EarlyForecasts.of(rulnet.fit(aged, SMALL, covariates=given, **keywords), new) for given in ([], ["stress"])
    )
    assert informed.crps < 0.6 * plain.crps


def test_the_shards_of_a_batch_add_up():
    model, cells = build("lstm").eval(), rulnet.read(training_table(), threshold=1.6).to_fleet()
    model.prepare(cells)
    batch = model.batch(cells, 0, seeded(0))
    parts = [model.shard(batch, rank, 3) for rank in range(3)]
    torch.testing.assert_close(sum(model.objective(part) * share for part, share in parts), model.objective(batch))


@pytest.fixture
def few_laboratories(monkeypatch, tmp_path):
    monkeypatch.setattr(simulated_fleets, "_LABORATORIES", 2)
    training_table().to_csv(tmp_path / "aged.csv", index=False)


def test_a_fit_starts_from_what_was_pretrained(command, few_laboratories):
    command("train", "experiment=pretrain", "model=lstm", "model.hidden=8", "optimizer.steps=10", "hydra.run.dir=pre")
    pretrained = rulnet.load("pre/model.ckpt")
    assert not torch.equal(weights(pretrained), weights(build("lstm", {"hidden": 8})))
    words = (*DATA, "start_from=pre/model.ckpt", "optimizer.steps=0", "validation_folds=0", "logger=none")
    command("train", *words, "hydra.run.dir=run")
    assert torch.equal(weights(rulnet.load("run/model.ckpt")), weights(pretrained))
    assert "Leave out model.hidden" in command("train", *words, "model=lstm", "model.hidden=4", fails=True)
    assert "Leave out model." in command("train", *words, "model=wpme", fails=True)

    command("evaluate", *words, "start_from=run/model.ckpt", "eval.folds=2", "hydra.run.dir=scores")
    assert "flatters" in command.err
    assert json.loads(Path("scores/metrics.json").read_text())["settings"]["start_from"] == "run/model.ckpt"


@pytest.mark.parametrize("model", ["tests.training.small.Small", "wpme"])
def test_any_model_pretrains(command, few_laboratories, model):
    command(
        "train", "experiment=pretrain", f"model={model}", "optimizer.steps=3", "stream.reuse=2", "hydra.run.dir=pre"
    )
    assert "cell5" in command("predict", "aged.csv", "--threshold", "1.6", "--checkpoint", "pre/model.ckpt")
