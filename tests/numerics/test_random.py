import numpy as np
import pytest
import torch
from scipy import stats

from rulnet.numerics.random import seeded, standard_normals

DOUBLE = torch.zeros((), dtype=torch.float64)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(0, 5000), (2, 32), (2, 10_000), (3, 4096), (3, 5001)])
def test_a_seed_repeats_its_normals_and_then_goes_on(shape, dtype):
    like, generator = torch.zeros((), dtype=dtype), seeded(0)
    first, second = (standard_normals(*shape, generator, like) for _ in range(2))
    assert (first.shape, first.dtype) == (shape, dtype)
    assert torch.equal(first, standard_normals(*shape, seeded(0), like))
    assert not (first == second).any()


def test_many_float64_normals_are_box_and_muller_s():
    seed = int(torch.randint(2**62, (), generator=seeded(0)))
    u1, u2 = np.random.Generator(np.random.SFC64(seed)).random((2, 100_000))
    expected = np.sqrt(-2 * np.log1p(-u1)) * np.stack([np.cos(2 * np.pi * u2), np.sin(2 * np.pi * u2)])
    np.testing.assert_allclose(standard_normals(2, 100_000, seeded(0), DOUBLE), expected, rtol=0, atol=1e-14)


def test_they_are_normal_and_the_two_of_a_pair_independent():
    one, other = standard_normals(2, 200_000, seeded(0), DOUBLE).numpy()
    for values in (one, other, (one + other) / 2**0.5):
        assert stats.kstest(values, "norm").pvalue > 0.01
    assert stats.kstest(one**2 + other**2, "chi2", args=(2,)).pvalue > 0.01
