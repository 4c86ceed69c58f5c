"""The tracker format: a zip of one cell's tables and options, with a member that holds the format's version."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from rulnet.errors import RulnetError
from rulnet.storage import outputs
from rulnet.storage.migrations import migrate_tracker
from rulnet.storage.writing import PathLike, writing
from rulnet.storage.zips import ZIP_FAULTS, Members, unzipped, zipped

TRACKER_VERSION = 2
_VERSION_MEMBER = "rulnet tracker"

Cell = TypeVar("Cell")


def write_tracker(path: PathLike, members: Members) -> None:
    """Write a tracker's `members` to `path`, whole or not at all."""
    with writing(path, outputs.TRACKER) as scratch:
        scratch.write_bytes(zipped(members | {_VERSION_MEMBER: str(TRACKER_VERSION).encode()}))


def read_tracker(path: PathLike, unpack: Callable[[Members], Cell]) -> Cell:
    """What `unpack` makes of the members at `path`, in the present format, whichever release wrote them."""
    try:
        content = Path(path).expanduser().read_bytes()
    except OSError as error:
        raise RulnetError(f"Cannot read the tracker {path}: {error.strerror}. Check the path.") from error
    try:
        members = unzipped(content)
        if (version := int(members.pop(_VERSION_MEMBER))) <= TRACKER_VERSION:
            return unpack(migrate_tracker(members, version, path))
    except ZIP_FAULTS as error:
        raise RulnetError(
            f"{path} is damaged, or is not a file that a tracker saved. Copy it again, or track the cell's history."
        ) from error
    raise RulnetError(
        f"{path} has format version {version}, and this rulnet reads up to {TRACKER_VERSION}. Upgrade rulnet."
    )
