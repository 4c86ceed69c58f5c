"""The pictures that the browser draws, read back against their own axes."""

import re

import numpy as np
import pandas as pd
import pytest

import rulnet
from rulnet.report.content import percent
from rulnet.report.run_reports import write_training_report
from rulnet.report.tracing import forecast_traces
from tests.models.contract import simulated_table


def drawn(ticks, path):
    """The values, by the axes' labels, of each point at which the path starts a stroke."""
    values = []
    for axis, places in zip("xy", np.array(re.findall(r"M(-?[\d.]+) (-?[\d.]+)", path), float).T, strict=True):
        labels = [(tick[axis], tick["text"]) for tick in ticks if tick["axis"] == axis]
        marked = [(place, float(text)) for place, text in labels if re.fullmatch(r"[\d.]+", text)]
        values.append(np.polyval(np.polyfit(*np.transpose(marked), 1), places) if len(marked) > 1 else None)
    return values


def readings(texts):
    found = (re.fullmatch(r"Chance of having failed by \w+ ([\d,.]+): (\S+)", text) for text in texts)
    return {float(match[1].replace(",", "")): match[2] for match in found}


def test_a_cells_picture_reads_true_against_its_own_axes(browse, model, demo, tmp_path):
    table = demo.select(["in_service_6"]).table.copy()
    table.loc[table["cycle"] == 100, "capacity_ah"] = 0
    forecast = model.predict(table)
    forecast.report(tmp_path / "one.html")
    script = 'return [...all(".record, .forecast").map((part) => [ticks(part), paths(part)]), texts("#legend li")];'
    (ticks, paths), (lower_ticks, lower_paths), legend = browse(tmp_path / "one.html", script)

    trace = forecast_traces(forecast)["in_service_6"]
    assert trace.outlier.any()
    assert drawn(ticks, paths["readings"])[0] == pytest.approx(trace.cycle[~trace.outlier], abs=0.3)
    assert drawn(ticks, paths["readings"])[1] == pytest.approx(trace.health[~trace.outlier], abs=1e-3)
    assert drawn(ticks, paths["outliers"])[0] == pytest.approx(trace.cycle[trace.outlier], abs=0.3)
    assert drawn(ticks, paths["threshold"])[1] == pytest.approx([1.6], abs=1e-3)
    assert drawn(ticks, paths["dropped"])[0] == pytest.approx([100], abs=0.3)
    rested = table["cycle"][table["start_time"].diff() > pd.Timedelta(hours=20)]
    assert drawn(ticks, paths["rests"])[0] == pytest.approx(rested.to_numpy(), abs=0.3)
    ends = trace.cycle[-1] + forecast.quantile([0.05, 0.5, 0.95])[0]
    assert drawn(lower_ticks, lower_paths["quantile"])[0] == pytest.approx(ends, abs=0.3)
    assert {"90% band", "rest", "dropped row", "threshold"} <= set(legend)


def test_pointer_and_keyboard_read_the_tables_chance_wherever_they_go(browse, fleet_page, fleet_forecast):
    script = """
        return all("#pictures figure").map((figure) => {
            const svg = figure.querySelector("svg"), readout = figure.querySelector(".readout");
            const press = (key) => svg.dispatchEvent(new KeyboardEvent("keydown", { key }));
            svg.focus();
            const isFocused = page().activeElement === svg;
            press("Home");
            const typed = [];
            while (typed.at(-1) !== readout.textContent) {
                typed.push(readout.textContent);
                press("ArrowRight");
            }
            const pointed = Array.from({ length: 154 }, (_, x) => (point(svg, 58 + 2 * x, 250), readout.textContent));
            const lower = figure.querySelector(".forecast");
            return [figure.querySelector("b").textContent, isFocused, typed, pointed, ticks(lower), paths(lower)];
        });
    """
    pictures = browse(fleet_page, script)
    ages = {age for _, _, typed, *_ in pictures for age in readings(typed)}
    sample = [376, *(age for age in ages if age < 312 or age % 20 == 0)]
    tables = {age: fleet_forecast.to_frame(by_cycle=age).set_index("cell")["p_fail_by"] for age in sample}
    rows = fleet_forecast.to_frame().set_index("cell")
    assert rows.loc[pictures[0][0], "rul_q50"] < 5
    uncertain_at_376 = 0
    for name, is_focused, typed, pointed, ticks, paths in pictures:
        read = readings(typed)
        assert is_focused
        assert readings(pointed).items() <= read.items()
        assert {age: read[age] for age in tables if age in read} == {
            age: percent(table[name]) for age, table in tables.items() if age in read
        }
        if 0.01 < tables[376][name] < 0.99:
            uncertain_at_376 += 1
            assert readings(pointed)[376] == percent(tables[376][name])
        # The age that is read is the one under the pointer.
        under = drawn(ticks, "".join(f"M{x} 250" for x in range(58, 365, 2)))[0]
        step = max(np.diff([age for age in read if age <= under[-1] + 0.1]))
        assert [next(iter(readings([text]))) for text in pointed] == pytest.approx(under, abs=1.1 * step)
        # However near the end is, the 90% interval spans a good part of the panel.
        low, _, high = map(float, re.findall(r"M([\d.]+)", paths["quantile"]))
        assert high - low > 40 or rows.loc[name, "rul_q95"] - rows.loc[name, "rul_q05"] < 1
    assert uncertain_at_376 >= 2


