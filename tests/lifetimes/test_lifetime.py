"""`rulnet.lifetime` and its command, as a reliability engineer would use them."""

import json
import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest

import rulnet
from rulnet import RulnetError, RulnetWarning
from rulnet.data.demo import demo_test

pytestmark = pytest.mark.filterwarnings("ignore::rulnet.RulnetWarning")

RULE = {"threshold": "80%", "eol_between": "interpolate"}
USE = {"temperature_c": 25}
COLUMNS = ["group", "b", "life", "low", "high", "cells", "failed"]
RUNNING, FINISHED = demo_test(), demo_test(until=2000)


def table(life, failed=1, **columns):
    return pd.DataFrame({"cell": [f"c{n}" for n in range(len(life))], "life": life, "failed": failed, **columns})


SIX = table([400, 450, 520, 600, 610, 700])


@pytest.fixture(scope="module")
def found():
    return rulnet.lifetime(RUNNING, by="supplier", stress="temperature_c", **RULE)


def test_a_half_finished_test_tells_the_life_in_use(found):
    with pytest.warns(RulnetWarning, match="extrapolation: temperature_c was tested from 35 to 55"):
        frame = found.to_frame(at=USE, target=1000)
    assert list(frame) == [*COLUMNS, "p_meets", "verdict", "decide_by"]
    truth = np.outer([1600, 1050], np.exp([-0.1 * 1.2816, 0])).ravel()
    assert ((frame["low"] < truth) & (truth < frame["high"]) & (frame["high"] / frame["low"] < 4)).all()
    assert frame[["group", "cells", "failed"]].drop_duplicates().to_numpy().tolist() == [["A", 18, 6], ["B", 18, 12]]
    assert found.parameters().eval("low < 0.4 < high").all()
    ratio = found.compare(at=USE).iloc[0]
    assert ratio["low"] < 1600 / 1050 < ratio["high"]
    assert ratio["p_better"] > 0.8
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(found)).to_frame(at=USE, target=1000), frame)


@pytest.mark.filterwarnings("error::rulnet.RulnetWarning")
def test_the_final_verdict_follows_the_bounds():
    found = rulnet.lifetime(RUNNING, stress="temperature_c", final=True, **RULE)
    between = {"temperature_c": 40}
    row = found.to_frame(10, at=between).iloc[0]
    rows = [found.to_frame(10, at=between, target=life).iloc[0] for life in (row.low, row.life, 1.001 * row.high)]
    assert [each["verdict"] for each in rows] == ["met", "go on testing", "missed"]
    np.testing.assert_allclose([each["p_meets"] for each in rows], [0.95, 0.5, 0.05], atol=0.005)


def test_the_bounds_narrow_as_the_test_goes_on():
    model, cold = rulnet.untrained(**RULE), FINISHED.query("supplier == 'A' and temperature_c == 35")
    rows = [rulnet.lifetime(cold[cold["cycle"] <= now], model=model).to_frame(50).iloc[0] for now in (200, 700, 2000)]
    assert np.diff([row["high"] / row["low"] for row in rows]).max() < 0
    assert rows[0]["failed"] == 0
    assert rows[-1]["life"] == pytest.approx(rulnet.lifetime(cold, **RULE).lives()["life"].median(), rel=0.02)


def test_a_test_that_has_barely_begun_gets_no_verdict():
    found = rulnet.lifetime(demo_test(until=50), model=rulnet.untrained(**RULE))
    assert set(found.to_frame(target=1e6)["verdict"]) == {"go on testing"}
    assert any("too few readings for a verdict" in warning for warning in found.warnings)


