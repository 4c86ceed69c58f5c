import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from rulnet.numerics.random import seeded
from rulnet.numerics.resampling import finite, largest_exponent, normalise, systematic, weights_of

QUICK = settings(derandomize=True, deadline=None, max_examples=60)


@QUICK
@given(st.lists(st.floats(width=32), min_size=1, max_size=40))
def test_any_densities_give_weights_that_sum_to_one(densities):
    log_weight, log_total, effective = normalise(finite(torch.tensor([densities])))
    assert float(log_weight.exp().sum()) == pytest.approx(1, abs=1e-5)
    assert log_total.isfinite().all()
    assert float(effective) == pytest.approx(float(1 / log_weight.exp().square().sum()), rel=1e-4)


@QUICK
@given(st.lists(st.floats(-60, 0), min_size=1, max_size=40), st.floats(0, 0.999), st.integers(1, 100))
def test_each_particle_is_drawn_its_share_rounded_up_or_down(densities, uniform, draws):
    log_weight = normalise(torch.tensor([densities], dtype=torch.float64)).log_weight
    counts = systematic(log_weight, torch.tensor(uniform).double(), draws)[0].bincount(minlength=len(densities))
    assert len(counts) == len(densities)
    assert ((counts - draws * log_weight[0].exp()).abs() <= 1 + 1e-9).all()
    assert not counts[log_weight[0] < -41].any()


def test_resampling_is_unbiased():
    weight = torch.tensor([[0.02, 0.5, 0.13, 0.35]])
    drawn = torch.cat([systematic(weight.log(), uniform, 4)[0] for uniform in (torch.arange(200) + 0.5) / 200])
    torch.testing.assert_close(drawn.bincount() / 800, weight[0], atol=2e-3, rtol=0)


def test_tempering_keeps_just_the_wanted_sample_size():
    density = -torch.randn(3, 1000, generator=seeded(0)).square() * torch.tensor([[10], [1e3], [1e7]])
    power = largest_exponent(torch.zeros(3, 1000), density, torch.ones(3), 500)[:, None]
    assert (normalise(power * density).effective >= 500).all()
    assert (normalise(1.1 * power * density).effective < 500).all()


def test_negligible_weights_are_zero_and_the_others_keep_their_gradient():
    log_weight = torch.tensor([[-0.1, -3.0, -39.0, -40.5, -1e30]], requires_grad=True)
    expected = log_weight.detach().exp() * torch.tensor([1, 1, 1, 0, 0])
    weight = weights_of(log_weight)
    torch.testing.assert_close(weight, expected, atol=0, rtol=1e-6)
    torch.testing.assert_close(torch.autograd.grad(weight.sum(), log_weight)[0], expected, atol=0, rtol=1e-6)
