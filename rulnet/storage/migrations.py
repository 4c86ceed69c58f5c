"""From every released format to the present one. A migration changes stored keys, and leaves no trace elsewhere.

To drop a data option or a model's setting from a format that is not yet released, add it to a table below.
"""

import json
import warnings
from collections.abc import Callable
from importlib import resources
from typing import Any

from rulnet.errors import RulnetWarning
from rulnet.storage.writing import PathLike
from rulnet.storage.zips import Members

Content = dict[str, Any]

#: The data options that checkpoint format 2 and tracker format 1 were the last to have, each with the value that now
#: always holds. A file that stored another value opens with a warning.
_DROPPED_OPTIONS: dict[str, Any] = {
    "initial_from": "near",
}

#: The same for the models' settings.
_DROPPED_SETTINGS: dict[str, dict[str, Any]] = {
    "arnn": {"user_inputs": True},
    "multiphase": {"break_in_limit": 0.1, "common_draws": True},
    "particle": {"bulk_guard": True},
    "relaxation": {"common_draws": True},
}

#: Format 1 left out the data options that had these values, and all those that were null.
_FORMAT_1_OPTIONS = {
    "direction": "falling",
    "eol_window": 11,
    "eol_on": "all",
    "eol_between": "reading",
    "cycles_from": "column",
}

#: The settings that models have gained since format 1, each with the value that describes what was learned then.
_FORMAT_1_ARGUMENTS: dict[str, dict[str, Any]] = {
    "particle": {
        "groups": 1,
        "accelerated": False,
        "learn_law": False,
        "corrected": False,
    },
    "arnn": {"adaptation_rule": "fresh"},
    "wpme": {"accelerated": False, "remove_recoveries": False},
    "relaxation": {"tempering": 1.0, "break_in": False},
    "multiphase": {"tempering": 1.0, "break_in_limit": None},
}

_HAD_SCHEDULES = {*_FORMAT_1_ARGUMENTS, "rnn", "rnf", "gpr", "rvm", "polynomial"}

_EXTRA_STATE = "_extra_state"  # torch's key for what `get_extra_state` gives


def migrate_checkpoint(content: Content, version: int, path: PathLike) -> Content:
    """The `content` of the checkpoint at `path`, from the format `version` to the present one."""
    changes: list[str] = []
    for migration in _CHECKPOINT_MIGRATIONS[version - 1 :]:
        content = migration(content, changes)
    _warn(path, changes)
    return content


def migrate_tracker(members: Members, version: int, path: PathLike) -> Members:
    """The `members` of the tracker at `path`, from the format `version` to the present one."""
    changes: list[str] = []
    for migration in _TRACKER_MIGRATIONS[version - 1 :]:
        members = migration(members, changes)
    _warn(path, changes)
    return members


def _warn(path: PathLike, changes: list[str]) -> None:
    if changes:
        message = f"{path} was saved by an earlier release. {' '.join(changes)} Its forecasts may have changed."
        warnings.warn(message, RulnetWarning, stacklevel=5)


def _without(stored: Content, dropped: Content, changes: list[str]) -> Content:
    """`stored` without the `dropped` keys. Each whose value no longer holds is added to `changes`."""
    for key, now in dropped.items():
        if stored.get(key, now) != now:
            changes.append(f"Its {key}={json.dumps(stored[key])} is no longer a choice, and is now {json.dumps(now)}.")
    return {key: value for key, value in stored.items() if key not in dropped}


def _checkpoint_1_to_2(content: Content, changes: list[str]) -> Content:
    arguments = content["arguments"] | _FORMAT_1_ARGUMENTS.get(content["model"], {})
    content = content | {"arguments": arguments, "options": _FORMAT_1_OPTIONS | content["options"]}
    return _fleetnet_1_to_2(content) if content["model"] == "fleetnet" else content


def _fleetnet_1_to_2(content: Content) -> Content:
    """Format 1 had the first network alone, and called the reference cells `curves`."""
    stored = content["state"][_EXTRA_STATE]
    no_inputs: Content = {"signals": {}, "covariates": {}, "voltage_curves": None}
    state = content["state"] | {_EXTRA_STATE: stored and {"references": stored["curves"] | no_inputs}}
    return content | {"arguments": content["arguments"] | {"generation": 1}, "state": state}


