"""A run's folder: one run writes there at a time, and a full disk is reported in one line."""

import errno
import itertools
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

from rulnet.errors import RulnetError
from rulnet.storage.writing import NO_ROOM, cannot_write


@contextmanager
def claimed(folder: Path, or_beside: bool = False) -> Iterator[Path]:
    """Keep every other run out of `folder` during this block. A killed run frees it, if the file system has locks.

    Args:
        folder: The run's folder, which is made if need be.
        or_beside: If another run is there, whether to take FOLDER_2, FOLDER_3 and so on instead of raising.

    Yields:
        The folder that was claimed.
    """
    beside = (folder.with_name(f"{folder.name}_{number}") for number in itertools.count(2))
    choices = itertools.chain([folder], beside if or_beside else [])
    with first_free(choice / ".lock" for choice in choices) as lock:
        if lock is None:
            raise RulnetError(
                f"Another run is writing to {folder}. Wait for it to end, or choose another folder. If none is, "
                f"one that was killed has left its lock behind: delete {folder / '.lock'}."
            )
        with _reporting_a_full_disk(lock.parent):
            yield lock.parent


@contextmanager
def first_free(paths: Iterable[Path]) -> Iterator[Path | None]:
    """Hold the first of these lock files that nobody holds, and remove it afterwards. None if all are held."""
    for path in paths:
        lock = FileLock(path)
        if _acquired(lock, path):
            try:
                yield path
            finally:
                with suppress(OSError):
                    path.unlink()
                lock.release()
            return
    yield None


def _acquired(lock: BaseFileLock, path: Path) -> bool:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=0)
    except Timeout:
        return False
    except (OSError, NotImplementedError) as error:
        # Some cluster file systems have no locks, and a run must still be possible there.
        if isinstance(error, OSError) and error.errno not in (errno.ENOLCK, errno.ENOSYS):
            raise cannot_write(path.parent, error) from error
    return True


@contextmanager
def _reporting_a_full_disk(folder: Path) -> Iterator[None]:
    """TensorBoard writes on a thread, which would print a traceback. Its next caller gets the same error."""
    earlier_hook = threading.excepthook

    def hook(failure: threading.ExceptHookArgs) -> None:
        if getattr(failure.exc_value, "errno", None) not in NO_ROOM:
            earlier_hook(failure)

    threading.excepthook = hook
    try:
        yield
    except OSError as error:
        if error.errno in NO_ROOM:
            raise cannot_write(f"in {folder}", error) from error
        raise
    finally:
        threading.excepthook = earlier_hook
