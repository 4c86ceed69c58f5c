"""The values of the further inputs, on their way from the tables to a `Fleet`."""

import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import torch

from rulnet.data.cells import Cells
from rulnet.data.inputs.kinds import Inputs
from rulnet.data.inputs.stresses import stress_of_readings
from rulnet.data.inputs.voltage_curves import CurveTable
from rulnet.data.named_columns import as_levels, as_numbers, column_of, first_rows, stated_for_each_cell
from rulnet.errors import RulnetWarning
from rulnet.fleet import Fleet
from rulnet.notes import Note
from rulnet.stresses import CLOCKS


@dataclass(frozen=True, eq=False)
class InputValues:
    """The inputs of some `Cells`. Whatever they lack is NaN, so the names are always those of the `Inputs`.

    Arrays of [rows] follow `Cells.table`, and those of [cells] follow `Cells.names`.
    """

    names: pd.Index
    signals: dict[str, np.ndarray]  # [rows]
    stresses: dict[str, np.ndarray]  # [rows]
    covariates: dict[str, np.ndarray]  # [cells]; one of text is an indicator for each level
    stated_at: dict[str, np.ndarray]  # [cells] for each of `covariates`; see `Stated.cycle`
    voltage_curves: CurveTable | None
    expected_life: np.ndarray | None  # [cells]
    #: [cells] the cycle from which a cell has had some value of every input; inf if it never has.
    complete_from: np.ndarray
    #: [cells] the cycle from which a cell is known to have a level that no training cell had; inf if it has none.
    unfamiliar_from: np.ndarray

    @classmethod
    def of(cls, cells: Cells, inputs: Inputs) -> Self:
        """The values of `inputs` in these cells. A kind that their options turn off is all blank."""
        needed_from = [np.full(len(cells), -np.inf)]
        unfamiliar_from = np.full(len(cells), np.inf)

        signals = {name: _signal(cells, name) for name in inputs.signals}
        stresses = {name: stress_of_readings(cells, name) for name in inputs.stresses}
        needed = [*signals.values(), *(values for name, values in stresses.items() if name not in CLOCKS)]
        needed_from += [_first_cycle(cells, np.isfinite(values)) for values in needed]

        covariates: dict[str, np.ndarray] = {}
        stated_at: dict[str, np.ndarray] = {}
        for name in inputs.covariates:
            columns, cycle = _covariate(cells, name, inputs.levels.get(name))
            covariates |= columns
            stated_at |= dict.fromkeys(columns, cycle)
            needed_from.append(cycle)
            is_unseen = np.isnan(list(columns.values())).all(0)
            unfamiliar_from = np.minimum(unfamiliar_from, np.where(is_unseen, cycle, np.inf))

        curves = None
        if inputs.voltage_curves:
            is_off = cells.options.voltage_curves is False
            curves = CurveTable.empty() if is_off or cells.voltage_curves is None else cells.voltage_curves
            needed_from.append(_first_curve(cells, curves))

        lives = _expected_lives(cells, inputs) if inputs.has_expected_life else None
        names = cells.table["cell"].cat.categories
        complete_from = np.max(needed_from, 0)
        return cls(names, signals, stresses, covariates, stated_at, curves, lives, complete_from, unfamiliar_from)

    @property
    def lacking(self) -> list[str]:
        """The cells that never have some input."""
        return list(self.names[self.complete_from == np.inf])

    def needing_expected_life(self) -> Self:
        """These values, where a cell without an expected life counts as lacking an input."""
        is_blank = True if self.expected_life is None else np.isnan(self.expected_life)
        return replace(self, complete_from=np.where(is_blank, np.inf, self.complete_from))

    def only(self, kinds: Collection[str]) -> Self:
        """What a model that reads these `INPUT_KINDS` is given. The notes still speak of all inputs."""
        return replace(
            self,
            signals=self.signals if "signals" in kinds else {},
            stresses=self.stresses if "stresses" in kinds else {},
            covariates=self.covariates if "covariates" in kinds else {},
            stated_at=self.stated_at if "covariates" in kinds else {},
            voltage_curves=self.voltage_curves if "voltage_curves" in kinds else None,
            expected_life=self.expected_life if "expected_life" in kinds else None,
        )

    def attach(self, fleet: Fleet, chosen: np.ndarray, rows: np.ndarray) -> Fleet:
        """`fleet` with its inputs. Its cells are at the positions `chosen`, and its readings are the table's `rows`."""
        stated_late = {name: cycle[chosen] for name, cycle in self.stated_at.items() if np.isfinite(cycle).any()}
        curves = None if self.voltage_curves is None else self.voltage_curves.tensors(fleet.names)
        return replace(
            fleet,
            signals={name: torch.from_numpy(values[rows]) for name, values in (self.signals | self.stresses).items()},
            covariates={name: torch.from_numpy(values[chosen]) for name, values in self.covariates.items()},
            covariates_stated_at={name: torch.from_numpy(cycle) for name, cycle in stated_late.items()},
            voltage_curves=curves and curves.until(fleet.last_cycle),
            expected_life=None if self.expected_life is None else torch.from_numpy(self.expected_life[chosen]),
        )

    def notes(self, position: np.ndarray, cycle: np.ndarray) -> dict[Note, np.ndarray]:
        """For each note on the inputs, whether it holds for a forecast of the cell at each `position` from `cycle`."""
        return {
            Note.INPUTS_MISSING: cycle < self.complete_from[position],
            Note.UNFAMILIAR: cycle >= self.unfamiliar_from[position],
        }


