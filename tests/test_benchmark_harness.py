import torch

from benchmarks.harness import in_new_process


def test_a_part_does_not_inherit_the_threads_of_an_earlier_one(two_threads, monkeypatch):
    for limit in ("OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.setenv(limit, "1")
    assert torch.get_num_threads() == 2
    assert in_new_process(torch.get_num_threads) == 1
