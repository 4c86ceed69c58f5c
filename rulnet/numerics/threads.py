"""Independent batches on several threads, which scales where torch's threads within one small operation do not."""

from collections.abc import Callable, Iterable
from contextlib import closing
from itertools import islice

import torch

from rulnet.numerics.pools import Item, Result, has_several, pooled_map

#: Each thread holds a batch in memory, and more of them would mostly wait for the interpreter's lock.
_MOST_THREADS = 4


def map_batches(
    function: Callable[[Item], Result],
    batches: Iterable[Item],
    at_once: bool,
    finished: Callable[[Item], None] = lambda _: None,
) -> list[Result]:
    """`function` of each batch, in order. `finished` is told of each, in the caller's thread.

    With `at_once`, several batches run at a time, on as many threads as torch is set to use. Each of their operations
    then has one thread, so the results are those of a single thread. A lone batch keeps all of torch's threads.
    """
    results: list[Result] = []

    def paired(batch: Item) -> tuple[Item, Result]:
        return batch, function(batch)

    def gather(pairs: Iterable[tuple[Item, Result]]) -> None:
        for batch, result in pairs:
            results.append(result)
            finished(batch)

    threads, is_pooled = torch.get_num_threads(), False
    if at_once and threads > 1:
        is_pooled, batches = has_several(batches)
    if not is_pooled:
        gather(map(paired, batches))
        return results
    _use_one_thread()
    try:
        # The first goes alone, since what libraries import and set up on first use is not all safe among threads.
        gather(map(paired, islice(batches, 1)))
        with closing(pooled_map(paired, batches, min(threads, _MOST_THREADS), _use_one_thread)) as pairs:
            gather(pairs)
    finally:
        torch.set_num_threads(threads)
    return results


def _use_one_thread() -> None:
    torch.get_num_threads()  # a new thread's first call takes the process's setting, and would overwrite this one
    torch.set_num_threads(1)
