"""Versioned files of tensors and plain values: written atomically, checked when read, never unpickled freely."""

import pickle
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from rulnet.errors import RulnetError
from rulnet.storage.outputs import archive_of
from rulnet.storage.writing import PathLike, writing


def write_archive(path: PathLike, kind: str, version: int, content: Mapping[str, Any]) -> None:
    with writing(path, archive_of(kind)) as scratch, scratch.open("wb") as file:
        try:
            torch.save({"format": f"rulnet {kind}", "version": version, **content}, file)
        except RuntimeError as error:
            # After a write fails, torch fails again in closing its archive, which hides the cause.
            if isinstance(error.__context__, OSError | KeyboardInterrupt):
                raise error.__context__ from None
            raise


def read_archive(path: PathLike, kind: str, version: int) -> tuple[int, dict[str, Any]]:
    """The version, at most `version`, and the content, on the CPU, of a file of this kind."""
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
