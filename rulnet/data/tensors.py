"""From the clean table to the tensors that models read."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from rulnet.data.cells import Cells
from rulnet.data.inputs.choice import choose_inputs
from rulnet.data.inputs.kinds import NO_INPUTS, STANDARD_COLUMNS, Inputs
from rulnet.data.inputs.values import InputValues
from rulnet.data.options import DataOptions, Threshold
from rulnet.data.reading.assemble.clocks import age_unit
from rulnet.data.reading.assemble.part import ENERGY
from rulnet.data.reading.columns.ages import CYCLES
from rulnet.data.stated_lives import lives_on_hand
from rulnet.errors import RulnetError
from rulnet.fleet import Fleet
from rulnet.fleet.chunks import chunks_by_length
from rulnet.fleet.outliers import repair_outliers
from rulnet.fleet.rests import find_rests
from rulnet.wording import option

_WRONG_UNIT = 5.0  # a threshold this many times above or below every reading is taken for a slip


def to_fleet(cells: Cells, options: DataOptions | None = None, inputs: Inputs | None = None) -> Fleet:
    """All cells that have a reading, as tensors.

    Args:
        cells: What was read.
        options: When a life ends; by default, as the cells say. Without a threshold, no life ends.
        inputs: The further inputs to carry; by default, all that the cells name or have derived.
    """
    counts = cells.counts
    if not counts.any():
        raise RulnetError(f"No cell has a usable reading of {cells.health}. `rulnet inspect` shows what was dropped.")
    values = InputValues.of(cells, choose_inputs(cells) if inputs is None else inputs)
    return _build(cells, options or cells.options, np.flatnonzero(counts), counts, values)


def fleet_chunks(
    cells: Cells,
    options: DataOptions,
    most_cells: int,
    values: InputValues | None = None,
    names: Iterable[str] | None = None,
) -> Iterator[Fleet]:
    """The cells that have a reading, a few at a time and those of like length together, so that memory is bounded.

    Args:
        cells: What was read.
        options: When a life ends.
        most_cells: The most in one chunk.
        values: The further inputs of these cells; by default, none.
        names: Only these cells; by default, all.
    """
    counts = cells.counts
    wanted = counts > 0
    if names is not None:
        wanted &= cells.table["cell"].cat.categories.isin(list(names))
    chosen = np.flatnonzero(wanted)
    values = values or InputValues.of(cells, NO_INPUTS)
    for chunk in chunks_by_length(torch.from_numpy(counts[chosen]), most_cells):
        yield _build(cells, options, chosen[chunk.numpy()], counts, values)


def check_threshold(cells: Cells, options: DataOptions) -> None:
    """Refuse a missing threshold, and one that cannot be meant for these readings."""
    if options.threshold is None:
        raise RulnetError(
            f"No threshold says when a life ends. Give {option('threshold')} a number such as 1.4, 80% of the rated "
            "capacity, or 80%initial."
        )
    value, kind = Threshold.parse(options.threshold)
    if kind == "initial" and options.sign * (value - 1) >= 0:
        raise RulnetError(
            f"A {options.direction} {cells.health} starts past {options.threshold}. "
            f"Use a share below 100% for a falling one, or above 100% with {option('direction', 'rising')}."
        )
    if kind == "rated" and cells.health == ENERGY:
        raise RulnetError(
            f"The threshold {options.threshold} is a share of the rated Ah, but the health is in Wh. Give it in Wh, "
            f"or as {options.threshold}initial."
        )
    if kind == "initial" or cells.table.empty:
        return
    health = cells.table[cells.health].to_numpy(float)
    low, high = health.min(), health.max()
    if kind == "rated":
        ratings = _ratings(cells, options, np.flatnonzero(cells.counts))
        if not (ratings > 0).any():
            raise _no_rating(options, unrated(cells, options)[0])
        value *= float(np.median(ratings[ratings > 0]))
    # A rising indicator may start near nothing and end far above, so only the other side can be judged.
    far_above = value > _WRONG_UNIT * high and options.direction == "falling"
    if low > 0 and (far_above or (value < low / _WRONG_UNIT and (kind == "rated" or options.threshold != 0))):
        cure = f"Give it in the same unit, or as a share such as {value if 1 < value < 100 else 80:g}%."
        raise RulnetError(
            f"The threshold {options.threshold} is far {'above' if far_above else 'below'} every reading of "
            f"{cells.health} ({low:.4g} to {high:.4g}), so its unit looks wrong. "
            + (cure if kind == "unit" else "Check that the rated capacity is in Ah.")
        )


def unrated(cells: Cells, options: DataOptions) -> list[str]:
    """The cells that have readings, but not the rating that the threshold is a share of."""
    if options.threshold is None or Threshold.parse(options.threshold).of != "rated":
        return []
    chosen = np.flatnonzero(cells.counts)
    return list(cells.table["cell"].cat.categories[chosen[~(_ratings(cells, options, chosen) > 0)]])


def known_ratings(cells: Cells) -> pd.Series:
    """The rated capacity of each cell that has a reading and a rating, by its name."""
    chosen = np.flatnonzero(cells.counts)
    found = pd.Series(_ratings(cells, cells.options, chosen), cells.table["cell"].cat.categories[chosen])
    return found[found > 0]


def _ratings(cells: Cells, options: DataOptions, chosen: np.ndarray) -> np.ndarray:
    """The rating in each chosen cell's first row; NaN for none."""
    if options.rated_ah is not None or "rated_ah" not in cells.table:
        return np.full(len(chosen), options.rated_ah or np.nan)
    codes = cells.table["cell"].cat.codes.to_numpy()
    return cells.table["rated_ah"].take(codes.searchsorted(chosen.astype(codes.dtype))).to_numpy(float, na_value=np.nan)