def test_ages_that_are_not_whole_are_read_as_exactly(browse, tmp_path):
    table = simulated_table([210], 0).query("cycle <= 200").eval("year = cycle / 130").drop(columns="cycle")
    forecast = rulnet.untrained(threshold=1.6).predict(table, cycle_column="year")
    forecast.report(tmp_path / "years.html")
    script = """
        const svg = all("#pictures svg")[0];
        return Array.from({ length: 30 }, (_, x) => (point(svg, 60 + 10 * x, 250), texts(".readout")[0]));
    """
    read = readings(browse(tmp_path / "years.html", script))
    assert len(set(read.values())) > 8
    assert read == {age: percent(forecast.to_frame(by_cycle=age)["p_fail_by"][0]) for age in read}


def test_the_fleets_picture_has_every_cells_fade_and_end_and_leads_to_the_cell(browse, fleet_page, fleet_forecast):
    script = """
        const panels = all("#fleet .panels > svg"), seen = panels.map((svg) => [ticks(svg), paths(svg)]);
        const isBelowTheTable = all(".wide ~ *").includes(all("#fleet")[0]);
        const [x, y] = seen[1][1].end.split("M").at(-1).split(/[ h]/).map(Number);
        point(panels[1], x, y);
        const named = texts("#fleet small")[0];
        point(panels[1], x, y, "click");
        return [...seen, isBelowTheTable, named, texts("#pictures .chosen b")];
    """
    (fade_ticks, fades), (life_ticks, lives), is_below_the_table, named, opened = browse(fleet_page, script)
    rows = fleet_forecast.to_frame().eval("end = cycle + rul_q50").sort_values("end")
    living, failed = rows.query("status == 'ok'"), rows.query("status == 'failed'")
    assert is_below_the_table
    for ticks, paths in ((fade_ticks, fades), (life_ticks, lives)):
        assert drawn(ticks, paths["end"])[0] == pytest.approx(living["end"].to_numpy(), abs=1)
        assert drawn(ticks, paths["ended"])[0] == pytest.approx(np.sort(failed["eol_cycle"]), abs=1)
    # Two cells whose ends all but tie may be drawn in either order.
    bars = np.transpose([drawn(life_ticks, lives[kind])[0] for kind in ("interval", "end")])
    for expected in np.transpose([living.eval("cycle + rul_q05"), living["end"]]):
        assert np.abs(bars - expected).max(1).min() <= 1
    assert drawn(fade_ticks, fades["end"])[1] == pytest.approx(1.6, abs=0.002)
    by_cell = fleet_forecast.cells.table.groupby("cell", observed=True)["capacity_ah"]
    assert drawn(fade_ticks, fades["serving"])[1] == pytest.approx(by_cell.first()[living["cell"]].to_numpy(), abs=0.02)
    assert drawn(fade_ticks, fades["expected"])[1] == pytest.approx(by_cell.last()[living["cell"]].to_numpy(), abs=0.02)
    assert fades["failed"].count("M") == len(failed)
    assert named.startswith(living["cell"].iloc[-1] + ": ")
    assert opened == [living["cell"].iloc[-1]]


def test_a_small_fleets_lives_are_named_row_by_row_on_screen_and_in_print(browse, model, demo, tmp_path):
    long_name = "first_" + "x" * 100 + "_last"
    table = demo.table.assign(cell=demo.table["cell"].astype(str).replace("aged_03", long_name))
    forecast = model.predict(table)
    forecast.report(tmp_path / "named.html")
    script = """
        const seen = () => {
          const svg = all("#fleet .panels > svg")[1];
          return [ticks(svg), paths(svg), all("#fleet .name").map((name) => name.getBBox().x)];
        };
        const shown = seen();
        frame.contentWindow.onbeforeprint();
        return [shown, seen()];
    """
    rows = forecast.to_frame().set_index("cell")
    ends = rows["eol_cycle"].where(rows["status"] == "failed", rows["cycle"] + rows["rul_q50"])
    for ticks, paths, left_edges in browse(tmp_path / "named.html", script):
        names = {round(tick["y"]): tick["text"] for tick in ticks if tick["axis"] == "y"}
        dots = paths["ended"] + paths["end"]
        beside_dots = [names[round(float(y))] for y in re.findall(r"M[\d.]+ ([\d.]+)", dots)]
        whole_names = [re.sub("^first_x+…x+_last$", long_name, name) for name in beside_dots]
        assert sorted(whole_names) == sorted(ends.index)
        assert drawn(ticks, dots)[0] == pytest.approx(ends[whole_names].to_numpy(), abs=1)
        assert min(np.diff(list(names))) >= 12
        assert min(left_edges) >= 0