def _checkpoint_2_to_3(content: Content, changes: list[str]) -> Content:
    if content["model"] == "fleetnet":
        content = _fleetnet_2_to_3(content, changes)
    if content["model"] == "arnn":
        content = content | {"state": _arnn_without_inputs() | content["state"]}
    content = _widened_before_any_failure(_without_schedules(content), changes)
    return content | {
        "arguments": _without(content["arguments"], _DROPPED_SETTINGS.get(content["model"], {}), changes),
        "options": _without(content["options"], _DROPPED_OPTIONS, changes),
    }


def _without_schedules(content: Content) -> Content:
    """The built-in models each added the wait for a reading, which the data options alone now decide."""
    if content["model"] not in _HAD_SCHEDULES:
        return content
    arguments = {key: value for key, value in content["arguments"].items() if key != "until_reading"}
    state = {key: value for key, value in content["state"].items() if not key.startswith("schedules.")}
    return content | {"arguments": arguments, "state": state}


def _widened_before_any_failure(content: Content, changes: list[str]) -> Content:
    if content["model"] == "fleetnet" or content["training"].get("failed_cells") != 0:
        return content
    changes.append("No training cell had failed, so its intervals are widened to hold those of the shipped weights.")
    return content | {"calibration": {"unit": 1.0, "centre": 1.0, "spans_shipped": True}}


def _fleetnet_2_to_3(content: Content, changes: list[str]) -> Content:
    """What was derived from the reference cells is left behind, and the first network gives way to the shipped one."""
    import torch

    stored = content["state"][_EXTRA_STATE]
    cells = {_EXTRA_STATE: stored and {"references": _with_present_rule(stored["references"])}}
    arguments = dict(content["arguments"])
    generation = arguments.pop("generation")
    if generation == 1 or arguments["weights"] == "generation2":
        arguments["weights"] = "shipped"
    if generation > 1:
        untaught = {"network.unknown_age": torch.zeros_like(content["state"]["network.embed.bias"])}
        return content | {"arguments": arguments, "state": content["state"] | untaught | cells}

    changes.append("Its network was fleetnet's first, which is gone, so the shipped weights take its place.")
    if stored:
        changes.append(
            f"It was rebuilt from its {len(stored['references']['names'])} stored cells, without fine-tuning or "
            "calibration, and its validation scores are still those of the old network. Train again to renew them."
        )
    return content | {"arguments": arguments, "state": _shipped_fleetnet_state() | cells, "calibration": None}


def _with_present_rule(references: Content) -> Content:
    rule = {"interpolate": False} | references["rule"]  # format 1 had no choice
    return references | {"rule": {key: value for key, value in rule.items() if key != "initial_near"}}


def _arnn_without_inputs() -> Content:
    """The state of having chosen no input, for an arnn that was not allowed to choose."""
    import torch

    shapes = {"health_range": (2,), "courses": (0, 3), "centre": (0,), "spread": (0,)}
    state: Content = {name: torch.zeros(shape, dtype=torch.float64) for name, shape in shapes.items()}
    state[_EXTRA_STATE] = {"covariates": [], "signals": []}
    return {f"signals.user_inputs.{name}": value for name, value in state.items()}


def _shipped_fleetnet_state() -> Content:
    import torch

    with (resources.files("rulnet.checkpoints") / "fleetnet.ckpt").open("rb") as file:
        return dict(torch.load(file, map_location="cpu", weights_only=True)["state"])


def _tracker_1_to_2(members: Members, changes: list[str]) -> Members:
    cells = json.loads(members["cells"])
    cells["options"] = _without(cells["options"], _DROPPED_OPTIONS, changes)
    cells["asked"] = [name for name in cells["asked"] if name not in _DROPPED_OPTIONS]
    return members | {"cells": json.dumps(cells).encode()}


#: In order, from format 1. Each takes a list, to which it adds a sentence for whatever it could not keep as it was.
_CHECKPOINT_MIGRATIONS: tuple[Callable[[Content, list[str]], Content], ...] = (_checkpoint_1_to_2, _checkpoint_2_to_3)
_TRACKER_MIGRATIONS: tuple[Callable[[Members, list[str]], Members], ...] = (_tracker_1_to_2,)
