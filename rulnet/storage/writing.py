"""The one door through which files are written.

It replaces only an earlier output of the same kind, and a run that fails or is killed leaves that one whole.
"""

import errno
import json
import os
import stat
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from rulnet.errors import RulnetError
from rulnet.storage.outputs import Output
from rulnet.storage.scratch import is_scratch, scratch_beside

PathLike = str | os.PathLike[str]

#: The errors of a full disk, a spent quota and a limit on the size of a file.
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def writing(target: PathLike, kind: Output) -> Iterator[Path]:
    """Yield a scratch path, whose file takes the place of `target` once the block succeeds.

    A file that is replaced hands on its mode and, where the system allows it, its owner and group.
    """
    check_output(target, kind)
    path = Path(target).expanduser()
    is_pipe_or_device = path.exists() and not path.is_file()
    if is_pipe_or_device or is_scratch(path):  # an enclosing block's scratch needs none of its own
        yield path
        return
    path = path.resolve()
    with _reporting(target):
        path.parent.mkdir(parents=True, exist_ok=True)
        with scratch_beside(path) as scratch:
            yield scratch
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            if path.exists():
                _inherit(scratch, path.stat())
            scratch.replace(path)


@contextmanager
def writing_folder(target: PathLike, kind: Output) -> Iterator[Path]:
    """Yield an empty scratch folder, which takes the place of `target` as a whole once the block succeeds."""
    _check_folder(target, kind)
    path = Path(target).expanduser().resolve()
    with ExitStack() as stack:
        with _reporting(target):
            path.parent.mkdir(parents=True, exist_ok=True)
            scratch = stack.enter_context(scratch_beside(path))
            scratch.mkdir()
        yield scratch
        _check_folder(target, kind)  # hours may have passed
        with _reporting(target):
            if path.exists():
                _inherit(scratch, path.stat())
                path.rename(stack.enter_context(scratch_beside(path)))
            scratch.rename(path)


@contextmanager
def _reporting(target: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise cannot_write(target, error) from error


def _check_folder(target: PathLike, kind: Output) -> None:
    """Raise unless there is nothing at `target`, or a folder that holds only files of this `kind`."""
    path = Path(target).expanduser()
    with _reporting(target):
        if not path.exists():
            return
        if not path.is_dir():
            raise RulnetError(f"Cannot write the folder {path}: it is a file. Choose another name.")
        if path.resolve().is_mount() or path.samefile(Path.cwd()):
            raise RulnetError(f"Cannot write {path}: that folder cannot be replaced. Name a folder within it.")
        if other := next((inner for inner in sorted(path.iterdir()) if not _is_of_kind(inner, kind)), None):
            raise RulnetError(
                f"{other} is no {kind.name}, and writing the folder would destroy it. "
                "Give the output another name, or move that away first."
            )
        if not (path.stat().st_mode & 0o222 and os.access(path, os.W_OK)):
            raise RulnetError(f"Cannot write {path}: it is read-only. Choose another name.")


def write_json(path: PathLike, kind: Output, content: Any) -> None:
    with writing(path, kind) as scratch:
        scratch.write_text(json.dumps(content, indent=2, allow_nan=False) + "\n", encoding="utf-8")


def check_output(target: PathLike, kind: Output) -> None:
    """Raise if writing this `kind` of output to `target` would destroy something else."""
    path = Path(target).expanduser()
    with _reporting(target):
        if path.is_dir():
            raise RulnetError(f"Cannot write {path}: it is a folder. Give a file name.")
        if not path.is_file():
            return
        about = path.stat()
    if about.st_size and not _is_of_kind(path, kind):
        raise RulnetError(
            f"{path} exists and is no earlier {kind.name}, so writing there would destroy it. "
            "Give the output another name, or delete that file first."
        )
    if not (about.st_mode & 0o222 and os.access(path, os.W_OK)):  # the system itself lets root write anywhere
        raise RulnetError(f"Cannot write {path}: it is read-only. Choose another name.")


def check_outputs(outputs: Iterable[tuple[PathLike | None, Output]], inputs: Iterable[PathLike] = ()) -> None:
    """`check_output` of each that is named, before the work. Nor may one be an input, or two the same file."""
    read = [Path(path) for path in inputs if Path(path).exists()]
    taken: set[Path] = set()
    for target, kind in ((Path(path).expanduser(), kind) for path, kind in outputs if path is not None):
        if target.exists() and any(target.samefile(path) for path in read):
            raise RulnetError(f"{target} is an input, and writing there would destroy it. Choose another name.")
        if target.resolve() in taken:
            raise RulnetError(f"{target} is named for two outputs. Give each its own file.")
        taken.add(target.resolve())
        check_output(target, kind)


def cannot_write(place: PathLike, error: OSError) -> RulnetError:
    cure = "Free some space, or choose another place." if error.errno in NO_ROOM else "Choose another place."
    return RulnetError(f"Cannot write {place}: {error.strerror or error}. {cure}")


def _is_of_kind(path: Path, kind: Output) -> bool:
    try:
        return kind.recognises(path)
    except Exception:  # each library has errors of its own for a file that is something else
        return False


def _inherit(scratch: Path, earlier: os.stat_result) -> None:
    if hasattr(os, "chown"):
        with suppress(OSError):
            os.chown(scratch, -1, earlier.st_gid)
            os.chown(scratch, earlier.st_uid, -1)
    with suppress(OSError):  # some file systems have no modes
        scratch.chmod(stat.S_IMODE(earlier.st_mode))