@pytest.mark.parametrize(
    "names", [["5C", "25C", "40C"], ["1 A", "2 A", "3 A"], ["01", "02", "10"], ["25C", "25F", "hot"]], ids=str
)
def test_groups_keep_the_names_that_the_user_gave(command, names):
    FINISHED.assign(condition=FINISHED["temperature_c"].map(dict(zip((35, 45, 55), names, strict=True)))).to_csv(
        "histories.csv", index=False
    )
    table([*SIX["life"]] * 3, condition=np.repeat(names, 6)).to_csv("lives.csv", index=False)
    for words in (["histories.csv", "--threshold", "80%"], ["lives.csv"]):
        command("lifetime", *words, "--method", "weibull", "--by", "condition", "--b", "50", "--out", "out.csv")
        assert pd.read_csv("out.csv", dtype=str)["group"].tolist() == names


def test_a_column_is_a_name_as_a_group_and_a_number_as_a_stress():
    lives = table([800, 900, 400, 450, 200, 225], condition=np.repeat(["1C", "2C", "3C"], 2))
    found = rulnet.lifetime(lives, "lognormal", by="condition", stress="condition")
    assert found.to_frame(50)["group"].tolist() == ["1C", "2C", "3C"]
    assert found.to_frame(50, at={"condition": 2.5})["life"].iloc[0] == pytest.approx(300, rel=0.01)


@pytest.mark.parametrize(
    ("by", "column", "groups"),
    [
        ("lot", [0.5, 0.5, 2.0, 2.0, np.nan, np.inf], ["0.5", "2", "(none)"]),
        ("condition", ["01", "1.0", "02", "2", "", "n/a"], ["01", "02", "(none)"]),
        ("condition", [None] * 6, ["(none)"]),
    ],
)
def test_a_number_is_one_group_however_it_is_spelled_and_blanks_are_another(by, column, groups):
    found = rulnet.lifetime(SIX.assign(**{by: column}), "weibull", by=by)
    assert found.to_frame(50)["group"].tolist() == groups


def test_histories_and_their_table_of_lives_agree():
    from_histories = rulnet.lifetime(RUNNING, "weibull", by="supplier", **RULE)
    from_table = rulnet.lifetime(from_histories.lives(), by="group")
    assert from_table.method == "weibull"
    assert "no histories to forecast from" in from_table.warnings[0]
    assert list(from_table.to_frame()) == COLUMNS
    pd.testing.assert_frame_equal(from_table.to_frame(), from_histories.to_frame())


def test_a_stress_may_be_measured_in_a_cell_table_in_kelvin_or_text():
    def life(cells, stress, at, **options):
        return (
            rulnet.lifetime(cells, "lognormal", stress=stress, exact_law=True, **RULE, **options)
            .to_frame(50, at=at)["life"]
            .item()
        )

    expected = life(FINISHED, "temperature_c", USE)
    warming_up = FINISHED.assign(temperature_c=FINISHED["temperature_c"].where(FINISHED["cycle"] > 0, 22))
    assert life(warming_up, "temperature_c", USE) == pytest.approx(expected)
    kelvin = (FINISHED.groupby("cell")["temperature_c"].first() + 273.15).rename("chamber_temp_k").reset_index()
    assert life(FINISHED, "chamber_temp_k", {"chamber_temp_k": 298.15}, cell_table=kelvin) == pytest.approx(expected)
    renamed = FINISHED.rename(columns={"temperature_c": "Temperature (C)"})
    assert life(renamed, "Temperature (C)", {"Temperature (C)": 25}) == pytest.approx(expected)
    both = [life(FINISHED, "temperature_c,supplier", USE | {"supplier": name}) for name in "AB"]
    np.testing.assert_allclose(both, [1600, 1050], rtol=0.12)


def test_groups_that_are_the_settings_share_one_law():
    cells = FINISHED.assign(oven=FINISHED["temperature_c"].map({35: "mild", 45: "warm", 55: "hot"}))
    named, plain = (rulnet.lifetime(cells, "weibull", by, "temperature_c", **RULE) for by in ("oven", None))
    assert list(named.to_frame(50)["group"]) == ["mild", "warm", "hot"]
    assert list(plain.to_frame(50)["group"]) == [f"temperature_c={value}" for value in (35, 45, 55)]
    np.testing.assert_allclose(named.compare()["ratio"][:2], plain.acceleration()["factor"])


