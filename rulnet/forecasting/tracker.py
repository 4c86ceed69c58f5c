"""Following one cell, a reading at a time."""

import warnings
from collections import deque
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import torch

from rulnet.data.cells import Cells
from rulnet.data.inputs.choice import EXPECTED_LIFE, with_expected_life
from rulnet.data.inputs.kinds import NO_INPUTS, STANDARD_COLUMNS, Inputs
from rulnet.data.inputs.plan import attach_plan
from rulnet.data.inputs.values import InputValues
from rulnet.data.inputs.voltage_curves import CurveTable
from rulnet.data.loading import as_cells, with_own_ratings
from rulnet.data.named_columns import find_column, is_stated
from rulnet.data.one_reading import HEALTH, Row, as_arrays, as_cells_of, curve_of, is_usable, tidied
from rulnet.data.stopped import has_stopped, unusable_cycles
from rulnet.data.tensors import fleet_chunks, reading_tensors, to_fleet
from rulnet.data.tracked import read_tracked, write_tracked
from rulnet.errors import RulnetError, RulnetWarning, unknown
from rulnet.fleet import Fleet, outliers, rests
from rulnet.fleet.life import INITIAL_READINGS
from rulnet.forecasting.cell_state import rated_health
from rulnet.forecasting.findings import Findings
from rulnet.forecasting.forecast import Forecast
from rulnet.forecasting.histories import OneHistory
from rulnet.forecasting.levelling import levelled_stops
from rulnet.forecasting.pieces import forecast_from
from rulnet.forecasting.pipeline import require_planning
from rulnet.forecasting.rows import forecast_rows
from rulnet.forecasting.walk import Stop
from rulnet.models.abilities import keeps_state
from rulnet.notes import Note
from rulnet.storage.writing import PathLike

if TYPE_CHECKING:
    from rulnet.forecasting.forecaster import Forecaster

_RECENT = max(outliers.LOOK_BACK, rests.LOOK_BACK, INITIAL_READINGS) + 2  # enough rows to judge the newest
#: A reading is in another unit if it is this many times both the threshold and the highest reading so far.
_WRONG_UNIT = 20
#: A threshold that follows the first readings is as wrong as they may be. It then takes this factor, and so many.
_WRONG_UNIT_BY_READINGS, _FEWEST_FOR_UNIT = 200, 3


