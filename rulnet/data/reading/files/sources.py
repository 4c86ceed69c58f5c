"""From paths, folders, globs and archives to single files, each recognised by its first bytes.

Archives are read in memory. No member is written to disk under its own name, so that name cannot lead anywhere.
"""

import glob
import gzip
import io
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path, PurePath, PurePosixPath
from typing import IO, Any, TypeAlias

import pandas as pd

from rulnet.addresses import is_address, is_postgresql, shown
from rulnet.data.reading.account import NotCellDataError
from rulnet.data.reading.columns.vendors import BY_LIBRARY, FOREIGN, SIGNATURES, ZIP_MEMBERS
from rulnet.data.reading.files import limits
from rulnet.data.reading.sheet import InMemory
from rulnet.errors import RulnetError
from rulnet.storage.writing import PathLike
from rulnet.wording import option

Source: TypeAlias = pd.DataFrame | InMemory | PathLike | Iterable[PathLike]

SQLITE = b"SQLite format 3\0"  # the first bytes of such a database
#: What Spark, Hadoop and Dask leave beside the files of a table.
_MARKERS = ("_SUCCESS", "_metadata", "_common_metadata")
_DAMAGE = (EOFError, zlib.error, zipfile.BadZipFile, gzip.BadGzipFile)


@dataclass(frozen=True)
class File:
    """A file on disk or inside an archive. `found` is false if the user named it outright."""

    path: PurePath
    size: int
    opener: Callable[[], Any]
    found: bool = False
    kind: str = "text"
    packed: bool = False

    @property
    def stem(self) -> str:
        name = re.sub(r"(?i)\.gz$", "", self.path.name)
        # Only what looks like an extension goes, so that the cell in `1.10.csv` or `0.5C` keeps its name.
        return re.sub(r"(?i)(\.bdf)?(\.[a-z][a-z0-9]{1,6}|\.\d{3})?$", "", name) or name

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        try:
            with self.opener() as stream:
                yield io.BufferedReader(_Unpacking(stream, self)) if self.packed else stream
        except _DAMAGE as error:
            raise damaged(self, error) from error
        except OSError as error:
            raise RulnetError(f"Cannot read {self.path}: {error.strerror or error}.") from error

    def content(self) -> io.BytesIO:
        with self.open() as stream:
            return io.BytesIO(stream.read())

    def in_memory(self) -> "File":
        return replace(self, opener=partial(io.BytesIO, self.content().getvalue()), packed=False)


class _Unpacking(io.RawIOBase):
    """Gzip within the limits. It declares no size that could be trusted, so the bytes are counted as they come."""

    def __init__(self, stream: IO[bytes], file: File) -> None:
        self.source, self.stream, self.file = stream, gzip.GzipFile(fileobj=stream), file

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        count = self.stream.readinto(buffer)
        limits.check_unpacked(self.stream.tell(), self.source.tell(), str(self.file.path))
        return count


def damaged(file: File, cause: object) -> RulnetError:
    detail = " ".join(str(cause).split())[:120] or type(cause).__name__
    return RulnetError(f"{file.path} is damaged or cut short ({detail}). Copy or export it again.")


def natural(text: object) -> list[tuple[int, str]]:
    """A sort key under which 9 comes before 10."""
    return [(int(digits or -1), rest) for digits, rest in re.findall(r"(\d{1,18})|(\D+)", str(text))]


def find(source: PathLike | Iterable[PathLike]) -> list[File]:
    """The files that these paths, folders and globs stand for, each once."""
    files: dict[Path, File] = {}
    paths: list[Any] = list(source) if isinstance(source, Iterable) and not isinstance(source, str | dict) else [source]
    for given in paths:
        if not isinstance(given, str | os.PathLike):
            raise RulnetError(f"Cannot read a {type(given).__name__}. Give one DataFrame, a path or a list of paths.")
        try:
            for path, found in _expand(given):
                if path.resolve() not in files:
                    with suppress(FileNotFoundError) if found else nullcontext():  # a tester's passing scratch file
                        files[path.resolve()] = _on_disk(path, found)
                limits.check(len(files), limits.FILES, "files", str(given))
        except OSError as error:
            raise RulnetError(f"Cannot read {error.filename or given}: {error.strerror or error}.") from error
    if not files:
        raise RulnetError("No file was given. Name a file, a folder or a pattern such as 'cells/*.csv'.")
    return list(files.values())


def local_path(given: PathLike) -> Path:
    """Refuses an address, before a message about a missing file could show its password."""
    if is_postgresql(given) or str(given).startswith("sqlite://"):
        raise RulnetError(f"{shown(given)} is a database. {_query_cure()}")
    if is_address(given):
        raise RulnetError(f"{shown(given)} is an address, and only local files are read. Download it first.")
    return Path(given).expanduser()


def _query_cure() -> str:
    return f"Add {option('query', 'SQL')}, and give no file of readings beside it."


