"""`compare`, on made-up runs whose truth is known, and on real ones."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rulnet
from rulnet.evaluation.intervals import LogScore
from tests.models.contract import training_table

DATA = ("data=files", "data.path=aged.csv", "data.threshold=1.6", "validation_folds=0", "report=false", "logger=none")
COLUMNS = ["name", "crps", "low", "high", "cover90", "ratio", "ratio_low", "ratio_high"]


def made_up(errors, model="a", seed=0, cells=None, life=100.0):
    """Each cell has one forecast, a point, whose CRPS is its error."""
    table = pd.DataFrame({"cell": cells or [f"c{n}" for n in range(len(errors))], "cycle": 10.0, "true_rul": life})
    table = table.assign(censored=False, rul_q50=life + np.array(errors))
    metrics = {"eval": {"horizon": 1e6}, "settings": {"model.name": model, "seed": seed}}
    return rulnet.Evaluation(metrics, table, None)


def simulated_scores(random, cells, seeds, luck, worse=1.0):
    """Of two models. Cells differ in their lives and in how hard they are, and each suits one model better."""
    cell = pd.Series(np.arange(cells).repeat(random.integers(5, 30, cells)))
    hard, scores = random.normal(0, 0.7, (cells, 1)), []
    for factor in (1.0, worse):
        logs = hard + random.normal(0, 0.3, (cells, 1)) + random.normal(0, 0.2, (cells, seeds))
        logs = (logs + random.normal(0, luck, seeds))[cell] + random.normal(0, 0.3, (len(cell), seeds))
        scores.append(LogScore.of(factor * np.exp(logs), cell))
    return scores[1].over(scores[0]).interval()


@pytest.mark.parametrize(("cells", "seeds", "luck"), [(4, 1, 0), (12, 1, 0), (60, 1, 0), (12, 2, 0.1), (60, 3, 0.1)])
def test_two_equal_models_differ_at_most_12_times_in_100(cells, seeds, luck):
    random = np.random.default_rng(0)
    low, high = np.array([simulated_scores(random, cells, seeds, luck) for _ in range(600)]).T
    assert ((low > 1) | (high < 1)).mean() <= 0.12


def test_a_model_that_is_worse_by_a_third_is_found_out():
    random = np.random.default_rng(0)
    assert np.mean([simulated_scores(random, 60, 2, 0, worse=4 / 3)[0] > 1 for _ in range(100)]) > 0.85


def test_small_differences_give_the_paired_t_interval():
    random = np.random.default_rng(0)
    first = 1000 + random.normal(0, 5, 9)
    second = first + random.normal(2, 1, 9)
    table = rulnet.compare([made_up(second, "b"), made_up(first[::-1], cells=[f"c{8 - n}" for n in range(9)])])
    assert (list(table.columns), list(table.name)) == (COLUMNS, ["a", "b"])
    paired = stats.ttest_rel(second, first).confidence_interval(0.9)
    assert (table.loc[1, ["ratio_low", "ratio_high"]] - 1).tolist() == pytest.approx(paired / first.mean(), rel=0.01)
    own = stats.ttest_1samp(first, 0).confidence_interval(0.9)
    assert table.loc[0, ["low", "high"]].tolist() == pytest.approx(own, abs=0.02)
    assert table.loc[0, "ratio":].tolist() == [1, 1, 1]


def test_seeds_are_averaged_and_other_runs_are_not():
    runs = [made_up([1, 3]), made_up([5, 7], seed=1), made_up([3, 3], "b")]
    assert rulnet.compare([*runs, runs[0]])[["name", "crps"]].to_numpy().tolist() == [["b", 3], ["a", 4]]
    assert rulnet.compare([*runs, made_up([9, 9], "b")]).name.tolist() == ["run 3", "a", "run 4"]
    assert rulnet.compare({"x": runs[0], "y": runs[1:]}).crps.tolist() == [2, 4.5]
    assert rulnet.compare([made_up([1]), made_up([2], "b")]).ratio_low.isna().tolist() == [False, True]


def test_only_the_same_forecasts_of_the_same_lives_compare():
    with pytest.warns(rulnet.RulnetWarning, match="Only the 2 forecasts"):
        assert rulnet.compare([made_up([1, 3, 50]), made_up([3, 3], "b")]).crps.tolist() == [2, 3]
    for other, cause in (
        (made_up([1], cells=["x"]), "shares no forecast"),
        (made_up([1], life=90), "disagree on the life of c0"),
        (pd.DataFrame(), "not a DataFrame"),
        ("nowhere", "no folder with a forecasts.csv"),
    ):
        with pytest.raises(rulnet.RulnetError, match=cause):
            rulnet.compare([made_up([1]), other])


def test_a_ranking_by_lower_bounds_says_so_and_names_the_leader_on_failed_cells():
    """The long forecasts miss the two failed cells by more, and cost nothing on the two that are running."""
    runs = [made_up([9, 9, 500, 500], "long"), made_up([1, 1, -20, -20], "short")]
    for run in runs:
        run.forecasts["censored"] = [False, False, True, True]
    with pytest.warns(rulnet.RulnetWarning, match="2 cells still running.* lower bound.* alone, short leads"):
        assert rulnet.compare(runs)[["name", "crps"]].to_numpy().tolist() == [["long", 4.5], ["short", 10.5]]


def test_every_command_marks_a_crps_that_is_a_lower_bound(command):
    training_table().to_csv("aged.csv", index=False)
    words = (*DATA, "eval.folds=2", "model=polynomial")
    assert "That bound, for all cells, has the 90% interval" in command("evaluate", *words)
    swept = command("evaluate", "-m", *words, "model.degree=1,2", "hydra.sweep.dir=sweep")
    assert "Trial 1: CRPS >=" in command.err
    for printed in (swept, command("compare", "sweep", "--report", "compared.html")):
        assert (printed.count(">="), "1 cell still running" in printed, "is the best" in printed) == (2, True, False)
    assert Path("compared.html").read_text().count("≥") == 2
    trials = pd.read_csv("sweep/trials.csv").set_index("trial")
    assert trials.crps_failed[0] == pytest.approx(json.loads(Path("sweep/0/metrics.json").read_text())["crps_failed"])


@pytest.mark.filterwarnings("ignore:With 1 cell still running")
def test_a_sweep_and_its_folders_give_one_comparison(command):
    table = training_table()
    table.assign(cell=table.cell.replace({"cell0": "007", "cell1": "=NA", "cell2": "7"})).to_csv(
        "aged.csv", index=False
    )
    models = "model=polynomial,tests.training.small.Small"
    printed = command("evaluate", "-m", *DATA, "eval.folds=2", models, "seed=0,1", "hydra.sweep.dir=sweep")
    assert "seed=" not in printed.partition("rulnet train")[2]
    trials = pd.read_csv("sweep/trials.csv")
    assert sorted(trials.trial) == ["0,1", "2,3"]
    own = [json.loads(Path(f"sweep/{number}/metrics.json").read_text()) for number in (2, 3)]
    assert own[0]["crps"] != own[1]["crps"]
    assert trials.set_index("trial").crps["2,3"] == pytest.approx((own[0]["crps"] + own[1]["crps"]) / 2)
    assert pd.read_csv("sweep/2/forecasts.csv").crps.mean() == pytest.approx(own[0]["crps"])
    assert rulnet.compare("sweep/2").loc[0, ["low", "high"]].tolist() == pytest.approx(
        [own[0]["crps_low"], own[0]["crps_high"]]
    )

    for _ in ("written", "replaced"):
        command("compare", "sweep", "--out", "compared.csv", "--report", "compared.html")
    compared = pd.read_csv("compared.csv")
    assert sorted(compared.name) == ["Small", "polynomial"]
    pd.testing.assert_frame_equal(compared[COLUMNS[1:]], trials[COLUMNS[1:]])
    assert "polynomial" in Path("compared.html").read_text()
    assert "destroy" in command("compare", "sweep", "--out", "sweep/trials.csv", fails=True)

    keywords = {"threshold": 1.6, "validation_folds": 0, "folds": 2}
    linear = rulnet.evaluate({"name": "polynomial", "degree": 1}, "aged.csv", **keywords)
    assert set(rulnet.compare([linear, "sweep/0"]).name) == {"polynomial model.degree=1", "polynomial model.degree=2"}
    Path("sweep/0/metrics.json").write_text("[]")
    assert "not as rulnet wrote them" in command("compare", "sweep", fails=True)


def test_trainings_compare_on_their_test_cells_and_a_sweep_ranks_each_threshold_apart(command):
    training_table().to_csv("aged.csv", index=False)
    for model in ("wpme", "polynomial"):
        command("train", *DATA, f"model={model}", "data.test_cells=cell1,cell3", f"hydra.run.dir={model}")
    assert "cannot tell it from" in command("compare", "wpme", "polynomial")
    words = (*DATA[:2], *DATA[3:], "data.threshold=1.6,1.7", "model=polynomial", "model.degree=1,2", "eval.folds=2")
    assert "winner" not in command("evaluate", "-m", *words, "hydra.sweep.dir=sweep")
    ranks = pd.read_csv("sweep/trials.csv")[["data.threshold", "rank"]]
    assert ranks.to_numpy().tolist() == [[1.6, 1], [1.6, 2], [1.7, 1], [1.7, 2]]
