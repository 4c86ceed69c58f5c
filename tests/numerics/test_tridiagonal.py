from contextlib import nullcontext
from unittest.mock import patch

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from rulnet.numerics import tridiagonal
from rulnet.numerics.random import seeded
from rulnet.numerics.tridiagonal import logdet_and_gram


def solved_by(lapack, *system):
    """The way that is not asked for must not be taken."""
    with nullcontext() if lapack else patch.object(tridiagonal._Elimination, "of", return_value=None):
        found = logdet_and_gram(*system)
    assert isinstance(found[0].grad_fn.factors, tridiagonal._Elimination) == (lapack and len(system[0]) > 1)
    return found


@pytest.mark.parametrize("lapack", [False, True])
@given(st.lists(st.integers(0, 40), min_size=1, max_size=5).filter(any), st.integers(1, 3), st.integers(0, 99))
def test_values_and_gradients_match_dense_algebra(lapack, sizes, count, seed):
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
    found = solved_by(lapack, diagonal, link, vectors, torch.tensor(sizes))
    torch.testing.assert_close(found, expected, rtol=1e-11, atol=1e-12)
    weights = [torch.randn(part.shape, generator=seeded(seed, 1), dtype=torch.float64) for part in found]
    gradients = [torch.autograd.grad(parts, raw, weights, retain_graph=True) for parts in (found, expected)]
    torch.testing.assert_close(*gradients, rtol=1e-10, atol=1e-11)


@pytest.mark.parametrize("lapack", [False, True])
def test_two_derivatives_match_finite_differences(lapack):
    sizes = torch.tensor([5, 0, 1, 8])
    inside = torch.cat([torch.arange(size) < size - 1 for size in sizes])
    raw = torch.rand(4, 14, generator=seeded(0), dtype=torch.float64, requires_grad=True)

    def solved(raw):
        diagonal = 2.1 + raw[0]
        return solved_by(lapack, diagonal, raw[1] * inside, raw[2:] / diagonal, sizes)

    torch.autograd.gradcheck(solved, raw)
    torch.autograd.gradgradcheck(solved, raw)
    weights = [torch.ones_like(part) for part in solved(raw)]
    plain, traced = (torch.autograd.grad(solved(raw), raw, weights, create_graph=graph) for graph in (False, True))
    torch.testing.assert_close(traced, plain)


@pytest.mark.parametrize(("rows", "often", "lapack"), [(50, False, False), (50, True, True), (10_000, False, True)])
def test_without_a_gradient_lapack_is_kept_for_searches_and_large_systems(rows, often, lapack):
    diagonal = torch.full((rows,), 2.0, dtype=torch.float64)
    with patch.object(tridiagonal._Elimination, "of", wraps=tridiagonal._Elimination.of) as eliminate:
        logdet_and_gram(diagonal, torch.zeros_like(diagonal), diagonal[None], torch.tensor([rows]), often)
    assert eliminate.called == lapack


def test_a_large_block_that_is_not_positive_definite_leaves_the_others_sound():
    """The matrix with 2 on its diagonal and -1 beside it has the determinant n + 1."""
    sizes = torch.tensor([6000, 6000])
    diagonal = torch.full((12_000,), 2.0, dtype=torch.float64)
    link = -torch.ones_like(diagonal)
    link[[5999, -1]] = 0
    diagonal[10] = -5
    logdet, _ = logdet_and_gram(diagonal, link, torch.ones_like(diagonal)[None], sizes)
    assert logdet[0].isnan()
    assert logdet[1].exp() == pytest.approx(6001)
