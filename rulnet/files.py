"""Writing files so that a failed or killed run leaves the old one whole."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from rulnet.errors import RulnetError

PathLike = str | os.PathLike[str]


@contextmanager
def replacing(target: PathLike) -> Iterator[Path]:
    """Yield a scratch path beside `target`, and move it into place once the block succeeds."""
    path = Path(target).expanduser()
    if path.is_dir():
        raise RulnetError(f"Cannot write {path}: it is a folder. Give a file name.")
    if path.exists() and not path.is_file():  # a pipe or a device must not be replaced
        yield path
        return
    path = path.resolve()
    scratch = path.with_name(f".{path.stem}.{os.getpid()}.partial{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(path)
    except OSError as error:
        raise RulnetError(f"Cannot write {target}: {error.strerror or error}. Choose another place.") from error
    finally:
        if scratch.exists():
            scratch.unlink()


def refuse_overwriting(inputs: Iterable[PathLike], outputs: Iterable[PathLike | None]) -> None:
    """Raise if an output is one of the inputs, or if two outputs are the same file."""
    read = [Path(path) for path in inputs if Path(path).exists()]
    targets = [Path(path).expanduser() for path in outputs if path is not None]
    for index, target in enumerate(targets):
        if target.exists() and any(target.samefile(path) for path in read):
            raise RulnetError(f"{target} is an input, and writing there would destroy it. Choose another name.")
        if any(target.resolve() == other.resolve() for other in targets[:index]):
            raise RulnetError(f"{target} is named for two outputs. Give each its own file.")
