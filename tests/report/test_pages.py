"""What each command's page says."""

import html
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rulnet
from rulnet.evaluation.result import unscored_failures
from rulnet.papers.record import Record
from rulnet.report import run_reports
from rulnet.report.chances import MOST_STEPS, Grid
from rulnet.report.content import Labels, life_text, number, percent
from rulnet.report.explorer import thinned
from rulnet.report.forecast_page import by_risk
from rulnet.report.reproduction import write_reproduction
from rulnet.report.trust import about_calibration
from tests.models.contract import simulated_table


def words(path):
    """The text of a page, which must ask for no other file. Warnings are marked with an exclamation mark."""
    source = path.read_text("utf-8")
    assert all(link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="([^"]*)"', source))
    source = re.sub(r"<(script|style).*?</\1>", "", source, flags=re.DOTALL).replace("<p class=warning>", "!")
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", source)).split())


@pytest.fixture
def report(tmp_path):
    def made(forecast, **questions):
        forecast.report(tmp_path / "report.html", **questions)
        return words(tmp_path / "report.html")

    return made


def test_a_forecast_gives_the_decision_and_the_grounds_for_trust(report, model, demo):
    forecast = model.predict(demo, every=300)
    said = report(forecast, horizon=200, by_cycle=500, risk=0.1)
    row = forecast.to_frame(horizon=200, by_cycle=500, risk=0.1).query("cell == 'in_service_4'").iloc[-1]
    assert f"in_service_4 {row.p_fail:.0%} {row.p_fail_by:.0%} {row.replace_by:.0f} " in said
    assert f"{forecast.summary(horizon=200)['expected_failures'][0]:.1f}".removesuffix(".0") + " failures exp" in said
    assert "24 simulated cells" in said
    assert "aged_01 failed failed later" in said
    assert "trained on 6 simulated cells, of which 6 reached" in said
    assert f"held the true life {model.training['validation']['cover90']:.0%} of the time" in said


@pytest.mark.parametrize(
    ("training", "validation", "warning"),
    [
        ({"failed_cells": 2}, {}, "!Only 2 training cells reached"),
        ({}, {"cover90": 0.5}, "!50% is well short of 90%"),
        ({}, {"cover90": None}, "!Its intervals have not been checked"),
        ({}, {"held_out": False}, "Those forecasts are in-sample"),
        ({"initial_health": [0.5, 0.6]}, {}, "!1 cell (in_service_1) marked unfamiliar"),
    ],
)
def test_doubts_about_the_model_are_stated(report, model, demo, training, validation, warning):
    cells = demo.select(["in_service_1"])
    record = model.training | training | {"validation": model.training["validation"] | validation}
    assert warning not in report(model.predict(cells))
    assert warning in report(replace(model, training=record).predict(cells))


def test_no_reference_cells_is_said_at_the_top(report, model, demo):
    said = report(replace(model, training={}).predict(demo.select(["in_service_1"])))
    assert said.index("!This is a first guess: the model has no reference cells") < said.index("most at risk")


def test_faults_of_the_data_are_stated(report, model):
    table = pd.DataFrame({"cell": ["blank", "one", "spent"], "cycle": 1, "capacity_ah": [np.nan, 2.0, 1.0]})
    cells = rulnet.read(table, threshold=1.5)
    said = report(model.predict(replace(cells, notes=("Warning: Odd clock.",))), horizon=10, by_cycle=5, risk=0.1)
    for expected in (
        "1 without a forecast",
        "!1 cell (blank) marked no_data",
        "!1 cell (spent) marked started_past_threshold",
        "!The training cells are simulated",
        "!The model was trained and checked with the threshold 80%, not 1.5",
        "!Odd clock.",
        "Dropped 1 row: 1 blank",
    ):
        assert expected in said


def test_the_health_at_an_age_and_an_unknown_age_are_shown(report, model, demo):
    forecast = model.predict(demo.select(["in_service_1"]), age="unknown")
    said, row = report(forecast, health_at=300), forecast.to_frame(health_at=300).iloc[0]
    assert "Capacity (Ah) at cycle 300, median" in said
    assert f"in_service_1 {row.health_at_q50:.4g} {row.health_at_q05:.4g} {row.health_at_q95:.4g} " in said
    assert "!1 cell (in_service_1) marked age_unknown" in said
    assert "Fade in 100 cycles (Ah)" in said


