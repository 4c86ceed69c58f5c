"""What `predict` and `evaluate` print fits the terminal, and claims no more than is known."""

import io
import os
from contextlib import redirect_stdout
from unittest import mock

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rulnet
from rulnet.cli.score_text import show_scores
from rulnet.cli.terminal import print_fitted
from tests.models.contract import simulated_table
from tests.report.test_pages import table_of_forecasts

CELLS = simulated_table([150, 200, 250], 0).query("cycle <= 100")[["cell", "cycle", "capacity_ah"]]


@given(st.lists(st.tuples(st.integers(1, 20), st.booleans()), min_size=1, max_size=15), st.integers(30, 120))
def test_a_table_fits_and_loses_only_the_spare_columns_that_it_names(columns, width):
    frame = pd.DataFrame({"cell": ["a"]} | {f"c{index}": ["x" * size] for index, (size, _) in enumerate(columns)})
    spare = [f"c{index}" for index, (_, is_spare) in enumerate(columns) if is_spare]
    with mock.patch.dict(os.environ, COLUMNS=str(width)), redirect_stdout(io.StringIO()) as screen:
        left_out = print_fitted(frame, spare=spare)
    assert max(map(len, screen.getvalue().splitlines())) <= width
    assert set(left_out) == set(frame) - set(screen.getvalue().split()) <= set(spare)


def test_predict_leads_with_what_was_asked_and_says_a_shared_note_once(command, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    CELLS.to_csv("cells.csv", index=False)
    flags = ("--threshold", 1.6, "--horizon", 50, "--risk", 0.1, "--health-at", 150, "--age", "unknown")
    printed = command("predict", "cells.csv", *flags)
    assert printed.split()[:6] == ["cell", "p_fail", "replace_by", "health_at_q05", "health_at_q50", "health_at_q95"]
    assert max(len(line) for line in printed.splitlines() if not line.endswith(".")) <= 80
    assert {"rul_q05", "rul_q50", "rul_q95"} <= set(printed.split())
    assert not {"eol_cycle", "note", "no_reference_cells"} & set(printed.split())
    assert "Every cell is marked age_unknown: taken for a used cell" in printed
    assert (printed + command.err).count("age_unknown") == 1


@pytest.mark.parametrize(
    ("label", "header", "unit"), [("Hours", "hours", "hours"), ("EFC", "efc", "equivalent full cycles")]
)
def test_predict_names_the_age_s_own_unit(command, label, header, unit):
    CELLS.rename(columns={"cycle": label}).to_csv("cells.csv", index=False)
    lines = command("predict", "cells.csv", "--threshold", 1.6, "--every", 50).splitlines()
    assert lines[0].split()[:2] == ["cell", header]
    assert f"Lives are in {unit}, and end when capacity_ah falls to 1.6." in lines


def test_evaluate_marks_a_lower_bound_and_gives_the_failed_cells_score(capsys):
    cells = rulnet.read(name="demo").select(["aged_01", "aged_02", "in_service_1"])
    metrics = rulnet.evaluate(table_of_forecasts(cells.names, 100), cells).metrics
    show_scores(metrics)
    printed = capsys.readouterr().out
    header, *rows = (line.split() for line in printed.splitlines()[:4])
    for row, own in zip(rows, [metrics, *metrics["by_condition"].values()], strict=True):
        shown = dict(zip(header, row, strict=True))
        assert shown["crps"] == f"{'>=' * (own['failed_cells'] < own['cells'])}{own['crps']:.3g}"
        assert float(shown["crps_failed"]) == pytest.approx(own["crps_failed"], rel=1e-3)
    assert "only a lower bound" in printed
    assert "calibrated" in printed
