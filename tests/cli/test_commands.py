import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import rulnet
from rulnet.cli import main
from tests.models.contract import simulated_table, training_table

QUICK = ("model=wpme", "validation_folds=0", "report=false")
FILES = ("data=files", "data.path=aged.csv", "data.threshold=1.6")


@pytest.fixture
def files(tmp_path):
    training_table().to_csv(tmp_path / "aged.csv", index=False)
    simulated_table([85, 100], 1, "new").query("cycle <= 40").to_csv(tmp_path / "new.csv", index=False)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    training_table().to_csv(folder / "aged.csv", index=False)
    data = ["data=files", f"data.path={folder / 'aged.csv'}", "data.threshold=1.6", "data.test_cells=[cell2]"]
    assert main(["train", "model=wpme", "optimizer=lbfgs", *data, f"hydra.run.dir={folder}"]) == 0
    return folder


def test_the_run_folder(run):
    metrics = json.loads((run / "metrics.json").read_text())
    assert metrics["cells"] == ["cell0", "cell1", "cell3", "cell4", "cell5"]
    assert metrics["test"]["cells"] == 1
    assert len(metrics["validation"]["candidates"]) == 3
    assert len(metrics["data_sha256"]) == 64
    assert "torch" in metrics["environment"]
    assert yaml.safe_load((run / "config.yaml").read_text())["data"]["threshold"] == 1.6
    assert "<html" in (run / "report.html").read_text()


def test_tensorboard_shows_the_steps_the_figures_and_the_settings(run):
    events = EventAccumulator(str(run)).Reload()
    objective = events.Scalars("train/objective")
    assert [event.step for event in objective] == list(range(6))
    assert objective[-1].value <= objective[0].value
    assert {"model/drift_mean", "validation/crps", "test/crps"} <= set(events.Tags()["scalars"])
    assert events.Tags()["images"]
    assert b"model.time_scale" in events.PluginTagToContent("hparams")["_hparams_/session_start_info"]


def test_predict_writes_what_python_gives(command, files, run):
    words = ("predict", "new.csv", "--checkpoint", run / "model.ckpt", "--quantiles", "0.025,0.5,0.99999999")
    assert "new1" in command(*words, "--out", "rul.csv", "--curve", "band.csv")
    expected = rulnet.load(run / "model.ckpt").predict("new.csv").to_frame([0.025, 0.5])
    assert pd.read_csv("rul.csv")["rul_q02.5"].tolist() == pytest.approx(expected["rul_q02.5"].tolist())
    assert list(pd.read_csv("band.csv"))[:4] == ["cell", "cycle", "health_q02.5", "health_q50"]
    command(*words, "--out", "rul.json", "--every", 20, "--threshold", 1.9)
    rows = json.loads(Path("rul.json").read_text())
    assert [(row["cycle"], row["status"], row["threshold"]) for row in rows[:2]] == [
        (20, "ok", 1.9),
        (40, "failed", 1.9),
    ]
    assert rows[0]["eol_cycle"] is None


def test_never_is_inf_in_csv_and_null_in_json(command, files):
    command("train", *FILES, *QUICK, "model.update=mle", "hydra.run.dir=run")
    pd.DataFrame({"cell": "up", "cycle": range(40), "capacity_ah": [2 + i / 500 for i in range(40)]}).to_csv(
        "up.csv", index=False
    )
    for name in ("rul.csv", "rul.json"):
        command("predict", "up.csv", "--checkpoint", "run/model.ckpt", "--out", name, "--risk", 0.1)
    assert pd.read_csv("rul.csv", dtype=str).loc[0, ["rul_q50", "replace_by"]].tolist() == ["inf", "inf"]
    assert json.loads(Path("rul.json").read_text())[0]["rul_q50"] is None