@pytest.mark.parametrize(
    ("overall", "failed", "conditions", "verdict", "is_warning"),
    [
        (0.87, 30, [0.95, 0.5, 0.22], "not calibrated everywhere: .* 87% .* only 22% in c2 .*, 50% in c1 [^,]*$", True),
        (0.6, 30, [0.6], "is not calibrated: its 90% interval held 60% of true lives.$", True),
        (0.9, 30, [0.95, 0.85, None], "is calibrated: .* 90% of true lives, and at least 85% in each group", False),
        (1.0, 30, [], "more cautious", False),
        (0.9, 2, [], "more than 2 failed cells to tell", False),
    ],
)
def test_one_sentence_says_whether_the_model_is_calibrated(overall, failed, conditions, verdict, is_warning):
    groups = {f"c{index}": {"cover90": share, "failed_cells": 4} for index, share in enumerate(conditions)}
    (said,) = about_calibration({"cover90": overall, "failed_cells": failed, "by_condition": groups})
    assert re.search(verdict, said.text)
    assert said.warning == is_warning


def test_a_tracked_cell_has_a_page_before_and_after_its_first_reading(report, model):
    tracker = model.track(cell="lone", threshold=1.6)
    assert "1 without a forecast" in report(tracker.forecast())
    assert "1 in service" in report(tracker.update(1, 2.0).forecast())


def test_training_labels_in_sample_forecasts(model, aged, tmp_path):
    figures = run_reports.write_training_report(model, aged, None, tmp_path)
    assert "In-sample" in figures["forecasts/in_sample"].get_suptitle()
    assert "example forecasts are in-sample" in words(tmp_path / "report.html")


def test_training_shows_test_cells_when_there_are_any(model, aged, demo, tmp_path):
    tested = rulnet.evaluate(model, demo.select(["aged_10"]), every=100)
    figures = run_reports.write_training_report(model, aged, tested, tmp_path)
    assert "In-sample" not in figures["forecasts/test"].get_suptitle()
    assert f"On 1 failed test cell, the 90% interval held the true life in {tested.metrics['cover90']:.0%}" in words(
        tmp_path / "report.html"
    )


def test_pretraining_has_a_page(model, tmp_path):
    assert run_reports.write_training_report(replace(model, training={}), None, None, tmp_path) == {}
    assert "pretrained on simulated cells" in words(tmp_path / "report.html")


def test_a_page_that_cannot_be_written_does_not_fail_the_fit(model, aged, tmp_path):
    (tmp_path / "report.html").mkdir()
    with pytest.warns(rulnet.RulnetWarning, match="does not affect the fit.*is a folder"):
        assert run_reports.write_training_report(model, aged, None, tmp_path) == {}


def test_an_evaluation_draws_its_figures_and_owns_up_to_training_cells(model, demo, tmp_path):
    with pytest.warns(rulnet.RulnetWarning, match="trained on 1"):
        evaluation = rulnet.evaluate(model, demo.select(["aged_01", "aged_10", "in_service_3"]), every=100)
    evaluation.save(tmp_path)
    assert {path.stem for path in tmp_path.glob("*.png")} == {"capacity", "rul", "calibration", "conditions"}
    said = words(tmp_path / "report.html")
    assert "!The model was trained on 1 of these cells" in said
    assert said.index("calibrated") < said.index("of true lives fell inside")
    assert f"crps ≥ {evaluation.metrics['crps']:.3g} " in " ".join(said.split())  # one cell is running
    assert (tmp_path / "report.html").read_text("utf-8").count('"verdict":"In-sample') == 1


@pytest.mark.parametrize("cell", ["aged_01", "in_service_3"])
@pytest.mark.filterwarnings("ignore:No scored cell has failed")
def test_a_table_of_medians_alone_has_a_page(demo, tmp_path, cell):
    table = pd.DataFrame({"cell": cell, "cycle": [100, 200], "rul_q50": [np.inf, 400]})
    rulnet.evaluate(table, demo).save(tmp_path)
    said = words(tmp_path / "report.html")
    assert "A table of forecasts" in said
    assert "90% interval" not in said


