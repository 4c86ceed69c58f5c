"""The error of the law of stress, against a Gaussian process by dense algebra and plain Monte Carlo."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, stats

import rulnet
from rulnet.models.departure import Departure, covariance
from rulnet.models.stress_law import TEMPERATURE_STEP, coordinate

pytestmark = pytest.mark.filterwarnings("ignore::rulnet.RulnetWarning")


def hot_test(medians, cells=8, scatter=0.1):
    temperature = np.repeat(list(medians), cells).astype(float)
    life = np.repeat(list(medians.values()), cells) * np.random.default_rng(0).lognormal(0, scatter, len(temperature))
    return pd.DataFrame({"life": life, "failed": True, "temperature_c": temperature})


def dense_bounds(table, temperature, samples=10_000):
    """The median life and its 90% bounds, with a wide normal prior on the law and a flat one on the log spread."""
    log_life = np.log(table["life"])
    means, counts = log_life.groupby(table["temperature_c"]).mean(), table.groupby("temperature_c").size().to_numpy()
    within = np.square(log_life - means[table["temperature_c"]].to_numpy()).sum() + 0.05**2
    settings = coordinate("temperature_c", torch.tensor([*means.index, temperature]))[:, None] / TEMPERATURE_STEP
    settings, random = settings - settings.mean(), np.random.default_rng(1)
    centre, deviation = Departure(settings).prior()
    scales = centre + deviation * torch.from_numpy(random.normal(size=(samples, len(centre))))
    joint = torch.vmap(lambda each: covariance(settings, settings, each))(scales) + 1e3 * (1 + settings @ settings.T)
    variance = within / random.chisquare(counts.sum() - len(counts), samples)
    tested = joint[:, :-1, :-1].numpy() + np.eye(len(counts)) * (variance[:, None] / counts)[:, None]
    solved, across = np.linalg.solve(tested, means.to_numpy()[:, None])[..., 0], joint[:, -1, :-1].numpy()
    weights = np.exp(-(solved @ means.to_numpy() + np.linalg.slogdet(tested)[1]) / 2)
    left = joint[:, -1, -1].numpy() - (across * np.linalg.solve(tested, across[..., None])[..., 0]).sum(1)
    law = stats.norm((across * solved).sum(1), np.sqrt(left))
    below = lambda value, level: np.average(law.cdf(value), weights=weights) - level  # noqa: E731
    return np.array([optimize.brentq(below, 0, 20, (level,)) for level in (0.5, 0.05, 0.95)])


@pytest.mark.parametrize(
    "medians", [{35: 880, 45: 690, 55: 450}, {35: 900, 55: 400}, {15: 500, 25: 800, 35: 900, 45: 600}]
)
@pytest.mark.parametrize("temperature", [25, 40])
def test_the_bounds_are_those_of_the_averaged_process(medians, temperature):
    table = hot_test(medians)
    found = rulnet.lifetime(table, "lognormal", stress="temperature_c").to_frame(50, at={"temperature_c": temperature})
    expected = dense_bounds(table, temperature)
    np.testing.assert_allclose(np.log(found[["life", "low", "high"]].iloc[0]), expected, atol=0.06 * np.ptp(expected))


@pytest.mark.parametrize("method", ["weibull", "lognormal"])
def test_a_law_that_bends_gets_no_firm_pass_unless_it_is_called_exact(method):
    table, use = hot_test({35: 880, 45: 690, 55: 450}, scatter=0.03), {"temperature_c": 25}
    found, exact = (rulnet.lifetime(table, method, stress="temperature_c", exact_law=each) for each in (False, True))
    assert exact.to_frame(10, at=use, target=1000)["verdict"].item() == "met"
    row = found.to_frame(10, at=use, target=1000).iloc[0]
    assert row["verdict"] == "go on testing"
    assert row["high"] / 4 < row["low"] < 900
    pd.testing.assert_frame_equal(found.parameters(), exact.parameters())
    # A tested setting gets its own cells' life, and not the line's.
    np.testing.assert_allclose(found.to_frame(50)["life"], table.groupby("temperature_c")["life"].median(), 0.025)
