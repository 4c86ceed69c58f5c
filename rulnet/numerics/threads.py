"""The one pool of threads. torch, NumPy and Arrow let other threads run while they compute."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import copy_context
from itertools import chain, islice
from threading import Timer
from typing import TypeVar

import torch

Item = TypeVar("Item")
Result = TypeVar("Result")

#: Each thread holds an item in memory, and more of them would mostly wait for the interpreter's lock.
_MOST_THREADS = 4
_WAITING_PER_THREAD = 2
#: Work on fewer rows is done before threads could be started.
_MANY_ROWS = 100_000
#: Nothing is done during a block that ends within so many seconds, as at a mistyped name.
_BRIEF = 0.1


def parallel_map(work: Callable[[Item], Result], items: Iterable[Item], at_once: bool = True) -> Iterator[Result]:
    """`map(work, items)`, on as many threads as torch is set to use. `OMP_NUM_THREADS` limits those.

    That scales where torch's threads within one small operation do not. Each operation then has one thread, so the
    results are those of a single thread. A lone item keeps all of torch's threads, as all do unless `at_once`.
    """
    remaining = iter(items)
    opening = deque(islice(remaining, 2))
    is_pooled = at_once and len(opening) > 1 and torch.get_num_threads() > 1
    items = chain((opening.popleft() for _ in range(len(opening))), remaining)  # holds none that it has passed on
    return _pooled(work, items) if is_pooled else map(work, items)


def over_rows(work: Callable[[Item], Result], items: Iterable[Item], rows: int) -> list[Result]:
    """The `work` on each item, which goes over so many `rows`: in parallel if they are many."""
    return list(parallel_map(work, items, at_once=rows >= _MANY_ROWS))


@contextmanager
def one_thread() -> Iterator[None]:
    """Within this block each of torch's operations has one thread, so its rounding is the same whoever calls it."""
    if (usual_threads := torch.get_num_threads()) == 1:
        yield
        return
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(usual_threads)


@contextmanager
def meanwhile(fill_cache: Callable[[], object]) -> Iterator[None]:
    """Call `fill_cache` on another thread, unless the block is brief or torch is set to use only one.

    An error in the block does not wait for it.
    """

    def quietly() -> None:
        with one_thread(), suppress(Exception):  # whoever needs the cache meets the same error
            fill_cache()

    if torch.get_num_threads() == 1:
        yield
        return
    timer = Timer(_BRIEF, quietly)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
    timer.join()


def _pooled(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Unlike `Executor.map`, it takes only a few items ahead, so that they are never all in memory.

    The work runs in the caller's context, which holds `np.errstate` among other things.
    """
    threads = min(torch.get_num_threads(), _MOST_THREADS)
    pending: deque[Future[Result]] = deque()
    pool = ThreadPoolExecutor(threads, initializer=_use_one_thread)
    with one_thread():
        try:
            for item in items:
                pending.append(pool.submit(copy_context().run, work, item))
                if len(pending) > _WAITING_PER_THREAD * threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)


def _use_one_thread() -> None:
    torch.get_num_threads()  # a new thread's first call takes the process's setting, and would overwrite this one
    torch.set_num_threads(1)