def test_a_reproduction_keeps_its_order_and_embeds_its_figures(tmp_path):
    record = Record(tmp_path)
    record.section("Fit <1>")
    record.say("a < b")
    record.table("fit", pd.DataFrame({"ours": [1.23456, np.nan, np.inf], "paper": ["<i>", None, 2.5]}), "Both")
    with record.figure("line", "A line") as axes:
        axes.plot([0, 1])
    write_reproduction(tmp_path / "report.html", "Paper", record.entries)
    assert "Fit <1> a < b Both ours paper 1.235 <i> ∞ 2.5 A line" in words(tmp_path / "report.html")
    assert "data:image/png;base64,iVBOR" in (tmp_path / "report.html").read_text("utf-8")


def test_a_reproduction_leads_with_its_verdicts(tmp_path):
    record = Record(tmp_path)
    record.say("A quick run.")
    record.section("Errors")
    record.say("The data are simulated.")
    record.table("errors", pd.DataFrame({"mae": [3]}))
    record.say("The printed error is not reached.")
    record.table("claims", pd.DataFrame({"claim": ["KS wins"], "holds": ["no"]}), "At RUL 20.")
    write_reproduction(tmp_path / "report.html", "Paper", record.entries)
    verdicts = "Verdicts Errors. At RUL 20. claim holds KS wins no Errors . The printed error is not reached."
    said = words(tmp_path / "report.html")
    assert f"A quick run. {verdicts} Errors The data are simulated. mae 3 The printed error is not reached." in said
    assert said.count("KS wins") == 1


@pytest.mark.parametrize("column", ["date", "measured on"])
def test_a_column_of_dates_is_spoken_of_in_days(report, column):
    table = simulated_table([400, 500], 0).query("cycle <= 200")
    table[column] = pd.Timestamp("2024-01-01") + pd.to_timedelta(2 * table.pop("cycle"), "D")
    forecast = rulnet.untrained(threshold=1.6).predict(table, cycle_column=column)
    said = report(forecast, horizon=100, by_cycle=700, risk=0.1)
    assert f"{forecast.quantile(0.5).min():.0f} days is the shortest" in said
    assert "within 100 days" in said
    assert "Replace by day (10% risk)" in said
    assert "Days count from each cell's first reading." in said
    assert not re.search(rf"\d {column}|by {column} [\d(]", said)


@pytest.mark.parametrize(
    ("column", "age", "one", "many"),
    [
        (None, "Cycle", "1 cycle", "714 cycles"),
        ("Cycle No.", "Cycle", "1 cycle", "714 cycles"),
        ("weeks", "week", "1 week", "714 weeks"),
        ("Hour", "Hour", "1 hour", "714 hours"),
        ("time", "time", "1 unit of time", "714 units of time"),
        ("km", "km", "1 km", "714 km"),
    ],
)
def test_an_age_is_counted_in_its_own_unit(column, age, one, many):
    labels = Labels.of("capacity_ah", column)
    assert (labels.age, labels.counted("1"), labels.counted("714")) == (age, one, many)


def test_the_horizon_alone_orders_the_cells_so_an_old_one_about_to_fail_leads():
    chances = {"p_fail": 1.0, "p_fail_by": [1.0, 0.0], "rul_q05": [30, 1], "rul_q50": [40, 2]}
    assert list(by_risk(pd.DataFrame({"cell": ["young", "old"], "status": "ok", **chances}))["cell"]) == [
        "old",
        "young",
    ]


def test_a_page_names_its_files_and_its_model(report, model, demo, tmp_path):
    demo.select(["in_service_1"]).table.to_csv(tmp_path / "monday.csv", index=False)
    stamp = f"Model: wpme, trained on 6 cells (data {model.training['data_sha256'][:8]}). Read from monday.csv."
    assert stamp in report(model.predict(tmp_path / "monday.csv"))


@pytest.mark.filterwarnings("ignore:The forecast does not use", "ignore:.*not numbers")
def test_an_absent_or_unreadable_signal_does_not_stop_the_page(report, model):
    table = simulated_table([400], 0).query("cycle <= 50").assign(swelling="n/a yet")
    assert "1 in service" in report(model.predict(table, threshold=1.6, signals=["absent", "swelling"]))


