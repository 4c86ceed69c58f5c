"""What a model is fitted on: a fleet of cells, or a stream of simulated batches."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Generator, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import torch

from rulnet.errors import unknown
from rulnet.fleet import Fleet
from rulnet.fleet.fingerprint import fingerprint
from rulnet.models.base import Model
from rulnet.models.registry import named
from rulnet.numerics.random import seeded
from rulnet.training.settings import whole_number

#: The batches of a fit, in order. Closing it ends any processes that make them.
BatchStream = Generator[Any, None, None]
_PRETRAINING = "pretraining"


class BatchSource(ABC):
    """Supplies the batches of a fit. It is pickled for each process of a DDP run."""

    #: The cells on which a fit can be validated, if there are any.
    cells: Fleet | None = None

    @abstractmethod
    def identity(self) -> Any:
        """Plain values that must be the same for an interrupted run to go on."""

    @abstractmethod
    def batches(self, model: Model, device: torch.device, steps: range, prefetch: bool) -> BatchStream:
        """The batch of each step, on `device`. With `prefetch`, those that need no model may be made ahead."""

    def to(self, device: torch.device | str) -> "BatchSource":
        """The same source, with any tensors on `device`."""
        return self

    def prepare(self, model: Model) -> None:  # noqa: B027
        """Ready `model` for its first step."""

    def finish(self, model: Model) -> None:  # noqa: B027
        """Complete `model` after its last step."""


@dataclass(eq=False)
class FleetSource(BatchSource):
    """Training cells, of which the model makes its own batches."""

    cells: Fleet

    def identity(self) -> str:
        return fingerprint(self.cells)

    def batches(self, model: Model, device: torch.device, steps: Iterable[int], prefetch: bool) -> BatchStream:
        cells = self.to(device).cells
        return (model.batch(cells, step, seeded(model.seed, "batch", step, device=device)) for step in steps)

    def to(self, device: torch.device | str) -> "FleetSource":
        return self if self.cells.device == torch.device(device) else FleetSource(self.cells.to(device))

    def prepare(self, model: Model) -> None:
        model.prepare(self.cells)

    def finish(self, model: Model) -> None:
        model.finish(self.cells)


@dataclass(eq=False)
class StreamSource(BatchSource):
    """For fleetnet: exercises on simulated fleets, each of which serves about `reuse` times."""

    reuse: int
    bfloat16: bool

    def identity(self) -> dict[str, Any]:
        return {"name": _PRETRAINING, "reuse": self.reuse, "bfloat16": self.bfloat16}

    def batches(self, model: Model, device: torch.device, steps: range, prefetch: bool) -> BatchStream:
        from rulnet.training.pretraining import Stream  # a fit on cells has no use for the simulator

        made = Stream(model.seed, self.reuse, self.bfloat16)
        return made.prefetched(steps, device) if prefetch else (made(step, torch.Generator(device)) for step in steps)


@dataclass(eq=False)
class SimulatedSource(BatchSource):
    """For any other model: a new simulated fleet every `reuse` steps, of which it makes its own batches."""

    reuse: int
    device: torch.device | str = "cpu"

    def identity(self) -> dict[str, Any]:
        return {"name": _PRETRAINING, "reuse": self.reuse}

    def batches(self, model: Model, device: torch.device, steps: range, prefetch: bool) -> BatchStream:
        for number, own in itertools.groupby(steps, lambda step: step // self.reuse):
            yield from self._fleet(model, number).batches(model, device, own, prefetch)

    def to(self, device: torch.device | str) -> "SimulatedSource":
        return SimulatedSource(self.reuse, device)

    def prepare(self, model: Model) -> None:
        self._fleet(model, 0).prepare(model)

    def finish(self, model: Model) -> None:
        self._fleet(model, 0).finish(model)

    def _fleet(self, model: Model, number: int) -> FleetSource:
        from rulnet.training.simulated_fleets import mixed_fleet

        return FleetSource(mixed_fleet(model.seed, number)).to(self.device)


def as_source(given: BatchSource | Fleet | Mapping[str, Any], model: Model) -> BatchSource:
    """The source that a fleet, or the `stream.*` settings, stand for in a fit of `model`."""
    if not isinstance(given, Mapping):
        return given if isinstance(given, BatchSource) else FleetSource(given)
    from rulnet.models.fleetnet import FleetNet

    name, settings = named(given, "stream")
    if name != _PRETRAINING:
        raise unknown("stream", name, [_PRETRAINING])
    known = ("reuse", "bfloat16") if isinstance(model, FleetNet) else ("reuse",)
    for key in settings.keys() - known:
        raise unknown(f"setting of {model.name}'s stream", key, known)
    reuse = whole_number("stream.reuse", settings.get("reuse", 8))
    return (
        StreamSource(reuse, settings.get("bfloat16", True)) if isinstance(model, FleetNet) else SimulatedSource(reuse)
    )
