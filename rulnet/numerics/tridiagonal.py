"""Determinants and quadratic forms of many tridiagonal systems at once, by cyclic reduction."""

import torch
from torch import Tensor
from torch.nn.functional import pad


def logdet_and_gram(diagonal: Tensor, link: Tensor, vectors: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """log det S [blocks] and V S^-1 V' [blocks, vectors, vectors] for each block of a positive definite matrix.

    The blocks, of `sizes` rows, lie end to end. `diagonal` is [rows] and `vectors` [vectors, rows]. `link[i]`
    joins rows i and i + 1, and is zero in the last row of each block.

    Each level eliminates every other row, so the work is linear in the rows, takes log2 of the largest block
    in vectorised steps, and is differentiable.
    """
    blocks, count = len(sizes), len(vectors)
    levels = max(int(sizes.max()) - 1, 0).bit_length()
    spare = -len(diagonal) % 2**levels
    owner = pad(torch.arange(blocks, device=sizes.device).repeat_interleave(sizes), (0, spare))
    diagonal, link, vectors = pad(diagonal, (0, spare), value=1.0), pad(link, (0, spare)), pad(vectors, (0, spare))

    pivots, reduced, owners = [], [], []
    for _ in range(levels):
        (pivot, diagonal), (left, right), (gone, vectors), (gone_owner, owner) = (
            values.unflatten(-1, (-1, 2)).unbind(-1) for values in (diagonal, link, vectors, owner)
        )
        pivots.append(pivot)
        reduced.append(gone)
        owners.append(gone_owner)
        # Rolling wraps the first row round to the end, where the link is zero.
        from_left, from_right = left / pivot, right / pivot.roll(-1)
        diagonal = diagonal - from_left * left - from_right * right
        vectors = vectors - from_left * gone - from_right * gone.roll(-1, -1)
        link = -from_right * left.roll(-1)

    # No two of the remaining rows share a block.
    pivot, owner = torch.cat([*pivots, diagonal]), torch.cat([*owners, owner])
    rows = torch.cat([*reduced, vectors], -1).unbind()
    scaled = [row / pivot for row in rows]

    def total(values: Tensor) -> Tensor:
        return values.new_zeros(blocks).scatter_add(0, owner, values)

    upper = {(i, j): total(rows[i] * scaled[j]) for i in range(count) for j in range(i, count)}
    gram = torch.stack([upper[min(i, j), max(i, j)] for i in range(count) for j in range(count)], 1)
    return total(pivot.log()), gram.unflatten(1, (count, count))
