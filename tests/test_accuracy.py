"""The backtest behind docs/accuracy.md."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks.accuracy import __main__ as command
from benchmarks.accuracy import situations
from benchmarks.accuracy.backtest import EVERY, LEVELS, Question, backtest, lives, load, questions, scores
from benchmarks.accuracy.page import page
from benchmarks.accuracy.results import Results
from benchmarks.accuracy.rivals import RIVALS, age_only, straight_line
from benchmarks.accuracy.summary import cell_totals, summarise
from rulnet.data.datasets.named import SETS, NamedSet
from rulnet.data.demo import demo_cells
from rulnet.data.tensors import to_fleet


@pytest.fixture(scope="module")
def table():
    return demo_cells().table[["cell", "cycle", "capacity_ah"]].astype({"cell": str})


def test_lives_agree_with_the_products_own_rule(table):
    fleet = to_fleet(demo_cells())
    own = pd.Series(fleet.life.numpy(), fleet.names).dropna().to_dict()
    assert {name: life.end for name, life in lives(table, 1.6).items()} == pytest.approx(own, rel=0.01)


def test_a_life_ends_between_checkups():
    checkups = pd.DataFrame({"cell": "a", "cycle": [0, 100, 200], "capacity_ah": [2, 1.7, 1.4]})
    assert lives(checkups, 1.6) == {"a": (134, 200)}


def test_an_entrant_sees_neither_a_scored_cell_nor_its_future(table):
    scored, ends = [], lives(table, 1.6)
    for question, key in questions(table, 1.6, 100):
        assert set(question.training["cell"]) == set(table["cell"]) - set(key["cell"])
        assert (
            question.histories.groupby("cell")["cycle"].max().to_dict() == key.set_index("history")["cycle"].to_dict()
        )
        assert (key["cycle"] % 100 == 0).all()
        assert list(key["cycle"] + key["true_rul"]) == [ends[name].end for name in key["cell"]]
        scored += set(key["cell"])
    assert sorted(scored) == list(lives(table, 1.6))


def test_crps_is_near_the_closed_form_of_a_normal_law():
    truth = np.array([0.0, 1.0, -2.0])
    exact = truth * (2 * stats.norm.cdf(truth) - 1) + 2 * stats.norm.pdf(truth) - np.pi**-0.5
    found = scores(np.tile(stats.norm.ppf(LEVELS), (3, 1)), truth)
    assert found["crps"] == pytest.approx(exact, rel=0.06)
    assert (list(found["mae"]), list(found["cover90"])) == ([0, 1, 2], [1, 1, 0])


def test_never_is_capped_and_a_blank_is_refused(table):
    def always(value):
        return lambda question: dict.fromkeys(question.histories["cell"].unique(), np.full(19, value))

    found = backtest(always(np.inf), table, 1.6, 300)
    assert found["crps"].to_numpy() == pytest.approx(2 * table["cycle"].max() - found["true_rul"])
    with pytest.raises(ValueError, match="blank"):
        backtest(always(np.nan), table, 1.6, 300)


def test_whole_cells_are_resampled_in_pairs():
    errors = np.random.default_rng(0).lognormal(size=50)
    rows = pd.DataFrame({"fleet": "a", "cell": np.arange(50), "crps": errors, "mae": errors, "cover90": 1})
    repeated = pd.concat([rows] * 9)
    crps = summarise(repeated, cell_totals(repeated), {})["crps"]["a"]
    assert crps.resampled.std() == pytest.approx(errors.std() / 50**0.5, rel=0.05)
    both = pd.concat([rows, rows.assign(fleet="b")])
    worse = both.assign(crps=both["crps"] * np.repeat([2, 8], 50))
    ratio = summarise(worse, cell_totals(both), {"all": "ab"})["ratio"]["all"]
    assert (ratio.value, *ratio.interval) == pytest.approx((4, 4, 4))


def test_a_new_baseline_changes_the_others_ratios():
    rows = pd.DataFrame({"fleet": list(EVERY), "cell": "a", "crps": 6.0, "mae": 1.0, "cover90": 1, "cpu_seconds": 1})
    results = Results()
    results.record("forest", rows, "")
    results.record("wpme", rows.assign(crps=3.0), "")
    results.record("forest", rows, "")
    assert results.figures("wpme", "ratio")["twelve"] == [0.5, 0.5, 0.5]
    results.record("forest", rows.assign(crps=2.0), "")
    assert results.figures("wpme", "ratio")["twelve"] == pytest.approx([1.5])


def test_the_page_is_that_of_the_stored_results():
    results = Results.read(command.ROOT / "benchmarks/accuracy/results.json")
    missing = [name for name in command.entrants() if name not in results.scores]
    assert page(results, missing).strip() == (command.ROOT / "docs/accuracy.md").read_text("utf-8").strip()


def test_the_forest_reads_the_temperature():
    pytest.importorskip("sklearn")
    cycle = np.arange(1.0, 301)
    cells = [
        pd.DataFrame({"cell": f"{life}{twin}", "cycle": cycle, "capacity_ah": 2 - (cycle >= life), "temperature_c": c})
        for life, c in ((100, 45), (250, 25))
        for twin in "abc"
    ]
    table = pd.concat(cells)
    answers = RIVALS["forest"](Question(table, table[table["cycle"] <= 50], 1.6))
    assert [answers[name][9] for name in ("100a", "250a")] == pytest.approx([50, 200], abs=15)


def test_naming_an_entrant_keeps_the_others_scores(table, tmp_path, monkeypatch):
    calls = []

    def entrant(name):
        return lambda question: calls.append(name) or age_only(question)

    monkeypatch.setattr(command, "entrants", lambda: {name: entrant(name) for name in ("forest", "wpme", "arnn")})
    monkeypatch.setattr(command, "load", lambda fleet: table.iloc[:2000:8])
    monkeypatch.setattr(command, "SETS", dict.fromkeys(SETS, NamedSet("", 2.0, 1.7, "")))
    monkeypatch.setattr(command, "EVERY", dict.fromkeys(EVERY, 200))
    command.main(["wpme"], tmp_path)
    assert "Not measured: `arnn`." in (tmp_path / "docs/accuracy.md").read_text("utf-8")
    calls.clear()
    command.main(["arnn"], tmp_path)
    text = (tmp_path / "docs/accuracy.md").read_text("utf-8")
    assert set(calls) == {"arnn"}
    assert "| `wpme` | 1.00 (1.00–1.00) |" in text
    assert "Not measured" not in text


@pytest.mark.parametrize(
    ("rival", "package", "crps"),
    [("age_only", "scipy", 11.83), ("surpyval", "surpyval", 10.13), ("forest", "sklearn", 8.03)],
)
def test_rivals_keep_their_scores_on_nasa(real_data, rival, package, crps):
    """The values come from a separate implementation of the same protocol."""
    pytest.importorskip(package)
    found = backtest(RIVALS[rival], load("nasa"), 1.4, EVERY["nasa"])
    assert (len(found), found["crps"].mean()) == pytest.approx((31, crps), abs=0.02)


@pytest.fixture(scope="module")
def subject(table):
    return situations.Subject("calce", table, 1.6, lives(table, 1.6))


def test_a_running_test_shows_nothing_after_its_stop(subject):
    for share, (question, key) in zip((0.4, 0.6, 0.8), situations.running(subject), strict=True):
        now = share * subject.median_life
        assert question.training["cycle"].max() == question.histories["cycle"].max() == int(now)
        assert set(key["cell"]) == {name for name, life in subject.life.items() if life.seen > now}


def test_three_references_are_not_among_the_scored_cells(subject):
    for question, key in situations.few(subject):
        assert question.training["cell"].nunique() == 3
        assert set(question.training["cell"]).isdisjoint(key["cell"])


def test_a_late_history_lacks_its_first_60_percent(subject):
    ((question, _),) = situations.late_start(subject)
    cycles = question.histories.groupby("cell")["cycle"]
    assert (cycles.min() / cycles.max()).to_numpy() == pytest.approx(0.6, abs=0.01)


def test_the_straight_line_meets_the_threshold_where_the_history_would():
    history = pd.DataFrame({"cell": "a", "cycle": np.arange(1, 301), "capacity_ah": 2 - 0.001 * np.arange(1, 301)})
    assert straight_line(Question(history[:0], history, 1.6))["a"][9] == pytest.approx(100)
