"""Made-up files, one for each kind of fault that real files had. cases/expected.json says what each shows."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

from rulnet.errors import RulnetError
from tests.reading.cycler import read_noting

CASES = Path(__file__).with_name("cases")
EXPECTED = json.loads((CASES / "expected.json").read_text())
#: The files from which no capacity can be read, and all others that are read with a warning.
UNREADABLE = ("bitrode_no_header.csv", "key_value_log.txt", "partial_without_soc.csv", "pec_storage_only.csv")
WARNINGS = {
    "arbin_statistics.csv": "running total",
    "arbin_statistics_forgot_reset.csv": "running total in cycle 2, 4",
    "arbin_statistics_short_dates.csv": "month was taken first",
    "bdf_ms_with_blips.csv": "read as milliseconds",
    "features_are_not_cells.csv": "'seriesIdx' tells them apart",
    "first_discharge_as_delivered.csv": "not fully charged",
    "first_rows_other_unit.csv": "a thousand times the others",
    "maccor_first_rows_only.txt": "Only one row is left",
    "maccor_loop_inside_cycle.txt": "Cycle 2 holds more than one full cycle",
    "neware_mislabelled.csv": "holds Ah",
    "pec_two_tests": "separate cells",
    "rows_are_cycles.csv": "rows were taken for the cycles",
    "stacked_cells.csv": "taken for 2 cells",
}


@pytest.mark.parametrize("name", sorted(EXPECTED.keys() - set(UNREADABLE)))
def test_each_case_gives_its_capacities(name):
    cells, said = read_noting(CASES / name, **EXPECTED[name].get("options", {}))
    found = [rows.tolist() for _, rows in cells.table.groupby("cell", observed=True)["capacity_ah"]]
    np.testing.assert_allclose(found, EXPECTED[name]["capacities_ah"], rtol=0.005)
    assert WARNINGS[name] in said[0] if name in WARNINGS else not said, said


@pytest.mark.parametrize("name", UNREADABLE)
def test_what_holds_no_capacity_says_why(name):
    try:
        cells, (said, *_) = read_noting(CASES / name)
        assert cells.table.empty
    except RulnetError as error:
        said = str(error)
    assert re.search(EXPECTED[name]["or_message"], said.replace(name, ""))
