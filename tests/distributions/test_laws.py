import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from rulnet.calibration.mapping import Calibrated, Calibration
from rulnet.distributions import Empirical, Tabulated
from rulnet.distributions.first_passage import FirstPassage, UntruncatedPassage
from rulnet.numerics.random import seeded


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def passage(*values):
    return FirstPassage(*tensor(values)[:, None])


LEVELS = tensor([0.001, 0.05, 0.5, 0.95, 0.999])


def decades(low, high):
    return st.floats(low, high).map(lambda exponent: 10**exponent)


@given(
    st.floats(-0.02, 1),
    decades(-9, -1),
    st.floats(-0.003, 0.02),
    decades(-12, -3),
    decades(-10, -2),
    st.floats(-0.9, 0),
)
def test_quantiles_invert_the_cdf(distance, distance_var, drift, drift_var, diffusion, correlation):
    law = passage(distance, distance_var, drift, drift_var, diffusion, correlation * (distance_var * drift_var) ** 0.5)
    quantiles = law.quantile(LEVELS)
    reached = 1 - law.never() > LEVELS
    assert torch.equal(quantiles[0].isfinite(), reached)
    torch.testing.assert_close(law.cdf(quantiles)[0, reached], LEVELS[reached], rtol=1e-4, atol=1e-7)
    assert law.pdf(quantiles).isfinite().all()


def test_a_known_drift_gives_the_inverse_gaussian():
    law, peer = passage(0.4, 0, 0.005, 0, 1e-4, 0), stats.invgauss(80 / 1600, scale=1600)
    np.testing.assert_allclose(law.quantile(LEVELS)[0], peer.ppf(LEVELS), rtol=1e-8)


def test_samples_match_simulated_paths_with_their_mass_at_never():
    random, paths, step = np.random.default_rng(0), 6000, 0.02
    start = random.multivariate_normal([1, 0.3], [[0.3, -0.04], [-0.04, 0.09]], 2 * paths)
    distance, drift = start[start[:, 0] > 0][:paths].T
    lives = np.full(paths, np.inf)
    for time in np.arange(1, 501) * step:
        after = distance - drift * step - random.normal(0, (0.2 * step) ** 0.5, paths)
        touched = random.random(paths) < np.exp(
            np.minimum(-2 * distance * after / (0.2 * step), 0)
        )  # a Brownian bridge
        lives, distance = np.where(touched, np.minimum(lives, time), lives), after
    law = passage(1, 0.3, 0.3, 0.09, 0.2, -0.04)
    drawn = law.sample(paths, seeded(0))[0].numpy()
    for time in (0.5, 2, 10):
        assert (drawn <= time).mean() == pytest.approx((lives <= time).mean(), abs=0.03)
    assert np.isinf(drawn).mean() == pytest.approx(law.never().item(), abs=0.015)
    assert law.never() > 0.05


def test_the_untruncated_law_matches_quadrature():
    law = UntruncatedPassage(passage(1, 2, 1, 0.01, 0.09, 0))

    def density(time):
        spread = (0.09 * time + 0.01 * time**2) ** 0.5
        distance = np.linspace(time - 10 * spread, time + 10 * spread, 401)
        signed = distance / time * stats.norm.pdf(distance, time, spread) * stats.norm.pdf(distance, 1, 2**0.5)
        return integrate.trapezoid(signed, distance)

    assert law.pdf(tensor(1.5)).item() == pytest.approx(density(1.5), rel=1e-7)
    assert law.cdf(tensor(3.0)).item() == pytest.approx(integrate.quad(density, 0, 3)[0], rel=1e-6)


def test_paths_that_never_cross_are_censored_not_dropped():
    law = Empirical(tensor([[3, torch.inf, 1, 2]]))
    assert law.quantile(tensor([0.25, 0.5, 0.75, 0.76])).tolist() == [[1, 2, 3, torch.inf]]
    assert law.cdf(tensor([0, 2, torch.inf])).tolist() == [[0, 0.5, 0.75]]


def test_a_table_interpolates_and_leaves_the_rest_to_never():
    law = Tabulated(tensor([[10, 20, 30, torch.inf]]), tensor([0.5, 0.5, 0.8, 0.9]))
    assert law.quantile(tensor([0.25, 0.5, 0.65, 0.85]))[0].tolist() == pytest.approx([5, 10, 25, torch.inf])
    assert law.cdf(tensor([-1, 15, 25, torch.inf]))[0].tolist() == pytest.approx([0, 0.5, 0.65, 0.8])


@given(st.floats(-0.5, 0.5), st.floats(0.6, 1.4), st.floats(0.5, 2), st.floats(0, 0.4))
def test_a_calibrated_law_is_a_law(shift, slope, stretch, spread):
    law = Calibrated(passage(0.4, 1e-5, 0.005, 6e-6, 1e-4, 0), Calibration(20, 1.5, shift, slope, stretch, spread))
    levels = tensor([0.02, 0.12, 0.5, 0.77])
    quantiles = law.quantile(levels)
    assert (quantiles.diff() >= 0).all()
    torch.testing.assert_close(law.cdf(quantiles)[0, 1:], levels[1:], rtol=0, atol=0.004)
    edge = 1 - law.never()
    assert law.quantile(edge - (1 - edge) / 10).isfinite()
    assert law.quantile(edge + (1 - edge) / 10).isinf()