def _no_rating(options: DataOptions, name: str) -> RulnetError:
    return RulnetError(
        f"The threshold {options.threshold} is a share of the rated capacity, and cell '{name}' has none. Give the "
        f"rating ({option('rated_ah')} or a rated_ah column), or measure from each cell's own first readings "
        f"with {options.threshold}initial."
    )


def _build(cells: Cells, options: DataOptions, chosen: np.ndarray, counts: np.ndarray, values: InputValues) -> Fleet:
    """The fleet of the cells at the positions `chosen`. `counts` are the readings of all cells."""
    table, sizes = cells.table, counts[chosen]
    if options.eol_on == "checkup" and "checkup" not in table:
        raise RulnetError(
            "eol_on=checkup needs a `checkup` column. Give eol_on to rulnet.read, which can find one from the currents."
        )
    first = (counts.cumsum() - counts)[chosen]
    rows = first[:, None] + np.minimum(np.arange(sizes.max()), sizes[:, None] - 1)
    count = torch.from_numpy(sizes).long()
    readings = reading_tensors(table, cells.health, options.sign, rows, count)
    conditions = [""] * len(chosen)
    if "condition" in table:
        conditions = ["" if pd.isna(text) else str(text) for text in table["condition"].take(first).tolist()]

    fleet = Fleet(
        names=tuple(table["cell"].cat.categories[chosen].tolist()),
        conditions=tuple(conditions),
        count=count,
        threshold=readings["cycle"].new_full((len(chosen),), torch.nan),
        rule=replace(options.rule, counts_cycles=age_unit(cells) == CYCLES),
        **readings,
    )
    if (lives := lives_on_hand(cells, options.life_column)) is not None:
        fleet = replace(fleet, stated_life=torch.from_numpy(lives[chosen]))
    return _with_threshold(values.attach(fleet, chosen, rows), cells, options, chosen)


def reading_tensors(
    table: pd.DataFrame | Mapping[str, np.ndarray], health: str, sign: float, rows: np.ndarray, count: Tensor
) -> dict[str, Any]:
    """A fleet's `PER_READING` tensors by name, from the `rows` [cells, readings] of the clean `table`."""
    unknown = torch.full((), torch.nan, dtype=torch.float64, device="cpu").expand(rows.shape)

    def column(name: str) -> Tensor:
        return torch.from_numpy(_floats_at(table[name], rows)) if name in table else unknown

    cycle, measured = column("cycle"), column(health).mul_(sign)
    standard = {
        own.fleet_field: column(name) > 0 if own.kind == "flag" else column(name)
        for name, own in STANDARD_COLUMNS.items()
        if own.fleet_field
    }
    gap_hours = _gap_hours(np.asarray(table["start_time"]), rows) if "start_time" in table else unknown
    if "rest_hours" in table:
        standard["rest_hours"] = standard["rest_hours"].nan_to_num(0.0)
    elif "start_time" in table:
        standard["rest_hours"] = find_rests(cycle, gap_hours, count)
    repaired = repair_outliers(cycle, measured, count)
    return {"cycle": cycle, "health": repaired, "measured": measured, "gap_hours": gap_hours, **standard}


def _floats_at(column: pd.Series | np.ndarray, rows: np.ndarray) -> np.ndarray:
    """A new array of the column's values at these `rows`, with NaN for a blank."""
    if isinstance(column, pd.Series) and (not isinstance(column.dtype, np.dtype) or column.dtype.kind == "O"):
        return column.take(rows.ravel()).to_numpy(float, na_value=np.nan).reshape(rows.shape) + 0
    return np.add(np.asarray(column).take(rows), 0, dtype=float)  # adding turns -0 into 0


def _gap_hours(times: np.ndarray, rows: np.ndarray) -> Tensor:
    """[cells, readings] hours since the start of the previous reading; NaN where the clock did not advance."""
    gaps = (times[rows] - times[np.maximum(rows - 1, rows[:, :1])]) / np.timedelta64(1, "h")
    return torch.from_numpy(np.where(gaps > 0, gaps, np.nan))


def _with_threshold(fleet: Fleet, cells: Cells, options: DataOptions, chosen: np.ndarray) -> Fleet:
    if options.threshold is None:
        return fleet
    value, kind = Threshold.parse(options.threshold)
    if kind == "initial":
        return replace(fleet, threshold=value * fleet.initial, initial_share=value)
    ratings = _ratings(cells, options, chosen) if kind == "rated" else np.ones(len(chosen))
    if not (ratings > 0).all():
        raise _no_rating(options, fleet.names[np.argmin(ratings > 0)])
    distinct, position = np.unique(ratings, return_inverse=True)
    # 70% of 2 Ah must be the 1.4 that the user would type.
    typed = np.array([float(f"{options.sign * value * rating:.15g}") for rating in distinct])
    return replace(fleet, threshold=torch.from_numpy(typed[position]))
