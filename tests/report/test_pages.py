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
from rulnet.api import reporting
from rulnet.papers.record import Record
from rulnet.report.content import life_text, percent
from rulnet.report.explorer import thinned
from rulnet.report.reproduction import write_reproduction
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


def test_a_tracked_cell_has_a_page_before_and_after_its_first_reading(report, model):
    tracker = model.track(cell="lone", threshold=1.6)
    assert "1 without a forecast" in report(tracker.forecast())
    assert "1 in service" in report(tracker.update(1, 2.0).forecast())


def test_training_labels_in_sample_forecasts(model, aged, tmp_path):
    figures = reporting.write_training_report(model, aged, None, tmp_path)
    assert "In-sample" in figures["forecasts/in_sample"].get_suptitle()
    assert "example forecasts are in-sample" in words(tmp_path / "report.html")


def test_training_shows_test_cells_when_there_are_any(model, aged, demo, tmp_path):
    tested = rulnet.evaluate(model, demo.select(["aged_10"]), every=100)
    figures = reporting.write_training_report(model, aged, tested, tmp_path)
    assert "In-sample" not in figures["forecasts/test"].get_suptitle()
    assert f"On 1 failed test cell, the 90% interval held the true life in {tested.metrics['cover90']:.0%}" in words(
        tmp_path / "report.html"
    )


def test_pretraining_has_a_page(model, tmp_path):
    assert reporting.write_training_report(replace(model, training={}), None, None, tmp_path) == {}
    assert "pretrained on simulated cells" in words(tmp_path / "report.html")


def test_a_page_that_cannot_be_written_does_not_fail_the_fit(model, aged, tmp_path):
    (tmp_path / "report.html").mkdir()
    with pytest.warns(rulnet.RulnetWarning, match="does not affect the fit.*is a folder"):
        assert reporting.write_training_report(model, aged, None, tmp_path) == {}


def test_an_evaluation_draws_its_figures_and_owns_up_to_training_cells(model, demo, tmp_path):
    with pytest.warns(rulnet.RulnetWarning, match="trained on 1"):
        evaluation = rulnet.evaluate(model, demo.select(["aged_01", "aged_10", "in_service_3"]), every=100)
    evaluation.save(tmp_path)
    assert {path.stem for path in tmp_path.glob("*.png")} == {"capacity", "rul", "calibration", "conditions"}
    said = words(tmp_path / "report.html")
    assert "!The model was trained on 1 of these cells" in said
    assert f"crps {evaluation.metrics['crps']:.3g} " in said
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
