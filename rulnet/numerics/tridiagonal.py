"""Determinants and quadratic forms of many tridiagonal systems at once, by cyclic reduction.

Each level eliminates the even rows, which leaves a tridiagonal system in the odd ones. The work is linear in the
rows and takes log2 of the largest block in vectorised steps. Rolling wraps the first row round to the end, where
the link is zero.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad


def logdet_and_gram(diagonal: Tensor, link: Tensor, vectors: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """log det S [blocks] and V S^-1 V' [blocks, vectors, vectors] for each block of a positive definite matrix.

    The blocks, of `sizes` rows, lie end to end. `diagonal` is [rows] and `vectors` [vectors, rows]. `link[i]`
    joins rows i and i + 1, and is zero in the last row of each block. It can be differentiated once.
    """
    return _LogdetAndGram.apply(diagonal, link, vectors, sizes)


class _Level(NamedTuple):
    """The rows that one level eliminated."""

    inverse: Tensor  # of the pivot
    after: Tensor  # the link to the next row, over the pivot
    before: Tensor  # the link to the previous row, over the pivot
    vectors: Tensor


def _pairs(values: Tensor) -> tuple[Tensor, Tensor]:
    return values[..., ::2], values[..., 1::2]


def _woven(even: Tensor, odd: Tensor) -> Tensor:
    both = even.new_empty(*even.shape[:-1], 2 * even.shape[-1])
    both[..., ::2], both[..., 1::2] = even, odd
    return both


class _LogdetAndGram(torch.autograd.Function):
    """The gradient needs S^-1 V and the three middle diagonals of S^-1. One pass back up the levels gives them
    for a third of what autograd spends on the reduction.
    """

    @staticmethod
    def forward(context: Any, diagonal: Tensor, link: Tensor, vectors: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
        depth, rows, count = max(int(sizes.max()) - 1, 0).bit_length(), len(diagonal), len(vectors)
        spare = (0, -rows % 2**depth)
        diagonal, link, vectors = pad(diagonal, spare, value=1.0), pad(link, spare), pad(vectors, spare)
        bounds = pad(sizes.cumsum(0), (1, 0))  # of the blocks, at the present level
        pairs = [(i, j) for i in range(count) for j in range(i + 1)]
        context.sizes, context.rows, context.levels = sizes, rows, []
        sums: list[Tensor] = []

        def collect(inverse: Tensor, gone: Tensor, offsets: Tensor) -> None:
            scaled, plain = (gone * inverse).unbind(), gone.unbind()
            terms = (inverse.log(), *(scaled[i] * plain[j] for i, j in pairs))
            sums.extend(torch.segment_reduce(term, "sum", offsets=offsets, unsafe=True) for term in terms)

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
            context.levels.append(_Level(inverse, after, onwards.roll(1), gone))
        context.top = inverse, vectors = diagonal.reciprocal(), vectors  # no two of these rows share a block
        collect(inverse, vectors, bounds)
        log_inverse, *products = torch.stack(sums).unflatten(0, (depth + 1, -1)).sum(0)
        gram = [products[pairs.index((max(i, j), min(i, j)))] for i in range(count) for j in range(count)]
        return -log_inverse, torch.stack(gram, 1).unflatten(1, (count, count))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, by_logdet: Tensor, by_gram: Tensor) -> tuple[Tensor, Tensor, Tensor, None]:
        middle, vectors = context.top  # the diagonal of S^-1
        beside, solved = torch.zeros_like(middle), vectors * middle  # its off-diagonal, and S^-1 V
        for inverse, after, before, gone in reversed(context.levels):
            own = (gone * inverse).addcmul_(after, solved, value=-1).addcmul_(before, solved.roll(1, -1), value=-1)
            across = beside.roll(1)
            with_next = (after * middle).addcmul_(before, across).neg_()
            with_previous = (after * across).addcmul_(before, middle.roll(1)).neg_()
            own_middle = inverse.addcmul(after, with_next, value=-1).addcmul_(before, with_previous, value=-1)
            solved, middle = _woven(own, solved), _woven(own_middle, middle)
            beside = _woven(with_next, with_previous.roll(-1))

        owner = torch.repeat_interleave(context.sizes, output_size=context.rows)
        solved, weight = solved[:, : len(owner)], by_logdet.index_select(0, owner)
        by_diagonal, by_link = middle[: len(owner)].mul(weight), beside[: len(owner)].mul(weight).mul_(2)
        by_vectors, by_gram = torch.zeros_like(solved), by_gram + by_gram.mT
        for i, (row, by_row) in enumerate(zip(solved, by_vectors, strict=True)):
            for j, other in enumerate(solved):
                by_row.addcmul_(by_gram[:, i, j].index_select(0, owner), other)
            by_diagonal.addcmul_(row, by_row, value=-0.5)
            by_link[:-1].addcmul_(row[:-1], by_row[1:], value=-1)
        return by_diagonal, by_link, by_vectors, None
