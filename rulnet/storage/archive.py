"""Versioned files of tensors and plain values: written atomically, checked when read, never unpickled freely.

torch is imported only where it is used, so that `peek_archive` need not wait for it.
"""

import io
import pickle
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rulnet.errors import RulnetError
from rulnet.storage.writing import PathLike, replacing


def write_archive(path: PathLike, kind: str, version: int, content: Mapping[str, Any]) -> None:
    import torch

    with replacing(path) as scratch, scratch.open("wb") as file:
        try:
            torch.save({"format": f"rulnet {kind}", "version": version, **content}, file)
        except RuntimeError as error:
            # After a write fails, torch fails again in closing its archive, which hides the cause.
            if isinstance(error.__context__, OSError | KeyboardInterrupt):
                raise error.__context__ from None
            raise


def read_archive(path: PathLike, kind: str, version: int) -> tuple[int, dict[str, Any]]:
    """The version, at most `version`, and the content, on the CPU, of a file of this kind."""
    import torch

    path = Path(path).expanduser()
    if not path.is_file():
        raise RulnetError(f"There is no {kind} at {path}. `rulnet train` writes model.ckpt into its run folder.")
    foreign = RulnetError(f"{path} is not a rulnet {kind}. Use the model.ckpt that `rulnet train` writes.")
    damaged = RulnetError(f"{path} is cut short or damaged. Copy it again, or train again.")
    try:
        with path.open("rb") as file:
            start = file.read(2)
        if not b"PK".startswith(start):
            raise foreign
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:  # torch itself would load a flipped bit without a word
                raise damaged
    except PermissionError as error:
        raise RulnetError(f"Cannot read {path}: {error.strerror}.") from error
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, UnicodeError) as error:
        raise damaged from error
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError) as error:
        raise foreign from error
    if not isinstance(content, dict) or content.pop("format", None) != f"rulnet {kind}":
        raise foreign
    found = content.pop("version", None)
    if not isinstance(found, int):
        raise foreign
    if found > version:
        raise RulnetError(f"{path} has format version {found}, and this rulnet reads up to {version}. Upgrade rulnet.")
    return found, content


def peek_archive(path: PathLike) -> dict[str, Any] | None:
    """The plain values of a file, with an empty dictionary for each tensor; None if it cannot be opened.

    Nothing is verified, so they only tell what `read_archive` is likely to give.
    """
    path = Path(path).expanduser()
    try:
        if not path.is_file():
            return None
        with zipfile.ZipFile(path) as archive:
            (member,) = (name for name in archive.namelist() if name.endswith("/data.pkl"))
            content = _PlainUnpickler(io.BytesIO(archive.read(member))).load()
    except Exception:  # a foreign pickle may raise anything, and `read_archive` will say what is wrong
        return None
    return content if isinstance(content, dict) else None


class _Placeholder(dict[Any, Any]):
    """Stands for any object that a pickle would construct."""

    def __init__(self, *_: object) -> None:
        super().__init__()


class _PlainUnpickler(pickle.Unpickler):
    """Imports and calls nothing that the pickle names."""

    def find_class(self, module: str, name: str) -> type:
        return _Placeholder

    def persistent_load(self, pid: object) -> None:
        return None
