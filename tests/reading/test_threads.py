"""Reading on several threads gives what reading on one does."""

import numpy as np
import pandas as pd
import pytest
import torch

from rulnet.data.reading.files import text
from rulnet.data.reading.series import samples
from rulnet.numerics import threads
from tests.reading.cycler import CAPACITIES, arbin, log, read, read_noting


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch, two_threads):
    monkeypatch.setattr(threads, "_MANY_ROWS", 1)
    monkeypatch.setattr(samples, "_BATCH_ROWS", 30)
    monkeypatch.setattr(text, "_FIRST_BLOCK", 2000)
    monkeypatch.setattr(text, "_BLOCK", 200)


def test_rows_and_line_numbers_survive_irregular_blocks(tmp_path):
    rows = [(f"cell{9 - row // 100}", row % 100 + 1, round(2 - row / 2000, 4)) for row in range(600)]
    lines = ["cell,cycle,capacity_ah", *(",".join(map(str, row)) for row in rows)]
    for number, line in ((200, ""), (300, "a,1,2,3"), (450, "checked"), (550, "b,1,2,3")):
        lines.insert(number - 1, line)
    (tmp_path / "cells.csv").write_text("\n".join(lines) + "\n")
    cells, said = read_noting(tmp_path / "cells.csv")
    assert list(cells.table.itertuples(index=False, name=None)) == rows
    assert [warning.rsplit(": ", 1)[1] for warning in said] == ["line 300, 550.", "line 450."]


@pytest.mark.parametrize("without", [[], ["Charge_Capacity(Ah)", "Discharge_Capacity(Ah)"]])
def test_a_time_series(tmp_path, monkeypatch, without):
    arbin(log()).drop(columns=without).to_csv(tmp_path / "cell.csv", index=False)
    cells = read(tmp_path / "cell.csv")
    np.testing.assert_allclose(cells.table["capacity_ah"], CAPACITIES, rtol=1e-3)
    torch.set_num_threads(1)
    monkeypatch.setattr(samples, "_BATCH_ROWS", 10**6)
    alone = read(tmp_path / "cell.csv")
    pd.testing.assert_frame_equal(cells.table, alone.table, check_exact=True)
    pd.testing.assert_frame_equal(
        cells.voltage_curves.to_frame(), alone.voltage_curves.to_frame(), rtol=1e-6, atol=1e-9
    )


def test_lines_that_get_shorter_and_text_after_numbers_lose_no_value(tmp_path):
    capacities, volts = np.linspace(2, 1.5, 900).round(4), np.arange(900) / 8
    table = pd.DataFrame({"cell": "a", "cycle": range(1, 901), "capacity_ah": capacities, "probe": volts})
    table.loc[50, "probe"] = np.nan
    typed = table.astype({"capacity_ah": object}).assign(remark=["long " * 40] * 30 + [""] * 870)
    typed.loc[700, "capacity_ah"] = "fault"
    typed.to_csv(tmp_path / "cells.csv", index=False)
    cells, _ = read_noting(tmp_path / "cells.csv")
    numbers = ["cycle", "capacity_ah", "probe"]
    np.testing.assert_array_equal(cells.table[numbers], table.drop(700)[numbers])
    assert cells.dropped[["cycle", "reason"]].to_numpy().tolist() == [[701, "not a number"]]