def test_evaluate_scores_a_checkpoint_on_the_test_cells(command, files, run):
    command("evaluate", f"checkpoint={run / 'model.ckpt'}", *FILES[:2], "data.test_cells=cell2", "hydra.run.dir=out")
    assert "trained on" not in command.err
    assert (
        json.loads(Path("out/metrics.json").read_text())["crps"]
        == json.loads((run / "metrics.json").read_text())["test"]["crps"]
    )
    assert list(Path("out").glob("*.png"))
    command("evaluate", f"checkpoint={run / 'model.ckpt'}", *FILES[:2], "report=false")
    assert "trained on 5 of these 6 cells" in command.err


def test_evaluate_leaves_a_training_run_alone(command, files, run):
    assert "holds a training run" in command("evaluate", *FILES, *QUICK, f"hydra.run.dir={run}", fails=True)


def test_an_explicit_default_overrides_the_checkpoint(command, files, monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    command("train", *FILES, *QUICK, "data.eol_window=1", "hydra.run.dir=~/run")
    dipped = training_table()
    dipped.loc[dipped.cycle == 30, "capacity_ah"] = 1.0
    dipped.to_csv("aged.csv", index=False)
    for window in (1, 11):
        command(
            "evaluate",
            "checkpoint=run/model.ckpt",
            *FILES[:2],
            f"data.eol_window={window}",
            "report=false",
            "hydra.run.dir=out",
        )
        assert (pd.read_csv("out/forecasts.csv").eval("cycle + true_rul").max() > 60) == (window == 11)


def test_a_file_without_a_usable_reading(command, run):
    Path("blank.csv").write_text("cell,cycle,capacity_ah\na,1,0\nb,1,\n")
    words = (
        "predict",
        "blank.csv",
        "--checkpoint",
        run / "model.ckpt",
        "--quantiles",
        "0.5,0.5",
        "--curve",
        "band.csv",
    )
    assert command(*words, "--horizon", 9, "--risk", 0.1, "--report", "report.html").count("no_data") == 2


def test_cross_validation_never_sees_the_test_cells(command, files):
    command("evaluate", *FILES, *QUICK, "data.test_cells=cell0,cell1", "hydra.run.dir=out")
    assert set(pd.read_csv("out/forecasts.csv").cell) == {"cell2", "cell3", "cell4", "cell5"}


def test_paths_names_and_columns_stay_as_typed(command):
    table = training_table().replace({"cell": {"cell0": "1.10", "cell1": "1.1", "cell2": "007"}})
    name, folder = "données, lot=3 [old].csv", "résultats (1,2)"
    table.assign(**{"R (ohm)": 3 - table.pop("capacity_ah")}).to_csv(name, index=False)
    columns = ("data.health_column=R (ohm)", "data.direction=rising", "data.threshold=140%initial")
    command(
        "train",
        "data=files",
        f"data.path={name}",
        *columns,
        "data.test_cells=[1.10,007]",
        *QUICK,
        f"hydra.run.dir={folder}",
    )
    assert rulnet.load(f"{folder}/model.ckpt").training["cells"] == ["1.1", "cell3", "cell4", "cell5"]
    assert "failed" in command("predict", name, "--checkpoint", f"{folder}/model.ckpt")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("train data=files data.path=absent.csv data.threshold=1.6", "absent.csv"),
        ("train data=files data.path=empty.csv data.threshold=1.6", "empty"),
        ("train data=files data.path=volts.csv data.threshold=1.6", "capacity"),
        ("train data=files data.path=aged.csv data.threshold=1600", "unit looks wrong"),
        ("train data=files data.path=aged.csv data.threshold=80", "80%"),
        ("train data=files data.path=aged.csv data.threshold=2.5", "starts past the threshold"),
        ("train data=files data.path=aged.csv data.threshold=80%", "80%initial"),
        ("train data=files data.path=aged.csv", "data.threshold="),
        ("train data=files", "data.path="),
        ("train data.path=aged.csv", "data=files"),
        ("train data.treshold=1.6", "Did you mean 'data.threshold'"),
        ("train +data.treshold=1.6", "Did you mean 'threshold'"),
        ("train +sed=1", "Did you mean 'seed'"),
        ("train modle=wpme", "Did you mean 'model'"),
        ("train model=wpm", "Did you mean 'wpme'"),
        ("train model=wpme model.updat=em", "Did you mean 'model.update'"),
        ("train model=wpme model.update=bays", "Did you mean 'bayes'"),
        ("train model=wpme model.iteration_interval=many", "iteration_interval"),
        ("train model=wpme optimizer=rlm", "closed_form or lbfgs"),
        ("train optimizer.lr=0.1", "optimizer=adam"),
        ("train data.test_cells=aged_99", "Unknown cell"),
        ("train model=wpme,arnn", "-m"),
        ("train trainer.device=cuda:99", "no GPU"),
        ("train model=wpme trainer=ddp trainer.device=cpu", "optimizer=adam"),
        ("train model=arnn trainer=ddp trainer.device=cpu", "cannot be split"),
        ("train aged.csv", "KEY=VALUE"),
        ("train -m seed=0,1 --cfg job", "-m and --cfg cannot be combined"),
        ("train --threshold 1.6", "data.threshold="),
        ("train model=wpme model.iteration_interval=null", "iteration_interval"),
        ("train trainer.checkpoint_seconds=20s", "checkpoint_seconds"),
        ("train data=null", "data=null"),
        ("train eval=3", "group of settings"),
        ("train resume=no", "true or false"),
        ("evaluate eval.beta=50", "between 0 and 1"),
        ("evaluate eval.every=0", "eval.every"),
        ("evaluate checkpoint=aged.csv", "not a rulnet checkpoint"),
        ("predict absent.csv --checkpoint MODEL", "absent.csv"),
        ("predict new.csv --checkpoint MODEL --threshold 1600", "unit looks wrong"),
        ("predict new.csv --checkpoint MODEL --quantiles 5,95", "between 0 and 1"),
        ("predict new.csv --checkpoint MODEL --risk 10", "0.1 for 10%"),
        ("predict new.csv --checkpoint MODEL --out new.csv", "is an input"),
        ("predict new.csv --checkpoint MODEL --treshold 1", "--treshold"),
        ("predict new.csv --checkpoint absent.ckpt", "no checkpoint at absent.ckpt"),
        ("reproduce tang", "tang2014"),
        ("perdict", "Did you mean 'predict'"),
    ],
)
def test_a_mistake_gets_a_short_message(command, files, run, words, cause):
    Path("empty.csv").touch()
    Path("volts.csv").write_text("cell,cycle,volts\na,1,4.2\n")
    *_, message = command(
        *(run / "model.ckpt" if word == "MODEL" else word for word in words.split()), fails=True
    ).splitlines()
    assert message.startswith("error: ")
    assert cause in message
    assert len(message) < 450
    assert not list(Path().glob("runs/*/*"))


@pytest.mark.parametrize("checkpoint", [True, False])
def test_predict_imports_nothing_heavy(files, run, tmp_path, checkpoint):
    words = ["--checkpoint", str(run / "model.ckpt")] if checkpoint else ["--threshold", "1.6"]
    code = "import sys; from rulnet.cli import main; assert not main(sys.argv[1:]); print(*sys.modules)"
    loaded = subprocess.check_output(
        [sys.executable, "-c", code, "predict", "new.csv", *words], cwd=tmp_path, text=True
    )
    assert not {"fastapi", "uvicorn", "pydantic", "adbc_driver_manager"} & set(loaded.split())
    assert not {"lightning", "hydra", "matplotlib", "scipy.stats", "torch._dynamo", "tensorboard"} & set(loaded.split())


def test_help_and_version(command, capsys):
    assert command("--version") == f"rulnet {rulnet.__version__}\n"
    for name in ("train", "evaluate", "predict", "inspect", "reproduce", "download"):
        assert name in command("--help")
        with pytest.raises(SystemExit):
            command(name, "--help")
        assert "examples:" in capsys.readouterr().out
