"""The histories behind a forecast, from which its bands and pictures are made when they are asked for."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from rulnet.data.cells import Cells
from rulnet.data.inputs.values import InputValues
from rulnet.data.tensors import fleet_chunks
from rulnet.fleet import Fleet


class Histories(Protocol):
    def __call__(self, names: list[str] | None) -> Iterator[Fleet]:
        """The named cells, or all, as the model sees them, a chunk at a time."""


@dataclass(frozen=True, eq=False)
class ChunkedHistories:
    """Histories that become tensors a chunk at a time, so that a forecast holds no more than their table."""

    cells: Cells
    values: InputValues
    #: Each cell's planned rests; empty without a plan.
    plans: dict[str, Tensor]
    cells_per_chunk: int
    device: str

    def __call__(self, names: list[str] | None) -> Iterator[Fleet]:
        for fleet in fleet_chunks(self.cells, self.cells.options, self.cells_per_chunk, self.values, names):
            planned = torch.stack([self.plans[name] for name in fleet.names]) if self.plans else None
            yield replace(fleet, planned_rests=planned).to(self.device)


@dataclass(frozen=True, eq=False)
class OneHistory:
    """A tracker's history, which is tensors already. Before its first reading there is none."""

    fleet: Fleet | None

    def __call__(self, names: list[str] | None) -> Iterator[Fleet]:
        if self.fleet is not None and (names is None or self.fleet.names[0] in names):
            yield self.fleet
