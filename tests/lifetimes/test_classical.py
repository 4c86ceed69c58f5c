"""The classical methods against SciPy, and against likelihoods written here on SciPy's distributions."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import rulnet
from benchmarks.lifetime.classical import held
from rulnet.lifetimes.classical import Fit
from rulnet.lifetimes.families import FAMILIES
from rulnet.lifetimes.observed import Observed

pytestmark = pytest.mark.filterwarnings("ignore::rulnet.RulnetWarning")
methods = pytest.mark.parametrize("method", FAMILIES)

STANDARD = {"weibull": stats.gumbel_l, "lognormal": stats.norm}
BOLTZMANN = 8.617333262e-5
DEVIANCE_90 = stats.chi2.ppf(0.9, 1)


def lives(cells=40, censored=0.3, seed=0, scale=1000):
    life = scale * np.random.default_rng(seed).weibull(4, cells)
    stop = np.quantile(life, 1 - censored)
    return pd.DataFrame(
        {"cell": [f"{seed}_{n}" for n in range(cells)], "life": life.clip(0, stop), "failed": life <= stop}
    )


def stressed():
    random = np.random.default_rng(1)
    temperature, rate = np.tile([35.0, 45.0, 55.0], 20), np.repeat([1.0, 2.0], 30)
    log_life = 0.5 * (arrhenius(temperature) - arrhenius(25)) + 8 - 0.3 * rate + 0.2 * random.normal(size=60)
    columns = {"life": np.exp(log_life).clip(0, 520), "failed": np.exp(log_life) < 520}
    return pd.DataFrame({"cell": range(60), **columns, "temperature_c": temperature, "c_rate": rate})


def arrhenius(celsius):
    return 1 / (BOLTZMANN * (celsius + 273.15))


def log_likelihood(method, table, location, log_spread):
    z = (np.log(table["life"].to_numpy()) - location) / np.exp(log_spread)
    return np.where(table["failed"], STANDARD[method].logpdf(z) - log_spread, STANDARD[method].logsf(z)).sum()


def maximum(function, start):
    found = optimize.minimize(lambda point: -function(*point), start, method="BFGS", jac="3-point", tol=1e-8)
    return -found.fun, found.x


@methods
@pytest.mark.parametrize("censored", [0, 0.3, 0.85])
def test_estimates_match_scipy(method, censored):
    table = lives(censored=censored)
    law = {"weibull": stats.weibull_min, "lognormal": stats.lognorm}[method]
    data = stats.CensoredData.right_censored(table["life"], ~table["failed"])
    shape, _, scale = law.fit(data, 1, scale=1000, floc=0, optimizer=partial(optimize.fmin, xtol=1e-7, ftol=1e-11))
    found = rulnet.lifetime(table, method)
    np.testing.assert_allclose(found.to_frame([1, 10, 50])["life"], law.ppf([0.01, 0.1, 0.5], shape, 0, scale), 1e-5)
    np.testing.assert_allclose(found.parameters()["value"], [shape, scale], 1e-5)


@methods
@pytest.mark.parametrize("censored", [0.3, 0.85])
def test_bounds_and_p_meets_follow_the_likelihood_ratio(method, censored):
    table = lives(censored=censored)
    found = rulnet.lifetime(table, method, exact_law=True)
    best, _ = maximum(partial(log_likelihood, method, table), [7, -1])
    row = found.to_frame(10).iloc[0]
    for bound, chance in ((row["low"], 0.95), (row["high"], 0.05)):

        def profile(log_spread, bound=bound):
            location = np.log(bound) - np.exp(log_spread) * STANDARD[method].ppf(0.1)
            return log_likelihood(method, table, location, log_spread)

        assert 2 * (best - maximum(profile, [-1])[0]) == pytest.approx(DEVIANCE_90, abs=1e-4)
        assert found.to_frame(10, target=bound)["p_meets"].item() == pytest.approx(chance, abs=1e-5)


@methods
def test_stresses_match_a_direct_maximum(method):
    table = stressed()
    coldness = arrhenius(table["temperature_c"].to_numpy()) - arrhenius(25)

    def likelihood(at_use, log_spread, per_rate, energy):
        location = at_use + energy * coldness + per_rate * (table["c_rate"].to_numpy() - 1)
        return log_likelihood(method, table, location, log_spread)

    best, (at_use, log_spread, per_rate, energy) = maximum(likelihood, [7.7, -1.5, -0.3, 0.5])
    found = rulnet.lifetime(table, method, stress=["temperature_c", "c_rate"], exact_law=True)
    use = {"temperature_c": 25, "c_rate": 1}
    expected = np.exp(at_use + np.exp(log_spread) * STANDARD[method].ppf([0.1, 0.5]))
    np.testing.assert_allclose(found.to_frame(at=use)["life"], expected, 1e-5)

    parameters = found.parameters().set_index("parameter")
    np.testing.assert_allclose(
        parameters["value"][["activation_energy_ev", "log_life_per_unit"]], [energy, per_rate], 1e-5
    )
    at_bound, _ = maximum(partial(likelihood, energy=parameters["low"]["activation_energy_ev"]), [7.7, -1.5, -0.3])
    assert 2 * (best - at_bound) == pytest.approx(DEVIANCE_90, abs=1e-4)

    factors = found.acceleration(use).set_index("tested")["factor"]
    expected = np.exp(energy * (arrhenius(25) - arrhenius(55)) - per_rate)
    assert factors["temperature_c=55, c_rate=2"] == pytest.approx(expected, 1e-5)


@methods
def test_the_ratio_of_two_groups_follows_the_likelihood_ratio(method):
    first, second = lives(20, seed=1).assign(supplier="A"), lives(15, seed=2, scale=900).assign(supplier="B")
    row = rulnet.lifetime(pd.concat([first, second]), method, by="supplier", exact_law=True).compare().iloc[0]

    def likelihood(log_median, first_spread, second_spread, log_ratio):
        parts = ((first, log_median + log_ratio, first_spread), (second, log_median, second_spread))
        below = STANDARD[method].median()
        return sum(
            log_likelihood(method, own, median - np.exp(spread) * below, spread) for own, median, spread in parts
        )

    best, point = maximum(likelihood, [7, -1, -1, 0])

    def deviance(ratio):
        return 2 * (best - maximum(partial(likelihood, log_ratio=np.log(ratio)), point[:3])[0])

    assert row["ratio"] == pytest.approx(np.exp(point[3]), 1e-5)
    np.testing.assert_allclose([deviance(row["low"]), deviance(row["high"])], DEVIANCE_90, atol=0.02)
    assert row["p_better"] == pytest.approx(stats.norm.cdf(np.sign(point[3]) * deviance(1) ** 0.5), abs=0.002)


@methods
@pytest.mark.parametrize(("cells", "tests"), [(20, 1000), (100, 300)])
def test_bounds_hold_as_often_as_they_say(method, cells, tests):
    assert all(0.85 <= held(method, cells, percent, tests) <= 0.95 for percent in (10, 50))


@methods
def test_gradients_reach_the_lives(method):
    table = lives(8)
    failed, design = torch.tensor(table["failed"].to_numpy()), torch.ones(8, 1, dtype=torch.float64)

    def b10(log_life):
        return (
            Fit(FAMILIES[method], Observed.plain(log_life, failed, design))
            .quantile(design[0], design.new_tensor(0.1))
            .estimate
        )

    assert torch.autograd.gradcheck(b10, torch.tensor(table["life"].to_numpy()).log().requires_grad_())


@settings(max_examples=15)
@given(
    st.sampled_from(list(FAMILIES)),
    st.lists(st.integers(1, 10_000), min_size=2, max_size=8, unique=True),
    st.lists(st.integers(0, 100_000), max_size=8),
)
def test_any_two_failures_give_ordered_bounds_in_any_unit(method, failures, running):
    table = pd.DataFrame({"life": failures + running, "failed": [1] * len(failures) + [0] * len(running)})
    cycles, hours = (rulnet.lifetime(table.assign(life=table["life"] * unit), method).to_frame() for unit in (1, 3.5))
    assert (cycles["low"] < cycles["high"]).all()
    cycles, hours = cycles.dropna(), hours.dropna()  # a B-life far beyond every age has bounds alone
    assert ((cycles["low"] < cycles["life"]) & (cycles["life"] < cycles["high"])).all()
    np.testing.assert_allclose(hours[["life", "low", "high"]], 3.5 * cycles[["life", "low", "high"]], 1e-3)


@pytest.mark.parametrize("cells", [2, 3, 30])
def test_the_bounds_on_ended_lognormal_lives_are_the_exact_ones(cells):
    log_life = np.random.default_rng(0).normal(7, 0.2, cells)
    row = rulnet.lifetime(pd.DataFrame({"life": np.exp(log_life), "failed": True}), "lognormal").to_frame(10).iloc[0]
    exact = log_life.mean() + stats.sem(log_life) * stats.nct.ppf(
        [0.05, 0.95], cells - 1, stats.norm.ppf(0.1) * cells**0.5
    )
    np.testing.assert_allclose(np.log(row[["low", "high"]].astype(float)), exact, atol=0.01 * np.ptp(exact))


def test_with_three_failures_the_textbook_bounds_are_no_narrower_than_the_exact_ones():
    life = np.array([480.0, 500.0, 530.0])
    row = (
        rulnet.lifetime(pd.DataFrame({"life": life, "failed": True}), "lognormal", exact_law=True).to_frame(50).iloc[0]
    )
    low, high = np.exp(stats.t.interval(0.9, 2, np.log(life).mean(), stats.sem(np.log(life))))
    assert 1 <= np.log(row["high"] / row["low"]) / np.log(high / low) < 1.15


@pytest.mark.filterwarnings("ignore:The confidence interval is undefined")
def test_kaplan_meier_matches_scipy():
    random = np.random.default_rng(0)
    table = pd.DataFrame({"life": random.integers(1, 15, 40) * 50, "failed": random.random(40) < 0.6})
    found = rulnet.lifetime(table, "weibull").kaplan_meier()
    survival = stats.ecdf(stats.CensoredData.right_censored(table["life"], ~table["failed"])).sf
    np.testing.assert_allclose(found["survival"], survival.probabilities)
    inner = found["survival"].between(0, 1, "neither")
    bounds = survival.confidence_interval(0.9, method="log-log")
    np.testing.assert_allclose(found["low"][inner], bounds.low.probabilities[inner])
    np.testing.assert_allclose(found["high"][inner], bounds.high.probabilities[inner])
