"""Determinants and quadratic forms of many tridiagonal systems at once, in time that is linear in their rows.

There are two ways to them. LAPACK eliminates one row after another, which is the quicker on a CPU. Cyclic reduction
takes a few vectorised steps, and runs on any device.
"""

from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

#: With fewer rows, as of one cell, importing LAPACK would take longer than it saves on one system.
_FEWEST_LAPACK_ROWS = 10_000


def logdet_and_gram(
    diagonal: Tensor, link: Tensor, vectors: Tensor, sizes: Tensor, often: bool = False
) -> tuple[Tensor, Tensor]:
    """log det S [blocks] and V S^-1 V' [blocks, vectors, vectors] for each block of a positive definite matrix.

    The blocks, of `sizes` rows, lie end to end. `diagonal` is [rows] and `vectors` [vectors, rows]. `link[i]`
    joins rows i and i + 1, and is zero in the last row of each block. It has derivatives of any order.

    `often` says that many such systems will follow, as in a search. So they do where a gradient is wanted.
    """
    is_worth_lapack = often or diagonal.requires_grad or len(diagonal) >= _FEWEST_LAPACK_ROWS
    return _LogdetAndGram.apply(diagonal, link, vectors, sizes, is_worth_lapack)


class _Inverse(NamedTuple):
    """All that the gradient needs of S^-1."""

    middle: Tensor  # [rows] its diagonal
    beside: Tensor  # [rows] its off-diagonal
    solved: Tensor  # [vectors, rows] S^-1 V


