"""What is logged and checked as a fit goes. Light enough to import without Lightning."""

import itertools
import math
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

from rulnet.errors import RulnetError, unknown
from rulnet.evaluation.held_out import HeldOut
from rulnet.training.settings import whole_number

_Settings = TypeVar("_Settings", bound="Checks")


@dataclass(frozen=True)
class Checks:
    """Something that is done a number of times in a fit."""

    checks: int = 10

    def __post_init__(self) -> None:
        for setting in fields(self):
            value = getattr(self, setting.name)
            if setting.type is int or (setting.type == int | None and value is not None):
                whole_number(setting.name, value)

    def is_due(self, step: int, steps: int) -> bool:
        """Whether a check follows this step. They are evenly spread, and the last step has one."""
        return (step + 1) * self.checks // steps > step * self.checks // steps


@dataclass(frozen=True)
class HeldOutChecks(Checks):
    """The `callbacks.held_out` settings. A check of fleetnet on a whole fleet would cost more than the fit."""

    folds: int = 1  # of validation or of an evaluation that get the curves
    cells: int | None = 12  # the most that are forecast
    references: int | None = 12  # the most training cells that the model is finished on


@dataclass(frozen=True)
class EarlyStopping(Checks):
    """The `callbacks.early_stopping` settings."""

    patience: int = 3  # checks without a gain that end the search
    min_delta: float = 0.0  # the least fall of the CRPS that counts as a gain

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (isinstance(self.min_delta, int | float) and 0 <= self.min_delta < math.inf):
            raise RulnetError(f"min_delta must be a number that is not negative, not {self.min_delta!r}.")


def checks_from(kind: type[_Settings], name: str, given: Mapping[str, Any] | bool | None) -> _Settings | None:
    """The callback `name` as a user gave it: its settings, True for the defaults, or nothing."""
    if given is None or isinstance(given, bool):
        return kind() if given else None
    known = [setting.name for setting in fields(kind)]
    if not isinstance(given, Mapping):
        raise RulnetError(f"{name} takes the settings {', '.join(known)}, not {given!r}.")
    for key in given.keys() - known:
        raise unknown(f"setting of {name}", key, known)
    return kind(**given)


def _tensorboard(save_dir: str) -> Any:
    from lightning.pytorch.loggers import TensorBoardLogger

    return TensorBoardLogger(save_dir, name="", version="", default_hp_metric=False)


@dataclass(frozen=True)
class Monitoring:
    """The `logger` and `callbacks` settings."""

    #: Each is a Lightning logger, or makes one for any fit that has a folder, from the keyword `save_dir`.
    loggers: tuple[Any, ...] = (_tensorboard,)
    #: Each makes a Lightning callback.
    callbacks: tuple[Callable[[], Any], ...] = ()
    held_out: HeldOutChecks | None = field(default_factory=HeldOutChecks)
    histograms: Checks | None = field(default_factory=Checks)

    def scores_fold(self, number: int = 1) -> bool:
        """Whether the fold of this number, from 1, gets held-out curves. A lone fit counts as the first."""
        return bool(self.loggers) and self.held_out is not None and number <= self.held_out.folds


@dataclass(eq=False)
class Watch:
    """How one fit is monitored, where its logs go, and on which cells it is scored as it goes."""

    folder: Path | None
    monitoring: Monitoring = field(default_factory=Monitoring)
    held_out: HeldOut | None = None

    @cached_property
    def loggers(self) -> list[Any]:
        usable = [each for each in self.monitoring.loggers if self.folder is not None or not callable(each)]
        return [each(save_dir=str(self.folder)) if callable(each) else each for each in usable]

    @cached_property
    def callbacks(self) -> list[Any]:
        return [make() for make in self.monitoring.callbacks]

    def aside(self, name: str, held_out: HeldOut | None = None) -> "Watch":
        """For a fit that only serves this one. It logs its curves in a folder within, and nothing else."""
        folder = self.folder and self.folder / re.sub(r"[^\w=.-]+", "_", name)
        loggers = tuple(filter(callable, self.monitoring.loggers))
        return Watch(folder, replace(self.monitoring, loggers=loggers, callbacks=(), histograms=None), held_out)


def one_or_many(given: Any) -> tuple[Any, ...]:
    """A callback or a logger, or several, as Lightning's Trainer takes them."""
    return tuple(given) if isinstance(given, list | tuple) else (given,) if given else ()


_folder_for_all: ContextVar[tuple[Path, Iterator[int]] | None] = ContextVar("folder_for_all", default=None)


@contextmanager
def logging_every_fit(folder: Path) -> Iterator[None]:
    """In this block, each fit that has no logs of its own logs to a numbered folder within `folder`."""
    token = _folder_for_all.set((folder, itertools.count(1)))
    try:
        yield
    finally:
        _folder_for_all.reset(token)


def next_watch(model: str, optimizer: str) -> Watch | None:
    """The watch that `logging_every_fit` gives the next fit, if it is in force."""
    if (in_force := _folder_for_all.get()) is None:
        return None
    folder, numbers = in_force
    return Watch(folder / f"{next(numbers):03}_{model}_{optimizer}")
