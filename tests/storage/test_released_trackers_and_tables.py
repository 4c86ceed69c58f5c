"""A tracker or a table that a release wrote from `stored_cells` opens whole in every later one."""

import numpy as np
import pandas as pd
import pytest

from rulnet.data.previous import read_previous
from rulnet.data.tracked import read_tracked
from tests.storage.stored_cells import FOLDER, earlier_fleet, histories, voltage_curves, with_inputs
from tests.storage.test_released_checkpoints import opened

TRACKER = FOLDER.with_name("trackers") / "inputs-1.tracker"
TRACKED = with_inputs(histories("young")).query("cell == 'new0'")
TABLES = FOLDER.with_name("tables")


def test_a_tracker_opens_with_its_readings_inputs_and_options():
    cell = read_tracked(TRACKER)
    assert list(cell.names) == ["new0"]
    for column in ("cycle", "capacity_ah", "resistance_ohm"):
        np.testing.assert_allclose(cell.table[column], TRACKED[column])
    assert (cell.table.supplier[0], cell.table.charge_rate[0]) == ("north", pytest.approx(TRACKED.charge_rate.iloc[0]))
    assert list(cell.voltage_curves.cycle) == [1, 11, 21, 31]
    assert list(cell.dropped.cycle) == [41]
    assert (cell.options.threshold, cell.options.rated_ah, cell.options.eol_window) == ("80%", 2, 5)
    assert "eol_window" in cell.asked
    assert "initial_from" not in cell.asked


def test_a_tracker_forecasts_as_predict_does_and_can_be_saved_again(tmp_path):
    model = opened(FOLDER / "fleetnet-inputs-2.ckpt.gz", tmp_path)
    expected = model.predict(TRACKED, voltage_curves=voltage_curves(TRACKED), eol_window=5).quantile([0.05, 0.5, 0.95])
    model.restore(TRACKER).save(tmp_path / "again.tracker")
    for path in (TRACKER, tmp_path / "again.tracker"):
        np.testing.assert_allclose(model.restore(path).forecast().quantile([0.05, 0.5, 0.95]), expected, rtol=1e-3)


@pytest.mark.parametrize("suffix", ["csv", "csv.gz", "json", "xlsx", "parquet"])
def test_a_table_serves_as_the_previous_one(suffix, tmp_path):
    path, stored = TABLES / f"forecast-1.{suffix}", pd.read_parquet(TABLES / "forecast-1.parquet")
    previous = read_previous(path)
    assert list(previous.index) == ["007", "new1", "new2", "new3", "cell00"]
    assert list(previous.status) == ["ok"] * 4 + ["failed"]
    for column in ("cycle", "rul_q05", "rul_q50", "rul_q95"):
        np.testing.assert_allclose(previous[column], stored[column], rtol=1e-3)

    table = opened(FOLDER / "wpme-2.ckpt.gz", tmp_path).predict(earlier_fleet()).to_frame(previous=path)
    np.testing.assert_allclose(table.eol_change[:4], (table.rul_q50 - stored.rul_q50)[:4], atol=0.1)
