import threading
from contextvars import ContextVar

import pytest
import torch

from rulnet.numerics.threads import map_batches

pytestmark = pytest.mark.usefixtures("two_threads")


def test_batches_after_the_first_run_together_with_one_thread_each_and_come_back_in_order():
    meeting, told, setting = threading.Barrier(2, timeout=60), [], ContextVar("setting")
    setting.set("the caller's")

    def work(batch):
        if batch:
            assert told
            meeting.wait()
        return batch, torch.get_num_threads(), setting.get()

    found = map_batches(work, iter(range(13)), True, lambda batch: told.append((batch, threading.get_ident())))
    assert found == [(batch, 1, "the caller's") for batch in range(13)]
    assert told == [(batch, threading.get_ident()) for batch in range(13)]
    assert torch.get_num_threads() == 2


@pytest.mark.parametrize(("count", "at_once"), [(0, True), (1, True), (3, False)])
def test_otherwise_they_run_in_the_callers_thread_with_all_of_torchs(count, at_once):
    found = map_batches(lambda _: (threading.get_ident(), torch.get_num_threads()), range(count), at_once)
    assert found == [(threading.get_ident(), 2)] * count


def test_an_error_stops_the_work_and_gives_the_threads_back():
    batches = iter(range(1000))
    with pytest.raises(ZeroDivisionError):
        map_batches(lambda batch: 1 / (batch - 1), batches, True)
    assert next(batches) < 10
    assert torch.get_num_threads() == 2
