"""What was read from slow files, kept on disk under a hash of all that it depends on.

An entry is written whole or not at all, and checked when it is read, so runs can share the cache without a lock. Any
fault of the cache is a miss: the files are then read as if there were none.
"""

import contextlib
import hashlib
import os
from collections.abc import Callable
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import TypeVar

from rulnet.data.packing import FAULTS
from rulnet.data.reading.files.sources import File
from rulnet.storage import outputs
from rulnet.storage.writing import writing
from rulnet.storage.zips import Members, unzipped, zipped
from rulnet.version import __version__

#: Past this size, the entries that were used longest ago are removed.
MOST_BYTES = 10**9
_LIBRARIES = ("numpy", "pandas", "pyarrow", "scipy", "openpyxl", "python-calamine", "NewareNDA", "access-parser")

Value = TypeVar("Value")


def cache_folder() -> Path:
    """Where rulnet keeps what it has downloaded and read."""
    if chosen := os.environ.get("RULNET_CACHE"):
        return Path(chosen).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "rulnet"


def digest(file: File) -> str:
    """The SHA-256 of the file's content."""
    with file.open() as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()  # type: ignore[call-overload]


def key_of(*parts: object) -> str:
    """The name of the entry that depends on these `parts`, and on the code that reads."""
    return hashlib.sha256(ascii((_reader_version(), parts)).encode()).hexdigest()


def fetch(key: str, unpack: Callable[[Members], Value]) -> Value | None:
    """The entry's value, or None if there is no sound one."""
    try:
        path = _entries() / key
        members = unzipped(path.read_bytes())
        value = unpack(members) if members["key"] == key.encode() else None
    except FAULTS:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return value


def store(key: str, pack: Callable[[], Members]) -> None:
    with contextlib.suppress(*FAULTS):
        content = zipped(pack() | {"key": key.encode()})
        _entries().mkdir(mode=0o700, parents=True, exist_ok=True)  # the entries hold the user's data
        with writing(_entries() / key, outputs.CACHE_ENTRY) as scratch:
            scratch.write_bytes(content)


def trim() -> None:
    """Bring the cache down to `MOST_BYTES`. Another run may be doing the same."""
    entries = []
    with contextlib.suppress(OSError, RuntimeError):
        for path in _entries().iterdir():
            with contextlib.suppress(OSError):
                about = path.stat()
                entries.append((about.st_mtime_ns, about.st_size, path))
    kept = 0
    for _, size, path in sorted(entries, reverse=True):
        if kept + size <= MOST_BYTES:
            kept += size
        else:
            with contextlib.suppress(OSError):
                path.unlink()


def _entries() -> Path:
    return cache_folder() / "read"


@cache
def _reader_version() -> str:
    """It covers the source too, which changes between two releases."""
    found = hashlib.sha256(__version__.encode())
    for source in sorted(Path(__file__).parents[2].rglob("*.py")):
        found.update(source.read_bytes())
    for library in _LIBRARIES:
        with contextlib.suppress(PackageNotFoundError):
            found.update(version(library).encode())
    return found.hexdigest()