def _expand(given: PathLike) -> Iterator[tuple[Path, bool]]:
    path = local_path(given)
    if not str(given) or not path.exists():
        matches = sorted(glob.glob(str(path), recursive=True), key=natural) if str(given) else []  # noqa: PTH207
        if not matches:
            missing = "No file matches" if re.search(r"[*?]", str(given)) else "There is no file or folder"
            raise RulnetError(f"{missing} '{given}'. Check the path.")
        for match in filter(lambda match: Path(match).exists() and not _hidden(PurePath(match).parts[-1:]), matches):
            yield from ((inner, True) for inner, _ in _expand(match))
    elif path.is_dir():
        inside = []
        for inner in path.rglob("*"):
            if not _hidden(inner.relative_to(path).parts) and inner.is_file():
                inside.append(inner)
                limits.check(len(inside), limits.FILES, "files", str(path))
        if not inside:
            raise RulnetError(f"The folder {path} is empty. Check the path.")
        yield from ((inner, True) for inner in sorted(inside, key=natural))
    else:
        yield path, False


def _hidden(parts: Iterable[str]) -> bool:
    return any(part in _MARKERS or (part != ".." and part.startswith((".", "~$", "__MACOSX"))) for part in parts)


def _on_disk(path: Path, found: bool) -> File:
    if path.is_fifo():  # can be read only once
        content = bytearray()
        with path.open("rb") as stream:
            while block := stream.read(2**24):
                content += block
                limits.check(len(content), limits.FILE_BYTES, "bytes", str(path))
        return File(path, len(content), partial(io.BytesIO, bytes(content)), found)
    if not path.is_file():
        raise RulnetError(f"{path} is neither a file nor a folder. Check the path.")
    limits.check(path.stat().st_size, limits.FILE_BYTES, "bytes", str(path))
    return File(path, path.stat().st_size, partial(path.open, "rb"), found)


@dataclass
class _Budget:
    """What an archive and those inside it have declared so far."""

    outer: File
    sizes: list[int] = field(default_factory=list)

    def spend(self, members: list[zipfile.ZipInfo]) -> None:
        self.sizes += [member.file_size for member in members]
        limits.check(len(self.sizes), limits.FILES, "files", str(self.outer.path))
        limits.check_unpacked(sum(self.sizes), self.outer.size, str(self.outer.path))


def unpack(
    file: File,
    guard: Callable[[File], AbstractContextManager[object]] = nullcontext,
    budget: _Budget | None = None,
    depth: int = 0,
) -> Iterator[File]:
    """The file with its `kind` set or, if it is an archive, each of its members, which is opened within `guard`."""
    head, budget = _head(file), budget or _Budget(file)
    kind = next((kind for kind, pattern in SIGNATURES.items() if re.match(pattern, head, re.DOTALL)), "text")
    if kind == "gzip" and not file.packed:
        yield from unpack(replace(file, packed=True), guard, budget, depth)
    elif kind != "zip" or _foreign(file, head):
        yield replace(file, kind=kind)
    else:
        limits.check(depth + 1, limits.NESTED_ARCHIVES, "levels of archives within archives", str(budget.outer.path))
        with file.open() as stream, _zip(file, file.content() if file.packed or depth else stream) as archive:
            # zipfile gives no more of a member than its declared size.
            budget.spend(archive.infolist())
            for kind, mark in ZIP_MEMBERS.items():
                if mark in archive.namelist() or (kind in BY_LIBRARY and file.path.suffix.lower() == f".{kind}"):
                    yield replace(file, kind=kind)
                    return
            for member in sorted(archive.infolist(), key=lambda member: natural(member.filename)):
                parts = PurePosixPath(member.filename.replace("\\", "/").lstrip("/")).parts
                if parts and not member.is_dir() and not _hidden(parts):
                    opener = partial(_member, file, archive, member)
                    inner = File(file.path.joinpath(*parts), member.file_size, opener, found=True)
                    with guard(inner):
                        yield from unpack(inner, guard, budget, depth + 1)


def _zip(file: File, stream: IO[bytes]) -> zipfile.ZipFile:
    try:
        return zipfile.ZipFile(stream)
    except (ValueError, NotImplementedError) as error:
        raise damaged(file, error) from error


def _member(file: File, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> IO[bytes]:
    if member.flag_bits & 1 or member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise RulnetError(f"{file.path} is encrypted, or packed by an unusual method. Unpack it first.")
    try:
        return archive.open(member)
    except (ValueError, NotImplementedError) as error:
        raise damaged(file, error) from error


def _head(file: File) -> bytes:
    with file.open() as stream:
        return stream.read(512)


def _foreign(file: File, head: bytes) -> str | None:
    if head.startswith(SQLITE):
        return f"{file.path} is an SQLite database. {_query_cure()}"
    binary = b"\0" in head and head[:2] not in (b"\xff\xfe", b"\xfe\xff")
    for pattern, suffixes, name, cure in FOREIGN:
        if (pattern and re.match(pattern, head, re.DOTALL) and (binary or head.startswith(b"%PDF"))) or (
            binary and file.path.suffix.lower() in suffixes.split()
        ):
            return f"{file.path} is {name}, which rulnet does not read. {cure}"
    return None


def refuse_foreign(file: File) -> None:
    if message := _foreign(file, _head(file)):
        raise NotCellDataError(message)
