"""Following one cell, a reading at a time."""

import math
import warnings
from collections import deque
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import torch

from rulnet.api.forecast import Forecast
from rulnet.api.predicting import piece_at, require_planning
from rulnet.data.cells import Cells
from rulnet.data.one_reading import tidied
from rulnet.data.options import DataOptions
from rulnet.data.tensors import check_threshold, to_fleet
from rulnet.errors import RulnetError, RulnetWarning, unknown
from rulnet.evaluation.walk import Stop
from rulnet.files import PathLike
from rulnet.fleet import Fleet, outliers, rests
from rulnet.fleet.fleet import PER_READING
from rulnet.fleet.life import INITIAL_READINGS
from rulnet.models.base import Model

if TYPE_CHECKING:
    from rulnet.api.forecaster import Forecaster

_RECENT = max(outliers.LOOK_BACK, rests.LOOK_BACK, INITIAL_READINGS) + 2  # enough rows to judge the newest
_WRONG_UNIT = 20
_OPTIONAL = ("start_time", "temperature_c", "rest_hours", "checkup", "rated_ah", "condition")


class Tracker:
    """Gives the forecast that `predict` would give on the readings so far. `Forecaster.track` makes one.

    Only the new readings go to the model, so one that keeps a state does not read the history again.
    """

    def __init__(
        self, forecaster: "Forecaster", options: DataOptions, cell: str, rating_is_stored: bool = False
    ) -> None:
        self._forecaster, self._options, self._cell = forecaster, options, cell
        self._rating_is_stored = rating_is_stored  # then the cell's own takes its place
        self._recent: deque[dict[str, Any]] = deque(maxlen=_RECENT)
        self._room: Fleet | None = None  # the history, with spare columns to grow into
        self._count = self._absorbed = 0
        self._state: Any = None

    @classmethod
    def after(cls, forecaster: "Forecaster", history: Cells) -> Self:
        if len(history) != 1:
            raise RulnetError(f"A tracker follows one cell, and this history has {len(history)}. Name one with cell=.")
        tracker = cls(forecaster, history.options, history.names[0])
        if len(history.table):
            check_threshold(history, history.options)
            tracker._room, tracker._count = to_fleet(history).to(forecaster.device), len(history.table)
            table = history.table.tail(_RECENT).rename(columns={history.health: "health"})
            tracker._recent.extend(table.filter(["cycle", "health", *_OPTIONAL]).to_dict("records"))
        return tracker

    def update(self, cycle: float, health: float | None, **columns: Any) -> Self:
        """Add a reading. `columns` may be `start_time`, `temperature_c`, `rest_hours`, `checkup`, `rated_ah`
        and `condition`. As in a file, a zero, a blank or a repeated cycle is passed over.
        """
        row = self._checked(cycle, health, columns)
        if row is None:
            return self
        if not self._count and self._rating_is_stored and "rated_ah" in row:
            self._options = replace(self._options, rated_ah=None)
        table = pd.DataFrame([*self._recent, row]).assign(cell=pd.Categorical([self._cell] * (len(self._recent) + 1)))
        cells = Cells(table, "health", self._options)
        if self._count < INITIAL_READINGS:  # the rows are still the whole history, and settle the threshold
            if not self._count:
                check_threshold(cells, self._options)
            self._room = to_fleet(cells).to(self._forecaster.device)
        else:
            self._append(to_fleet(cells, replace(self._options, threshold=None)))
        self._recent.append(row)
        self._count += 1
        return self

    def forecast(self, *, rests: PathLike | pd.DataFrame | None = None) -> Forecast:
        """The forecast from the last reading, under an optional plan of `rests`."""
        forecaster, model, options = self._forecaster, self._forecaster.model, self._options
        if self._room is None:
            return Forecast(forecaster, [self._cell], options, [], {self._cell: ("no_data", "")}, lambda _: iter(()), 0)
        columns: dict[str, Any] = {name: getattr(self._room, name)[:, : self._count] for name in PER_READING}
        history = replace(self._room, count=torch.full_like(self._room.count, self._count), **columns)
        if rests is not None:
            from rulnet.data.plan import attach_plan

            require_planning(forecaster)
            history = attach_plan(history.to("cpu"), rests).to(forecaster.device)
        state, self._state = self._state, None  # a state that an update broke off in is of no use
        with torch.no_grad():
            if state is None or type(model).update is Model.update:
                state = model.init_state(history)
            else:
                state = model.update(state, history.since(torch.full_like(history.count, self._absorbed)))
        self._state, self._absorbed = state, self._count
        stop = Stop(torch.zeros_like(history.count), history.count > 0, history, state)
        time = (
            np.array([self._recent[-1]["start_time"]], "datetime64[us]") if "start_time" in self._recent[-1] else None
        )
        piece = piece_at(forecaster, stop, model.seed, options.sign, time)
        return Forecast(forecaster, [self._cell], options, [piece], {}, lambda _: iter([history]), model.seed)

    def _checked(self, cycle: float, health: float | None, columns: dict[str, Any]) -> dict[str, Any] | None:
        for name in columns.keys() - _OPTIONAL:
            raise unknown("column", name, _OPTIONAL)
        row = tidied(cycle=cycle, health=health, **columns)
        last = self._recent[-1] if self._recent else {"cycle": -math.inf}
        if row["cycle"] <= last["cycle"]:
            assert self._room is not None
            if (self._room.cycle[0, : self._count] == row["cycle"]).any():
                return None
            raise RulnetError(
                f"Cycle {cycle} comes after cycle {last['cycle']:g}. Give readings in order, or use predict."
            )
        if "start_time" in row and row["start_time"] < last.get("start_time", row["start_time"]):
            warnings.warn(f"The clock goes back at cycle {cycle}, so that gap is unknown.", RulnetWarning, stacklevel=3)
        negative_capacity = row["health"] < 0 and self._options.health_column is None
        if not math.isfinite(row["health"]) or row["health"] == 0 or negative_capacity:
            return None
        usual = self._recent[0]["health"] if self._recent and self._options.direction == "falling" else math.inf
        if row["health"] > _WRONG_UNIT * abs(usual):
            raise RulnetError(
                f"The reading {health} at cycle {cycle} is far above the earlier ones, such as {usual:g}, so its unit "
                "looks wrong. A tracker takes capacities in Ah, whatever unit its history was in."
            )
        return {"checkup": False} | row

    def _append(self, recent: Fleet) -> None:
        assert self._room is not None
        if self._count == self._room.cycle.shape[1]:
            doubled: dict[str, Any] = {name: getattr(self._room, name).repeat(1, 2) for name in PER_READING}
            self._room = replace(self._room, **doubled)
        for name in PER_READING:
            getattr(self._room, name)[0, self._count] = getattr(recent, name)[0, -1]
