import torch
from hypothesis import given
from hypothesis import strategies as st

from rulnet.numerics.random import seeded
from rulnet.numerics.tridiagonal import logdet_and_gram


@given(st.lists(st.integers(0, 40), min_size=1, max_size=5).filter(any), st.integers(1, 3), st.integers(0, 99))
def test_values_and_gradients_match_dense_algebra(sizes, count, seed):
    rows = sum(sizes)
    raw = torch.rand(2 + count, rows, generator=seeded(seed), dtype=torch.float64, requires_grad=True)
    inside = torch.cat([torch.arange(size) < size - 1 for size in sizes])
    diagonal, link, vectors = 2.1 + raw[0], (2 * raw[1] - 1) * inside, raw[2:]
    dense = diagonal.diag() + link[:-1].diag(1) + link[:-1].diag(-1)
    blocks = [(dense[index][:, index], vectors[:, index]) for index in torch.arange(rows).split(sizes)]
    expected = (
        torch.stack([block.logdet() for block, _ in blocks]),
        torch.stack([own @ torch.linalg.solve(block, own.T) for block, own in blocks]),
    )
    found = logdet_and_gram(diagonal, link, vectors, torch.tensor(sizes))
    torch.testing.assert_close(found, expected, rtol=1e-11, atol=1e-12)
    weights = [torch.randn(part.shape, generator=seeded(seed, 1), dtype=torch.float64) for part in found]
    gradients = [torch.autograd.grad(parts, raw, weights, retain_graph=True) for parts in (found, expected)]
    torch.testing.assert_close(*gradients, rtol=1e-10, atol=1e-11)
