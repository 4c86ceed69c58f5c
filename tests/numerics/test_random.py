import pytest
import torch

from rulnet.numerics.random import seeded, standard_normals


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(0, 5000), (2, 32), (2, 10_000), (3, 4096), (3, 5001)])
def test_the_normals_are_those_of_torch_and_so_are_the_draws_after_them(shape, dtype):
    ours, theirs = seeded(0), seeded(0)
    found = standard_normals(*shape, ours, torch.zeros((), dtype=dtype))
    torch.testing.assert_close(found, torch.randn(shape, generator=theirs, dtype=dtype), rtol=0, atol=1e-14)
    assert torch.equal(torch.rand(5, generator=ours), torch.rand(5, generator=theirs))