def test_a_corner_that_was_not_tested_is_an_extrapolation():
    cells = table(range(400, 1000, 50), temperature_c=[25, 25, 45] * 4, c_rate=[1, 2, 1] * 4)
    found = rulnet.lifetime(cells, "weibull", stress=["temperature_c", "c_rate"])
    with pytest.warns(RulnetWarning, match="outside the combinations"):
        found.to_frame(at={"temperature_c": 45, "c_rate": 2})
    with warnings.catch_warnings(action="error"):
        found.to_frame(at={"temperature_c": 30, "c_rate": 1.5})


def test_a_law_that_does_not_fit_is_named():
    life = np.repeat([500, 900, 400], 6) * np.tile(np.linspace(0.9, 1.1, 6), 3)
    with pytest.warns(RulnetWarning, match="does not fit the cells at .*temperature_c=35"):
        rulnet.lifetime(
            table(life, temperature_c=np.repeat([25, 35, 45], 6)), "lognormal", stress="temperature_c", exact_law=True
        )
    assert not rulnet.lifetime(FINISHED, "lognormal", "supplier", "temperature_c", exact_law=True, **RULE).warnings


def test_two_temperatures_cannot_check_the_law_and_longer_life_when_hot_is_doubted():
    def said(temperatures):
        return " ".join(
            rulnet.lifetime(
                SIX.assign(temp=np.repeat(temperatures, 3)), "weibull", stress="temp", exact_law=True
            ).warnings
        )

    assert "cannot be checked" in said([45, 25])
    assert "negative" not in said([45, 25])
    assert "negative" in said([25, 45])


@pytest.mark.parametrize("method", ["forecast", "weibull"])
def test_a_group_of_one_cell_is_left_blank(method):
    cells = FINISHED.query("supplier == 'A' or cell == 'B55_1'")
    with pytest.warns(RulnetWarning, match="no answer for B"):
        found = rulnet.lifetime(cells, method, by="supplier", **RULE)
    frame = found.to_frame(50, target=100).set_index("group")
    assert frame.loc["B", ["life", "low", "high", "p_meets"]].isna().all()
    assert list(frame["verdict"]) == ["met", "go on testing"]
    assert found.compare()["ratio"].isna().all()


def test_a_few_equal_lives_leave_doubt():
    one = FINISHED.query("cell == 'A55_1'")
    frame = rulnet.lifetime(
        pd.concat([one, one.assign(cell="twin", capacity_ah=one["capacity_ah"] + 1e-6)]), **RULE
    ).to_frame()
    assert (frame["high"] / frame["low"] > 1.1).all()


def test_cells_that_say_nothing_are_named():
    cells = table([0, *SIX["life"], 500], temperature_c=[25, 45, 45, 45, 25, 25, 25, None])
    said = " ".join(rulnet.lifetime(cells, "weibull", stress="temperature_c").warnings)
    assert "1 cell that had failed at age 0: c0" in said
    assert "1 cell with no temperature_c: c7" in said


