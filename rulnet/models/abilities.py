"""What a model may be able to do beyond `objective` and `forecast`, and how the rest of rulnet asks.

A model declares an ability by defining the member of that ability's protocol. It need not inherit from the protocol.
"""

from collections.abc import Collection, Iterable
from typing import Any, Protocol, TypeGuard

from torch import Tensor

from rulnet.fleet import Fleet
from rulnet.optim.recursion import Linearization


class Recursive(Protocol):
    """It carries a state forward. Any other model reads each history afresh."""

    def init_state(self, cells: Fleet) -> Any:
        """The state after reading these histories."""

    def update(self, state: Any, readings: Fleet) -> Any:
        """The state after the same cells' newer `readings`: any number for each, even none. `state` is used up.

        The result must forecast as `init_state` of the whole history would. The threshold and planned rests of
        `readings` replace the state's.
        """


class Sharding(Protocol):
    """Its batches can be split across processes, for `trainer=ddp`."""

    def shard(self, batch: Any, rank: int, processes: int) -> tuple[Any, float]:
        """One process's part of a batch, and a weight: the weighted objectives sum to the whole batch's."""


class ClosedFormStepping(Protocol):
    """It updates its own parameters by formula, for the optimizers `closed_form` and `em`."""

    def fit_step(self, batch: Any) -> None:
        """One update of the parameters, in place."""


class Linearising(Protocol):
    """It gives its errors one sample at a time, for the optimizer `rlm`."""

    def linearize(self, batch: Any) -> Iterable[Tensor | Linearization]:
        """Each sample's errors, or those with their Jacobian, at the weights as they stand when it is asked for."""


class Ensemble(Protocol):
    """The first axis of each of its parameters counts independent networks."""

    members: int


class Memorising(Protocol):
    """It keeps something of single training cells, which would flatter a calibration on those same cells."""

    @property
    def memorised_cells(self) -> Collection[str]:
        """Their names."""

    def without_cells(self, names: Collection[str]) -> Any:
        """A copy that keeps nothing of these cells, made without another fit."""


def keeps_state(model: object) -> TypeGuard[Recursive]:
    """Whether `model` is `Recursive`."""
    return _declares(model, "update")


def shards(model: object) -> TypeGuard[Sharding]:
    """Whether `model` is `Sharding`."""
    return _declares(model, "shard")


def steps_in_closed_form(model: object) -> TypeGuard[ClosedFormStepping]:
    """Whether `model` is `ClosedFormStepping`."""
    return _declares(model, "fit_step")


def linearises(model: object) -> TypeGuard[Linearising]:
    """Whether `model` is `Linearising`."""
    return _declares(model, "linearize")


def is_ensemble(model: object) -> TypeGuard[Ensemble]:
    """Whether `model` is an `Ensemble`."""
    return _declares(model, "members")


def memorises(model: object) -> TypeGuard[Memorising]:
    """Whether `model` is `Memorising`, and holds any cell."""
    return _declares(model, "without_cells") and bool(getattr(model, "memorised_cells", ()))


def is_thread_safe(model: object) -> bool:
    """Whether the model's own class says so. A parent cannot vouch for what a subclass adds."""
    return bool(vars(type(model)).get("thread_safe"))


def _declares(model: object, member: str) -> bool:
    return getattr(model, member, None) is not None
