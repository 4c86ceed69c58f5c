"""A data set's name in place of the files."""

import pandas as pd
import pytest

import rulnet
from tests.models.contract import training_table

pytestmark = pytest.mark.filterwarnings("ignore::rulnet.RulnetWarning")


def test_predict_takes_the_demo_with_its_own_threshold(command):
    command("predict", "demo", "--out", "rul.csv")
    expected = rulnet.untrained().predict(rulnet.read(name="demo")).to_frame()
    assert expected["status"].value_counts().to_dict() == {"failed": 18, "ok": 6}
    assert pd.read_csv("rul.csv")["rul_q50"].tolist() == pytest.approx(expected["rul_q50"].tolist())


def test_lifetime_takes_the_demo(command):
    command("lifetime", "demo", "--method", "weibull", "--by", "condition", "--b", "50", "--out", "life.csv")
    assert pd.read_csv("life.csv")[["group", "cells", "failed"]].to_numpy().tolist() == [["25C", 12, 9], ["40C", 12, 9]]


def test_a_flag_overrides_a_checkpoint_which_overrides_the_sets_threshold(command):
    rulnet.fit(training_table(), "wpme", threshold=1.7, validation_folds=0).save("model.ckpt")
    demo = rulnet.read(name="demo").table
    for flags, threshold in (([], 1.7), (["--threshold", "1.8"], 1.8)):
        command("predict", "demo", "--checkpoint", "model.ckpt", *flags, "--out", "rul.csv")
        expected = rulnet.load("model.ckpt").predict(demo, threshold=threshold).to_frame()
        assert pd.read_csv("rul.csv")["eol_cycle"].tolist() == pytest.approx([*expected["eol_cycle"]], nan_ok=True)


def test_the_demo_is_read_under_another_health_column():
    options = {"health_column": "resistance_ohm", "direction": "rising", "threshold": "150%initial"}
    by_name, by_table = (rulnet.read(source, **options) for source in ("demo", rulnet.read("demo").table))
    assert by_name.health == "resistance_ohm"
    assert by_name.simulated
    pd.testing.assert_frame_equal(by_name.table, by_table.table)


def test_a_checkpoints_column_names_are_not_sought_in_a_set(monkeypatch, tmp_path):
    monkeypatch.setenv("RULNET_DATA", str(tmp_path))
    training_table().to_csv(tmp_path / "hust.csv", index=False)
    own = training_table().rename(columns={"cell": "Zelle_X"})
    model = rulnet.fit(own, "wpme", cell_column="Zelle_X", threshold=1.6, validation_folds=0)
    assert model.predict("hust").to_frame()["cell"].tolist() == model.predict(own).to_frame()["cell"].tolist()


def test_a_file_of_that_name_comes_first(command):
    training_table().to_csv("demo", index=False)
    assert "cell0" in command("inspect", "demo")
    assert rulnet.read(iter(["demo"])).names == rulnet.read("demo").names == rulnet.read(training_table()).names


@pytest.mark.parametrize("name", ["predict", "lifetime"])
def test_a_sets_table_is_not_overwritten(command, monkeypatch, tmp_path, name):
    monkeypatch.setenv("RULNET_DATA", str(tmp_path))
    training_table().to_csv("hust.csv", index=False)
    before = (tmp_path / "hust.csv").read_bytes()
    assert "hust.csv" in command(name, "hust", "--threshold", "1.6", "--out", "hust.csv", fails=True)
    assert (tmp_path / "hust.csv").read_bytes() == before
