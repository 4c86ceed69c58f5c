"""Independent batches on several threads, which scales where torch's threads within one small operation do not."""

from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from itertools import chain, islice
from typing import TypeVar

import torch

Batch = TypeVar("Batch")
Result = TypeVar("Result")

#: Each thread holds a batch in memory, and more of them would mostly wait for the interpreter's lock.
_MOST_THREADS = 4


def map_batches(
    function: Callable[[Batch], Result],
    batches: Iterable[Batch],
    at_once: bool,
    finished: Callable[[Batch], None] = lambda _: None,
) -> list[Result]:
    """`function` of each batch, in order. `finished` is told of each, in the caller's thread.

    With `at_once`, several batches run at a time, on as many threads as torch is set to use. Each of their operations
    then has one thread, so the results are those of a single thread. A lone batch keeps all of torch's threads.
    """
    results: list[Result] = []
    threads, remaining = torch.get_num_threads(), iter(batches)
    first = deque(islice(remaining, 2 if at_once and threads > 1 else 0))
    is_pooled = len(first) > 1
    batches = chain((first.popleft() for _ in range(len(first))), remaining)
    if not is_pooled:
        for batch in batches:
            results.append(function(batch))
            finished(batch)
        return results

    workers = min(threads, _MOST_THREADS)
    started: deque[tuple[Batch, Future[Result]]] = deque()

    def collect_oldest() -> None:
        batch, future = started.popleft()
        results.append(future.result())
        finished(batch)

    pool = ThreadPoolExecutor(workers, initializer=_use_one_thread)
    try:
        _use_one_thread()
        for batch in batches:
            started.append((batch, pool.submit(copy_context().run, function, batch)))
            if len(started) > 2 * workers:
                collect_oldest()
        while started:
            collect_oldest()
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)
    return results


def _use_one_thread() -> None:
    torch.get_num_threads()  # a new thread's first call takes the process's setting, and would overwrite this one
    torch.set_num_threads(1)
