import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from rulnet.data.inputs.plan import attach_plan
from rulnet.errors import RulnetError
from rulnet.fleet import Fleet

FLEET = replace(Fleet.from_series([[1, 2, 3], [1, 2]], [[3, 2, 1], [3, 2]], 0.0), names=("1.10", "7"))
BLANK = [math.nan, math.nan]


def attached(tmp_path, text, encoding="utf-8"):
    (tmp_path / "plan.csv").write_bytes(text.encode(encoding))
    return attach_plan(FLEET, tmp_path / "plan.csv").planned_rests


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("cycle,hours\n9,1.5\n5,336\n", "utf-8"),
        (' Cycle , Hours ,why\r\n5, 336,"plant, closed"\r\n\r\n9,1.5\r\n9,1.5,\r\n,,\r\n', "utf-8-sig"),
        ("# hours;cycle;cell\nhours;cycle\n336;5\n#24;7\n1,5;9", "utf-8"),
        ("cycle\trest_hours\tcell\n5\t336\t\n9.0\t1.5\t\n", "utf-16"),
        ("sep=,\nCycle Index,Rest (days)\n5,14\n# short, for repairs\n9,0.0625\n", "utf-8"),
        ("cycle,hours,why\n5,336,Weihnachtspause in Köln\n9,1.5,\n", "cp1252"),
    ],
)
def test_dialects(tmp_path, text, encoding):
    assert attached(tmp_path, text, encoding).tolist() == [[[5, 336], [9, 1.5]]] * 2


def test_marks_between_thousands_and_other_spellings_of_the_cell(tmp_path):
    found = attached(tmp_path, "cycle;hours;Battery ID\n350;1.200;7\n400;36,5;7\n")
    np.testing.assert_array_equal(found, [[BLANK, BLANK], [[350, 1200], [400, 36.5]]])


def test_a_workbook(tmp_path):
    pd.DataFrame({"cycle": [5], "hours": [1.5]}).to_excel(tmp_path / "plan.xlsx", index=False)
    assert attach_plan(FLEET, tmp_path / "plan.xlsx").planned_rests.tolist() == [[[5, 1.5]]] * 2


def test_a_cells_own_rows_join_and_override_the_common_ones(tmp_path):
    found = attached(tmp_path, "cell,cycle,hours\n,5,10\n1.10,5,20\n1.10,4,30\n")
    np.testing.assert_array_equal(found, [[[4, 30], [5, 20]], [[5, 10], BLANK]])


def test_a_name_that_was_guarded_against_spreadsheets_is_read_back():
    frame = pd.DataFrame({"cycle": [5], "hours": 1, "cell": "'=a"})
    assert attach_plan(replace(FLEET, names=("=a", "b")), frame).planned_rests[0].tolist() == [[5, 1]]


def test_a_frame_with_numbered_cells_and_durations():
    frame = pd.DataFrame({"cycle": [5, 4], "hours": pd.to_timedelta(["14D", "90min"]), "cell": [None, 7]})
    np.testing.assert_array_equal(attach_plan(FLEET, frame).planned_rests, [[[5, 336], BLANK], [[4, 1.5], [5, 336]]])


def test_a_plan_without_rows_means_no_rest_ever(tmp_path):
    assert attached(tmp_path, "cycle,hours\n").tolist() == [[[-math.inf, 0], [math.inf, 0]]] * 2


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "is empty"),
        ("5,336\n", "no column 'cycle'"),
        ("cycle,days\n5,14\n", "no column 'hours'"),
        ("cycle,hours,hours\n5,1,2\n", "more than one column 'hours'"),
        ("cell label,cycle,hours\n7,5,1\n", "call it 'cell'"),
        ("cycle,hours,serial\n5,1,OTHER\n", "Unknown cell 'OTHER'"),
        ("cycle,hours\n5,1\n6,-2\n", "hours '-2' in row 2"),
        ("cycle,hours\n5,two weeks\n", "hours 'two weeks' in row 1"),
        ("cycle,hours\n5,inf\n", "hours 'inf'"),
        ("cycle,hours\n5\n", "hours '' in row 1"),
        ("cycle,hours\n2025-12-24,5\n", "a cycle number"),
        ("cycle,hours\n5,1,5\n", "more values than column names, first in line 2"),
        ("cycle,hours\n5,1\n5,2\n", "two lengths for the rest before cycle 5"),
        ("cycle,hours,cell\n5,1,1.1\n", "Did you mean '1.10'"),
        ("cycle,hours\n1,24\n2,24\n", "lies in the past"),
        ("PK\x03\x04\x00\x00", "damaged"),
    ],
)
def test_mistakes_are_named(tmp_path, text, cause):
    with pytest.raises(RulnetError, match=cause):
        attached(tmp_path, text)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(RulnetError, match=r"Cannot read the plan.*no file.*absent\.csv"):
        attach_plan(FLEET, tmp_path / "absent.csv")
