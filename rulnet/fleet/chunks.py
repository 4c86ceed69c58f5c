"""Batches of histories that bound the memory, and waste little of it on padding."""

from collections.abc import Iterator

from torch import Tensor

#: Cells times readings in one batch.
MOST_ENTRIES = 500_000


def chunks_by_length(lengths: Tensor, most_cells: int) -> Iterator[Tensor]:
    """Batches of indices into `lengths` [histories], longest first, with those of like length together."""
    order = lengths.argsort(descending=True, stable=True)
    while len(order):
        size = max(min(most_cells, MOST_ENTRIES // int(lengths[order[0]])), 1)
        yield order[:size]
        order = order[size:]