class _LogdetAndGram(torch.autograd.Function):
    """With X = S^-1 V, d log det S = tr(S^-1 dS) and d (V S^-1 V') = dV X' + X dV' - X dS X'."""

    @staticmethod
    def forward(
        context: Any, diagonal: Tensor, link: Tensor, vectors: Tensor, sizes: Tensor, by_lapack: bool
    ) -> tuple[Tensor, Tensor]:
        system = (diagonal, link, vectors, sizes)
        context.save_for_backward(diagonal, link, vectors)
        eliminated = _Elimination.of(*system) if by_lapack else None
        context.factors, context.sizes = eliminated or _CyclicReduction(*system), sizes
        return _unpacked(context.factors.sums, len(vectors))

    @staticmethod
    def backward(context: Any, by_logdet: Tensor, by_gram: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():  # the gradient is to be differentiated in its turn
            return *_traced_gradient(context.saved_tensors, context.sizes, (by_logdet, by_gram)), None, None
        middle, beside, solved = context.factors.inverse()
        weight = _by_row(by_logdet, context.sizes)
        by_link = (beside * weight).mul_(2)
        by_diagonal = weight.mul_(middle)
        by_gram = by_gram + by_gram.mT
        by_vectors = _by_row(by_gram[:, :, 0].T, context.sizes).mul_(solved[0])
        for j in range(1, len(solved)):
            by_vectors.addcmul_(_by_row(by_gram[:, :, j].T, context.sizes), solved[j])
        for row, by_row in zip(solved, by_vectors, strict=True):
            by_diagonal.addcmul_(row, by_row, value=-0.5)
            by_link[:-1].addcmul_(row[:-1], by_row[1:], value=-1)
        return by_diagonal, by_link, by_vectors, None, None


def _traced_gradient(system: tuple[Tensor, ...], sizes: Tensor, by: tuple[Tensor, Tensor]) -> tuple[Tensor, ...]:
    """By autograd through the cyclic reduction, which is slower than the formula but leaves a graph."""
    # Views, so that the derivatives stay partial where one argument was computed from another.
    parts = [part.view_as(part) if part.requires_grad else part.detach().requires_grad_() for part in system]
    diagonal, link, vectors = parts
    found = _unpacked(_CyclicReduction(diagonal, link, vectors, sizes).sums, len(vectors))
    return torch.autograd.grad(found, parts, by, create_graph=True, materialize_grads=True)


def _unpacked(sums: Tensor, count: int) -> tuple[Tensor, Tensor]:
    logdet, *products = sums
    pairs = _lower_triangle(count)
    gram = [products[pairs.index((max(i, j), min(i, j)))] for i in range(count) for j in range(count)]
    return logdet.clone(), torch.stack(gram, 1).unflatten(1, (count, count))


def _block_sums(terms: Tensor, offsets: Tensor) -> Tensor:
    if not terms.requires_grad:
        return torch.segment_reduce(terms, "sum", offsets=offsets, unsafe=True)  # which has no second derivative
    block = torch.repeat_interleave(offsets.diff())
    return terms.new_zeros(len(offsets) - 1).index_add(0, block, terms[: len(block)])


def _by_row(values: Tensor, sizes: Tensor) -> Tensor:
    """[..., blocks] values as [..., rows]. On a CPU, NumPy repeats them several times as fast as torch."""
    if values.is_cpu:
        return torch.from_numpy(values.detach().numpy().repeat(sizes.numpy(), -1))
    return values.repeat_interleave(sizes, -1)


def _lower_triangle(count: int) -> list[tuple[int, int]]:
    return [(i, j) for i in range(count) for j in range(i + 1)]


class _Elimination(NamedTuple):
    """S = L D L' by LAPACK, where D holds the pivots and L has the multipliers below a unit diagonal."""

    sums: Tensor  # [1 + pairs, blocks] log det S, then the lower triangle of V S^-1 V'
    pivots: np.ndarray
    multipliers: np.ndarray
    solved: Tensor

    @classmethod
    def of(cls, diagonal: Tensor, link: Tensor, vectors: Tensor, sizes: Tensor) -> Self | None:
        """None for a system that LAPACK is not suited to, or on which it breaks down, spoiling every later block."""
        if not (diagonal.is_cpu and diagonal.dtype == torch.float64 and len(diagonal) > 1):
            return None
        from scipy.linalg.lapack import dpttrf, dpttrs

        pivots, multipliers, fault = dpttrf(diagonal.detach().numpy(), link.detach().numpy()[:-1])
        if fault:
            return None
        solved = torch.from_numpy(dpttrs(pivots, multipliers, vectors.detach().numpy().T)[0].T)

        lengths, pairs = sizes.numpy(), _lower_triangle(len(vectors))
        has_rows = lengths > 0
        starts = (lengths.cumsum() - lengths)[has_rows]
        sums = np.zeros((1 + len(pairs), len(lengths)))
        terms = torch.from_numpy(pivots).log()
        sums[0, has_rows] = np.add.reduceat(terms.numpy(), starts)
        for pair, (i, j) in enumerate(pairs, 1):
            torch.mul(vectors[i], solved[j], out=terms)
            sums[pair, has_rows] = np.add.reduceat(terms.numpy(), starts)
        return cls(torch.from_numpy(sums), pivots, multipliers, solved) if np.isfinite(sums).all() else None

    def inverse(self) -> _Inverse:
        """The diagonal m of S^-1 follows m[i] = 1 / pivot[i] + multiplier[i]^2 m[i + 1], a bidiagonal system."""
        from scipy.linalg.blas import dtbsv

        rows = len(self.pivots)
        beside = np.zeros(rows)
        np.negative(self.multipliers, out=beside[:-1])
        band = np.empty((2, rows), order="F")  # the system's transpose, of which BLAS reads only the subdiagonal
        np.multiply(self.multipliers, beside[:-1], out=band[1, :-1])
        middle = dtbsv(1, band, 1 / self.pivots, lower=1, trans=1, diag=1, overwrite_x=1)
        beside[:-1] *= middle[1:]
        return _Inverse(torch.from_numpy(middle), torch.from_numpy(beside), self.solved)


class _Level(NamedTuple):
    """The rows that one level of a cyclic reduction eliminated."""

    inverse: Tensor  # of the pivot
    after: Tensor  # the link to the next row, over the pivot
    before: Tensor  # the link to the previous row, over the pivot
    vectors: Tensor


class _CyclicReduction:
    """Each level eliminates the even rows, which leaves a tridiagonal system in the odd ones.

    The levels number log2 of the largest block. Rolling wraps the first row round to the end, where the link is zero.
    """

    def __init__(self, diagonal: Tensor, link: Tensor, vectors: Tensor, sizes: Tensor) -> None:
        depth, pairs = max(int(sizes.max()) - 1, 0).bit_length(), _lower_triangle(len(vectors))
        self.rows = len(diagonal)
        self.levels: list[_Level] = []
        spare = (0, -self.rows % 2**depth)
        diagonal, link, vectors = pad(diagonal, spare, value=1.0), pad(link, spare), pad(vectors, spare)
        bounds = pad(sizes.cumsum(0), (1, 0))  # of the blocks, at the present level
        sums: list[Tensor] = []

        def collect(inverse: Tensor, gone: Tensor, offsets: Tensor) -> None:
            scaled, plain = (gone * inverse).unbind(), gone.unbind()
            terms = (inverse.log().neg_(), *(scaled[i] * plain[j] for i, j in pairs))
            sums.extend(_block_sums(term, offsets) for term in terms)

        for _ in range(depth):
            (pivot, diagonal), (left, right), (gone, vectors) = _pairs(diagonal), _pairs(link), _pairs(vectors)
            inverse, gone, left = pivot.reciprocal(), gone.contiguous(), left.contiguous()
            after, onwards = left * inverse, right * inverse.roll(-1)
            diagonal = diagonal.addcmul(after, left, value=-1).addcmul_(onwards, right, value=-1)
            vectors = vectors.addcmul(after, gone, value=-1).addcmul_(onwards, gone.roll(-1, -1), value=-1)
            link = left.roll(-1).mul_(onwards).neg_()
            odd = bounds >> 1
            collect(inverse, gone, bounds - odd)
            bounds = odd
            self.levels.append(_Level(inverse, after, onwards.roll(1), gone))
        self.top = inverse, vectors = diagonal.reciprocal(), vectors  # no two of these rows share a block
        collect(inverse, vectors, bounds)
        #: [1 + pairs, blocks] log det S, then the lower triangle of V S^-1 V'.
        self.sums = torch.stack(sums).unflatten(0, (depth + 1, -1)).sum(0)

    def inverse(self) -> _Inverse:
        """By one pass back up the levels, for a third of what autograd would spend on the reduction."""
        middle, vectors = self.top
        beside, solved = torch.zeros_like(middle), vectors * middle
        for inverse, after, before, gone in reversed(self.levels):
            own = (gone * inverse).addcmul_(after, solved, value=-1).addcmul_(before, solved.roll(1, -1), value=-1)
            across = beside.roll(1)
            with_next = (after * middle).addcmul_(before, across).neg_()
            with_previous = (after * across).addcmul_(before, middle.roll(1)).neg_()
            own_middle = inverse.addcmul(after, with_next, value=-1).addcmul_(before, with_previous, value=-1)
            solved, middle = _woven(own, solved), _woven(own_middle, middle)
            beside = _woven(with_next, with_previous.roll(-1))
        return _Inverse(middle[: self.rows], beside[: self.rows], solved[:, : self.rows])


def _pairs(values: Tensor) -> tuple[Tensor, Tensor]:
    return values[..., ::2], values[..., 1::2]


def _woven(even: Tensor, odd: Tensor) -> Tensor:
    both = even.new_empty(*even.shape[:-1], 2 * even.shape[-1])
    both[..., ::2], both[..., 1::2] = even, odd
    return both
