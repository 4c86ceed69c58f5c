"""The report as Chromium shows it."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import rulnet
from rulnet.report.content import Labels, percent
from rulnet.report.explorer import explorer
from rulnet.report.page import Column, Picture, Text, write_page
from rulnet.report.style import png
from rulnet.report.tracing import forecast_traces
from tests.training.test_stated_lives import LSTM, QUICK, SENSORS, sensors

ODD_NAMES = ["</script><script>document.title='x'</script>", "<b>a&amp;b</b>", "<!--<script>", "电池 $x$", "x" * 200]


@pytest.fixture(scope="module")
def forecast(model, demo):
    return model.predict(demo)


@pytest.fixture(scope="module")
def page(forecast, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    forecast.report(path, horizon=200, by_cycle=500, risk=0.1)
    return path


def test_the_table_leads_with_risk_and_sorts_and_filters(browse, page, forecast):
    script = """
        const seen = [names(), texts("#pictures b")];
        for (let times = 0; times < 3; times++) { click("Ended at"); seen.push(names()); }
        for (const query of ["SERVICE", "failed", "nothing like it"]) { find(query); seen.push(names()); }
        return seen;
    """
    first, pictured, rising, falling, restored, serving, failed, nothing = browse(page, script)
    table = forecast.to_frame(horizon=200).set_index("cell")
    assert first == pictured == restored
    assert set(first[:6]) == set(serving) == set(table.index[table["status"] == "ok"])
    assert table.loc[first[:6], "p_fail"].round(3).is_monotonic_decreasing
    assert failed == first[6:]
    assert table.loc[rising[:18], "eol_cycle"].is_monotonic_increasing
    assert table.loc[falling[:18], "eol_cycle"].is_monotonic_decreasing
    assert set(rising[18:]) == set(falling[18:]) == set(serving)  # blanks come last both ways
    assert nothing == []


def test_names_stay_text_and_a_phone_needs_no_sideways_scrolling(browse, model, demo, tmp_path):
    table = demo.select(demo.names[-5:]).table.copy()
    table["cell"] = table["cell"].cat.rename_categories(ODD_NAMES).astype(str)
    model.predict(table.assign(condition="<i>hot</i>")).report(tmp_path / "odd.html", horizon=200, risk=0.1)
    script = """
        const { scrollWidth, clientWidth } = page().documentElement;
        const answer = all("#cells td")[1].getBoundingClientRect();
        return [names(), texts("#pictures b"), all("script, i, td b").length, scrollWidth - clientWidth, answer.right];
    """
    listed, pictured, elements, overflow, answer_edge = browse(tmp_path / "odd.html", script, width=360)
    assert sorted(listed) == sorted(pictured) == sorted(ODD_NAMES)
    assert elements == 2  # the data and the page's own script
    assert overflow == 0
    assert answer_edge < 360


def test_ten_thousand_cells_put_one_page_in_the_document(browse, forecast, tmp_path):
    trace, names = forecast_traces(forecast)["in_service_6"], [f"c{number}" for number in range(10_000)]
    traces = {name: replace(trace, name=name) for name in names}
    columns = [Column("Cell", names), Column.of("Life", pd.Series(np.arange(10_000.0)))]
    blocks = [explorer("Cells", "in order", columns, traces, Labels(), fleet_caption="All of them.")]
    write_page(tmp_path / "large.html", "Large", "", blocks)
    assert (tmp_path / "large.html").stat().st_size < 12e6
    script = """
        const seen = [all("*").length];
        click("Next"); seen.push(names()[0]);
        click("Life"); click("Life"); seen.push(texts("#pictures b")[0]);
        frame.contentWindow.onbeforeprint(); seen.push(names().length);
        find("c4242"); return [...seen, texts("#pictures b")];
    """
    elements, *seen = browse(tmp_path / "large.html", script)
    assert elements < 2000
    assert seen == ["c24", "c9999", 120, ["c4242"]]


def test_a_phone_opens_on_the_cells_most_at_risk_each_on_one_line(browse, fleet_page):
    script = """
        const rows = () => all("#cells tbody tr"), shown = rows().filter(onScreen).length;
        const heights = ["sudden_drop", ""].flatMap((query) => (find(query), rows().map((row) => row.offsetHeight)));
        return [shown, heights, all("#fleet .panels > svg").map((svg) => svg.clientWidth), page().body.innerText];
    """
    shown, heights, panel_widths, text = browse(fleet_page, script, width=390)
    assert shown >= 3
    assert max(heights) < 40
    assert len(panel_widths) == 2
    assert min(panel_widths) > 330
    assert "Similar cells: NCA_CY45-05_1-101; " in text
    assert "Similar cells are the training cells that" in text


def test_a_search_finds_a_cell_by_its_own_name_and_not_by_similar_cells(browse, fleet_page):
    script = """
        find("NCA");
        const seen = [texts("#shown")[0], names()];
        click("Next");
        return [...seen, names(), paths(all("#fleet .panels > svg")[1])];
    """
    count, first, second, fleet = browse(fleet_page, script)
    assert count == "1 to 24 of 35 with “NCA”"
    assert len({name for name in first + second if name.startswith("NCA")}) == 35
    assert fleet["end"].count("M") + fleet["ended"].count("M") == 35


@pytest.mark.parametrize(("width", "height"), [(1280, 700), (390, 720)], ids=["laptop", "phone"])
def test_a_morning_with_the_report(browse, daily_page, fleet_forecast, width, height):
    script = """
        const heading = () => texts("#explorer h2")[0], count = () => texts("#shown")[0];
        const everyPage = (read) => {
            const found = [...read()];
            while (!all("#next")[0].disabled) { click("Next"); found.push(...read()); }
            return found;
        };
        const seen = { rows: all("#cells tbody tr").filter(onScreen).length, headings: [heading()] };
        seen.readouts = texts(".readout");
        seen.warnings = texts("p.warning");
        seen.boxes = all("table").map((table) => table.parentElement.tabIndex);
        seen.chances = [1, 2].map(() => {
            click("Fails within");
            seen.headings.push(heading());
            return everyPage(() => texts("#cells td:nth-child(2)"));
        });
        seen.found = ["in service", "Sudden drop", "NCA failed"].map((query) => (find(query), everyPage(names)));
        find("in service");
        const changed = all("td.cell a").find((link) => link.offsetWidth);
        changed.click();
        const [picture] = all("#pictures .chosen").filter(onScreen);
        seen.opened = [changed.textContent, picture.querySelector("b").textContent];
        return seen;
    """
    seen, table = browse(daily_page, script, width, height), fleet_forecast.to_frame(horizon=100)
    living, failed = (set(table["cell"][table["status"] == status]) for status in ("ok", "failed"))
    assert seen["rows"] >= 2
    by_chance = "Cells, by “Fails within 100 cycles”, "
    assert seen["headings"] == ["Cells, most at risk first", by_chance + "lowest first", by_chance + "highest first"]
    for chances in seen["chances"]:
        assert [text == "failed" for text in chances] == [False] * len(living) + [True] * len(failed)
    rising, falling = (chances[: len(living)] for chances in seen["chances"])
    assert rising == falling[::-1] == [percent(chance) for chance in sorted(table["p_fail"][table["status"] == "ok"])]
    in_service, dropping, failed_nca = map(set, seen["found"])
    assert (in_service, failed_nca) == (living, {name for name in failed if name.startswith("NCA")})
    assert dropping == set(table["cell"][table["note"].str.contains("sudden_drop")]) & living != set()
    explained = seen["warnings"][2:]  # after the changes, and the sentence that counts them
    assert f"read {len(explained)} warnings" in seen["warnings"][1]
    assert not any("marked step" in text for text in explained)
    assert seen["opened"][0] == seen["opened"][1] in failed
    assert len(seen["readouts"]) == 24
    assert all(text.startswith("Chance of having failed by cycle 450: ") for text in seen["readouts"])
    assert seen["boxes"] == [0, 0, 0]


def test_a_fleet_without_a_threshold_has_its_lives_drawn(browse, tmp_path):
    model = rulnet.fit(sensors(5, 0), LSTM, **QUICK | {"optimizer": {"name": "adam", "steps": 30}}, **SENSORS)
    young = sensors(4, 1).query("cycle <= 60").assign(**{"failed at": lambda table: table.cell.map({"1-0": 50})})
    model.predict(young).report(tmp_path / "report.html")
    script = 'return [all("#fleet .panels > svg").map(paths), page().body.innerText];'
    (fades, lives), text = browse(tmp_path / "report.html", script)
    assert [fades[kind].count("M") for kind in ("serving", "failed")] == [3, 1]
    assert [lives[kind].count("M") for kind in ("interval", "ended")] == [3, 1]
    assert not re.search("threshold|started at|Fade in|90% band", text)


def test_a_printed_heading_follows_the_sort(printed, fleet_page):
    first = printed(fleet_page, "#sort=2")[0].text
    assert "Cells, by “Fails within 100 cycles”, lowest first" in first
    assert "most at risk first" not in first


def test_a_number_is_not_searched_for_among_dates(browse, page):
    assert (
        browse(page, 'find(texts("#cells td").find((text) => /^20..-/.test(text)).slice(0, 4)); return names();') == []
    )


def test_reloading_keeps_the_cell_and_its_picture_has_its_notes_and_a_way_back(browse, fleet_page):
    script = """
        click("Cell"); click("Next");
        const rows = names(), chosen = () => all("#pictures .chosen").filter(onScreen);
        all("#cells a").find((link) => link.textContent === "NCA_CY25-05_1-60").click();
        await reload();
        const seen = [rows, names(), chosen()[0].innerText];
        chosen()[0].querySelector("a").click();
        seen.push(page().activeElement.textContent, onScreen(page().activeElement));
        await new Promise((done) => { frame.contentWindow.addEventListener("popstate", done); history.back(); });
        seen.push(texts("#pictures .chosen b"));
        click("Next"); await reload();
        return [...seen, texts("#shown")[0]];
    """
    before, after, picture, focused, is_in_view, returned_to, last_page = browse(fleet_page, script)
    assert after == before
    assert "NCA_CY25-05_1-60" in picture
    assert "sudden_drop: health is falling far faster than before" in picture
    assert (focused, is_in_view) == ("NCA_CY25-05_1-60", True)
    assert returned_to == ["NCA_CY25-05_1-60"]
    assert last_page == "49 to 70 of 70"


def test_an_address_from_another_report_opens_the_first_page(browse, fleet_page):
    assert browse(fleet_page, 'return texts("#shown")', fragment="#cell=gone&sort=99&page=x") == ["1 to 24 of 70"]


def test_every_printed_sheet_has_the_headings_the_date_and_the_checkpoint(printed, fleet_page):
    every = printed(fleet_page)
    assert len(every) <= 18  # several pictures to a sheet
    sheets = [sheet.text for sheet in every[:5]]
    for heading in ("Fails by cycle 376", "Replace by cycle (10% risk)", "Life left, median"):
        assert heading in sheets[1]
    assert "Cells, most at risk first" in sheets[0]
    assert "The whole fleet" in " ".join(sheets)
    for sheet in sheets:
        assert re.search(r"Made \d{4}-\d\d-\d\d", sheet)
        assert 'checkpoint runs/"é"/model.ckpt' in sheet
        # A cell's caption and its picture are on the same sheet.
        assert len(re.findall(r"left \(90% interval", sheet)) == sheet.count("Chance failed")
    assert sum(sheet.count("Chance failed") for sheet in sheets) >= 8


def test_printing_from_a_later_page_keeps_the_cells_most_at_risk(browse, fleet_page):
    script = """
        frame.contentWindow.onbeforeprint();
        const seen = texts("#shown");
        frame.contentWindow.onafterprint();
        return [...seen, ...texts("#shown")];
    """
    assert browse(fleet_page, script, fragment="#page=2") == ["1 to 70 of 70", "25 to 48 of 70"]


def test_a_printed_caption_stays_with_its_figure(printed, tmp_path):
    pictures = [Picture(png(Figure(figsize=(6, 4 + count / 2))), f"Caption {count}") for count in range(5)]
    write_page(tmp_path / "figures.html", "Figures", "", [Text("Words."), *pictures])
    sheets = printed(tmp_path / "figures.html")
    captions = [sheet.text.count("Caption") for sheet in sheets]
    assert sum(captions) == 5
    assert captions == [sheet.images for sheet in sheets]
