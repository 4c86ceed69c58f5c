"""Feeding a pool of threads from a stream of work."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from itertools import chain, islice
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_WAITING_PER_THREAD = 2


def has_several(items: Iterable[Item]) -> tuple[bool, Iterator[Item]]:
    """Whether there is more than one item, and all the items again. None is held once it has been passed on."""
    remaining = iter(items)
    opening = deque(islice(remaining, 2))
    return len(opening) > 1, chain((opening.popleft() for _ in range(len(opening))), remaining)


def pooled_map(
    work: Callable[[Item], Result], items: Iterable[Item], threads: int, initializer: Callable[[], None] | None = None
) -> Generator[Result, None, None]:
    """`map(work, items)` on so many threads, each of which first calls `initializer`.

    Unlike `Executor.map`, it takes only a few items ahead, so that they are never all in memory. The work runs in the
    caller's context, which holds `np.errstate` among other things.
    """
    pending: deque[Future[Result]] = deque()
    pool = ThreadPoolExecutor(threads, initializer=initializer)
    try:
        for item in items:
            pending.append(pool.submit(copy_context().run, work, item))
            if len(pending) > _WAITING_PER_THREAD * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
