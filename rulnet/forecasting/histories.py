"""The histories behind a forecast, from which its bands and pictures are made when they are asked for."""

from collections import defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Protocol, runtime_checkable

import torch
from torch import Tensor

from rulnet.data.cells import Cells
from rulnet.data.inputs.values import InputValues
from rulnet.data.tensors import fleet_chunks
from rulnet.fleet import Fleet
from rulnet.forecasting.background import Background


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
    background: Background
    cells_per_chunk: int
    device: str

    def __call__(self, names: list[str] | None) -> Iterator[Fleet]:
        for fleet in fleet_chunks(self.cells, self.cells.options, self.cells_per_chunk, self.values, names):
            planned = torch.stack([self.plans[name] for name in fleet.names]) if self.plans else None
            yield self.background.attach(replace(fleet, planned_rests=planned)).to(self.device)


@dataclass(frozen=True, eq=False)
class OneHistory:
    """A tracker's history, which is tensors already. Before its first reading there is none."""

    fleet: Fleet | None

    def __call__(self, names: list[str] | None) -> Iterator[Fleet]:
        if self.fleet is not None and (names is None or self.fleet.names[0] in names):
            yield self.fleet


@runtime_checkable
class Matching(Protocol):
    """A model that matches its training cells to each kind of record, which is costly, and keeps only so many."""

    matches_at_once: int

    def matches(self, cells: Fleet) -> list[Hashable]:
        """The match that each cell needs."""

    def match_ahead(self) -> None:
        """Make the match that any cells will need."""


def in_rounds(histories: Histories, model: Matching) -> Iterator[Fleet]:
    """All the cells, in rounds that each need no more matches than the model keeps. So none is made twice."""
    numbers: dict[Hashable, int] = {}
    waiting: defaultdict[int, list[str]] = defaultdict(list)
    for fleet in histories(None):
        rounds = [numbers.setdefault(match, len(numbers)) // model.matches_at_once for match in model.matches(fleet)]
        for name, number in zip(fleet.names, rounds, strict=True):
            waiting[number].append(name)
        if first := [index for index, number in enumerate(rounds) if number == 0]:
            yield fleet.select(first) if any(rounds) else fleet
    for number in sorted(waiting.keys() - {0}):
        yield from histories(waiting[number])
