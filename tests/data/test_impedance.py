import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rulnet
from rulnet.data.inputs.impedance import RESISTANCE, CapacityMap, join, resistances
from rulnet.errors import RulnetError, RulnetWarning
from tests.models.contract import simulated_table, training_table


def impedance_of(capacities):
    """Two tests after every other discharge, whose mean obeys capacity = 3 - 10 (R_E + R_CT)."""
    rows = capacities[capacities.cycle % 2 == 0]
    table = pd.DataFrame({"cell": rows.cell, "discharges_before": rows.cycle, "re_ohm": 0.04})
    return pd.concat(table.assign(rct_ohm=(3 - rows.capacity_ah) / 10 - 0.04 + error) for error in (-0.002, 0.002))


def test_repeats_merge_and_meet_the_discharge_before_them():
    pairs = join(impedance_of(training_table()), rulnet.read(training_table()))
    assert len(pairs) == (training_table().cycle % 2 == 0).sum()
    np.testing.assert_allclose(3 - 10 * pairs[RESISTANCE], pairs.capacity_ah)


def test_the_map_is_fitted_on_the_training_cells_alone():
    tests = impedance_of(training_table())
    tests.loc[tests.cell == "cell0", "re_ohm"] = 0.1
    fitted = CapacityMap.fit(tests, rulnet.read(training_table()).without(["cell0"]))
    assert (fitted.intercept, fitted.slope, fitted.r_squared) == pytest.approx((3, -10, 1))


def test_faulty_fits_are_left_out_with_a_warning():
    re_ohm = [0.05, -0.05, "(0.05+0.1j)", None, 400, 0.05, np.inf, 0.06]
    tests = pd.DataFrame({"cell": "007", "cycle": range(8), "re_ohm": re_ohm, "rct_ohm": 0.07})
    with pytest.warns(RulnetWarning, match="Left out 6 of 8"):
        kept = resistances(tests.assign(complex_fit=tests.cycle == 5))
    assert kept.to_numpy().tolist() == [["007", 0, pytest.approx(0.12)], ["007", 7, pytest.approx(0.13)]]


def test_an_absurd_first_fit_is_left_out_too():
    tests = pd.DataFrame({"cell": "a", "cycle": range(4), "re_ohm": [400, 0.05, 0.05, 0.05], "rct_ohm": 0.07})
    with pytest.warns(RulnetWarning, match="Left out 1 of 4"):
        assert resistances(tests).cycle.tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda tests: tests.drop(columns="rct_ohm"), "no rct_ohm column"),
        (lambda tests: tests.assign(cell="other"), "names match"),
        (lambda tests: tests.assign(discharges_before=tests.discharges_before + 0.5), "the 0 impedance tests"),
        (lambda tests: tests.assign(rct_ohm=1 - tests.rct_ohm), "does not fall"),
        (lambda tests: tests.assign(re_ohm=-1), "positive values"),
        (lambda tests: "nowhere.csv", "Cannot read the impedance tests in nowhere.csv"),
        (lambda tests: [], "No file"),
        (lambda tests: 5, "DataFrame or"),
    ],
)
def test_unusable_tests_are_explained(change, message):
    with pytest.raises(RulnetError, match=message):
        CapacityMap.fit(change(impedance_of(training_table())), rulnet.read(training_table()))


def test_train_and_predict_go_from_impedance_to_a_capacity_threshold(command):
    training_table().to_csv("aged.csv", index=False)
    impedance_of(training_table()).to_csv("tests.csv", index=False)
    impedance_of(simulated_table([90], 1, "new").query("cycle <= 40")).to_csv("new.csv", index=False)
    data = ["data=files", "data.path=aged.csv", "data.threshold=1.6", "data.test_cells=[cell2]", "impedance=tests.csv"]
    command("train", "model=arnn", "model.members=5", *data, "report=false", "hydra.run.dir=run")
    assert json.loads(Path("run/metrics.json").read_text())["test"]["mae"] < 12
    command("predict", "new.csv", "--checkpoint", "run/model.ckpt", "--out", "rul.csv")
    assert pd.read_csv("rul.csv").loc[0, ["threshold", "rul_q50"]].tolist() == pytest.approx([1.6, 50], rel=0.25)
    assert "re_ohm" in command("predict", "aged.csv", "--checkpoint", "run/model.ckpt", fails=True)
    with pytest.raises(RulnetError, match="measured capacities"):
        rulnet.load("run/model.ckpt").predict(rulnet.read("aged.csv"))


def test_cross_validation_fits_the_map_in_each_fold(command):
    """One cell's tests are biased, so a map that had seen them would not be the true one."""
    tests = impedance_of(training_table())
    tests.loc[tests.cell == "cell0", "re_ohm"] = 0.045
    options = {"threshold": 1.6, "folds": 2, "validation_folds": 0}
    scores = rulnet.evaluate("polynomial", training_table(), impedance=tests, **options)
    maps = {name: (own.capacity_map.intercept, own.capacity_map.slope) for name, own in scores.forecasters.items()}
    assert maps["cell0"] == pytest.approx((3, -10))
    assert len(set(maps.values())) == 2
    measured = rulnet.evaluate("polynomial", training_table(), **options).forecasts
    both = scores.forecasts.merge(measured, on=["cell", "cycle"])
    assert set(both.cell) == set(training_table().cell)
    assert both.true_rul_x.equals(both.true_rul_y)

    training_table().to_csv("aged.csv", index=False)
    tests.to_csv("tests.csv", index=False)
    data = "data=files data.path=aged.csv data.threshold=1.6 impedance=tests.csv eval.folds=2 validation_folds=0"
    command("evaluate", "model=polynomial", *data.split(), "report=false", "hydra.run.dir=run")
    assert json.loads(Path("run/metrics.json").read_text())["crps"] == pytest.approx(scores.metrics["crps"])


def test_the_resistance_may_be_a_column_of_the_histories():
    table = training_table().assign(rated_ah=2.0, c_rate=1.5)
    table[RESISTANCE] = ((3 - table.capacity_ah) / 10).where(table.cycle % 2 == 0)
    with pytest.warns(RulnetWarning):  # of the blank tests, and of the ignored covariate
        model = rulnet.fit(table, "polynomial", threshold="80%", impedance=table, covariates="c_rate")
    young = table[table.cycle <= 40]
    forecast = model.predict(rulnet.read(young.assign(capacity_ah=9.0))).to_frame()
    from_tests = model.predict(impedance_of(young), rated_ah=2).to_frame()
    np.testing.assert_allclose(forecast.rul_q50, from_tests.rul_q50, rtol=1e-6)
    assert (set(forecast.note), set(from_tests.note)) == ({""}, {"inputs_missing"})


def test_the_nasa_tests_keep_no_absurd_fit(real_data):
    with pytest.warns(RulnetWarning, match="of 1956"):
        kept = resistances(real_data / "nasa_impedance.csv")
    assert kept.cell.nunique() == 34
    assert kept[RESISTANCE].between(0.05, 1).all()
