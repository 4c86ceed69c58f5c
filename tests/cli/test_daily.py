"""The same command each morning: what changed, packs, and the formats of the table."""

import os
import re
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import rulnet
from rulnet import RulnetError, RulnetWarning
from rulnet.cli import main
from rulnet.cli.results import write_result
from rulnet.storage.table_kinds import FORECASTS
from tests.forecasting.test_notes import fit, histories
from tests.report.test_pages import words

pytestmark = pytest.mark.filterwarnings("ignore::rulnet.RulnetWarning")

CELL = histories("midlife").query("cell == 'whole'")
LATER = (CELL.cycle - 240).clip(lower=0)
#: Each cell's capacities today. Yesterday's record ended at cycle 240.
TODAY = {
    "007": CELL.capacity_ah,
    "1-1": CELL.capacity_ah - 0.005 * LATER,
    "=A1": CELL.capacity_ah.where(CELL.cycle <= 240, 0),
    "NA": CELL.capacity_ah - 0.0025 * LATER,
    "1e3": CELL.capacity_ah + 0.1 * (LATER > 10),
}
CELLS = pd.concat(CELL.assign(cell=name, capacity_ah=capacity) for name, capacity in TODAY.items())


@pytest.fixture(scope="module")
def model():
    return fit("wpme")


@pytest.fixture
def predict(model, command):
    model.save("model.ckpt")

    def run(table, *flags, **options):
        table.to_csv("cells.csv", index=False)
        return command("predict", "cells.csv", "--checkpoint", "model.ckpt", *flags, **options)

    return run


@pytest.mark.parametrize("name", ["rul.csv", "rul.json", "rul.xlsx", "rul.parquet"])
def test_one_command_serves_every_day_and_leads_with_what_changed(predict, model, command, name):
    yesterday = CELLS[CELLS.cycle <= 240]
    assert predict(yesterday, "--previous", name, "--out", name).startswith("cell")
    assert f"There is no {name} yet" in command.err
    before, now = (model.predict(cells).to_frame() for cells in (yesterday, CELLS))
    expected = (now.cycle + now.rul_q50).where(now.status == "ok", now.eol_cycle) - (240 + before.rul_q50)
    assert model.predict(CELLS).to_frame(previous=name).eol_change.tolist() == pytest.approx(expected.tolist())

    lines = predict(CELLS, "--previous", name, "--out", name).splitlines()
    assert lines[0].startswith("Since the previous table: 1 new failure, ")
    found = [line.split()[:3] for line in lines[2 : lines.index("")]]
    assert found[0] == ["1-1", "failed", "at"]
    for change in (
        ["=A1", "noted", "readings_stopped"],
        ["1e3", "noted", "step"],
        ["NA", "sooner", "end"],
        ["1e3", "later", "end"],
    ):
        assert change in found
    assert "007" not in [change[0] for change in found]
    assert "no new failure or note" in predict(CELLS, "--previous", name)


def test_the_report_leads_with_what_changed_and_shows_states_and_packs(predict, model):
    cells = CELLS.assign(pack=CELLS.cell.map({"1-1": "broken"}).fillna("sound"))
    predict(cells[cells.cycle <= 240], "--out", "rul.csv")
    row = model.predict(cells).to_frame(previous="rul.csv").set_index("cell").loc["NA"]
    predict(cells, "--previous", "rul.csv", "--out", "rul.csv", "--series", "pack", "--report", "report.html")
    lead, rest = words(Path("report.html")).split(" in service ", 1)
    assert "from the checkpoint model.ckpt" in lead
    assert "!Since the previous table: 1 new failure" in lead
    assert "Cell Change Detail 1-1 failed at " in lead
    assert f" −{-row.eol_change:.0f} 300 {row.soh:.1%} {row.fade_per_100:.2g} {row.knee_cycle:.0f} " in rest
    assert "marked readings_stopped: the record goes on" in rest
    assert re.search(r"Packs, most at risk first .* sound ok \d+ \d+ \d+ NA .* broken failed 1-1 1 ", rest)


def test_a_long_list_of_changes_moves_down_the_report(model, tmp_path):
    forecast = model.predict(CELL)
    earlier = forecast.to_frame().loc[[0] * 14].assign(cell=["whole", *(f"gone{number:02}" for number in range(13))])
    forecast.report(tmp_path / "report.html", previous=earlier)
    lead, rest = words(tmp_path / "report.html").split(" in service ", 1)
    assert (lead.count(" missing"), rest.partition("All changes")[2].count(" missing")) == (3, 13)


