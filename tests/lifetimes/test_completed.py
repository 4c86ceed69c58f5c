"""Estimates from completed lives, and forecasts that err together."""

import numpy as np
import pytest
import torch
from scipy import stats

import rulnet
from rulnet.forecasting.shared_error import CONDITION_SHARE, FLEET_SHARE, drawn_failures, joint_scores
from rulnet.lifetimes.drawn_law import DrawnLaw
from rulnet.lifetimes.families import LOGNORMAL
from rulnet.lifetimes.observed import Observed
from rulnet.lifetimes.ranked import RankedLives
from rulnet.numerics.random import seeded

ONE = torch.ones(1, dtype=torch.float64)


@pytest.fixture(scope="module")
def forecast():
    demo = rulnet.read(name="demo")
    early = demo.table[demo.table["cycle"] <= 350]
    return rulnet.untrained(threshold="80%").predict(early)


@pytest.mark.parametrize("law", [stats.gumbel_l(7, 0.25), stats.norm(7, 0.25)], ids=["weibull", "lognormal"])
@pytest.mark.parametrize("cells", [3, 20])
def test_bounds_from_ended_lives_hold_whatever_their_law(law, cells):
    shares = torch.tensor([0.01, 0.1, 0.5], dtype=torch.float64)
    truth, held = torch.from_numpy(law.ppf(shares)), []
    for number, log_lives in enumerate(torch.from_numpy(law.rvs((400, cells), random_state=0))):
        _, low, high = RankedLives(log_lives.expand(400, -1), seeded(number)).quantile(ONE, shares).bounds(0.9)
        held.append(((low <= truth) & (truth <= high)).numpy())
    assert (np.mean(held, 0) >= 0.85).all()


def test_bounds_of_a_regression_on_ended_lives_are_the_exact_ones():
    random = np.random.default_rng(0)
    stress = random.normal(size=10)
    log_lives = 7 - 0.4 * stress + random.normal(0, 0.3, 10)
    design = torch.from_numpy(np.column_stack([np.ones(10), stress]))
    lives = Observed.plain(torch.from_numpy(log_lives)[None], torch.ones(10, dtype=torch.bool), design)
    estimate = DrawnLaw.of(LOGNORMAL, lives, False, 40_000, seeded(0))
    line = stats.linregress(stress, log_lives)
    slope = line.slope + line.stderr * stats.t.ppf([0.5, 0.05, 0.95], 8)
    np.testing.assert_allclose(estimate.effect(design.new_tensor([0, 1])).bounds(0.9), slope, atol=0.005)

    spread = np.sqrt(np.square(log_lives - line.intercept - line.slope * stress).sum() / 8)
    tolerance = stats.nct.ppf([0.5, 0.05, 0.95], 8, stats.norm.ppf(0.1) * np.sqrt(10)) / np.sqrt(10)
    b10 = estimate.quantile(design.mean(0), design.new_tensor(0.1))
    np.testing.assert_allclose(b10.bounds(0.9), log_lives.mean() + spread * tolerance, atol=0.01)


def test_errors_are_shared_by_the_fleet_and_more_by_a_condition():
    covariance = np.cov(joint_scores(torch.tensor([0, 0, 1]), 40_000, seeded(0)))
    np.testing.assert_allclose(covariance[0], [1, FLEET_SHARE + CONDITION_SHARE, FLEET_SHARE], atol=0.02)


def test_a_joint_sample_keeps_each_law_and_errs_together(forecast):
    table, lives = forecast.to_frame(), forecast.sample(4000, joint=True)
    alive = (table["status"] == "ok").to_numpy()
    assert 0 < alive.sum() < len(alive)
    assert (lives[~alive] == 0).all()
    np.testing.assert_array_equal(lives, forecast.sample(4000, joint=True))
    scores = stats.norm.ppf(forecast.cdf(lives)[alive].clip(1e-6, 1 - 1e-6))
    np.testing.assert_allclose(np.median(scores, 1), 0, atol=0.1)

    condition = table["condition"][alive].to_numpy()
    same = condition[:, None] == condition
    correlation = np.corrcoef(scores)
    assert np.median(correlation[same]) == pytest.approx(FLEET_SHARE + CONDITION_SHARE, abs=0.05)
    assert np.median(correlation[~same]) == pytest.approx(FLEET_SHARE, abs=0.05)
    assert abs(np.median(stats.spearmanr(forecast.sample(4000)[alive], axis=1).statistic)) < 0.05


def test_the_failures_of_a_large_condition_follow_vasiceks_law():
    chance = torch.tensor([0.2, 0.05, 1, 0], dtype=torch.float64).repeat(1500)
    failures = drawn_failures(chance, torch.arange(4).repeat(1500), seed=0).numpy()
    shared, levels = FLEET_SHARE + CONDITION_SHARE, np.array([0.25, 0.5, 0.75])
    for drawn, each in zip(failures, (0.2, 0.05), strict=False):
        share = stats.norm.cdf((stats.norm.ppf(each) + shared**0.5 * stats.norm.ppf(levels)) / (1 - shared) ** 0.5)
        np.testing.assert_allclose((drawn[:, None] <= 1500 * share).mean(0), levels, atol=0.06)
    assert (failures[2:].T == [1500, 0]).all()


def test_the_interval_of_expected_failures_is_that_of_joint_samples(forecast):
    table, lives = forecast.to_frame(), forecast.sample(8000, joint=True)
    alive = (table["status"] == "ok").to_numpy()
    fleet = forecast.summary(horizon=200, by_cycle=500, quantiles=[0.05, 0.95]).iloc[0]
    within = np.quantile((lives[alive] <= 200).sum(0), [0.05, 0.95])
    by_cycle = np.quantile((lives + table[["cycle"]].to_numpy() <= 500).sum(0), [0.05, 0.95])
    np.testing.assert_allclose(fleet[["failures_q05", "failures_q95"]].astype(int), within, atol=1)
    np.testing.assert_allclose(fleet[["failures_by_q05", "failures_by_q95"]].astype(int), by_cycle, atol=1)
    independent = np.quantile((forecast.sample(8000)[alive] <= 200).sum(0), [0.05, 0.95])
    assert fleet["failures_q95"] - fleet["failures_q05"] > np.ptp(independent) + 1
