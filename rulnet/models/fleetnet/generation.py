"""What a generation of fleetnet supplies. A checkpoint names its own, so a released one never changes."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from rulnet.distributions import RulLaw
from rulnet.fleet import Fleet
from rulnet.models.fleetnet.episodes import Library
from rulnet.models.fleetnet.features import Snapshots
from rulnet.models.fleetnet.network import Network

_CYCLES_PER_RECORD = 500  # in a typical record, whatever the unit of age


class Assessment(NamedTuple):
    """What a generation makes of a batch of cells."""

    law: RulLaw
    unfamiliar: Tensor  # [cells]
    likeness: Tensor  # [cells, reference cells], from 0 to 1


class Predictor(ABC):
    """A network together with its reference cells, ready to forecast. A generation is a subclass of this.

    Args:
        references: the training cells, or None for a model that was not trained.
        saved: what `state` gave, which saves working it out from the references again.
    """

    generation: ClassVar[int]
    #: The inputs of `Fleet` that it reads.
    reads: ClassVar[tuple[str, ...]] = ()
    #: Whether its network forecasts when health crosses the threshold, or the reading that will show it.
    forecasts_crossing: ClassVar[bool] = False

    def __init__(self, network: Network, references: Fleet | None, seed: int, saved: dict[str, Any] | None) -> None:
        self.network = network
        self.references = references
        self.seed = seed

    @staticmethod
    @abstractmethod
    def new_network() -> Network:
        """A network with random weights."""

    @staticmethod
    @abstractmethod
    def describe(cells: Fleet, end: Tensor, start: Tensor | None = None, first_age: float = 1.0) -> Snapshots:
        """Each cell's record from the reading `start`, or its first, to the reading `end` [cells, snapshots]."""

    @abstractmethod
    def library(self, cells: Fleet, snapshots: int, generator: torch.Generator) -> Library:
        """So many snapshots of each of a user's cells, to fine-tune on."""

    @abstractmethod
    def assess(self, cells: Fleet) -> Assessment:
        """The forecast from each cell's last reading. The cells are on the references' device."""

    @abstractmethod
    def state(self) -> dict[str, Any]:
        """What a checkpoint keeps beside the references, in tensors and plain values."""

    def input_gains(self) -> dict[str, float]:
        """For each input, the share by which it lowered the error on held-out reference cells."""
        return {}


def one_cycle(cells: Fleet | None, typical: Callable[[Tensor], Tensor] = torch.median) -> float:
    """What counts as one cycle in these cells' unit of age, from the `typical` length of their records."""
    if cells is None:
        return 1.0
    return float(typical(cells.last_cycle - cells.cycle[:, 0])) / _CYCLES_PER_RECORD or 1.0
