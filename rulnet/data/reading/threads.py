"""Work on several cores. Arrow and NumPy let other threads run while they compute."""

from collections.abc import Callable, Iterable, Iterator

import pyarrow as pa

from rulnet.numerics.pools import Item, Result, has_several, pooled_map

#: One thread decodes a file for all the others, and cannot feed more than this many.
_MOST_THREADS = 8
#: Work on fewer rows is done before threads could be started.
_MANY_ROWS = 100_000


def in_parallel(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """`map(work, items)` on as many threads as Arrow may use, which `OMP_NUM_THREADS` limits."""
    threads = min(pa.cpu_count(), _MOST_THREADS)
    are_several, items = has_several(items)
    return pooled_map(work, items, threads) if are_several and threads > 1 else map(work, items)


def over_rows(work: Callable[[Item], Result], items: Iterable[Item], rows: int) -> list[Result]:
    """The `work` on each item, which goes over so many `rows`: in parallel if they are many."""
    return list(in_parallel(work, items) if rows >= _MANY_ROWS else map(work, items))