def table_of_forecasts(cells, cycle):
    lives = {f"rul_q{level:02}": 100.0 + level for level in range(5, 100, 5)}
    return pd.DataFrame({"cell": cells, "cycle": cycle, **lives})


def test_an_evaluation_leads_with_the_crps_of_failed_cells_and_calls_the_other_a_bound(demo, tmp_path):
    cells = demo.select(["aged_01", "in_service_1", "in_service_3"])
    evaluation = rulnet.evaluate(table_of_forecasts(cells.names, 100), cells)
    evaluation.save(tmp_path)
    failed, pooled = (f"{evaluation.metrics[key]:.3g}" for key in ("crps_failed", "crps"))
    assert failed != pooled
    assert (
        f"{failed} cycles: CRPS, the error of the whole distribution, on failed cells "
        f"≥ {pooled} cycles: CRPS with running cells, which is only a lower bound"
    ) in words(tmp_path / "report.html")
    assert "in_service_1 ≥ " in words(tmp_path / "report.html")
    assert "aged_01 ≥" not in words(tmp_path / "report.html")


def test_an_evaluation_owns_up_to_the_failures_that_came_before_its_first_forecast(model, tmp_path):
    table = simulated_table([40, 70, 150, 160], 0)
    evaluation = rulnet.evaluate(model, table, every=100, threshold=1.6)
    evaluation.save(tmp_path)
    early = list(table["cell"].unique()[:2])
    assert not evaluation.forecasts["cell"].isin(early).any()
    first, second = model.predict(table, threshold=1.6).to_frame()["eol_cycle"][:2].map(number)
    said = words(tmp_path / "report.html")
    assert (
        f"!These scores leave out 2 failed cells ({', '.join(early)}), which ended at cycle {first} to {second}" in said
    )
    assert f"give every= a value below {first}." in said
    assert "lower bound" not in said
    assert unscored_failures(rulnet.evaluate(model, table, every=30, threshold=1.6)).empty


def test_training_cells_of_a_split_are_not_taken_for_cells_left_out():
    table = simulated_table([40, 70, 150], 0)
    training, early, late = table["cell"].unique()
    table["split"] = np.where(table["cell"] == training, "train", "test")
    evaluation = rulnet.evaluate(table_of_forecasts([late], 100), table, threshold=1.6, split_column="split")
    assert list(unscored_failures(evaluation).index) == [early]


@given(st.floats(0, 1e6), st.floats(1e-3, 1e6), st.booleans())
def test_the_ages_of_a_picture_are_round_and_cover_its_forecast(origin, span, whole):
    origin = round(origin) if whole else origin
    grid = Grid.after(origin, span, span, whole)
    assert 1 <= grid.count <= MOST_STEPS
    assert f"{grid.step:e}".startswith(("1.000000", "2.000000", "5.000000"))
    assert origin <= grid.ages[0] <= origin + 1.001 * grid.step
    assert grid.ages[-1] >= origin + span - 1e-3 * grid.step
    assert not whole or (grid.ages % 1 == 0).all()


@given(st.lists(st.floats(-9, 9), min_size=1, max_size=300), st.integers(4, 60))
def test_thinning_keeps_the_ends_and_the_extremes(values, most):
    kept = thinned(np.array(values), most)
    assert len(kept) <= most
    assert (kept[0], kept[-1]) == (0, len(values) - 1)
    assert {min(values), max(values)} <= {values[index] for index in kept}


def test_rounding_never_claims_certainty_or_death():
    assert [percent(chance) for chance in (0, 0.004, 0.5, 0.996, 1)] == ["0%", "<1%", "50%", ">99%", "100%"]
    assert [life_text(life, 500) for life in (0.3, 1234.4, np.inf)] == ["<1", "1,234", "never"]
    assert [life_text(life, 2) for life in (0.0312, 2.34)] == ["0.031", "2.3"]


def test_a_running_tests_report_does_not_vouch_for_its_survivors(tmp_path):
    running = simulated_table([40, 45, 150, 160, 170], 0).query("cycle <= 60")
    with pytest.warns(rulnet.RulnetWarning, match="Coverage could not be measured"):
        model = rulnet.fit(running, "polynomial", threshold=1.6)
    model.predict(running).report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "Coverage could not be measured" in page
    assert "could not be checked for long lives" in page
