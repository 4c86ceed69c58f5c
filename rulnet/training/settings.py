"""What a fit is told. Light enough to import without Lightning."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch

from rulnet.errors import RulnetError, unknown
from rulnet.models.base import Model

#: A model or an optimizer: its name, or a mapping of `name` and settings, as in its config.
Choice = str | Mapping[str, Any]

FIRST_ORDER = ("adam", "muon")
_OPTIMIZERS: dict[str, dict[str, Any]] = {
    **{
        name: {"steps": 300, "lr": 0.01, "weight_decay": 0.0, "clip_norm": 0.0, "schedule": "cosine"}
        for name in FIRST_ORDER
    },
    "lbfgs": {"steps": 10, "iterations": 10},
    "closed_form": {"steps": 1},
    "em": {"steps": 100},
}


@dataclass(frozen=True)
class Hardware:
    """The `trainer.*` settings."""

    device: str = "cpu"
    processes: int = 1  # more than one trains with DDP, on that many GPUs or CPU processes
    checkpoint_seconds: float = 20.0  # between saves of last.ckpt; 0 saves every step
    progress: bool = False

    def __post_init__(self) -> None:
        device = checked_device(self.device)
        if not isinstance(self.processes, int) or self.processes < 1:
            raise RulnetError(f"trainer.processes must be a whole number of at least 1, not {self.processes!r}.")
        if not isinstance(self.checkpoint_seconds, int | float):
            raise RulnetError(f"trainer.checkpoint_seconds must be a number, not {self.checkpoint_seconds!r}.")
        if device.type == "cuda" and self.processes > torch.cuda.device_count():
            raise RulnetError(f"trainer.processes={self.processes}, but there are {torch.cuda.device_count()} GPUs.")


def checked_device(name: str) -> torch.device:
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        device = torch.device("meta")
    if device.type not in ("cpu", "cuda"):
        raise RulnetError(f"Cannot use the device '{name}'. The models need float64: choose cpu, cuda or cuda:N.")
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise RulnetError(
            f"There is no GPU '{name}' for torch {torch.__version__}. Use the CPU, or install a CUDA build of torch."
        )
    return device


def named(choice: Choice, kind: str) -> tuple[str, dict[str, Any]]:
    """A choice as its name and its settings."""
    if isinstance(choice, str):
        return choice, {}
    if not isinstance(choice, Mapping) or "name" not in choice:
        raise RulnetError(f"Give the {kind} as a name, or as a dictionary of 'name' and its settings.")
    return choice["name"], {key: value for key, value in choice.items() if key != "name"}


def optimizer_settings(model: Model, choice: Choice) -> dict[str, Any]:
    """`name` and every setting: those given, else the model's, else the optimizer's own."""
    name, given = named(choice, "optimizer")
    name = next(iter(model.optimizers)) if name == "auto" else name
    if name not in model.optimizers:
        raise RulnetError(f"{model.name} cannot be fitted with optimizer={name}. Use {' or '.join(model.optimizers)}.")
    given = {key: value for key, value in given.items() if value is not None}
    for key, value in given.items() if name in _OPTIMIZERS else ():
        if key not in _OPTIMIZERS[name]:
            raise unknown(f"setting of the optimizer {name}", key, _OPTIMIZERS[name])
        if key == "schedule" and value not in ("constant", "cosine"):
            raise unknown("optimizer.schedule", value, ("constant", "cosine"))
        if key != "schedule" and not (isinstance(value, int | float) and value >= 0):
            raise RulnetError(f"optimizer.{key} must be a number that is not negative, not {value!r}.")
    settings = {"name": name, "steps": 1} | _OPTIMIZERS.get(name, {}) | dict(model.optimizers[name]) | given
    if not isinstance(settings["steps"], int) or settings["steps"] < 0:
        raise RulnetError(f"optimizer.steps must be a whole number, not {settings['steps']!r}.")
    return settings
