"""Writing files so that a failed or killed run leaves the old one whole."""

import errno
import os
import signal
import stat
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rulnet.errors import RulnetError

PathLike = str | os.PathLike[str]

#: The errors of a full disk, a spent quota and a limit on the size of a file.
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
#: The signals of `kill` and of a closed terminal. By default they end Python without running any `finally`.
_ENDING_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]

#: The scratch files that this process is writing now.
_unfinished: set[Path] = set()


@contextmanager
def replacing(target: PathLike) -> Iterator[Path]:
    """Yield a scratch path beside `target`, and move it into place once the block succeeds.

    A file that is replaced hands on its mode and, where the system allows it, its owner and group.
    """
    path = Path(target).expanduser()
    if path.is_dir():
        raise RulnetError(f"Cannot write {path}: it is a folder. Give a file name.")
    is_pipe_or_device = path.exists() and not path.is_file()
    if is_pipe_or_device or path in _unfinished:  # an enclosing block's scratch needs none of its own
        yield path
        return
    path = path.resolve()
    scratch = path.with_name(f".{path.stem}.{os.getpid()}.partial{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with _removed_afterwards(scratch):
            earlier = path.stat() if path.exists() else None
            if earlier is not None:
                scratch.touch(mode=0o600)  # what replaces a private file is never open to others, even half written
            yield scratch
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            if earlier is not None:
                _inherit(scratch, earlier)
            scratch.replace(path)
    except OSError as error:
        raise cannot_write(target, error) from error


def cannot_write(place: PathLike, error: OSError) -> RulnetError:
    cure = "Free some space, or choose another place." if error.errno in NO_ROOM else "Choose another place."
    return RulnetError(f"Cannot write {place}: {error.strerror or error}. {cure}")


def _inherit(scratch: Path, earlier: os.stat_result) -> None:
    if hasattr(os, "chown"):
        with suppress(OSError):
            os.chown(scratch, -1, earlier.st_gid)
            os.chown(scratch, earlier.st_uid, -1)
    with suppress(OSError):  # some file systems have no modes
        scratch.chmod(stat.S_IMODE(earlier.st_mode))


@contextmanager
def _removed_afterwards(scratch: Path) -> Iterator[None]:
    """Remove `scratch` when the block ends, or a signal ends the process. A program's own handlers are left alone."""
    is_main = threading.current_thread() is threading.main_thread()
    taken = [number for number in _ENDING_SIGNALS if is_main and signal.getsignal(number) == signal.SIG_DFL]
    _unfinished.add(scratch)
    for number in taken:
        signal.signal(number, _tidy_and_end)
    try:
        yield
    finally:
        if scratch.exists():
            scratch.unlink()
        _unfinished.discard(scratch)
        for number in taken:
            signal.signal(number, signal.SIG_DFL)


def _tidy_and_end(number: int, _frame: object) -> None:
    for scratch in list(_unfinished):
        with suppress(OSError):
            scratch.unlink()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    os._exit(128 + number)  # the first process of a container is not ended by the default action


def refuse_overwriting(inputs: Iterable[PathLike], outputs: Iterable[PathLike | None]) -> None:
    """Raise if an output is one of the inputs, or if two outputs are the same file."""
    read = [Path(path) for path in inputs if Path(path).exists()]
    targets = [Path(path).expanduser() for path in outputs if path is not None]
    for index, target in enumerate(targets):
        if target.exists() and any(target.samefile(path) for path in read):
            raise RulnetError(f"{target} is an input, and writing there would destroy it. Choose another name.")
        if any(target.resolve() == other.resolve() for other in targets[:index]):
            raise RulnetError(f"{target} is named for two outputs. Give each its own file.")
