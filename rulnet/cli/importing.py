"""Importing what a command needs, which is most of the time of a small job."""

import gc
import importlib
import sys
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from types import ModuleType

#: Whether the process is the command's own, and no other program's that calls it.
own_process = ContextVar("own_process", default=False)

#: How long a thread that returns from Arrow or NumPy waits for its turn. Python's 5 ms would add up to seconds.
_SWITCH_SECONDS = 1e-4
#: Lightning and the models are imported later, and Python's 700 would keep collecting among their objects.
_OBJECTS_BETWEEN_COLLECTIONS = 20_000


def imported(module: str) -> ModuleType:
    """Importing torch makes a great many objects that live to the end. Collecting among them is wasted time."""
    if not own_process.get():
        return importlib.import_module(module)
    gc.disable()
    try:
        return importlib.import_module(module)
    finally:
        gc.freeze()
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        gc.enable()


@contextmanager
def importing(module: str) -> Iterator[None]:
    """Import `module` on another thread while the block runs, and wait for it at the end."""
    usual_seconds = sys.getswitchinterval()
    sys.setswitchinterval(_SWITCH_SECONDS)
    try:
        # Libraries set and restore the warning filters, and two threads that do so may leave the wrong ones.
        with warnings.catch_warnings(), ThreadPoolExecutor(1) as pool:
            done = pool.submit(copy_context().run, imported, module)
            yield
            done.result()
    finally:
        sys.setswitchinterval(usual_seconds)
