"""What a model is fitted on: a fleet of cells, or a stream of simulated batches."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from rulnet.errors import unknown
from rulnet.fleet import Fleet
from rulnet.models.base import Model
from rulnet.training.settings import named

#: Makes the batch of a step, from the step's number and a generator that depends on nothing else.
BatchMaker = Callable[[int, torch.Generator], Any]

_BLANK = -1e300  # stands for NaN in a hash, since NaN has many bit patterns


class BatchSource(ABC):
    """Supplies the batches of a fit. It is pickled for each process of a DDP run."""

    #: The cells on which a fit can be validated, if there are any.
    cells: Fleet | None = None

    @abstractmethod
    def identity(self) -> Any:
        """Plain values that must be the same for an interrupted run to go on."""

    @abstractmethod
    def batches(self, model: Model, device: torch.device) -> BatchMaker:
        """What makes the batches of `model` on `device`."""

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

    def batches(self, model: Model, device: torch.device) -> BatchMaker:
        return partial(model.batch, self.to(device).cells)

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

    def batches(self, model: Model, device: torch.device) -> BatchMaker:
        from rulnet.training.pretraining import stream  # a fit on cells has no use for the simulator

        name, settings = named(self.settings, "stream")
        if name != "pretraining":
            raise unknown("stream", name, ["pretraining"])
        return stream(model, model.seed, **settings)


def as_source(given: BatchSource | Fleet | Mapping[str, Any]) -> BatchSource:
    """The source that a fleet, or the settings of a stream, stands for."""
    if isinstance(given, BatchSource):
        return given
    return StreamSource(given) if isinstance(given, Mapping) else FleetSource(given)


def fingerprint(cells: Fleet) -> str:
    """A hash of everything that a fit reads from these cells."""
    digest = hashlib.sha256(repr((cells.names, cells.conditions, cells.rule)).encode())
    series = (cells.cycle, cells.measured, cells.gap_hours, cells.rest_hours, cells.temperature, cells.checkup)
    for values in (cells.count, cells.threshold, *series):
        digest.update(_as_bytes(values))
    for label, values in _labelled_inputs(cells):
        digest.update(label.encode())
        digest.update(_as_bytes(values))
    return digest.hexdigest()


def _labelled_inputs(cells: Fleet) -> Iterator[tuple[str, Tensor]]:
    for kind, inputs in (
        ("signal", cells.signals),
        ("covariate", cells.covariates),
        ("stated at", cells.covariates_stated_at),
    ):
        for name, values in inputs.items():
            yield f"{kind} {name}", values
    if cells.expected_life is not None:
        yield "expected life", cells.expected_life
    if (curves := cells.voltage_curves) is not None:
        yield "curve cycles", curves.cycle
        yield "curve voltages", curves.voltage
        for capacity in curves.capacity:  # cell by cell, since a copy of all curves in float64 may be large
            yield "curve capacities", capacity


def _as_bytes(values: Tensor) -> bytes:
    return values.double().nan_to_num(_BLANK).cpu().numpy().tobytes()
