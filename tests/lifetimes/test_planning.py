"""Verdicts on a running test, and what to do with its channels."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rulnet
from benchmarks.lifetime.looks import passed
from rulnet import RulnetError, RulnetWarning
from rulnet.data.demo import demo_test
from rulnet.lifetimes.channels import can_be_freed

pytestmark = pytest.mark.filterwarnings("ignore::rulnet.RulnetWarning")
LIVES = 1000 * np.random.default_rng(0).weibull(5, 30)


def stopped_at(now, lives=LIVES, **options):
    return rulnet.lifetime(pd.DataFrame({"life": lives.clip(0, now), "failed": lives <= now}), "weibull", **options)


def test_looking_again_and_again_passes_few_poor_products():
    poor = pd.DataFrame(passed(1.0, looks=6, tests=50, part=part) for part in range(8)).mean()
    assert poor["by_rule"] < poor["at_the_end"] + 0.02 < poor["by_bounds"]
    assert passed(1.5, looks=6, tests=40)["before_the_end"] > 0.7


def test_a_verdict_that_needs_more_than_the_bounds_says_so():
    target = 0.99 * stopped_at(900).to_frame(10)["low"].item()
    with pytest.warns(RulnetWarning, match=r"needs a chance of 98%.*final="):
        assert stopped_at(900).to_frame(10, target=target)["verdict"].item() == "go on testing"
    assert "needs more" in stopped_at(900).answer(10, target=target)
    assert stopped_at(900, final=True).to_frame(10, target=target)["verdict"].item() == "met"
    assert stopped_at(900).to_frame(10, target=0.4 * target)["verdict"].item() == "met"


def test_once_every_cell_has_failed_the_verdict_follows_the_bounds():
    found = stopped_at(5000)
    row = found.to_frame(10).iloc[0]
    rows = pd.concat(found.to_frame(10, target=life) for life in (row.low, row.life, 1.001 * row.high))
    assert rows["verdict"].tolist() == ["met", "go on testing", "missed"]
    assert rows["decide_by"].iloc[1] == np.inf
    assert "with more cells" in found.answer(10, target=row.life)


def test_decide_by_is_when_such_tests_are_settled():
    settled = []
    for seed in range(12):
        lives = 1000 * np.random.default_rng(seed).weibull(5, 60)
        if np.isfinite(age := stopped_at(650, lives).to_frame(50, target=780)["decide_by"].item()):
            assert 650 < age < 1200
            settled.append(stopped_at(age, lives).to_frame(50, target=780)["verdict"].item() == "met")
    assert len(settled) >= 6
    assert np.mean(settled) >= 0.5


def test_the_chance_of_being_the_best_is_that_of_the_exact_posteriors():
    random = np.random.default_rng(1)
    log_lives = random.normal(np.linspace(7, 7.2, 9)[:, None], 0.3, (9, 12))
    table = pd.DataFrame({"life": np.exp(log_lives).ravel(), "failed": 1, "lot": np.repeat(list("abcdefghi"), 12)})
    ranking = rulnet.lifetime(table, "lognormal", by="lot").ranking()
    assert list(ranking) == ["group", "life", "low", "high", "p_best"]
    assert ranking["life"].is_monotonic_decreasing
    draws = stats.t(11, log_lives.mean(1), stats.sem(log_lives, 1)).rvs((100_000, 9), random)
    np.testing.assert_allclose(
        ranking.sort_values("group")["p_best"], np.bincount(draws.argmax(1), minlength=9) / 1e5, atol=0.02
    )


def test_the_headline_says_which_groups_it_leaves_out():
    table = pd.DataFrame(
        {"life": np.append(LIVES[:25], [1500] * 5), "failed": [1] * 25 + [0] * 5, "lot": np.repeat(list("abcdef"), 5)}
    )
    found = rulnet.lifetime(table, "weibull", by="lot")
    assert "leaves out f. With no failure yet, it may be the best." in found.answer()
    assert found.ranking()["group"].iloc[-1] == "f"


def test_the_headline_names_the_setting_that_it_speaks_of():
    found = rulnet.lifetime(
        pd.DataFrame({"life": LIVES, "failed": 1, "load": np.arange(30) / 2}), stress="load", exact_law=True
    )
    assert found.answer().startswith("At load=7.25, the B10 life")


def test_freed_cells_live_as_long_as_was_said():
    found = rulnet.lifetime(demo_test(), by="supplier", threshold="80%")
    channels, lives = found.channels(0.1).set_index("cell"), found.lives().set_index("cell")
    assert list(channels) == ["life", "low", "high", "advice"]
    assert set(channels["advice"][lives["failed"]]) == {"free"}
    assert set(lives["group"][channels["advice"] == "keep"]) == {"A", "B"}
    freed = channels[(channels["advice"] == "free") & ~lives["failed"]]
    assert (freed["low"].ge(0.9 * freed["life"]) & freed["high"].le(1.1 * freed["life"])).all()
    truth = rulnet.lifetime(demo_test(until=2000), "weibull", threshold="80%").lives().set_index("cell")["life"]
    assert len(freed) >= 5
    assert truth[freed.index].between(freed["low"], freed["high"]).mean() >= 0.85
    assert (found.channels("2%")["advice"] == "free").sum() < (channels["advice"] == "free").sum()
    with pytest.raises(RulnetError, match=r"such as 0\.1 or 10%"):
        found.channels(10)


def test_enough_cells_stay_on_to_check_the_rest():
    cells = pd.DataFrame(
        {
            "life": 1000.0,
            "low": 950.0,
            "high": 1050.0,
            "age": 500.0,
            "failed": False,
            "doubted": False,
            "stopped": False,
        },
        range(20),
    )
    assert (~can_be_freed(cells, 0.1)).sum() == 4
    assert (~can_be_freed(cells.assign(failed=cells.index < 10), 0.1)).sum() == 1
    assert can_be_freed(cells.assign(doubted=True), 0.1).sum() == 0
    dead = cells.index < 4
    assert (~can_be_freed(cells.assign(stopped=dead, doubted=dead), 0.1)[~dead]).sum() == 4
    # Those that came off at an earlier look are not asked to stay.
    assert (
        can_be_freed(cells.assign(age=np.where(cells.index < 16, 400, 500)), 0.1).tolist() == [True] * 16 + [False] * 4
    )


def test_only_a_forecast_frees_a_channel():
    with pytest.raises(RulnetError, match="Only a forecast"):
        stopped_at(900).channels()
