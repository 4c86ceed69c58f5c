import threading
from contextvars import ContextVar

import numpy as np
import pytest
import torch

from rulnet.numerics import threads
from rulnet.numerics.threads import meanwhile, parallel_map

pytestmark = pytest.mark.usefixtures("two_threads")


def test_items_run_together_with_one_thread_each_and_come_back_in_order():
    meeting, setting = threading.Barrier(2, timeout=60), ContextVar("setting")
    setting.set("the caller's")

    def work(item):
        meeting.wait()
        return item, torch.get_num_threads(), setting.get()

    assert list(parallel_map(work, iter(range(12)))) == [(item, 1, "the caller's") for item in range(12)]
    assert torch.get_num_threads() == 2


def test_results_keep_their_order_and_few_items_are_taken_ahead():
    items = iter(range(1000))
    squares = parallel_map(lambda number: number**2, items)
    assert [next(squares) for _ in range(50)] == [number**2 for number in range(50)]
    assert next(items) < 70
    squares.close()


def test_a_thread_keeps_the_callers_treatment_of_floating_point_errors():
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        list(parallel_map(np.log, [1.0, 0.0]))


@pytest.mark.parametrize(("count", "at_once"), [(0, True), (1, True), (3, False)])
def test_otherwise_they_run_in_the_callers_thread_with_all_of_torchs(count, at_once):
    found = list(parallel_map(lambda _: (threading.get_ident(), torch.get_num_threads()), range(count), at_once))
    assert found == [(threading.get_ident(), 2)] * count


def test_an_error_stops_the_work_and_gives_the_threads_back():
    batches = iter(range(1000))
    with pytest.raises(ZeroDivisionError):
        list(parallel_map(lambda batch: 1 / (batch - 1), batches, True))
    assert next(batches) < 10
    assert torch.get_num_threads() == 2


def test_a_cache_is_filled_during_a_block_on_one_thread_whose_error_is_left_to_its_user():
    meeting, seen = threading.Barrier(2, timeout=60), []

    def fill():
        meeting.wait()
        seen.append(torch.get_num_threads())
        raise RuntimeError

    with meanwhile(fill):
        meeting.wait()
    assert seen == [1]
    assert torch.get_num_threads() == 2


def test_a_brief_block_fills_no_cache(monkeypatch):
    monkeypatch.setattr(threads, "_BRIEF", 60)
    filled = threading.Event()
    with pytest.raises(KeyError), meanwhile(filled.set):
        raise KeyError
    assert not filled.is_set()


def test_an_error_in_the_block_does_not_wait_for_the_cache():
    meeting, fillers = threading.Barrier(2, timeout=60), []

    def fill():
        fillers.append(threading.current_thread())
        meeting.wait()
        meeting.wait()

    def fail():
        meeting.wait()
        raise KeyError

    with pytest.raises(KeyError), meanwhile(fill):
        fail()
    meeting.wait()
    fillers[0].join()
