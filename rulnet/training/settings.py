"""What a fit is told. Light enough to import without Lightning."""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch

from rulnet.errors import RulnetError, unknown
from rulnet.models.base import Model
from rulnet.models.registry import Choice, named
from rulnet.numerics.devices import checked_device
from rulnet.training.cluster import Cluster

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
_MIXED_PRECISIONS = ("bf16-mixed", "16-mixed")
#: Lightning's class for each `trainer.profiler`.
PROFILERS = {"simple": "SimpleProfiler", "advanced": "AdvancedProfiler", "pytorch": "PyTorchProfiler"}


@dataclass(frozen=True)
class Hardware:
    """Where and how a fit computes."""

    device: str = "cpu"
    processes: int = 1  # on each machine; more than one trains with DDP, on that many GPUs or CPU processes
    checkpoint_seconds: float = 20.0  # between saves of last.ckpt; 0 saves every step
    progress: bool = False
    gpus: tuple[int, ...] = ()  # of the processes, if not the first so many
    cluster: Cluster | None = None  # if a launcher started the processes
    precision: str | None = None  # None leaves each model its own
    deterministic: bool = True
    prefetch: bool | None = None  # whether simulated batches are made ahead; None does on a GPU
    profiler: str | None = None

    def __post_init__(self) -> None:
        device = checked_device(self.device)
        whole_number("trainer.processes", self.processes)
        if not isinstance(self.checkpoint_seconds, int | float):
            raise RulnetError(f"trainer.checkpoint_seconds must be a number, not {self.checkpoint_seconds!r}.")
        if device.type == "cuda" and self.processes > torch.cuda.device_count():
            raise RulnetError(f"{self.processes} processes need a GPU each, but there are {torch.cuda.device_count()}.")
        if self.precision not in (None, "64-true", *_MIXED_PRECISIONS):
            raise unknown("trainer.precision", self.precision, ("32-true", "64-true", *_MIXED_PRECISIONS))
        if self.profiler not in (None, *PROFILERS):
            raise unknown("trainer.profiler", self.profiler, PROFILERS)

    @property
    def is_distributed(self) -> bool:
        return self.processes > 1 or self.cluster is not None

    @property
    def is_mixed(self) -> bool:
        return self.precision in _MIXED_PRECISIONS

    @property
    def prefetches(self) -> bool:
        return self.device != "cpu" if self.prefetch is None else self.prefetch

    @property
    def leads(self) -> bool:
        """Whether this is the process that validates, speaks and writes."""
        return self.cluster is None or self.cluster.rank == 0

    def alone(self) -> Self:
        """For a small fit that this process makes quietly by itself."""
        return replace(self, processes=1, gpus=(), cluster=None, progress=False, profiler=None)


def whole_number(name: str, value: Any) -> int:
    """`value`, if it is a whole number of at least 1."""
    if not isinstance(value, int) or value < 1:
        raise RulnetError(f"{name} must be a whole number of at least 1, not {value!r}.")
    return value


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