def test_cells_that_come_go_or_never_end(model, tmp_path):
    forecast = model.predict(CELLS, every=100)
    earlier = forecast.to_frame().replace({"cell": {"007": "gone"}})
    earlier.loc[earlier.cell == "NA", ["rul_q05", "rul_q50", "rul_q95"]] = np.inf
    earlier.loc[earlier.cell == "1e3", ["status", "eol_cycle"]] = "failed", 250
    for name in ("rul.csv", "rul.json", "rul.xlsx"):
        write_result(earlier, str(tmp_path / name), FORECASTS)
        changes = forecast.changes(tmp_path / name)
        assert dict(zip(changes.cell, changes.change, strict=True)) == {
            "NA": "sooner",
            "1e3": "in_service",
            "gone": "missing",
            "007": "new",
        }
        moved = forecast.to_frame(previous=tmp_path / name).query("cell == 'NA'").eol_change
        np.testing.assert_array_equal(moved, [np.nan, np.nan, -np.inf])


def test_a_previous_table_that_does_not_fit_is_named(model, predict):
    forecast = model.predict(CELLS)
    table = forecast.to_frame()
    for earlier, doubt in (
        (table.assign(threshold=1.5), "another threshold"),
        (table.assign(cell="x"), "none of these"),
    ):
        with pytest.warns(RulnetWarning, match=doubt):
            forecast.changes(earlier)
    for earlier, cause in ((CELLS, "no column status, rul_q50"), (table.assign(rul_q50="soon"), "'soon' as rul_q50")):
        with pytest.raises(RulnetError, match=cause):
            forecast.changes(earlier)
    Path("cut.json").write_text('[{"cell": "a"')
    for name in ("absent.csv", "cut.json"):
        assert name in predict(CELLS, "--previous", name, "--out", "rul.csv", fails=True)
    assert not Path("rul.csv").exists()


def test_a_previous_table_that_a_spreadsheet_saved_again_is_the_same(model, tmp_path):
    path, forecast = tmp_path / "rul.csv", model.predict(CELL)
    path.write_text("Rul q50;Status;Cell;Cycle\r\n10,5;OK;whole;1.320\r\n")
    assert forecast.to_frame(previous=path).eol_change[0] == pytest.approx(300 + forecast.quantile(0.5)[0] - 1330.5)
    for rows, cause in (("whole,gut,1,5", "unknown status 'gut'"), ("whole,ok,1,", "no rul_q50 for the cell 'whole'")):
        path.write_text(f"cell,status,cycle,rul_q50\n{rows}\n")
        with pytest.raises(RulnetError, match=cause):
            forecast.changes(path)


def test_a_run_that_fails_leaves_the_previous_table(predict):
    predict(CELLS[CELLS.cycle <= 240], "--out", "rul.csv")
    before = Path("rul.csv").read_bytes()
    predict(CELLS, "--previous", "rul.csv", "--out", "rul.csv", "--curve", "rul.csv/band.csv", fails=True)
    assert "would destroy it" in predict(CELLS, "--previous", "rul.csv", "--curve", "rul.csv", fails=True)
    assert Path("rul.csv").read_bytes() == before


def test_a_workbook_keeps_names_as_text_and_parquet_keeps_everything(predict, model):
    timed = CELLS.assign(start_time=pd.Timestamp("2025-01-01") + pd.to_timedelta(4 * CELLS.cycle, "h"))
    expected = model.predict(timed).to_frame()
    predict(timed, "--out", "rul.parquet", "--curve", "band.xlsx")
    pd.testing.assert_frame_equal(pd.read_parquet("rul.parquet"), expected, check_dtype=False)
    predict(timed, "--out", "rul.xlsx")
    columns = {column[0].value: column[1:] for column in openpyxl.load_workbook("rul.xlsx").active.iter_cols()}
    assert list(columns) == list(expected)
    assert [(entry.value, entry.data_type) for entry in columns["cell"]] == [(name, "s") for name in TODAY]
    assert [entry.value for entry in columns["rul_q50"]] == pytest.approx(expected.rul_q50.tolist(), rel=1e-14)
    assert columns["date_q50"][0].value == expected.date_q50[0]


