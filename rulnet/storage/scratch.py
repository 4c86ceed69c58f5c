"""Where a file stands while it is written: in a hidden folder beside its target, which no other write shares."""

import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock

_PREFIX, _CONTENT, _LOCK = ".rulnet-partial-", "content", "lock"
#: The signals of `kill` and of a closed terminal. By default they end Python without running any `finally`.
_ENDING_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
#: The scratch folders that this process is using now.
_in_use: set[Path] = set()


@contextmanager
def scratch_beside(target: Path) -> Iterator[Path]:
    """Yield a path that only this user can reach, on the file system of `target`. Nothing of it outlasts the block.

    The folder is locked while it is in use. So what `kill -9` or a power cut left is known, and the next write beside
    it removes that.
    """
    _remove_abandoned(target.parent)
    with ExitStack() as stack:
        folder = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=target.parent))
        stack.enter_context(_removed_afterwards(folder))
        with suppress(OSError, NotImplementedError):  # where nothing can be locked, nothing counts as abandoned
            stack.enter_context(FileLock(folder / _LOCK))
        yield folder / _CONTENT


def is_scratch(path: Path) -> bool:
    return path.parent in _in_use


def _remove_abandoned(parent: Path) -> None:
    """Only a folder with content counts, since that is written after the lock was taken."""
    with suppress(OSError):
        for folder in {content.parent for content in parent.glob(f"{_PREFIX}*/{_CONTENT}")} - _in_use:
            with suppress(OSError, NotImplementedError):  # a lock that is held times out with an OSError
                FileLock(folder / _LOCK).acquire(timeout=0).lock.release()
                shutil.rmtree(folder)


@contextmanager
def _removed_afterwards(folder: Path) -> Iterator[None]:
    """Remove `folder` when the block ends, or a signal ends the process. A program's own handlers are left alone."""
    is_main = threading.current_thread() is threading.main_thread()
    taken = [number for number in _ENDING_SIGNALS if is_main and signal.getsignal(number) == signal.SIG_DFL]
    _in_use.add(folder)
    for number in taken:
        signal.signal(number, _tidy_and_end)
    try:
        yield
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        _in_use.discard(folder)
        for number in taken:
            signal.signal(number, signal.SIG_DFL)


def _tidy_and_end(number: int, _frame: object) -> None:
    for folder in list(_in_use):
        shutil.rmtree(folder, ignore_errors=True)
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    os._exit(128 + number)  # the first process of a container is not ended by the default action