class Tracker:
    """Gives the forecast that `predict` would give on the readings so far. `Forecaster.track` makes one.

    Only the new readings go to the model, so one that keeps a state does not read the history again.
    """

    def __init__(self, forecaster: "Forecaster", history: Cells) -> None:
        if len(history) != 1:
            raise RulnetError(f"A tracker follows one cell, and this history has {len(history)}. Name one with cell=.")
        self._forecaster = forecaster
        self._name = history.names[0]
        #: The cell's options, cell table and voltage curves. Its readings are kept apart.
        self._cell = replace(history, table=history.table[:0])
        self._inputs, self._no_values = forecaster.inputs_of(history), InputValues.of(self._cell, NO_INPUTS)
        life = self._inputs.expected_life_column or ("expected_life" in forecaster.model.reads and EXPECTED_LIFE)
        named = (*self._inputs.signals, *self._inputs.stresses, *self._inputs.covariates, life)
        self._named = [name for name in dict.fromkeys(named) if name]
        self._recent: deque[Row] = deque(maxlen=_RECENT)
        #: The first row, and each that first states an input. What is fixed for the cell follows from these.
        self._landmarks: list[Row] = []
        #: All readings, for `save`: those of the history, and those that came one at a time.
        self._taken, self._added = pd.DataFrame({"cycle": [], HEALTH: []}), list[Row]()
        #: The cycles whose readings were zero or blank.
        self._unusable: set[float] = set(unusable_cycles(history)["cycle"])
        self._room: Fleet | None = None  # the history, with spare columns to grow into
        self._count = len(history.table)
        self._absorbed = 0
        self._state: Any = None
        if self._count:
            self._take_history(history)

    @classmethod
    def before_any_reading(cls, forecaster: "Forecaster", name: str, options: dict[str, Any]) -> Self:
        """A tracker of the cell `name`, under the model's data options and these `options` above them."""
        health = forecaster.training.get("health") or options.get("health_column") or forecaster.options.health_column
        table = pd.DataFrame({"cell": pd.Categorical([], [name]), "cycle": [], health or "capacity_ah": []})
        read_with = forecaster.options.updated(**options).without_side_tables()
        blank = Cells(table, table.columns[-1], read_with)
        return cls(forecaster, as_cells(blank, forecaster.options, options))

    @classmethod
    def restored(cls, forecaster: "Forecaster", path: PathLike) -> Self:
        """The tracker that `save` wrote to `path`, now forecasting with this model."""
        history = read_tracked(path)
        trained = forecaster.training.get("health", history.health), forecaster.options.direction
        if forecaster.training and trained != (history.health, history.options.direction):
            raise RulnetError(
                f"{path} follows a {history.options.direction} {history.health}, but the model was trained on a "
                f"{trained[1]} {trained[0]}. Restore it with a model of its own kind."
            )
        return cls(forecaster, history)

    def update(self, cycle: float, health: float | None, *, voltage_curve: Any = None, **columns: Any) -> Self:
        """Add a reading. As in a file, a zero, a blank or a repeated cycle is passed over.

        Args:
            cycle: The cell's age, which must exceed that of the last reading.
            health: Its capacity in Ah, or whatever else the model was trained on.
            voltage_curve: This discharge's `voltage_v` and `capacity_ah`, as a DataFrame or a dictionary of arrays.
            **columns: Any of `start_time`, `temperature_c`, `rest_hours`, `checkup`, `rated_ah` and `condition`, and
                the model's signals and covariates. A covariate need be given only once.

        Returns:
            This tracker.
        """
        row = self._checked(cycle, health, columns)
        curves = (
            None if voltage_curve is None else curve_of(voltage_curve, self._name, row["cycle"], self._cell.options)
        )
        if not is_usable(row, self._cell.options):
            self._unusable.add(row["cycle"])
        elif self._is_new(row):
            self._check_unit(row)
            self._add(row)
        if curves is not None and self._inputs.voltage_curves:
            kept = CurveTable.concat([self._cell.voltage_curves or CurveTable.empty(), curves])
            self._cell = replace(self._cell, voltage_curves=kept)
        return self

    def forecast(self, *, rests: PathLike | pd.DataFrame | None = None) -> Forecast:
        """Forecast from the last reading.

        Args:
            rests: A plan of future rests, for a model that reads one.

        Returns:
            A forecast of one row, whose status is `no_data` before the first usable reading.
        """
        forecaster, model, options = self._forecaster, self._forecaster.model, self._cell.options
        if self._room is None:
            skipped = {self._name: ("no_data", "")}
            rows = forecast_rows([], skipped, self._cell, self._no_values, {}, self._record_notes())
            return Forecast(forecaster, [self._name], options, [], rows, OneHistory(None), model.seed)
        history, values = self._history(self._room)
        if rests is not None:
            require_planning(forecaster)
            history = attach_plan(history.to("cpu"), rests).to(forecaster.device)
        state, self._state = self._state, None  # a state that an update broke off in is of no use
        with torch.no_grad():
            if state is None or not keeps_state(model):
                state = model.init_state(history)
            else:
                state = model.update(state, history.since(torch.full_like(history.count, self._absorbed)))
        self._state, self._absorbed = state, self._count
        stop = Stop(torch.zeros_like(history.count), history.count > 0, history, state)
        (levelled,) = levelled_stops(model, [stop])
        piece, find = forecast_from(levelled, forecaster, options, model.seed)
        row = partial(_forecast_row, find, self._cell, self._recent[-1], values, self._rated, self._record_notes())
        return Forecast(forecaster, [self._name], options, [piece], row, OneHistory(history), model.seed)

    def save(self, path: PathLike) -> None:
        """Write the readings, inputs and data options to `path`, whole or not at all. The model is not among them.

        `Forecaster.restore` goes on from there.
        """
        tables = [table for table in (self._taken, pd.DataFrame(self._added)) if len(table)] or [self._taken]
        write_tracked(path, self._cell, pd.concat(tables, ignore_index=True), self._unusable)

    @cached_property
    def _rated(self) -> dict[str, float]:
        """The rating follows from the first reading, and is asked for only once there is one."""
        return rated_health(replace(as_cells_of(self._cell, self._landmarks[:1]), health=self._cell.health))

    def _record_notes(self) -> dict[Note, Collection[str]]:
        last = self._recent[-1]["cycle"] if self._recent else -np.inf
        unusable = np.fromiter(self._unusable, float)
        is_stopped = has_stopped(np.array(self._count), (unusable < last).sum(), (unusable > last).sum())
        return {
            Note.READINGS_STOPPED: [self._name] if is_stopped else [],
            Note.FILE_UNREADABLE: self._cell.incomplete,
        }

    def _take_history(self, history: Cells) -> None:
        self._forecaster.check_threshold(history)
        self._room = self._readings(history)
        labels = {label: name for name in self._named if (label := find_column(name, history.table.columns))}
        table = history.table.filter(["cycle", *STANDARD_COLUMNS]).assign(
            **{HEALTH: history.table[history.health]}, **{name: history.table[label] for label, name in labels.items()}
        )
        self._taken = table
        first_stated = {0, *(int(is_stated(table[name]).argmax()) for name in labels.values())}
        self._landmarks = _rows(table.iloc[sorted(first_stated)], self._named)
        self._recent.extend(_rows(table.tail(_RECENT), self._named))

    def _checked(self, cycle: float, health: float | None, columns: dict[str, Any]) -> Row:
        known = [*STANDARD_COLUMNS, *self._named]
        for name in columns.keys() - known:
            raise unknown("column", name, known)
        return tidied(cycle, health, columns, self._inputs.levels, self._cell.options)

    def _is_new(self, row: Row) -> bool:
        """False for a repeated cycle. A new one out of order is an error."""
        if self._room is None:
            return True
        last = self._recent[-1]
        if row["cycle"] <= last["cycle"]:
            if (self._room.cycle[0, : self._count] == row["cycle"]).any():
                return False
            raise RulnetError(
                f"Cycle {row['cycle']:g} comes after cycle {last['cycle']:g}. Give readings in order, or use predict."
            )
        if "start_time" in row and row["start_time"] < last.get("start_time", row["start_time"]):
            message = f"The clock goes back at cycle {row['cycle']:g}, so that gap is unknown."
            warnings.warn(message, RulnetWarning, stacklevel=3)
        return True

    def _check_unit(self, row: Row) -> None:
        """Against the highest reading so far and the threshold, so that readings near zero cannot jam the tracker."""
        if self._room is None or self._cell.options.direction != "falling":
            return
        usual = float(self._room.measured[0, : self._count].abs().max().maximum(self._room.threshold[0]))
        factor: float = _WRONG_UNIT
        if self._cell.options.is_of_initial:
            factor = _WRONG_UNIT_BY_READINGS if self._count >= _FEWEST_FOR_UNIT else np.inf
        if row[HEALTH] > factor * usual:
            raise RulnetError(
                f"The reading {row[HEALTH]:g} at cycle {row['cycle']:g} is far above the earlier ones, such as "
                f"{usual:g}, so its unit looks wrong. A tracker takes Ah, whatever unit its history was in."
            )

    def _add(self, row: Row) -> None:
        if not self._count:
            row = self._as_first(row)
        start = self._landmarks[:1] if self._count > len(self._recent) else []  # an outlier is judged by the age too
        rows = [*start, *self._recent, row]
        if self._count < INITIAL_READINGS:  # the rows are still the whole history, and settle the threshold
            cells = as_cells_of(self._cell, rows)
            if not self._count:
                self._forecaster.check_threshold(cells)
            self._room = self._readings(cells)
        else:
            self._append(rows)
        stated = {name for landmark in self._landmarks for name in landmark}
        if not self._count or any(name in row and name not in stated for name in self._named):
            self._landmarks.append(row)
        self._recent.append(row)
        self._added.append(row)
        self._count += 1

    def _as_first(self, row: Row) -> Row:
        """The first row with what the cell table says. The cell's own rating and life take the place of stored ones."""
        listed = self._cell.cell_table.iloc[0].dropna()
        labels = {name: name for name, column in STANDARD_COLUMNS.items() if column.per_cell}
        labels["condition"] = self._cell.options.condition_column or "condition"
        row = row | {name: listed[own] for name, label in labels.items() if (own := find_column(label, listed.index))}
        first = with_own_ratings(as_cells_of(self._cell, [row]))
        self._cell = replace(self._cell, options=first.options)
        self._inputs = with_expected_life(self._inputs, first, self._forecaster.model.reads)
        return row

    @cached_property
    def _changing(self) -> Inputs:
        """The only inputs that change from reading to reading: signals and stresses."""
        return self._inputs.only({"signals", "stresses"}.intersection(self._forecaster.model.reads))

    def _readings(self, cells: Cells) -> Fleet:
        readings = to_fleet(cells, inputs=self._changing).to(self._forecaster.device)
        return self._forecaster.background(cells.options).attach(readings)

    def _append(self, rows: list[Row]) -> None:
        """Put the last of the `rows` into the room. The others are those that it is judged by."""
        assert self._room is not None
        if self._count == self._room.cycle.shape[1]:
            self._room = self._room.map_readings(lambda values: values.repeat(1, 2))
        positions, count = np.arange(len(rows))[None], torch.tensor([len(rows)], device="cpu")
        for name, recent in reading_tensors(as_arrays(rows), HEALTH, self._cell.options.sign, positions, count).items():
            getattr(self._room, name)[0, self._count] = recent[0, -1]
        if self._changing:
            inputs = InputValues.of(as_cells_of(self._cell, rows), self._changing)
            for name, values in (inputs.signals | inputs.stresses).items():
                self._room.signals[name][0, self._count] = values[-1]

    def _history(self, room: Fleet) -> tuple[Fleet, InputValues]:
        """The readings so far with all of their inputs, and the values from which the notes on those follow."""
        history = room.map_readings(lambda values: values[:, : self._count])
        history = replace(history, count=torch.full_like(room.count, self._count))
        if not self._inputs:
            return history, self._no_values
        last = self._recent[-1]
        cells = as_cells_of(self._cell, [*(row for row in self._landmarks if row["cycle"] < last["cycle"]), last])
        values = self._forecaster.input_values(cells, self._inputs)
        fixed = next(fleet_chunks(cells, replace(cells.options, threshold=None), 1, values)).to(history.device)
        history = replace(
            history,
            covariates=fixed.covariates,
            covariates_stated_at=fixed.covariates_stated_at,
            voltage_curves=fixed.voltage_curves,
            expected_life=fixed.expected_life,
        )
        return history, values


def _forecast_row(
    find: Callable[[], Findings],
    cell: Cells,
    last: Row,
    values: InputValues,
    rated: dict[str, float],
    record_notes: dict[Note, Collection[str]],
) -> pd.DataFrame:
    return forecast_rows([find()], {}, as_cells_of(cell, [last]), values, rated, record_notes)


def _rows(table: pd.DataFrame, named: list[str]) -> list[Row]:
    """The table's rows, from which a blank input or time is absent, as it is from a new reading."""
    stated = {name: is_stated(table[name]) for name in (*named, "start_time") if name in table}
    return [
        {str(name): value for name, value in row.items() if name not in stated or stated[str(name)][number]}
        for number, row in enumerate(table.to_dict("records"))
    ]
