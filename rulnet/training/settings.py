"""What a fit is told. Light enough to import without Lightning."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import torch

from rulnet.errors import RulnetError, unknown
from rulnet.models.base import Model
from rulnet.models.outside import imported
from rulnet.models.registry import Choice, named
from rulnet.numerics.devices import checked_device
from rulnet.training.cluster import Cluster

#: A fit's steps are dealt to so many epochs, unless `optimizer.epochs` says otherwise.
EPOCHS = 10
_FIRST_ORDER = ("adam", "muon")
_OPTIMIZERS: dict[str, dict[str, Any]] = {
    **{
        name: {"steps": 300, "lr": 0.01, "weight_decay": 0.0, "clip_norm": 0.0, "schedule": "cosine"}
        for name in _FIRST_ORDER
    },
    "lbfgs": {"steps": 10, "iterations": 10},
    "closed_form": {"steps": 1},
    "em": {"steps": 100},
}
#: The settings that the loop acts on, with any optimizer and with a first-order one.
_OF_ANY_LOOP, _OF_FIRST_ORDER_LOOP = ("steps", "epochs"), ("clip_norm", "schedule", "scheduler", "accumulate")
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
    threads: int | None = None  # of each process; None leaves them to torch
    precision: str | None = None  # None leaves each model its own, and pretraining its bfloat16
    deterministic: bool = True
    prefetch: bool | None = None  # whether simulated batches are made ahead; None does on a GPU
    profiler: str | None = None

    def __post_init__(self) -> None:
        device = checked_device(self.device)
        whole_number("trainer.processes", self.processes)
        if self.threads is not None:
            whole_number("trainer.threads", self.threads)
        if not isinstance(self.checkpoint_seconds, int | float):
            raise RulnetError(f"trainer.checkpoint_seconds must be a number, not {self.checkpoint_seconds!r}.")
        if device.type == "cuda" and self.processes > torch.cuda.device_count():
            raise RulnetError(f"{self.processes} processes need a GPU each, but there are {torch.cuda.device_count()}.")
        if self.precision not in (None, "32-true", "64-true", *_MIXED_PRECISIONS):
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


def is_first_order(settings: Mapping[str, Any]) -> bool:
    """Whether each step of this optimizer needs one gradient, and nothing else."""
    if "_target_" in settings:
        return not issubclass(settings["_target_"], torch.optim.LBFGS)
    return settings["name"] in _FIRST_ORDER


def own_keywords(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Those settings that go to the optimizer's constructor."""
    taken = ("name", "_target_", *_OF_ANY_LOOP, *(_OF_FIRST_ORDER_LOOP if is_first_order(settings) else ()))
    return {key: value for key, value in settings.items() if key not in taken}


def as_plain(settings: Any) -> Any:
    """Settings as a file keeps them, with each class or function by its name."""
    if isinstance(settings, Mapping):
        return {key: as_plain(value) for key, value in settings.items()}
    if isinstance(settings, list | tuple):
        return [as_plain(value) for value in settings]
    if callable(settings):
        named_one = settings if hasattr(settings, "__qualname__") else type(settings)
        return f"{named_one.__module__}.{named_one.__qualname__}"
    return settings.tolist() if hasattr(settings, "tolist") else settings


def optimizer_settings(model: Model, choice: Choice) -> dict[str, Any]:
    """`name` and every setting: those given, else the model's, else the optimizer's own."""
    kind, given = named(choice, "optimizer")
    given = {key: value for key, value in given.items() if value is not None}
    settings = _defaults(model, next(iter(model.optimizers)) if kind == "auto" else kind)
    name = settings["name"]
    if name in _OPTIMIZERS:
        known = {*_OPTIMIZERS[name], *_OF_ANY_LOOP, *(_OF_FIRST_ORDER_LOOP if is_first_order(settings) else ())}
        for key in given.keys() - known:
            raise unknown(f"setting of the optimizer {name}", key, sorted(known))
    for key, value in given.items():
        if key in ("epochs", "accumulate"):
            whole_number(f"optimizer.{key}", value)
        if key == "schedule" and value not in ("constant", "cosine"):
            raise unknown("optimizer.schedule", value, ("constant", "cosine"))
        is_amount = key in ("lr", "weight_decay", "clip_norm", "iterations")
        if is_amount and not (isinstance(value, int | float) and value >= 0):
            raise RulnetError(f"optimizer.{key} must be a number that is not negative, not {value!r}.")
    settings |= given
    if not isinstance(settings["steps"], int) or settings["steps"] < 0:
        raise RulnetError(f"optimizer.steps must be a whole number, not {settings['steps']!r}.")
    if "scheduler" in settings:
        settings["scheduler"] = _scheduler(settings["scheduler"])
    return settings


def _defaults(model: Model, kind: str | type) -> dict[str, Any]:
    """A model that Adam can fit may have any optimizer that goes by gradients, for as many steps."""
    name = kind if isinstance(kind, str) else kind.__name__
    if isinstance(kind, type) and not issubclass(kind, torch.optim.Optimizer):
        raise RulnetError(f"An optimizer must be a subclass of torch.optim.Optimizer, and {name} is not.")
    like = "adam" if isinstance(kind, type) or (name in _FIRST_ORDER and name not in model.optimizers) else name
    if like not in model.optimizers:
        raise RulnetError(f"{model.name} cannot be fitted with optimizer={name}. Use {' or '.join(model.optimizers)}.")
    usual = {"name": name, "steps": 1} | _OPTIMIZERS.get(like, {}) | dict(model.optimizers[like])
    if isinstance(kind, str):
        return usual
    own = {"name": name, "_target_": kind}
    return own | {key: usual[key] for key in (("steps", "clip_norm", "schedule") if is_first_order(own) else ["steps"])}


def _scheduler(given: Any) -> dict[str, Any]:
    """With its class and its interval. One that waits for a plateau looks at the objective after each epoch."""
    if not isinstance(given, Mapping) or "_target_" not in given:
        raise RulnetError("optimizer.scheduler needs a _target_, such as torch.optim.lr_scheduler.StepLR.")
    kind = imported(given["_target_"])
    waits = isinstance(kind, type) and issubclass(kind, torch.optim.lr_scheduler.ReduceLROnPlateau)
    usual = {"interval": "epoch", "monitor": "objective"} if waits else {"interval": "step"}
    return usual | {key: value for key, value in given.items() if key != "_partial_"} | {"_target_": kind}