def test_a_cell_that_lost_a_file_is_noted_and_strict_stops(predict, command):
    warnings.simplefilter("default", RulnetWarning)
    Path("tests").mkdir()
    CELL.assign(cell="A1").to_csv("tests/A1.csv", index=False)
    for name in ("A1 more.xlsx", "B2.xlsx"):
        Path("tests", name).write_bytes(b"PK\3\4")
    flags = ("predict", "tests", "--checkpoint", "model.ckpt", "--out", "rul.csv")
    assert "A1 more.xlsx is damaged" in command(*flags, "--strict", fails=True)
    command(*flags)
    assert "B2.xlsx is damaged" in command.err
    table = pd.read_csv("rul.csv")
    assert (table.status.tolist(), table.note.tolist()) == (["ok", "no_data"], ["file_unreadable"] * 2)


def test_a_pack_fails_with_its_first_cell(model):
    twins = pd.concat(CELL.assign(cell=f"twin{number}", pack="twins") for number in range(6))
    packs = {"007": "mixed", "NA": "mixed", "1-1": "broken", "1e3": "broken", "=A1": "alone"}
    blank = CELL.assign(cell="blank", capacity_ah=np.nan)
    listing = pd.DataFrame({"cell": [*packs, "blank"], "pack": [*packs.values(), "alone"]})
    forecast = model.predict(pd.concat([CELLS, blank, twins]), cell_table=listing)
    table, own = forecast.packs("pack", horizon=200).set_index("pack"), forecast.to_frame().set_index("cell")
    lives = ["rul_q05", "rul_q50", "rul_q95"]
    assert table.loc["broken", ["status", "weakest_cell", "rul_q95", "p_fail"]].tolist() == ["failed", "1-1", 0, 1]
    assert table.loc["mixed", ["weakest_cell", "p_weakest"]].tolist() == ["NA", pytest.approx(1, abs=0.01)]
    assert table.loc["alone", lives].tolist() == pytest.approx(own.loc["=A1", lives].tolist(), rel=0.02)
    assert table.note["alone"] == "cells_missing readings_stopped"

    # Six normal errors, of which 60% is shared: the least has its median at the level 0.21, and apart it would be 0.11.
    level = forecast.cdf(table.rul_q50["twins"])[-1]
    assert (level, table.p_weakest["twins"]) == pytest.approx((0.21, 1 / 6), abs=0.025)


def test_the_command_shows_and_writes_packs(predict):
    cells = CELLS.assign(string=CELLS.cell.map({"007": "01", "NA": "01", "1e3": "02", "=A1": "02", "1-1": "x"}))
    assert "weakest_cell" in predict(cells, "--series", "string", "--packs", "packs.json")
    assert pd.read_json("packs.json", dtype=False).pack.tolist() == ["01", "x", "02"]
    Path("packs.csv").write_text("cell,pack\nNA,A\n007,B\n1e3,B\n")  # A is no unit here
    predict(CELLS, "--cell-table", "packs.csv", "--series", "pack", "--packs", "packs.json")
    assert pd.read_json("packs.json").set_index("pack").cells.to_dict() == {"B": 2, "A": 1}
    assert "Did you mean 'string'" in predict(cells, "--series", "strng", fails=True)
    assert "Add --series" in predict(cells, "--packs", "packs.csv", fails=True)


def test_inspect_writes_its_file_though_nobody_reads_what_it_prints(tmp_path):
    CELL.to_csv(tmp_path / "cells.csv", index=False)
    reader, writer = os.pipe()
    os.close(reader)
    line = [sys.executable, "-m", "rulnet", "inspect", tmp_path / "cells.csv", "--out", tmp_path / "clean.csv"]
    ended = subprocess.run(line, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (ended.returncode, ended.stderr) == (141, b"")
    assert len(rulnet.read(tmp_path / "clean.csv").table) == 300


def test_the_help_leads_with_what_most_need(capsys):
    with pytest.raises(SystemExit):
        main(["predict", "--help"])
    text = capsys.readouterr().out
    first_screen = "\n".join(text.splitlines()[:20])
    assert all(flag in first_screen for flag in ("--threshold", "--checkpoint", "--horizon", "--out", "--report"))
    assert "--encoding" not in first_screen
    assert "--split-column" not in text
