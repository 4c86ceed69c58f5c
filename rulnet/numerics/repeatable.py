"""Making a seed repeat on a GPU."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch


@contextmanager
def repeatable(device: torch.device | str, wanted: bool = True) -> Iterator[None]:
    """On a GPU, use torch's deterministic algorithms in this block. The CPU, and a caller's own choice, need nothing.

    An operation that has no such algorithm gives torch's warning, and goes on.
    """
    if not wanted or torch.device(device).type != "cuda" or torch.are_deterministic_algorithms_enabled():
        yield
        return
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # the value that torch asks for
    torch.use_deterministic_algorithms(True, warn_only=True)
    try:
        with warnings.catch_warnings():
            # Only the index of a tied median may vary, and the models use its value.
            warnings.filterwarnings("ignore", ".*median CUDA with indices output")
            yield
    finally:
        torch.use_deterministic_algorithms(False)
