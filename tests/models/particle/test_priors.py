"""A prior that has groups of like cells, and that depends on the temperature and the covariates."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats

import rulnet
from rulnet.data.tensors import to_fleet
from rulnet.models.particle.mixture import DEGREES_OF_FREEDOM, Mixture, lower_triangular
from rulnet.numerics.random import seeded

SMALL = {"name": "particle", "law": "power", "particles": 256, "training_particles": 32, "block_share": 0.3}
LEVELS = [0.05, 0.5, 0.95]

pytestmark = pytest.mark.filterwarnings("ignore::rulnet.RulnetWarning")


def simulated(lives, **columns):
    """Cells that fade in a straight line. Each of `columns` has one value for each cell."""
    random, tables = np.random.default_rng(0), []
    for number, life in enumerate(lives * np.exp(random.normal(0, 0.04, len(lives)))):
        cycle = np.arange(1, 1.1 * life, 3)
        own = {name: values[number] for name, values in columns.items()}
        capacity = random.normal(2 - 0.4 * cycle / life, 0.003)
        tables.append(pd.DataFrame({"cell": f"cell{number:02}", "cycle": cycle, "capacity_ah": capacity} | own))
    return pd.concat(tables, ignore_index=True)


def fit(aged, covariates=(), **settings):
    optimizer = {"name": "lbfgs", "steps": 3}
    return rulnet.fit(
        aged, SMALL | settings, optimizer=optimizer, covariates=list(covariates), threshold=1.6, validation_folds=0
    )


def new_cell(**columns):
    return pd.DataFrame({"cell": ["new"], "cycle": 1, "capacity_ah": 1.998} | columns)


def arrhenius_life(celsius):
    """300 cycles at 25 degrees, with an activation energy of 0.4 eV."""
    return 300 * np.exp(0.4 / 8.617e-5 * (1 / (celsius + 273.15) - 1 / 298.15))


@pytest.fixture(scope="module")
def by_temperature():
    celsius = np.repeat([25.0, 45.0], 6)
    return fit(simulated(arrhenius_life(celsius), temperature_c=celsius))


@pytest.fixture
def mixture():
    entries = torch.randn(2, 2, 3, 4, generator=seeded(0), dtype=torch.float64)
    shares = torch.tensor([[0.3, 0.7], [0.9, 0.1]], dtype=torch.float64)
    return Mixture(shares.log(), 2 * entries[..., 3], lower_triangular(0.4 * entries[..., :3]))


def test_a_mixtures_density_is_scipys_but_for_a_constant(mixture):
    points = torch.randn(2, 3, 5, generator=seeded(1), dtype=torch.float64)
    expected = []
    for log_shares, means, whitenings, own in zip(*mixture, points, strict=True):
        scales = torch.linalg.inv(whitenings.mT @ whitenings)
        groups = [stats.multivariate_t(*pair, df=DEGREES_OF_FREEDOM) for pair in zip(means, scales, strict=True)]
        expected.append(special.logsumexp([each.logpdf(own.T) for each in groups], 0, log_shares.exp()[:, None]))
    assert np.ptp(mixture.log_density(points).numpy() - expected) < 1e-10


def test_a_mixtures_draws_have_its_mean_and_variance(mixture):
    draws = mixture.sample(40_000, seeded(0))
    mean = (mixture.log_share.exp()[..., None] * mixture.mean).sum(1)
    torch.testing.assert_close(draws.mean(2), mean, atol=0.05, rtol=0)
    torch.testing.assert_close(draws.var(2), mixture.variance(), atol=0, rtol=0.05)


@pytest.mark.parametrize("celsius", [25.0, 35.0, 45.0])
def test_a_new_cells_life_follows_its_temperature_by_arrhenius(by_temperature, celsius):
    median = by_temperature.predict(new_cell(temperature_c=celsius)).quantile(0.5)
    assert median == pytest.approx(arrhenius_life(celsius), rel=0.12)


def test_an_unknown_or_untried_temperature_widens_the_forecast(by_temperature):
    def width(**columns):
        low, high = by_temperature.predict(new_cell(**columns)).quantile([0.05, 0.95])[0]
        return math.log(high / low)

    assert min(width(), width(temperature_c=0.0)) > 1.4 * width(temperature_c=35.0)


def test_a_cell_whose_temperature_changes_is_forecast_as_if_read_at_once(by_temperature):
    young = simulated(np.array([200, 150])).query("cycle < 60")
    moved = (young.cell == "cell01") & (young.cycle > 20)
    cells = to_fleet(rulnet.read(young.assign(temperature_c=np.where(moved, 45.0, 30.0)), threshold=1.6))
    cells = replace(cells, temperature=cells.temperature.where(cells.cycle > 2, torch.nan))
    model = by_temperature.model
    state = model.init_state(cells.until(1))
    for before, now in [(1, 15), (15, 30), (30, 30), (30, 60)]:
        state = model.update(state, cells.until(now).since(cells.count_until(before)))
    streamed, at_once = (model.forecast(each, seeded(0)) for each in (state, model.init_state(cells)))
    levels = torch.tensor(LEVELS).double()
    torch.testing.assert_close(streamed.quantile(levels), at_once.quantile(levels))


def test_a_covariate_that_sets_the_life_is_used_and_saved_and_a_useless_one_is_not(tmp_path):
    c_rate, shelf = np.repeat([1.0, 2.0], 6), np.tile([1.0, 2.0, 3.0], 4)
    fit(simulated(200 / c_rate, c_rate=c_rate, shelf=shelf), ["c_rate", "shelf"]).save(tmp_path / "model.ckpt")
    loaded = rulnet.load(tmp_path / "model.ckpt")
    assert loaded.model.stresses.names == ["c_rate"]
    medians = [loaded.predict(new_cell(c_rate=rate, shelf=1.0)).quantile(0.5)[0] for rate in (1.0, 2.0)]
    assert medians == pytest.approx([200, 100], rel=0.12)


def test_two_kinds_of_cell_leave_a_gap_that_one_group_would_fill(tmp_path):
    aged, in_the_gap = simulated(np.repeat([80, 320], 10)), {}
    for groups in (1, 2):
        fit(aged, groups=groups, corrected=False).save(tmp_path / "model.ckpt")
        failed = rulnet.load(tmp_path / "model.ckpt").predict(new_cell()).cdf(np.array([[115.0, 225.0]]))[0]
        in_the_gap[groups] = failed[1] - failed[0]
    assert in_the_gap[2] < 0.2 < 0.3 < in_the_gap[1]
