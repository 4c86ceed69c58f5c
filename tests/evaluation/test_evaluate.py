import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rulnet
from rulnet import RulnetError, RulnetWarning
from rulnet.evaluation.metrics import score
from rulnet.forecasting.quantiles import SCORED_LEVELS, column_name
from tests.models.contract import simulated_table, training_table

LINE = {"name": "wpme", "time_scale": "linear"}


def forecasts(quantiles, truth, levels=SCORED_LEVELS, **columns):
    table = pd.DataFrame(quantiles, columns=[column_name("rul", level) for level in levels])
    return table.assign(**{"cell": "a", "cycle": 10.0, "true_rul": truth, "censored": False} | columns)


def test_crps_matches_the_normal_formula():
    levels = (np.arange(500) + 0.5) / 500
    found = score(forecasts([stats.norm(100, 10).ppf(levels)], 107, levels), horizon=1000)
    exact = 10 * (0.7 * (2 * stats.norm.cdf(0.7) - 1) + 2 * stats.norm.pdf(0.7) - np.pi**-0.5)
    assert found["crps"] == pytest.approx(exact, rel=1e-3)
    assert found["cover90"] is None


def test_a_perfect_forecaster():
    cycle = np.arange(10.0, 100, 10)
    found = score(forecasts(np.repeat(100 - cycle[:, None], 19, 1), 100 - cycle, cycle=cycle), horizon=1000)
    for name in ("crps", "mae", "bias", "width90", "precision_index", "accuracy_index", "steadiness_index"):
        assert found[name] == pytest.approx(0, abs=1e-9)
    assert (found["cover90"], found["alpha_lambda"], found["prognostic_horizon"]) == (1, 1, 90)


def test_metrics_worked_by_hand():
    # Life ends at 100. The cone allows 20% of the RUL, and the horizon's band 20 cycles.
    cycle, median = np.array([25.0, 50, 75, 90]), np.array([75.0, 80, 35, 11])
    found = score(forecasts(median[:, None] + np.linspace(-1.8, 1.8, 19), 100 - cycle, cycle=cycle), horizon=1000)
    assert found["mae"] == pytest.approx((0 + 30 + 10 + 1) / 4)
    assert (found["cover90"], found["width90"]) == pytest.approx((0.5, 3.6))
    assert [found[f"alpha_lambda{at}"] for at in ("", "_25", "_50", "_75")] == [0.5, 1, 0, 0]
    assert found["prognostic_horizon"] == 25
    assert found["accuracy_index"] == pytest.approx((0 + 0.6 + 0.4 + 0.1) / 4)
    assert found["risk_index"] == pytest.approx((0.5 + 0 + 0 + 0.25) / 4)
    assert found["steadiness_index"] == pytest.approx(
        np.mean([np.std([100, 130, 110, 101][:n], ddof=1) for n in (2, 3, 4)])
    )


def test_a_censored_cell_counts_only_against_forecasts_that_it_outlived():
    late, early = (score(forecasts([[rul] * 19], 50, censored=True), horizon=1000) for rul in (np.inf, 30))
    assert (late["crps"], late["mae"], late["cover90"], late["censored_outlived"]) == (0, None, None, 0)
    assert (early["crps"], early["censored_outlived"]) == pytest.approx((20, 1))


def test_never_costs_up_to_the_horizon():
    assert score(forecasts([[np.inf] * 19], 50), horizon=200)["crps"] == pytest.approx(150)


def test_a_model_its_forecast_and_its_table_score_alike():
    model, cells = rulnet.fit(training_table(), LINE, threshold=1.6), simulated_table([85, 100], 1, "new")
    forecast = model.predict(cells, every=10)
    direct = rulnet.evaluate(model, cells, every=10).metrics
    for other in (forecast, forecast.to_frame(SCORED_LEVELS)):
        found = rulnet.evaluate(other, cells, threshold=1.6).metrics
        assert (found["forecasts"], found["crps"]) == pytest.approx((direct["forecasts"], direct["crps"]))


def test_folds_hold_out_whole_cells_whatever_the_model_seed_and_order():
    table, quick = training_table(), {"threshold": 1.6, "validation_folds": 0, "folds": 3}
    first = rulnet.evaluate(LINE, table, **quick)
    second = rulnet.evaluate(LINE | {"update": "heuristic"}, table[::-1], seed=5, **quick)
    folds = [found.forecasts.groupby("cell").fold.agg(set).to_dict() for found in (first, second)]
    assert folds[0] == folds[1]
    assert sorted(fold for folds in folds[0].values() for fold in folds) == [1, 1, 2, 2, 3, 3]
    assert set(first.forecasts.cell[first.forecasts.censored]) == {"cell5"}
    held = [name for name, fold in folds[0].items() if fold == {1}]
    alone = rulnet.fit(table[~table.cell.isin(held)], LINE, threshold=1.6, validation_folds=0)
    expected = rulnet.evaluate(alone, table[table.cell.isin(held)], every=first.metrics["eval"]["every"]).forecasts
    np.testing.assert_allclose(first.forecasts.query("fold == 1").rul_q50, expected.rul_q50)


def test_scoring_on_training_cells_warns():
    model = rulnet.fit(training_table(), LINE, threshold=1.6, validation_folds=0)
    with pytest.warns(RulnetWarning, match="trained on 6 of these 6 cells"):
        rulnet.evaluate(model, training_table())


def test_blank_forecasts_are_not_left_out_silently():
    table = pd.DataFrame({"cell": "cell0", "cycle": [10, 20], "rul_q50": [60, np.nan]})
    with (
        pytest.warns(RulnetWarning, match="usual 19"),
        pytest.raises(RulnetError, match="1 of the 2 forecasts are blank"),
    ):
        rulnet.evaluate(table, training_table(), threshold=1.6)


def knees(cells, seed):
    random, tables = np.random.default_rng(seed), []
    for number, life in enumerate(random.lognormal(5, 0.15, cells)):
        cycle = np.arange(1, 1.1 * life, 2)
        health = 2 - 0.4 * (cycle / life) ** 2.5 + random.normal(0, 0.002, len(cycle))
        tables.append(pd.DataFrame({"cell": f"{seed}-{number}", "cycle": cycle, "capacity_ah": health}))
    return pd.concat(tables)


def test_validation_finds_the_bend_and_mends_the_intervals():
    training, new = knees(24, 0), knees(60, 1)
    raw, calibrated, chosen = (
        rulnet.fit(training, model, threshold=1.6, validation_folds=folds)
        for model, folds in ((LINE, 0), (LINE, 3), ("wpme", 3))
    )
    scores = [rulnet.evaluate(model, new).metrics for model in (raw, calibrated, chosen)]
    assert chosen.arguments["time_scale"] == "power"
    assert scores[0]["cover90"] < 0.6
    assert min(scores[1]["cover90"], scores[2]["cover90"]) > 0.8
    assert scores[2]["crps"] < scores[1]["crps"] < scores[0]["crps"]


def test_one_training_cell_warns_that_nothing_is_calibrated():
    with pytest.warns(RulnetWarning, match="not calibrated"):
        rulnet.fit(simulated_table([80]), "wpme", threshold=1.6)
