"""No accident of a run costs a model, a file's privacy or the name that a user typed."""

import errno
import os
import signal
import stat
from contextlib import ExitStack
from datetime import datetime, timedelta
from pathlib import Path

import pytest
import torch
from omegaconf import OmegaConf

import rulnet
from rulnet.models.wiener.wpme import Wpme
from rulnet.training.folder import claimed
from tests.models.contract import training_table
from tests.storage.disk import room_for

DATA = ("data=files", "data.path=aged.csv", "data.threshold=1.6")
QUICK = ("model=wpme", "validation_folds=0", "report=false")
TRAIN = ("train", *DATA, *QUICK, "hydra.run.dir=run")


@pytest.fixture(autouse=True)
def aged(tmp_path):
    training_table().to_csv(tmp_path / "aged.csv", index=False)


def test_a_resumed_run_keeps_the_model_that_it_replaces(command, monkeypatch):
    command(*TRAIN)
    first = Path("run/model.ckpt").read_bytes()
    Path("run/model.ckpt").chmod(0o600)

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Wpme, "batch", interrupt)
        command(*TRAIN, "seed=1", fails=True)
    for _ in range(2):  # the second time, the run is finished already
        command(*TRAIN, "seed=1", "resume=true")
        assert rulnet.load("run/model.ckpt").model.seed == 1
        assert Path("run/previous.ckpt").read_bytes() == first
    assert stat.S_IMODE(Path("run/previous.ckpt").stat().st_mode) == 0o600


def test_python_keeps_the_model_that_it_replaces(tmp_path):
    for seed in (0, 1):
        rulnet.fit(training_table(), "wpme", threshold=1.6, validation_folds=0, seed=seed, run_dir=tmp_path)
    assert rulnet.load(tmp_path / "previous.ckpt").model.seed == 0


@pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning")
@pytest.mark.parametrize(
    ("settings", "size", "place"),
    [
        ("model=fleetnet optimizer.steps=1", 300_000, "last.ckpt"),
        ("model=wpme optimizer=adam optimizer.steps=90", 12_000, "run"),  # the logs are the first to outgrow it
    ],
)
def test_a_full_disk_gets_one_line_and_the_run_can_go_on(command, settings, size, place):
    command(*TRAIN)
    earlier = Path("run/model.ckpt").read_bytes()
    words = ("train", *DATA, *settings.split(), *QUICK[1:], "hydra.run.dir=run")
    with room_for(size):
        *_, message = command(*words, fails=True).splitlines()
    assert message.startswith("error: Cannot write")
    assert f"{place}: File too large. Free some space" in message
    assert Path("run/model.ckpt").read_bytes() == earlier
    assert not list(Path("run").glob(".*"))
    command(*words, "resume=true")
    assert Path("run/previous.ckpt").read_bytes() == earlier


def test_sigterm_during_a_fit_saves_the_step_that_it_reached(command, monkeypatch):
    batch = Wpme.batch

    def terminated(model, cells, step=0, generator=None):
        if step == 3:
            signal.raise_signal(signal.SIGTERM)
        return batch(model, cells, step, generator)

    monkeypatch.setattr(Wpme, "batch", terminated)
    with pytest.raises(SystemExit) as ended:
        command(*TRAIN, "optimizer=adam")
    assert ended.value.code == 128 + signal.SIGTERM
    assert torch.load("run/last.ckpt")["step"] == 3
    assert not list(Path("run").glob(".*"))


def test_a_second_run_cannot_enter_a_folder_in_use(command):
    with claimed(Path("run")):
        assert "Another run is writing" in command(*TRAIN, fails=True)
        assert "Another run is writing" in command("evaluate", *TRAIN[1:], fails=True)
        assert "Another run is writing" in command("evaluate", "-m", *DATA, "hydra.sweep.dir=run", fails=True)
        with pytest.raises(rulnet.RulnetError, match="Another run is writing"):
            rulnet.fit("aged.csv", "wpme", threshold=1.6, run_dir="run")
        assert [path.name for path in Path("run").iterdir()] == [".lock"]
    command(*TRAIN)


def test_runs_that_start_in_the_same_second_get_a_folder_each(command):
    now = datetime.now()
    with ExitStack() as others:
        for second in range(60):
            others.enter_context(claimed(Path(f"runs/train/{now + timedelta(seconds=second):%Y-%m-%d_%H-%M-%S}")))
        command("train", *DATA, *QUICK)
    (saved,) = Path("runs/train").glob("*/model.ckpt")
    assert saved.parent.name.endswith("_2")


@pytest.mark.parametrize("name", ["lot${x}.csv", "${seed}.csv", "a\\${b c.csv"])
def test_a_dollar_and_a_brace_are_part_of_a_path(command, name):
    Path("aged.csv").rename(name)
    command("train", "data=files", f"data.path={name}", "data.threshold=1.6", *QUICK, "hydra.run.dir=run${HOME}")
    assert OmegaConf.load("run${HOME}/config.yaml").data.path == name


def test_a_search_keeps_such_paths_too(command, monkeypatch):
    Path("${here}").mkdir()
    Path("aged.csv").rename("${here}/${x}.csv")
    monkeypatch.chdir("${here}")
    words = ("data=files", "data.path=${x}.csv", "data.threshold=1.6", "validation_folds=0", "eval.folds=2")
    printed = command("evaluate", "search=wpme", *words, "hydra.sweeper.n_trials=1", "hydra.sweep.dir=${y}")
    assert " 'data.path=${x}.csv' " in printed
    assert Path("${y}/0/metrics.json").exists()


def test_a_folder_may_still_be_named_after_a_setting(command):
    command("train", *DATA, *QUICK, "seed=3", "hydra.run.dir=${model.name}_${seed}")
    assert Path("wpme_3/model.ckpt").exists()


@pytest.mark.filterwarnings("ignore:flock not supported")
def test_a_lock_that_was_left_on_a_file_system_without_flock_is_named(command, monkeypatch):
    def flock(*_):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    monkeypatch.setattr("fcntl.flock", flock)
    with claimed(Path("run")):
        left = Path("run/.lock").read_text()
    Path("run/.lock").write_text(left)
    assert f"delete {Path('run/.lock').resolve()}" in command(*TRAIN, "resume=true", fails=True)
    Path("run/.lock").unlink()
    command(*TRAIN, "resume=true")


def test_relative_paths_hold_when_hydra_changes_the_folder(command):
    command(*TRAIN, "hydra.job.chdir=true")
    command("evaluate", *DATA, "checkpoint=run/model.ckpt", "report=false", "hydra.job.chdir=true", "hydra.run.dir=out")
    assert Path("out/metrics.json").exists()
