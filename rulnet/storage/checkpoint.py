"""The checkpoint format, and the migrations that bring every released format up to the present one."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any

from rulnet.errors import RulnetError
from rulnet.storage.archive import peek_archive, read_archive, write_archive
from rulnet.storage.writing import PathLike
from rulnet.version import __version__

FORMAT_VERSION = 2
_KIND = "checkpoint"
_EXTRA_STATE = "_extra_state"  # torch's key for what `get_extra_state` gives

Content = dict[str, Any]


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
    calibration: dict[str, float] | None = None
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
        for older in range(version, FORMAT_VERSION):
            content = _MIGRATIONS[older](content)
        return Checkpoint(**content)
    except (KeyError, TypeError, ValueError) as error:
        raise RulnetError(f"{path} is not a whole checkpoint ({error}). Copy it again, or train again.") from error


def peek_options(path: PathLike) -> dict[str, Any] | None:
    """The data options of the checkpoint at `path`, unverified and without importing torch.

    None if it cannot be opened, or if its model reads impedance tests in place of histories.
    """
    content = peek_archive(path) or {}
    options = content.get("options")
    if not isinstance(options, dict) or content.get("capacity_map"):
        return None
    return _FORMAT_1_OPTIONS | options if content.get("version") == 1 else options


#: Format 1 left out the data options that had these values, and all those that were null.
_FORMAT_1_OPTIONS = {
    "direction": "falling",
    "eol_window": 11,
    "eol_on": "all",
    "eol_between": "reading",
    "cycles_from": "column",
    "initial_from": "five",
}

#: The settings that models have gained since format 1, each with the value under which they forecast as they did.
_FORMAT_1_ARGUMENTS: dict[str, dict[str, Any]] = {
    "particle": {
        "groups": 1,
        "accelerated": False,
        "learn_law": False,
        "until_reading": False,
        "corrected": False,
        "bulk_guard": False,
    },
    "fleetnet": {"generation": 1},
    "arnn": {"user_inputs": False, "until_reading": False, "adaptation_rule": "fresh"},
    "wpme": {"accelerated": False, "until_reading": False, "remove_recoveries": False},
    "relaxation": {"until_reading": False, "tempering": 1.0, "break_in": False, "common_draws": False},
    "multiphase": {"until_reading": False, "tempering": 1.0, "break_in_limit": None, "common_draws": False},
    "rnn": {"until_reading": False},
    "rnf": {"until_reading": False},
    "gpr": {"until_reading": False},
    "rvm": {"until_reading": False},
    "polynomial": {"until_reading": False},
}


def _from_format_1(content: Content) -> Content:
    arguments = content["arguments"] | _FORMAT_1_ARGUMENTS.get(content["model"], {})
    state = dict(content["state"])
    if content["model"] == "fleetnet" and state.get(_EXTRA_STATE):
        state[_EXTRA_STATE] = _named_fleetnet_state(state[_EXTRA_STATE])
    return content | {"arguments": arguments, "options": _FORMAT_1_OPTIONS | content["options"], "state": state}


def _named_fleetnet_state(state: Content) -> Content:
    """Format 1 kept what fleetnet had made of its reference cells in nested lists."""

    def named(values: list[Any], names: str) -> Content:
        return dict(zip(names.split(), values, strict=True))

    references, (trees, remaining, forest_weight), lowest, highest, longest_life = state["panel"]
    references = named(references, "snapshots survived final cell condition present")
    references["snapshots"] = named(references["snapshots"], "features log_age traits")
    return {
        "references": state["curves"] | {"signals": {}, "covariates": {}, "voltage_curves": None},
        "reference_set": {
            "references": references,
            "forest": {"trees": named(trees, "feature cut left samples roots"), "remaining": remaining},
            "forest_weight": forest_weight,
            "lowest": lowest,
            "highest": highest,
            "longest_life": longest_life,
        },
    }


#: Each turns the content of its format version into that of the next.
_MIGRATIONS: dict[int, Callable[[Content], Content]] = {1: _from_format_1}
