"""The loop is an ordinary one of Lightning's: its callbacks, schedulers and loggers act, or are refused by name."""

import json
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch
from lightning.pytorch import callbacks as theirs
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins import MixedPrecision
from torch.nn.utils import parameters_to_vector
from torch.optim import lr_scheduler

import rulnet
from rulnet.training import loop
from rulnet.training.resume import Run
from rulnet.training.saving import Files
from tests.models.contract import simulated_table, training_table
from tests.training.events import scalars
from tests.training.small import Small
from tests.training.test_curves import Climber

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::rulnet.RulnetWarning")
AGED = rulnet.read(training_table(), threshold=1.6)
DATA = ("data=files", "data.path=aged.csv", "data.threshold=1.6", "report=false")


def weights(model):
    return parameters_to_vector(getattr(model, "model", model).parameters()).detach().clone()


def fitted(model=Small, **keywords):
    return rulnet.fit(AGED, model, **keywords)


def test_dropout_repeats_with_a_seed_and_leaves_the_global_generator_alone():
    first = weights(fitted())
    state = torch.manual_seed(5).get_state()
    assert torch.equal(weights(fitted()), first)
    assert torch.equal(torch.get_rng_state(), state)
    start = Small()
    assert not torch.equal(weights(fitted(start, seed=0)), weights(fitted(start, seed=1)))


@pytest.mark.parametrize("batch_norm", [False, True])
def test_weight_averaging_gives_the_mean_of_the_last_epochs(batch_norm):
    seen = []
    record = theirs.LambdaCallback(on_train_epoch_start=lambda _, module: seen.append(weights(module)))
    averaging = theirs.StochasticWeightAveraging(0.05, swa_epoch_start=0.6)
    model = fitted(Small(batch_norm=batch_norm), callbacks=[record, averaging])
    torch.testing.assert_close(weights(model), torch.stack(seen[5:10]).mean(0))
    assert not torch.allclose(seen[5], seen[9])
    assert "stopped_at" not in model.training["optimizer"]


def test_early_stopping_on_the_objective():
    """The objective's mean over an epoch falls by 60, from -15."""
    stopping = theirs.EarlyStopping("objective", stopping_threshold=-100)
    model = fitted(Climber, callbacks=stopping)
    assert (model.training["optimizer"]["stopped_at"], model.model.life.item()) == (6, pytest.approx(60))


def test_a_held_out_score_steers_by_training_cells_and_never_by_test_cells(command):
    simulated_table([80] * 4 + [160] * 2).to_csv("aged.csv", index=False)
    stop = "+callbacks.stop={_target_:lightning.pytorch.callbacks.EarlyStopping,monitor:held_out/crps,patience:2}"
    best = "+callbacks.best={_target_:lightning.pytorch.callbacks.ModelCheckpoint,monitor:held_out/crps,filename:best}"
    words = ("train", *DATA, "model=tests.training.test_curves.Climber", "data.test_cells=cell4,cell5", stop, best)
    for resume in ("false", "true"):
        command(*words, "hydra.run.dir=run", f"resume={resume}")
        assert json.loads(Path("run/metrics.json").read_text())["optimizer"]["stopped_at"] == 12
        assert list(scalars("run")["held_out/crps"]) == [1, 3, 5, 7, 9, 11]
    assert rulnet.load("run/checkpoints/best.ckpt").model.life.item() == pytest.approx(80)
    assert "cell4" in command("predict", "aged.csv", "--checkpoint", "run/checkpoints/best.ckpt")
    command("evaluate", *words[1:], "eval.folds=2", "hydra.run.dir=folds")
    assert rulnet.load("folds/fold_2/checkpoints/best.ckpt").options.threshold == 1.6


