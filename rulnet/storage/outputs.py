"""The kinds of file that rulnet writes, and how an earlier one of each kind is known."""

import gzip
import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

_OPENING_BYTES = 2**17  # a report names rulnet after its style sheet


class Output(NamedTuple):
    """A kind of file. Only a file of the same kind is ever replaced by it."""

    name: str  # in messages
    #: Whether an existing file is of this kind. It may raise anything at one that is not.
    recognises: Callable[[Path], bool]


def opening_bytes(path: Path) -> bytes:
    """The start of the file, unpacked if its name ends in .gz."""
    with (gzip.open if path.suffix.lower() == ".gz" else open)(path, "rb") as file:
        return file.read(_OPENING_BYTES)


def starting_like(name: str, pattern: bytes) -> Output:
    """The kind of the files that match `pattern` from their first byte on."""
    return Output(name, lambda path: re.match(pattern, opening_bytes(path), re.DOTALL) is not None)


def archive_of(kind: str) -> Output:
    """The kind of what `write_archive` writes. Its format stands first, so one that was cut short is known too."""
    return starting_like(kind, rb"PK.{0,512}rulnet " + kind.encode())


def _is_tracker(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive:
        return "rulnet tracker" in archive.namelist()


CHECKPOINT = archive_of("checkpoint")
RESUME_STATE = archive_of("resume state")
TRACKER = Output("tracker", _is_tracker)
REPORT = starting_like("report", rb"\s*<!DOCTYPE html>.*(class=\"stamp\"|<footer)>Made [^<]*by rulnet ")
PICTURE = starting_like("picture", rb"\x89PNG.{0,256}tEXtSoftware\0rulnet")
CACHE_ENTRY = Output("cache entry", lambda _: True)  # named by its hash, in a folder of rulnet's own
INTERIM = Output("interim file", lambda _: True)  # in the scratch folder of a run on a cluster

# The records of a run's folder.
CONFIG = starting_like("config", rb"(?=.*\boptimizer:).*\bvalidation_folds:")
METRICS = starting_like("file of metrics", rb'\{.*"(crps|arguments)":')
ENVIRONMENT = starting_like("record of versions", rb'\{\s*"rulnet":')
COMMAND = starting_like("record of a command", rb'\[\s*("[^\n]*=|\])')
TRIAL = starting_like("record of a trial", rb'\{\s*"overrides":')
