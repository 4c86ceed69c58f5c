"""The report as Chromium shows it."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from rulnet.api.tracing import forecast_traces
from rulnet.report.content import Labels
from rulnet.report.explorer import explorer
from rulnet.report.page import Column, write_page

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


def test_the_picture_reads_true_against_its_own_axes(browse, model, demo, tmp_path):
    table = demo.select(["in_service_6"]).table.copy()
    table.loc[table["cycle"] == 100, "capacity_ah"] = 0
    forecast = model.predict(table)
    forecast.report(tmp_path / "one.html")
    script = """
        const svg = all("#pictures svg")[0], box = svg.getBoundingClientRect();
        const ticks = all("#pictures text").map((t) => [t.textContent, +t.getAttribute("x"), t.getAttribute("y") - 4]);
        const paths = Object.fromEntries(all("#pictures path").map((p) => [p.classList[0], p.getAttribute("d")]));
        const median = +paths.quantile.split("M")[2].split(" ")[0];
        svg.onpointermove({ clientX: box.left + (median * box.width) / svg.viewBox.baseVal.width });
        return [ticks, paths, texts("#legend li"), texts("#pictures small")[0]];
    """
    ticks, paths, legend, readout = browse(tmp_path / "one.html", script)
    to_cycle = np.polynomial.Polynomial.fit(*np.transpose([(x, int(t)) for t, x, _ in ticks if t.endswith("00")]), 1)
    to_health = np.polynomial.Polynomial.fit(*np.transpose([(y, float(t)) for t, _, y in ticks if "." in t]), 1)

    def drawn(kind):
        x, y = np.array(re.findall(r"M([\d.]+) ([\d.]+)", paths[kind]), float).T
        return to_cycle(x), to_health(y)

    trace = forecast_traces(forecast)["in_service_6"]
    assert trace.outlier.any()
    assert drawn("readings")[0] == pytest.approx(trace.cycle[~trace.outlier], abs=0.3)
    assert drawn("readings")[1] == pytest.approx(trace.health[~trace.outlier], abs=1e-3)
    assert drawn("outliers")[0] == pytest.approx(trace.cycle[trace.outlier], abs=0.3)
    assert drawn("threshold")[1] == pytest.approx([1.6], abs=1e-3)
    assert drawn("dropped")[0] == pytest.approx([100], abs=0.3)
    rested = table["cycle"][table["start_time"].diff() > pd.Timedelta(hours=20)]
    assert drawn("rests")[0] == pytest.approx(rested.to_numpy(), abs=0.3)
    assert drawn("quantile")[0] == pytest.approx(trace.cycle[-1] + forecast.quantile([0.05, 0.5, 0.95])[0], abs=0.3)
    assert {"90% band", "rest", "dropped row", "threshold"} <= set(legend)
    assert readout.endswith("about 50%")


def test_names_stay_text_and_a_phone_needs_no_sideways_scrolling(browse, model, demo, tmp_path):
    table = demo.select(demo.names[-5:]).table.copy()
    table["cell"] = table["cell"].cat.rename_categories(ODD_NAMES).astype(str)
    model.predict(table.assign(condition="<i>hot</i>")).report(tmp_path / "odd.html", horizon=200, risk=0.1)
    script = """
        const { scrollWidth, clientWidth } = page.documentElement, answer = all("#cells td")[1].getBoundingClientRect();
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
    write_page(tmp_path / "large.html", "Large", "", [explorer(names, columns, traces, Labels())])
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


def test_it_prints_several_pictures_to_a_sheet(chromium, page, tmp_path):
    chromium(page, f"--print-to-pdf={tmp_path / 'report.pdf'}")
    assert 4 <= len(re.findall(rb"/Type /Page\b", (tmp_path / "report.pdf").read_bytes())) <= 7
