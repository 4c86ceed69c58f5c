"""The checkpoint format."""

import json
from dataclasses import dataclass, field, fields
from typing import Any

from rulnet.errors import RulnetError
from rulnet.storage.archive import read_archive, write_archive
from rulnet.storage.migrations import migrate_checkpoint
from rulnet.storage.writing import PathLike
from rulnet.version import __version__

FORMAT_VERSION = 3
_KIND = "checkpoint"


@dataclass(frozen=True)
class Checkpoint:
    """All that a forecast needs, in plain values and tensors. It refers to no other file, and to no default."""

    #: The model's registered name.
    model: str
    #: Every argument of the model's constructor.
    arguments: dict[str, Any]
    seed: int
    #: The model's `state_dict`.
    state: dict[str, Any]
    #: Every data option, chosen or not.
    options: dict[str, Any] = field(default_factory=dict)
    #: The signals, covariates and voltage curves that the model was trained with.
    inputs: dict[str, Any] = field(default_factory=dict)
    calibration: dict[str, Any] | None = None
    capacity_map: dict[str, float] | None = None
    #: What it was trained on and how it did in validation. Empty for an untrained model.
    training: dict[str, Any] = field(default_factory=dict)
    written_by: str = __version__


def write_checkpoint(path: PathLike, checkpoint: Checkpoint) -> None:
    """Write `checkpoint` to `path`, whole or not at all."""
    content = {part.name: getattr(checkpoint, part.name) for part in fields(checkpoint)}
    state = content.pop("state")
    # Through JSON, so that nothing goes in which `weights_only` would refuse to let out.
    plain = json.loads(json.dumps(content, default=lambda value: value.tolist()))
    write_archive(path, _KIND, FORMAT_VERSION, plain | {"state": dict(state)})


def read_checkpoint(path: PathLike) -> Checkpoint:
    """The checkpoint at `path`, on the CPU and in the present format, whichever release wrote it."""
    version, content = read_archive(path, _KIND, FORMAT_VERSION)
    try:
        return Checkpoint(**migrate_checkpoint(content, version, path))
    except (KeyError, TypeError, ValueError) as error:
        raise RulnetError(f"{path} is not a whole checkpoint ({error}). Copy it again, or train again.") from error
