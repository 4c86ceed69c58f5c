import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from rulnet.models.departure import Departure, covariance, log_evidence
from rulnet.models.duty.law import Law
from rulnet.models.duty.segments import Histories, Segments, Timeline
from rulnet.numerics.random import seeded


def uniform(*shape, seed=0):
    return torch.rand(*shape, generator=seeded(seed, *shape), dtype=torch.float64)


@settings(max_examples=10)
@given(st.floats(0, 4), st.integers(0, 100))
def test_a_repeating_timeline_equals_quadrature(laps, seed):
    past, lap = (Segments(1 + 9 * uniform(1, count, 2, seed=seed), uniform(1, count, 1, seed=seed)) for count in (2, 3))
    timeline = Timeline.ahead(past, lap, torch.tensor([[laps]], dtype=torch.float64))
    whole = past.then(Segments(*(values.repeat(1, 5, 1) for values in lap)))
    ends, values = whole.lengths[0, :, 0].cumsum(0).numpy(), whole.stresses[0, :, 0].numpy()
    now = ends[1] + laps * float(lap.lengths[..., 0].sum())

    def integral(weight):
        return integrate.quad(lambda t: weight(t) * values[ends.searchsorted(t)], 0, now, points=ends[ends < now])[0]

    lengths, stresses = timeline.segments
    assert float(timeline.total(lengths[..., :1] * stresses)[0, -1]) == pytest.approx(integral(lambda t: 1))
    assert float(timeline.recent(stresses, 20)[0, -1]) == pytest.approx(integral(lambda t: np.exp((t - now) / 20) / 20))


def test_the_written_derivatives_equal_autograds():
    stresses = (uniform(3, 1, 2) * torch.tensor([40, 1])).expand(-1, 5, -1)
    loss = 0.05 * uniform(3, 5).cumsum(1)
    test = Histories(100 * uniform(3, 5, 2), stresses, loss, loss > 0)
    law = Law(["temperature_c", "depth_of_discharge"], test, torch.tensor([True, False]), 8)
    seen = law.see(Timeline.at_readings(test.segments))
    weights, own = law.prior_mean + 0.1 * uniform(len(law.weights)), 0.1 * uniform(3, sum(law.own_sizes))
    by_weights, by_own = torch.autograd.functional.jacobian(lambda *both: law.losses(*both, seen).value, (weights, own))
    found = law.losses(weights, own, seen)
    torch.testing.assert_close(found.by_weights, by_weights)
    torch.testing.assert_close(found.by_own, by_own.sum(2))


def test_the_basis_and_its_remainder_give_the_whole_covariance():
    departure, asked = Departure(3 * uniform(6, 2)), 5 * uniform(4, 2)
    basis = departure.basis(asked)
    features = torch.cat([basis, departure.remainder(asked, basis, asked)], 1)
    torch.testing.assert_close(features @ features.T, covariance(asked, asked, departure.log_scales), atol=1e-5, rtol=0)


def test_the_evidence_is_that_of_a_normal_likelihood():
    factor, noise, seen = uniform(4, 4), 0.1 + uniform(4), uniform(4, seed=1)
    marginal = stats.multivariate_normal.logpdf(seen, cov=factor @ factor.T + noise.diag())
    expected = marginal - stats.multivariate_normal.logpdf(seen, cov=noise.diag())
    assert float(log_evidence(factor, (1 / noise).diag(), seen / noise)) == pytest.approx(expected)
