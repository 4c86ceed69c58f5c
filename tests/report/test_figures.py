"""What matplotlib is given to draw."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import rulnet
from rulnet.report.content import MEDIAN, Labels
from rulnet.report.examples import with_examples
from rulnet.report.score_figures import calibration_figure, rul_figure
from rulnet.report.style import plain, png
from rulnet.report.tracing import record_traces


def lines(axes):
    return {line.get_label(): np.array(line.get_data(), float) for line in axes.lines}


def test_the_cells_most_at_risk_are_drawn_by_default(model, demo):
    forecast = model.predict(demo)
    figure = forecast.plot()
    expected = forecast.to_frame().query("status == 'ok'").sort_values("rul_q05")["cell"]
    assert [axes.get_title("left") for axes in figure.axes[::2]] == list(expected)
    assert figure.get_suptitle().startswith("Simulated cells")


def test_a_rising_indicator_is_drawn_in_its_own_units():
    random, week = np.random.default_rng(0), np.arange(0, 40, 0.5)
    rises = {name: 2 + rate * week + random.normal(0, 0.005, len(week)) for name, rate in enumerate((0.04, 0.05, 0.01))}
    rises[2][30] = 3.5
    table = pd.concat(pd.DataFrame({"cell": f"r{name}", "week": week, "milliohm": y}) for name, y in rises.items())
    cells = rulnet.read(table, cycle_column="week", health_column="milliohm", direction="rising", threshold=3)
    health, chance = rulnet.fit(cells, "wpme", validation_folds=0).predict(cells).plot("r2").axes
    drawn = lines(health)
    assert (health.get_ylabel(), chance.get_xlabel()) == ("milliohm", "week")
    assert "weeks left" in health.texts[0].get_text()
    assert drawn["readings"][1] == pytest.approx(np.delete(rises[2], 30))
    assert drawn["outlier, not used"][0] == [15]
    assert list(drawn["threshold"][1]) == [3, 3]
    assert drawn["median forecast"][1][0] < 3 < drawn["median forecast"][1][-1]


def test_only_planned_rests_with_hours_are_marked(aged, demo):
    model = rulnet.fit(aged.select(aged.names[:2]), "relaxation", validation_folds=0)
    plan = pd.DataFrame({"cycle": [200, 220], "hours": [100, 0]})
    health, _ = model.predict(demo.select(["in_service_1"]), rests=plan).plot().axes
    assert list(lines(health)["planned rest"][0]) == [200]


@pytest.mark.filterwarnings("error")
def test_names_are_never_mathtext_and_draw_without_warnings(model, demo):
    table = demo.select(["in_service_1"]).table.assign(cell="$x^{$ 电池\n")
    assert png(model.predict(table).plot()).startswith(b"\x89PNG")
    assert plain("$a$\n") == r"\$a\$ "
    assert plain("\U000106a0") != plain("\U000106a1")


def test_plotting_nothing_is_refused(model, demo):
    with pytest.raises(rulnet.RulnetError, match="nothing to plot"):
        model.track(threshold=1.6).forecast().plot()


def test_an_example_forecast_is_that_of_the_cut_file(model, demo):
    cells = demo.select(["aged_10"])
    trace = with_examples(record_traces(cells), cells, {"aged_10": model})["aged_10"]
    assert 0.5 < trace.outlook.origin / trace.life < 0.7
    cut = cells.table[cells.table["cycle"] <= trace.outlook.origin]
    assert trace.outlook.rul[MEDIAN] == pytest.approx(model.predict(cut).quantile(0.5)[0])


def test_calibration_counts_failed_cells_only():
    truth = {"cycle": 10, "true_rul": [1, 3, 5, 7, 1], "censored": [False] * 4 + [True]}
    table = pd.DataFrame(truth).assign(rul_q05=2, rul_q50=4, rul_q95=6)
    levels, stages = calibration_figure(table, Labels(), horizon=100).axes
    assert list(levels.lines[1].get_ydata()) == [0.25, 0.5, 0.75]
    assert [bar.get_height() for bar in stages.patches] == [0, 1, 0]


def test_a_forecast_page_needs_no_matplotlib_and_a_figure_no_pyplot():
    script = (
        "import sys, rulnet.report.forecast_report; assert 'matplotlib' not in sys.modules;"
        "import rulnet.report.cell_figure, rulnet.report.score_figures; assert 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_cell_with_one_forecast_shows_its_interval():
    lives = {"rul_q05": 40.0, "rul_q50": 60.0, "rul_q95": 90.0, "true_rul": 70.0, "censored": False}
    [axes] = rul_figure(pd.DataFrame([{"cell": "a", "cycle": 150, **lives}]), ["a"], Labels(), 1000).axes
    [interval] = axes.collections
    assert interval.get_segments()[0].tolist() == [[150, 40], [150, 90]]