@pytest.mark.parametrize(
    ("model", "keywords"),
    [
        ({"name": "wpme", "time_scale": "linear"}, {"optimizer": "lbfgs", "validation_folds": 1}),
        (Small, {"callbacks": [theirs.EMAWeightAveraging(decay=0.8)], "validation_folds": 2}),
    ],
)
def test_the_last_of_a_callbacks_checkpoints_forecasts_as_the_model_does(model, keywords, tmp_path):
    saving = theirs.ModelCheckpoint(tmp_path)
    final = fitted(model, **keywords | {"callbacks": [*keywords.get("callbacks", ()), saving]})
    young = training_table().query("cycle <= 30")
    pd.testing.assert_frame_equal(
        rulnet.load(saving.best_model_path).predict(young).to_frame(), final.predict(young).to_frame()
    )


def test_validation_calibrates_the_fit_that_the_callbacks_make():
    stopping = theirs.EarlyStopping("objective", stopping_threshold=-100)
    stopped = fitted(Climber, callbacks=stopping, validation_folds=2)
    short = fitted(Climber, optimizer={"name": "adam", "steps": 6}, validation_folds=2)
    assert stopped.training["validation"] == short.training["validation"]


@pytest.mark.parametrize(
    ("callback", "model", "cause"),
    [
        (theirs.LearningRateFinder(), Small, "LearningRateFinder cannot work"),
        (theirs.GradientAccumulationScheduler({0: 2}), Small, "optimizer.accumulate"),
        (theirs.StochasticWeightAveraging(0.1), "wpme", "StochasticWeightAveraging cannot average"),
        (theirs.StochasticWeightAveraging(0.1, swa_epoch_start=0.1), Small, "untrained weights"),
        (theirs.StochasticWeightAveraging(0.1, swa_epoch_start=11), Small, "untrained weights"),
        (theirs.ModelCheckpoint(monitor="val_loss"), Small, "ModelCheckpoint monitors 'val_loss'"),
        (theirs.EarlyStopping("val_loss"), Small, "held_out/crps"),
        (theirs.LearningRateMonitor(), Small, "LearningRateMonitor"),
        (theirs.Timer, Small, "an instance"),
    ],
)
def test_a_callback_that_cannot_work_is_refused_by_name(callback, model, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(rulnet.RulnetError, match=cause):
        fitted(model, callbacks=callback)


def test_lightnings_warnings_reach_the_user(tmp_path):
    (tmp_path / "notes.txt").touch()
    with pytest.warns(UserWarning, match="exists and is not empty"):
        fitted(callbacks=theirs.ModelCheckpoint(tmp_path))


PLATEAU = {"_target_": lr_scheduler.ReduceLROnPlateau, "patience": 0, "threshold": 0.3, "factor": 0.5}


@pytest.mark.parametrize("step", [12, 15])  # as an epoch begins, and within one
@pytest.mark.parametrize(
    ("optimizer", "make"),
    [
        ({"accumulate": 2}, lambda: theirs.StochasticWeightAveraging(0.01, swa_epoch_start=0.5)),
        ({"scheduler": PLATEAU}, lambda: theirs.EMAWeightAveraging(decay=0.8)),
        ({}, lambda: theirs.EarlyStopping("held_out/crps", min_delta=1e9, patience=8)),
    ],
    ids=["averaging", "plateau", "stopping"],
)
def test_a_resumed_fit_with_callbacks_ends_as_an_unbroken_one(optimizer, make, step, tmp_path):
    def terminate(trainer, *_):
        if trainer.global_step == step:
            signal.raise_signal(signal.SIGTERM)

    keywords = {"optimizer": {"name": "adam", **optimizer}, "logger": False}
    with pytest.raises(SystemExit):
        fitted(callbacks=[make(), theirs.LambdaCallback(on_train_batch_end=terminate)], run_dir=tmp_path, **keywords)
    assert torch.load(tmp_path / "last.ckpt")["step"] == step
    resumed = fitted(callbacks=make(), run_dir=tmp_path, resume=True, **keywords)
    assert torch.equal(weights(resumed), weights(fitted(callbacks=make(), **keywords)))


def test_a_fit_that_ran_out_of_time_goes_on(tmp_path):
    late = fitted(callbacks=theirs.Timer({"microseconds": 1}), run_dir=tmp_path)
    assert late.training["optimizer"]["stopped_at"] < 20
    with pytest.warns(UserWarning, match="Timer"):
        resumed = fitted(run_dir=tmp_path, resume=True)
    assert torch.equal(weights(resumed), weights(fitted()))


def test_the_gradient_scaler_resumes_with_its_scale(tmp_path, monkeypatch):
    """Lightning gives the CPU no scaler, so this does."""
    scalers = []

    def arguments(*given, own=loop.trainer_arguments):
        scalers.append(torch.amp.GradScaler("cpu", init_scale=1.0, growth_interval=4))
        found = own(*given)
        return found | {"plugins": [*found["plugins"], MixedPrecision("16-mixed", "cpu", scalers[-1])]}

    def terminate(trainer, *_):
        if trainer.global_step == 10:
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(loop, "trainer_arguments", arguments)
    with pytest.raises(SystemExit):
        fitted(callbacks=theirs.LambdaCallback(on_train_batch_end=terminate), run_dir=tmp_path)
    fitted(run_dir=tmp_path, resume=True)
    assert [scaler.get_scale() for scaler in scalers] == [2**2, 2**5]


def test_each_process_resumes_with_an_optimizer_state_of_its_own(tmp_path):
    run = Run(tmp_path, {}, state={"optimizer_states": [torch.zeros(1).share_memory_()]})
    Files(Small(), run, None).load_checkpoint(run.path)["optimizer_states"][0].add_(1)
    assert not run.state["optimizer_states"][0].any()


def test_every_logger_gets_the_settings_and_the_final_scores(command):
    logger = CSVLogger("python")
    model = fitted(logger=logger, validation_folds=2)
    assert "model.dropout: 0.3" in Path(logger.log_dir, "hparams.yaml").read_text()
    logged = pd.read_csv(Path(logger.log_dir, "metrics.csv"))
    assert logged["train/objective"].count() == 20
    assert logged["validation/crps"].dropna().item() == pytest.approx(model.training["validation"]["crps"])

    training_table().to_csv("aged.csv", index=False)
    for words, score in ((("train", "data.test_cells=cell1"), "test"), (("evaluate", "eval.folds=2"), "eval")):
        command(*words, *DATA, "model=polynomial", "validation_folds=0", "logger=csv", f"hydra.run.dir={score}")
        assert "model.degree: 2" in Path(score, "csv/version_0/hparams.yaml").read_text()
        assert pd.read_csv(f"{score}/csv/version_0/metrics.csv")[f"{score}/crps"].count() == 1


@pytest.mark.slow
def test_two_processes_bear_an_unused_weight_keep_their_threads_and_save_on_sigterm(command, monkeypatch):
    training_table().to_csv("aged.csv", index=False)
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]), prepend=":")
    monkeypatch.delenv("OMP_NUM_THREADS")
    words = ("train", *DATA, "model=tests.training.small.Small", "model.dropout=0", "optimizer.steps=200")
    split = ("trainer=ddp", "trainer.device=cpu", "trainer.threads=3", "hydra.run.dir=two")
    signalling = "+callbacks.signal._target_=tests.training.small.Terminator"
    saving = "+callbacks.best={_target_:lightning.pytorch.callbacks.ModelCheckpoint,filename:best}"
    ended = subprocess.run(
        [sys.executable, "-m", "rulnet", *words, *split, signalling, saving], capture_output=True, timeout=600
    )
    assert ended.returncode == 128 + signal.SIGTERM, ended.stderr.decode()
    assert b"Traceback" not in ended.stderr
    assert Path("threads").read_text() == "3"
    assert 3 <= torch.load("two/last.ckpt")["step"] < 200
    subprocess.run([sys.executable, "-m", "rulnet", *words, *split, saving, "resume=true"], check=True, timeout=600)
    command(*words, "hydra.run.dir=one")
    one, *two = (
        weights(rulnet.load(name)) for name in ("one/model.ckpt", "two/model.ckpt", "two/checkpoints/best.ckpt")
    )
    torch.testing.assert_close(two, [one, one], rtol=0, atol=1e-3)
    assert list(scalars("two")["train/objective"]) == list(range(200))
