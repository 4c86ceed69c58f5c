"""Tables of lives: counts, late entry and inspection intervals, and the ways in which people write them."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import rulnet
from rulnet import RulnetError, RulnetWarning

pytestmark = pytest.mark.filterwarnings("ignore::rulnet.RulnetWarning")
LAWS = {"weibull": stats.weibull_min, "lognormal": stats.lognorm}
methods = pytest.mark.parametrize("method", LAWS)
LIVES = 900 * np.random.default_rng(0).weibull(3, 60)
PLAIN = pd.DataFrame({"life": [1045, 1120, 1210, 1335, 1400, 1400], "failed": [1, 1, 1, 1, 0, 0]})


def inspected(every=250, until=1000):
    every = np.broadcast_to(every, LIVES.shape)
    upper = np.ceil(LIVES / every) * every
    failed = upper <= until
    return pd.DataFrame({"last_good": upper - every, "life": np.where(failed, upper, upper - every), "failed": failed})


def entered_late():
    entry = np.random.default_rng(1).uniform(400, 800, len(LIVES)).round()
    return pd.DataFrame({"entry": entry, "life": LIVES.round().clip(0, 1200), "failed": LIVES < 1200}).query(
        "life > entry + 2"
    )


def b_lives(table, method="weibull", **options):
    return rulnet.lifetime(table, method, **options).to_frame([10, 50])


@methods
def test_intervals_match_scipy(method):
    table = inspected()
    data = stats.CensoredData.interval_censored(
        table["last_good"].replace(0, -np.inf), table["life"].where(table["failed"], np.inf)
    )
    shape, _, scale = LAWS[method].fit(
        data, 1, scale=1000, floc=0, optimizer=partial(optimize.fmin, xtol=1e-7, ftol=1e-11)
    )
    np.testing.assert_allclose(b_lives(table, method)["life"], LAWS[method].ppf([0.1, 0.5], shape, 0, scale), 1e-5)


@methods
def test_all_three_together_match_a_direct_maximum_and_its_likelihood_ratio(method):
    random = np.random.default_rng(2)
    table = inspected(100, 1200).assign(entry=random.choice([0, 300, 500], 60), count=random.integers(1, 4, 60))
    table = table.assign(last_good=table["last_good"].where(table.index % 2 == 0, table["life"])).query(
        "last_good > entry"
    )

    def log_likelihood(log_b10, log_shape):
        shape = np.exp(log_shape)
        law = LAWS[method](shape, 0, np.exp(log_b10) / LAWS[method].ppf(0.1, shape))
        ended = np.where(
            table["last_good"] < table["life"],
            law.cdf(table["life"]) - law.cdf(table["last_good"]),
            law.pdf(table["life"]),
        )
        return table["count"] @ (
            np.log(np.where(table["failed"], ended, law.sf(table["life"]))) - law.logsf(table["entry"])
        )

    best = optimize.minimize(lambda point: -log_likelihood(*point), [6, 0], method="Nelder-Mead", tol=1e-10)
    row = b_lives(table, method, exact_law=True).iloc[0]
    assert row["life"] == pytest.approx(np.exp(best.x[0]), 1e-5)
    for bound in row[["low", "high"]]:
        held = optimize.minimize_scalar(
            lambda shape, b=bound: -log_likelihood(np.log(b), shape), (best.x[1], best.x[1] + 0.1)
        )
        assert 2 * (held.fun - best.fun) == pytest.approx(stats.chi2.ppf(0.9, 1), abs=1e-4)


@settings(max_examples=10)
@given(st.sampled_from(list(LAWS)), st.lists(st.integers(1, 30), min_size=6, max_size=6))
def test_a_count_is_so_many_rows(method, counts):
    counted, repeated = (
        rulnet.lifetime(table, method) for table in (PLAIN.assign(Qty=counts), PLAIN.loc[PLAIN.index.repeat(counts)])
    )
    pd.testing.assert_frame_equal(counted.to_frame(), repeated.to_frame(), rtol=1e-5)
    pd.testing.assert_frame_equal(counted.kaplan_meier(), repeated.kaplan_meier())


def test_kaplan_meier_counts_a_cell_from_its_entry():
    table = entered_late()
    found = rulnet.lifetime(table, "weibull").kaplan_meier()
    at_risk = [((table["entry"] < age) & (age <= table["life"])).sum() for age in found["age"]]
    failed = [(table["failed"] & (table["life"] == age)).sum() for age in found["age"]]
    assert found["at_risk"].tolist() == at_risk
    np.testing.assert_allclose(found["survival"], np.cumprod(1 - np.divide(failed, at_risk)))


def test_kaplan_meier_of_overlapping_intervals_has_the_greatest_likelihood():
    table = inspected(np.resize([200, 300, 350], 60), 1200)
    found = rulnet.lifetime(table, "weibull").kaplan_meier()
    ages = np.append(found["age"], np.inf)
    upper = table["life"].where(table["failed"], np.inf)
    holds = (table[["last_good"]].to_numpy() < ages) & (ages <= upper.to_numpy()[:, None])
    mass = -np.diff([1, *found["survival"], 0])
    # At the maximum, no age would gain from more mass.
    assert (holds.T @ (1 / (holds @ mass)) / len(table)).max() == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(("method", "tolerance"), [("weibull", 1e-6), ("forecast", 0.1)])
def test_histories_that_start_late_have_entered_late(method, tolerance):
    table = entered_late().query("failed")
    cycles = np.column_stack([table["entry"], table["life"] - 1, table["life"]])
    capacity = 2 - 0.4 * cycles / (table[["life"]].to_numpy() - 0.5)
    histories = pd.DataFrame({"cell": table.index.repeat(3), "cycle": cycles.ravel(), "capacity_ah": capacity.ravel()})
    found = rulnet.lifetime(histories, method, threshold=1.6)
    np.testing.assert_allclose(found.to_frame()["life"], b_lives(table)["life"], tolerance)
    pd.testing.assert_frame_equal(b_lives(found.lives()), b_lives(table))
    from_new = rulnet.lifetime(
        histories, method, threshold=1.6, cell_table=pd.DataFrame({"cell": table.index, "entry": 0})
    )
    assert from_new.to_frame()["life"][0] > 1.1 * found.to_frame()["life"][0]


def test_a_life_that_ended_before_the_first_reading_lies_anywhere_before_it():
    cycle = np.arange(500, 2001, 100)
    histories = pd.concat(
        pd.DataFrame({"cell": life, "cycle": cycle, "capacity_ah": 2 - 0.4 * (cycle / life) ** 0.5})
        for life in (400, 700, 900, 1100)
    )
    lives = rulnet.lifetime(histories, "weibull", threshold=1.6).lives().set_index("cell")
    assert lives.loc["400", ["last_good", "life"]].tolist() == [0, 500]
    assert "entry" not in lives


@pytest.mark.parametrize(
    "text",
    [
        'cell,Life (cycles),failed\na,"1,045",Y\nb,"1,120",Y\nc,"1,210",Y\nd,"1,335",Y\ne,"1,400",N\nf,"1,400",N',
        "rated_ah;life;failed;Anzahl\n2,05;1.045;1;1\n2,05;1.120;1;1\n2,05;1.210;1;1\n2,05;1.335;1;1\n2,05;1.400;0;2",
        "Cycles to failure,State\n1045,F\n1120,F\n1210,F\n1335,F\n1400,S\n1400,S",
        "n,life,failed\n1,1045,F\n2,1120,F\n3,1210,F\n4,1335,F\n5,1400,C\n6,1400,C",
        "life,failed\n1045,T\n1120,T\n1210,T\n1335,T\n1400,F\n1400,F",
        "Cycles,Censored,N\n1045,no,1\n1120,no,1\n1210,no,1\n1335,no,1\n1400,yes,2",
        "Cell barcode,Cycle life\na,1045\nb,1120\nc,1210\nd,1335\ne,>1400\nf,1400+",
        "type,cycles,Lower (V),Upper (V),EOL (%),Failed,Qty (pcs)\n"
        + "\n".join(f"NMC,{life},2.5,4.2,80,{'x,1' if life < 1400 else ',2'}" for life in PLAIN["life"][:5]),
        "lower,upper\n1045,1045\n1120,1120\n1210,1210\n1335,1335\n1400,\n1400,",
    ],
)
def test_a_table_as_people_write_it(text, tmp_path):
    (tmp_path / "lives.csv").write_text(text)
    pd.testing.assert_frame_equal(b_lives(tmp_path / "lives.csv"), b_lives(PLAIN))


def test_an_option_names_the_column_of_lives():
    table = PLAIN.rename(columns={"life": "N80"})
    pd.testing.assert_frame_equal(b_lives(table, life_column="n80"), b_lives(PLAIN))
    with pytest.raises(RulnetError, match=r"no `life` column.*life_column="):
        b_lives(table)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"count": [1, 2, 1.5, 1, 1, 1]}, "count of row 3"),
        ({"count": [1, None, 1, 1, 1, 1]}, "count of row 2"),
        ({"entry": [0, 0, 0, 2000, 0, 0]}, "entry of row 4"),
        ({"entry": ["new", 0, 0, 0, 0, 0]}, "`entry` holds something other than a number for row 1"),
        ({"last_good": [1100, 0, 0, 0, 0, 0]}, "last good age of row 1"),
        ({"last_good": 1000, "life": [1100, 1200, 1300, 1400, 900, 900]}, "inspections were too far apart"),
        ({"suspended": [1, 0, 0, 0, 1, 1]}, "disagree"),
        ({"life": [810, 830, 900, 1100, 1500, 9000], "failed": 1, "entry": 800}, "first seen too late"),
        ({"failed": "F"}, "only F"),
        ({"life": [">1045", 1120, 1210, 1335, 1400, 1400]}, "row 1 both that life has ended"),
    ],
)
def test_an_error_names_its_cause(columns, message):
    with pytest.raises(RulnetError, match=message):
        b_lives(PLAIN.assign(**columns))


def test_a_b_life_far_beyond_every_age_seen_is_no_answer(tmp_path):
    found = rulnet.lifetime(
        pd.DataFrame({"life": [0.5, 1, 2, 4, 1500], "failed": [1, 1, 1, 1, 0], "count": [1, 1, 1, 1, 596]})
    )
    with pytest.warns(RulnetWarning, match="no answer for B10 and B50"):
        rows = found.to_frame(target=1000)
    assert rows["life"].isna().all()
    assert rows[["low", "high", "verdict"]].to_numpy().tolist() == [[1500, np.inf, "met"]] * 2
    assert set(found.to_frame(target=5000)["verdict"]) == {"go on testing"}
    assert "far beyond every age seen" in found.answer()
    found.report(tmp_path / "page.html", target=1000)


def test_bounds_hold_for_cells_that_entered_late_or_were_inspected_once():
    random, held = np.random.default_rng(0), []
    for _ in range(20):
        lives = 1000 * (0.6**3 + random.exponential(size=30)) ** (1 / 3)
        row = b_lives(pd.DataFrame({"life": lives, "failed": 1, "entry": 600})).iloc[1]
        held.append(100 < row["low"] < 885 < row["high"])
    assert np.mean(held) >= 0.75
    once = pd.DataFrame(
        {"last_good": 0, "life": np.repeat([500, 1000, 1500], 2), "failed": [1, 0] * 3, "count": [1, 9, 5, 5, 9, 1]}
    )
    assert b_lives(once).loc[1, ["low", "high"]].between(700, 1300).all()


def test_the_answer_is_in_the_unit_of_the_lives():
    assert " hours (90%" in rulnet.lifetime(PLAIN.rename(columns={"life": "Time to failure (h)"})).answer()


def test_names_that_differ_in_case_or_spaces_are_one():
    table = pd.concat([PLAIN, PLAIN]).assign(supplier=["Acme Ltd", "ACME LTD", " acme  ltd", "Zenit"] * 3)
    assert rulnet.lifetime(table, by="supplier").to_frame(50)["group"].tolist() == ["Acme Ltd", "Zenit"]
    assert len(rulnet.lifetime(table, stress="supplier").to_frame(50, at={"supplier": "ZENIT"})) == 1


def test_a_temperature_with_its_unit_may_be_that_of_an_oven():
    table = PLAIN.assign(temperature_c=[220, 220, 190, 190, 170, 170])
    assert rulnet.lifetime(table, stress="temperature_c").parameters()["value"].iloc[-1] > 0
