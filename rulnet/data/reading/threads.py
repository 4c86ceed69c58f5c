"""Work on several cores. Arrow and NumPy let other threads run while they compute."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from itertools import chain, islice
from typing import TypeVar

import pyarrow as pa

#: One thread decodes a file for all the others, and cannot feed more than this many.
_MOST_THREADS = 8
_WAITING_PER_THREAD = 2
#: Work on fewer rows is done before threads could be started.
_MANY_ROWS = 100_000

Item = TypeVar("Item")
Result = TypeVar("Result")


def in_parallel(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """`map(work, items)` on as many threads as Arrow may use, which `OMP_NUM_THREADS` limits.

    Unlike `Executor.map`, it takes only a few items ahead, so that a large file is never in memory whole.
    """
    threads = min(pa.cpu_count(), _MOST_THREADS)
    items = iter(items)
    opening = list(islice(items, 2))
    if threads == 1 or len(opening) < 2:
        yield from map(work, chain(opening, items))
        return
    with ThreadPoolExecutor(threads) as pool:
        pending: deque[Future[Result]] = deque()
        for item in chain(opening, items):
            pending.append(pool.submit(copy_context().run, work, item))  # the context holds `np.errstate`
            if len(pending) > _WAITING_PER_THREAD * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def over_rows(work: Callable[[Item], Result], items: Iterable[Item], rows: int) -> list[Result]:
    """The `work` on each item, which goes over so many `rows`: in parallel if they are many."""
    return list(in_parallel(work, items) if rows >= _MANY_ROWS else map(work, items))
