import pandas as pd
import pytest

from tests.projection.simulated import duty, history


@pytest.fixture
def project(model, command):
    model.save("model.ckpt")
    names = ("<b>depot</b>", "=cool")
    pd.concat(duty([365], 1, heat).assign(duty=name) for name, heat in zip(names, (35, 25), strict=True)).to_csv(
        "duty.csv", index=False
    )
    return lambda *words, **how: command("project", "--checkpoint", "model.ckpt", "--duty", "duty.csv", *words, **how)


def test_worn_cells_get_a_sentence_a_table_and_a_report(project, tmp_path):
    pd.concat(history(name, duty([60] * 5, 2, 40), pace) for name, pace in (("a", 1), ("b", 1.2))).to_csv("cells.csv")
    printed = project("--cells", "cells.csv", "--years", 5, "--out", "out.parquet", "--report", "report.html")
    assert "in `b`, the first of 2 cells to fail, after five more years (90% band: " in printed
    table = pd.read_parquet("out.parquet")
    assert table.groupby(["duty", "cell"]).days.max().tolist() == [300 + 5 * 365.25] * 4
    page = (tmp_path / "report.html").read_text("utf-8")
    assert page.count("<img") == 4
    assert "Each quarter of the 12 settings was left out" in page
    assert "<b>depot" not in page


def test_another_threshold_moves_the_life(project):
    assert "90% is reached in year 3 (" in project("--threshold", "90%")


def test_an_input_is_never_written_over(project):
    assert "is an input" in project("--out", "duty.csv", fails=True)


def test_it_needs_a_test_or_a_checkpoint(command):
    assert "either the files of a test" in command("project", "--duty", "demo", fails=True)
