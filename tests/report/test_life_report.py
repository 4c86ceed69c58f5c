"""The page of `rulnet lifetime`."""

import html

import pytest

import rulnet
from rulnet.data.demo import demo_test

pytestmark = pytest.mark.filterwarnings("ignore::rulnet.RulnetWarning")


@pytest.fixture(scope="module", params=["forecast", "weibull"])
def page(request, tmp_path_factory):
    folder, test = tmp_path_factory.mktemp("cells"), demo_test()
    test = test.assign(condition=test["supplier"] + " at " + test["temperature_c"].astype(str))
    test.loc[(test["cell"] == "A35_1") & (test["cycle"] > 100), "capacity_ah"] = 0
    for name, rows in test.groupby("cell"):
        rows.to_csv(folder / f"{name}.csv", index=False)
    (folder / "A35_2.csv").write_text("")
    found = rulnet.lifetime(folder, request.param, by="condition", threshold="80%")
    assert found.lives().set_index("cell")["note"]["A35_1"].startswith("readings_stopped")
    found.report(folder / "page.html", target=400)
    return folder / "page.html"


def test_the_page_names_the_cells_that_went_wrong_and_where_the_test_stands(page):
    text = html.unescape(page.read_text())
    assert "(A35_1) marked readings_stopped" in text
    assert "A35_2.csv is empty" in text
    assert all(
        fact in text for fact in ("<b>16</b> still running", "<b>1</b> no longer read", "<b>500</b> cycles reached")
    )
    assert ("Model: fleetnet" in text) == ("by the method forecast" in text)
    assert text.index("the best first") < text.index("Probability plot")


def test_on_a_phone_a_verdict_stands_beside_its_group_and_its_b_life(page, browse):
    script = """
    const wide = all("table")[0].parentElement, [name, verdict] = wide.querySelector("tbody tr").cells;
    const right = verdict.getBoundingClientRect().right;
    wide.scrollLeft = 1000;
    return [name.textContent, verdict.textContent, right, name.getBoundingClientRect().left];
    """
    name, verdict, right, left = browse(page, script, width=390)
    assert name.startswith("B10, A at 35")
    assert verdict in ("met", "go on testing")
    assert left >= 0
    assert right < 390
