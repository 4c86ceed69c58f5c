"""What each fold is trained on and forecasts from, in each situation and on a published split."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rulnet
from rulnet import RulnetError, RulnetWarning
from rulnet.data.tensors import to_fleet
from rulnet.evaluation.protocol import Protocol
from rulnet.evaluation.situations import folds_of
from rulnet.evaluation.truth import Truth
from rulnet.fleet.late_start import recorded_from
from rulnet.forecasting.quantiles import SCORED_LEVELS, column_name
from tests.models.contract import simulated_table, training_table_with_inputs, with_inputs

pytestmark = pytest.mark.filterwarnings("ignore:Coverage could not:rulnet.RulnetWarning")

LIVES = [60, 70, 80, 90, 100, 110, 120, 130, 140]
NAMES = [f"cell{number}" for number in range(len(LIVES))]
QUANTILES = [column_name("rul", level) for level in SCORED_LEVELS]
QUICK = {"threshold": 1.6, "validation_folds": 0}
LISTING = pd.DataFrame({"cell": NAMES, "split": ["Train", "first", "second"] * 3, "cycle_life": np.add(LIVES, 7.0)})


@pytest.fixture(scope="module")
def table():
    cells = simulated_table(LIVES)
    return cells.assign(condition=cells.cell.map(dict(zip(NAMES, "AAABBBCCC", strict=True))))


@pytest.fixture(scope="module")
def lives(table):
    return pd.Series(to_fleet(rulnet.read(table, threshold=1.6)).life.numpy(), NAMES)


def folds(table, **settings):
    cells = rulnet.read(table, threshold=1.6)
    return folds_of(cells, Truth.of(to_fleet(cells)), Protocol(**settings))


def by_hand(training, histories):
    return rulnet.fit(training, "polynomial", **QUICK).predict(histories).quantile(SCORED_LEVELS)


def test_few_trains_on_three_failed_cells_and_scores_the_cells_of_aged(table):
    stopped = table[(table.cell != "cell0") | (table.cycle < 30)]
    few, aged = folds(stopped, situation="few"), folds(stopped)
    assert [fold.tested.names for fold in few] == [fold.tested.names for fold in aged]
    for fold in few:
        assert len(fold.training) == 3
        assert not set(fold.training.names) & {"cell0", *fold.tested.names}
    assert len({tuple(fold.training.names) for fold in few}) > 1


def test_new_condition_holds_out_whole_conditions(table):
    found = folds(table, situation="new_condition")
    assert sorted(name for fold in found for name in fold.tested.names) == NAMES
    assert all(set(fold.training.table.condition).isdisjoint(fold.tested.table.condition) for fold in found)


def test_running_is_a_fit_on_the_stopped_test_and_a_forecast_of_its_survivors(table, lives):
    found = rulnet.evaluate("polynomial", table, situation="running", **QUICK).forecasts
    for number, share in enumerate((0.4, 0.6, 0.8), 1):
        stop, rows = share * lives.median(), found[found.fold == number]
        so_far = table[table.cycle <= stop]
        assert list(rows.cell) == list(lives.index[lives > stop])
        assert (rows.cycle + rows.true_rul).tolist() == lives[lives > stop].tolist()
        np.testing.assert_allclose(rows[QUANTILES], by_hand(so_far, so_far[so_far.cell.isin(rows.cell)]), rtol=1e-4)


def test_late_start_is_a_forecast_from_a_file_that_lacks_its_start(table):
    model = rulnet.fit(table, "polynomial", **QUICK)
    new = simulated_table([95], seed=3, prefix="new")
    found = rulnet.evaluate(model, new, situation="late_start", every=25).forecasts
    assert list(found.cycle) == [25, 50, 75]
    for cycle, quantiles in zip(found.cycle, found[QUANTILES].to_numpy(), strict=True):
        expected = model.predict(new[new.cycle.between(0.6 * cycle, cycle)]).quantile(SCORED_LEVELS)
        np.testing.assert_allclose(quantiles, expected[0], rtol=1e-4)


def test_a_late_record_loses_its_early_curves_too():
    table, curves = training_table_with_inputs()
    whole = to_fleet(rulnet.read(table, threshold=1.6, voltage_curves=curves))
    late, before = recorded_from(whole, whole.last_cycle / 2).voltage_curves, whole.voltage_curves
    kept = (before.cycle >= whole.last_cycle[:, None] / 2) & before.cycle.isfinite()
    assert late.count.tolist() == kept.sum(1).tolist()
    np.testing.assert_array_equal(late.capacity[late.cycle.isfinite()], before.capacity[kept])


def test_a_published_split_is_one_fit_scored_against_the_stated_lives(table):
    trains = table.cell.isin(NAMES[::3])
    cut = table[trains | (table.cycle <= 40)]  # the test cells' records stop where they are forecast
    settings = {"cell_table": LISTING, "split_column": "split", "life_column": "cycle_life", "at": 40}
    found = rulnet.evaluate("polynomial", cut, **settings, **QUICK)
    for name, names in (("first", NAMES[1::3]), ("second", NAMES[2::3])):
        stated = LISTING.set_index("cell").cycle_life[names].to_numpy()
        error = 40 + by_hand(table[trains], cut[cut.cell.isin(names)])[:, 9] - stated
        scores = found.metrics["by_split"][name]
        assert scores["forecasts"] == scores["failed_cells"] == 3
        assert scores["life_rmse"] == pytest.approx(np.sqrt(np.mean(error**2)), rel=1e-4)
        assert scores["life_mape"] == pytest.approx(np.mean(np.abs(error) / stated), rel=1e-4)

    model = rulnet.fit(cut, "polynomial", cell_table=LISTING, split_column="split", **QUICK)
    assert model.training["cells"] == NAMES[::3]
    forecast = model.predict(cut, every=20)  # these have no split column, and need none
    for scored in (model, forecast):
        again = rulnet.evaluate(scored, cut, **settings).metrics
        assert again["life_rmse"] == pytest.approx(found.metrics["life_rmse"], rel=1e-4)
        assert list(again["by_split"]) == ["first", "second"]


def test_at_passes_over_cells_that_have_failed_by_then(table, lives):
    found = rulnet.evaluate("polynomial", table, at=85.5, **QUICK).forecasts
    assert list(found.cell) == list(lives.index[lives > 85.5])
    assert set(found.cycle) == {85}


def test_a_cell_without_a_mark_is_left_out_with_a_warning(table):
    listing = LISTING.assign(split=LISTING.split.mask(LISTING.cell == "cell1"))
    with pytest.warns(RulnetWarning, match="Left out 1 cell with a blank in 'split': cell1"):
        found = rulnet.evaluate("polynomial", table, cell_table=listing, split_column="split", **QUICK)
    assert found.metrics["cells"] == 5


@pytest.mark.parametrize(
    ("cells", "settings", "message"),
    [
        (9, {"situation": "runing"}, "running"),
        (3, {"situation": "few"}, "trains on 3 failed cells"),
        (3, {"situation": "new_condition"}, "all of these are of the condition A"),
        (9, {"situation": "running", "threshold": 1.0}, "no cell of this one has failed"),
        (9, {"situation": "running", "at": 500}, "still alive at cycle 500"),
        (9, {"situation": "running", "split_column": "split"}, "chooses its own training cells"),
        (9, {"at": 500}, "No forecast starts at cycle 500"),
        (9, {"at": 50, "every": 10}, "every= and at= both"),
        (9, {"at": -1}, "at= takes a positive number"),
        (9, {"split_column": "splt"}, "split column"),
        (9, {"split_column": "condition"}, "No cell is marked train"),
        (9, {"life_column": "split"}, "must be a positive number"),
    ],
)
def test_what_cannot_be_made_is_refused(table, cells, settings, message):
    with pytest.raises(RulnetError, match=message):
        rulnet.evaluate("polynomial", table[table.cell.isin(NAMES[:cells])], cell_table=LISTING, **QUICK | settings)


def test_a_trained_model_and_a_table_cannot_be_put_in_another_situation(table):
    model = rulnet.fit(table, "polynomial", **QUICK)
    with pytest.raises(RulnetError, match="trained already"):
        rulnet.evaluate(model, table, situation="few")
    with pytest.raises(RulnetError, match="already made"):
        rulnet.evaluate(model.predict(table, every=30), table, situation="late_start")


@pytest.mark.filterwarnings("error:The report could not")
@pytest.mark.parametrize("situation", ["running", "late_start"])
def test_the_terminal_and_the_report_name_the_situation(table, command, situation):
    table[table.cell < "cell4"].drop(columns="condition").to_csv("aged.csv", index=False)
    words = "data=files data.path=aged.csv data.threshold=1.6 model=polynomial validation_folds=0 eval.folds=2"
    printed = command("evaluate", *words.split(), f"eval.situation={situation}", "hydra.run.dir=run")
    assert f"The situation is {situation}:" in printed
    assert f"The situation is {situation}:" in Path("run/report.html").read_text()


@pytest.mark.filterwarnings("ignore:polynomial ignores")
def test_the_severson_experiment_on_simulated_tables(command, tmp_path, monkeypatch):
    monkeypatch.setenv("RULNET_DATA", str(tmp_path))
    cells = simulated_table(np.multiply(LIVES[:6], 2))[["cell", "cycle", "capacity_ah"]]
    cells["capacity_ah"] *= 0.89 / 1.6
    cells.to_csv("severson.csv", index=False)
    early = cells[cells.cycle.isin([10, 100])]
    with_inputs(early, {}, dict.fromkeys(NAMES, 0.0))[1].to_parquet("severson_voltage.parquet")
    LISTING[:6].assign(
        split=["train", "primary_test", "secondary_test"] * 2,
        cycle_life=np.multiply(LIVES[:6], 2),
        **dict.fromkeys(("charge_c_rate_1", "switch_soc_percent", "charge_c_rate_2"), 4.0),
    ).to_csv("severson_cells.csv", index=False)

    words = ("experiment=severson2019", "model=polynomial", "validation_folds=0")
    printed = [line.split() for line in command("evaluate", *words, "hydra.run.dir=run").splitlines()]
    scores = json.loads(Path("run/metrics.json").read_text())["by_split"]
    assert ["rulnet,", "polynomial", *(f"{found['life_rmse']:.0f}" for found in scores.values())] in printed
    assert ["BatLiNet", "63", "162"] in printed
    assert Path("run/lives.png").exists()

    command("train", *words, "report=false", "hydra.run.dir=trained")
    trained = json.loads(Path("trained/metrics.json").read_text())
    assert trained["cells"] == ["cell0", "cell3"]
    assert trained["test"]["by_split"] == scores
