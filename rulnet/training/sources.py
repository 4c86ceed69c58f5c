"""What a model is fitted on: a fleet of cells, or a stream of simulated batches."""

from abc import ABC, abstractmethod
from collections.abc import Generator, Mapping
from dataclasses import dataclass
from typing import Any

import torch

from rulnet.errors import unknown
from rulnet.fleet import Fleet
from rulnet.fleet.fingerprint import fingerprint
from rulnet.models.base import Model
from rulnet.models.registry import named
from rulnet.numerics.random import seeded

#: The batches of a fit, in order. Closing it ends any processes that make them.
BatchStream = Generator[Any, None, None]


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

    def batches(self, model: Model, device: torch.device, steps: range, prefetch: bool) -> BatchStream:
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
    """Simulated batches, as the `stream.*` settings describe them."""

    settings: Mapping[str, Any]

    def identity(self) -> dict[str, Any]:
        return dict(self.settings)

    def batches(self, model: Model, device: torch.device, steps: range, prefetch: bool) -> BatchStream:
        from rulnet.training.pretraining import stream  # a fit on cells has no use for the simulator

        name, settings = named(self.settings, "stream")
        if name != "pretraining":
            raise unknown("stream", name, ["pretraining"])
        made = stream(model, model.seed, **settings)
        return made.prefetched(steps, device) if prefetch else (made(step, torch.Generator(device)) for step in steps)


def as_source(given: BatchSource | Fleet | Mapping[str, Any]) -> BatchSource:
    """The source that a fleet, or the settings of a stream, stands for."""
    if isinstance(given, BatchSource):
        return given
    return StreamSource(given) if isinstance(given, Mapping) else FleetSource(given)
