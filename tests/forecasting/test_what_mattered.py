"""Training says which inputs it reads and what each was worth, and a cell's picture can show them."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest

import rulnet
from rulnet.data.tensors import to_fleet
from rulnet.evaluation.input_gains import held_out_gains
from rulnet.evaluation.protocol import Protocol
from tests.models.contract import simulated_table, training_table_with_inputs
from tests.models.inputs import stressed_cells
from tests.reading import cycler

LINE = {"name": "wpme", "time_scale": "linear"}


def stressed(count, seed):
    table = stressed_cells(count, seed).table
    lots = dict(zip(table.cell.unique(), np.random.default_rng(seed).choice(["A", "B"], count), strict=True))
    return table.assign(lot=table.cell.map(lots))


def test_a_gain_is_the_crps_of_an_evaluation_with_the_column_against_one_with_it_blank():
    model = rulnet.fit(stressed(16, 0), LINE, threshold=1.6, covariates=["stress", "lot"], validation_folds=0)
    new, grid = stressed(8, 1), {"every": 60, "horizon": 2000}
    with pytest.warns(rulnet.RulnetWarning):
        scores = [rulnet.evaluate(model, cells, **grid).metrics["crps"] for cells in (new, new.assign(stress=np.nan))]
    held_out = to_fleet(rulnet.read(new, threshold=1.6), inputs=model.inputs)
    gains = held_out_gains([(model.model, held_out)], Protocol(**grid))
    assert list(gains) == ["stress", "lot"]
    assert gains["stress"] == pytest.approx(1 - scores[0] / scores[1])


def test_the_terminal_the_metrics_and_the_report_give_the_gains(command):
    stressed(24, 0).to_csv("aged.csv", index=False)
    words = "data=files data.path=aged.csv data.threshold=1.6 data.covariates=[lot,stress] model=wpme"
    command("train", *words.split(), "model.time_scale=linear", "validation_folds=2", "hydra.run.dir=run")
    metrics = json.loads(Path("run/metrics.json").read_text())
    gains = metrics["input_gains"]
    assert metrics["input_gains_method"] == "validation"
    assert gains["stress"] > 0.1 > abs(gains["lot"])
    assert f"Gains: stress {gains['stress']:+.0%}, lot" in command.err
    assert f">{gains['stress']:+.0%}<" in Path("run/report.html").read_text()


def test_a_running_test_is_not_told_a_coverage(command):
    simulated_table([60, 70, 80, 200, 220, 240]).query("cycle <= 100").to_csv("running.csv", index=False)
    words = "data=files data.path=running.csv data.threshold=1.6 model=polynomial report=false"
    command("train", *words.split())
    summary = next(line for line in command.err.splitlines() if "CRPS" in line)
    assert "Coverage could not be measured" in summary
    assert "interval held" not in command.err


def test_a_folder_of_time_series_brings_its_curves_and_resistance(command):
    for folder, lives, share in (("aged", (10, 12, 14, 16), 1.3), ("young", (13,), 0.6)):
        Path(folder).mkdir()
        for life in lives:
            frame = cycler.log(1.1 - 0.22 * np.arange(int(share * life)) / life, rows=10)
            series = cycler.arbin(frame).assign(**{"Internal_Resistance(Ohm)": 0.05 + 0.01 * frame.cycle / life})
            series.to_csv(f"{folder}/cell{life}.csv", index=False)
    words = "data=files data.path=aged data.threshold=0.88 validation_folds=0 optimizer.steps=0 report=false"
    command("train", "optimizer=adam", *words.split(), "hydra.run.dir=run")
    trained = command.err
    assert "inputs_missing" not in command("predict", "young", "--checkpoint", "run/model.ckpt")
    for said in (trained, command.err):
        assert "the model reads the signals resistance_ohm" in said
        assert "and the voltage curves" in said
    metrics = json.loads(Path("run/metrics.json").read_text())
    assert metrics["input_gains_method"] == "model"
    assert {"resistance_ohm", "voltage_curves"} <= metrics["input_gains"].keys()
    assert "the model's own estimate" in trained


def test_an_untrained_model_warns_of_named_inputs_alone():
    series = cycler.arbin(cycler.log())
    untrained = rulnet.untrained(threshold=0.5)
    with warnings.catch_warnings():
        warnings.simplefilter("error", rulnet.RulnetWarning)
        untrained.predict(rulnet.read(series))
    with pytest.warns(rulnet.RulnetWarning, match="does not use the covariate lot: ") as caught:
        untrained.predict(rulnet.read(series.assign(lot="A"), covariates=["lot"]))
    assert len(caught) == 1


def test_a_picture_shows_the_signals_and_the_curves_when_asked():
    table, curves = training_table_with_inputs()
    model = rulnet.fit(table, "polynomial", threshold=1.6, validation_folds=0)
    young = table[(table.cell == "cell0") & (table.cycle <= 40)]
    with pytest.warns(rulnet.RulnetWarning, match="does not use"):
        forecast = model.predict(young, signals=["resistance_ohm"], voltage_curves=curves)
    assert len(forecast.plot().axes) == 2
    signal, discharges = forecast.plot(inputs=True).axes[2:]
    np.testing.assert_allclose(signal.lines[0].get_ydata(), young.resistance_ohm)
    assert [text.get_text() for text in discharges.get_legend().texts] == ["Cycle 1", "Cycle 40"]
    with pytest.raises(rulnet.RulnetError, match="no signals or voltage curves"):
        model.predict(young).plot(inputs=True)