@pytest.mark.parametrize(
    ("cells", "arguments", "message"),
    [
        (table([500] * 5, 0), {}, "none of 5 cells failed"),
        (table([490, 500, 500], [1, 0, 0]), {}, "1 of 3 cells failed"),
        (table([500, 500, 600], [1, 1, 0]), {}, "failed at the same age"),
        (SIX, {"by": "cell"}, "no answer for any group"),
        (FINISHED, {"by": "cell", "method": "forecast", **RULE}, "at least 2 cells"),
        (SIX.assign(temperature_c=25), {"stress": "temperature_c"}, "Every cell has temperature_c=25"),
        (SIX.assign(temperature=[298, 318] * 3), {"stress": "temperature"}, "no cell lives at 298"),
        (SIX.assign(a=[1, 2] * 3, b=[2, 4] * 3), {"stress": "a,b"}, "change together"),
        (SIX.assign(rate=[1, 2] * 3, failed=[0, 1] * 3), {"stress": "rate"}, "too few values of rate"),
        (SIX, {"by": "suplier"}, "Unknown column 'suplier'"),
        (FINISHED, {"by": "cycle", **RULE}, "changes within the record"),
        (FINISHED, {}, "No threshold"),
        (demo_test(until=0), {"method": "forecast", **RULE}, "No cell has a second reading"),
        (FINISHED, {"threshold": 2.5}, "starts past the threshold"),
        (SIX.drop(columns="failed"), {}, "no `failed` column"),
        (SIX.assign(failed=[1, 1, 2, 1, 1, 1]), {}, "`failed` for c2"),
        (SIX.assign(life=[1, 2, 3, -4, None, 6]), {}, "life of c3, c4"),
        (SIX.assign(cell="same"), {}, "several rows for same"),
        (SIX, {"method": "weibul"}, "Did you mean 'weibull'"),
    ],
)
def test_an_error_names_its_cause(cells, arguments, message):
    with pytest.raises(RulnetError, match=message):
        rulnet.lifetime(cells, **{"method": "weibull"} | arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"b": [0]}, "between 0 and 100"),
        ({"confidence": 90}, "0.9 for 90%"),
        ({"target": -1}, "positive life"),
        ({"at": {"temprature_c": 25}}, "Did you mean 'temperature_c'"),
        ({"at": {"temperature_c": "warm"}}, "one number"),
        ({"at": {}}, "none for temperature_c"),
    ],
)
def test_a_wrong_question_is_refused(found, arguments, message):
    with pytest.raises(RulnetError, match=message):
        found.to_frame(**arguments)


def test_one_group_has_nothing_to_compare():
    with pytest.raises(RulnetError, match="one group"):
        rulnet.lifetime(SIX).compare()


def test_the_report_gives_the_answer_first_and_four_pictures(found, tmp_path):
    found.report(tmp_path / "life.html", at=USE, target=1000)
    page = (tmp_path / "life.html").read_text()
    assert re.search(r"<main>\s*<p>(.*?)</p>", page)[1] == found.answer(at=USE, target=1000)
    assert page.count("<img") == 4
    assert "is an extrapolation" in page


def test_the_command_reads_a_table_of_lives_and_keeps_its_input(command, tmp_path):
    lives = pd.concat([SIX.assign(Supplier="<b>$A$"), table([300, 350, 410, 410], ["yes", "yes", "yes", "no"])])
    lives.assign(cell=range(10)).to_csv("lives.csv", index=False, sep=";")
    words = ("lifetime", "lives.csv", "--method", "lognormal", "--by", "supplier", "--b", "B1,50", "--target", "450")
    printed = command(*words, "--out", "out.json", "--report", "life.html")
    expected = rulnet.lifetime("lives.csv", "lognormal", "supplier").to_frame([1, 50], target=450)
    written = pd.DataFrame(json.loads((tmp_path / "out.json").read_text())).astype({"decide_by": float})
    pd.testing.assert_frame_equal(written, expected.replace(np.inf, np.nan))
    assert printed.startswith("The B1 life is")
    assert "p_better" in printed
    assert "p_best" in printed
    assert "<b>$A$" not in (tmp_path / "life.html").read_text()
    assert "is an input" in command(*words, "--out", "lives.csv", fails=True)
    assert "Add --stress temperature_c" in command(*words, "--at", "temperature_c=25", fails=True)
    assert "Cannot read --at" in command(*words, "--at", "25", fails=True)


def test_predict_prints_an_interval_of_the_failures(command):
    RUNNING.to_csv("test.csv", index=False)
    names, values = command("predict", "test.csv", "--threshold", "80%", "--horizon", "100").splitlines()[-2:]
    fleet = dict(zip(names.split(), values.split(), strict=True))
    assert int(fleet["failures_q05"]) < float(fleet["expected_failures"]) < int(fleet["failures_q95"]) <= 18