def test_a_large_fleets_lives_are_named_once_a_search_leaves_few(browse, fleet_page):
    script = 'const before = texts("#fleet .name"); find("05_1-6"); return [before, texts("#fleet .name"), names()];'
    before, after, listed = browse(fleet_page, script)
    assert before == []
    assert sorted(after) == sorted(listed)
    assert len(after) == 11


@pytest.mark.filterwarnings("ignore:The capacity of rising")
def test_a_fleet_of_mixed_sizes_and_odd_cells_is_drawn_in_shares(browse, model, tmp_path):
    cycle = np.arange(1.0, 101)
    healths = {"small": 2 - cycle / 400, "large": 50 - cycle / 20, "rising": 2 + cycle / 100, "spent": 2 - cycle / 99}
    parts = [pd.DataFrame({"cell": name, "cycle": cycle, "capacity_ah": health}) for name, health in healths.items()]
    parts.append(pd.DataFrame({"cell": ["one", "blank"], "cycle": 1.0, "capacity_ah": [2, np.nan]}))
    model.predict(pd.concat(parts), threshold="80%initial").report(tmp_path / "mixed.html")
    script = 'const svg = all("#fleet .panels > svg")[0]; return [ticks(svg), paths(svg), svg.textContent];'
    ticks, paths, text = browse(tmp_path / "mixed.html", script)
    assert "% of its threshold" in text
    assert drawn(ticks, paths["serving"] + paths["failed"])[1] == pytest.approx([125] * 5, abs=1.5)


@pytest.mark.filterwarnings("ignore::rulnet.RulnetWarning")
def test_cells_whose_first_readings_mean_nothing_have_no_soh_and_do_not_flatten_the_fleet(browse, model, tmp_path):
    table = simulated_table(range(200, 400, 10), 0).query("cycle <= 100")
    odd = list(table["cell"].unique()[:3])
    table.loc[table["cell"].isin(odd) & (table["cycle"] <= 40), "capacity_ah"] /= 15
    forecast = model.predict(table, threshold="80%initial")
    forecast.report(tmp_path / "wild.html")
    assert list(forecast.to_frame().query("soh != soh")["cell"]) == odd
    ticks = browse(tmp_path / "wild.html", 'return ticks(all("#fleet .panels > svg")[0]);')
    assert 120 <= max(float(tick["text"]) for tick in ticks if tick["axis"] == "y") <= 160


def test_a_click_on_a_training_cell_opens_its_signals(browse, aged, tmp_path):
    cells = rulnet.read(aged.table, threshold="80%", signals=["resistance_ohm"])
    with pytest.warns(rulnet.RulnetWarning, match="resistance_ohm"):
        model = rulnet.fit(cells, "polynomial", validation_folds=0)
    write_training_report(model, cells, None, tmp_path)
    script = """
        all("#cells a").at(-1).click();
        const svg = all(".chosen details[open] > svg")[0];
        return [texts(".chosen b")[0], ticks(svg), paths(svg)];
    """
    name, ticks, paths = browse(tmp_path / "report.html", script)
    cycle, ohms = drawn(ticks, paths["readings"])
    own = cells.select([name]).table.set_index("cycle")["resistance_ohm"]
    assert np.median(np.abs(ohms / own[cycle.round()].to_numpy() - 1)) < 0.005


@pytest.mark.filterwarnings("ignore:The forecast does not use")
def test_a_cells_signals_and_voltage_curves_open_below_its_picture(browse, model, tmp_path):
    table = simulated_table([300], 0).query("cycle <= 100").eval("swelling = 5 + cycle / 50")
    voltage = np.linspace(4.1, 3.0, 50)
    curves = pd.concat(
        pd.DataFrame({"cell": row.cell, "cycle": row.cycle, "voltage_v": voltage}).assign(
            capacity_ah=np.linspace(0, row.capacity_ah, 50)
        )
        for row in table[::33].itertuples()
    )
    cells = rulnet.read(table, threshold=1.6, signals=["swelling"], voltage_curves=curves)
    model.predict(cells).report(tmp_path / "inputs.html")
    script = """
        all("summary")[0].click();
        return [...all("details > svg").map((svg) => [ticks(svg), paths(svg)]), all(".discharge").length];
    """
    signal, discharges, count = browse(tmp_path / "inputs.html", script)
    cycle, swelling = drawn(signal[0], signal[1]["readings"])
    assert cycle == pytest.approx(table["cycle"].to_numpy(), abs=0.3)
    assert swelling == pytest.approx(table["swelling"].to_numpy(), abs=0.01)
    assert count == 4
    charge, volts = drawn(discharges[0], discharges[1]["discharge"].replace("L", "M"))
    assert charge == pytest.approx(table["capacity_ah"].iloc[-1] * (4.1 - volts) / 1.1, abs=0.01)