def _signal(cells: Cells, name: str) -> np.ndarray:
    column = column_of(cells.table, name)
    if column is None or cells.options.signals == ():
        return np.full(len(cells.table), np.nan)
    return _numbers(column, cells, f"signal '{name}'")


def _covariate(cells: Cells, name: str, levels: Sequence[str] | None) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The covariate's [cells] columns by their names in a `Fleet`, and the cycle at which each cell states it."""
    value, cycle = stated_for_each_cell(cells, name)
    if cells.options.covariates == ():
        value = pd.Series(np.nan, value.index)
    if levels is None:
        numbers = _numbers(value, cells, f"covariate '{name}'")
        return {name: numbers}, np.where(np.isnan(numbers), np.inf, cycle)
    own = as_levels(value)
    is_known = own.isin(levels).to_numpy()
    indicators = {f"{name}={level}": np.where(is_known, (own == level).to_numpy(float), np.nan) for level in levels}
    return indicators, np.where(own.isna(), np.inf, cycle)


def _expected_lives(cells: Cells, inputs: Inputs) -> np.ndarray:
    """[cells]. Among the readings only a cell's first row counts, since a later one may be hindsight."""
    lives = np.full(len(cells), inputs.expected_life or np.nan)
    if inputs.expected_life_column is None:
        return lives
    value, cycle = stated_for_each_cell(cells, inputs.expected_life_column)
    own = _numbers(value, cells, f"expected life in '{inputs.expected_life_column}'")
    if (own <= 0).any():
        message = f"The expected life of '{cells.names[(own <= 0).argmax()]}' is not positive, and counts as blank."
        warnings.warn(message, RulnetWarning, stacklevel=2)
    return np.where((own > 0) & (cycle == -np.inf), own, lives)


def _numbers(column: pd.Series, cells: Cells, what: str) -> np.ndarray:
    numbers, is_text = as_numbers(column, cells.options)
    if is_text.any():
        example = str(column.iloc[is_text.argmax()])[:40]
        warnings.warn(f"The {what} has text, such as {example!r}, which counts as blank.", RulnetWarning, stacklevel=2)
    return numbers


def _first_cycle(cells: Cells, mask: np.ndarray) -> np.ndarray:
    """[cells] the cycle of each cell's first row under `mask`, or inf."""
    position, row = first_rows(cells, mask)
    cycle = np.full(len(cells), np.inf)
    cycle[position] = cells.table["cycle"].to_numpy(float)[row]
    return cycle


def _first_curve(cells: Cells, curves: CurveTable) -> np.ndarray:
    """[cells] the cycle of each cell's first curve, or inf."""
    first = curves.cycle[np.searchsorted(curves.cell, np.arange(len(curves.names)))]
    return pd.Series(first, curves.names, float).reindex(cells.names, fill_value=np.inf).to_numpy()
