"""Slips that show only once all of a cell's rows stand together, and that would falsify its life if they were left."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from rulnet.data.cells import rows_per_cell
from rulnet.data.inputs.voltage_curves import CurveTable
from rulnet.data.options import DataOptions, Threshold
from rulnet.data.reading.account import Account, counted, listed
from rulnet.data.reading.assemble.part import Part
from rulnet.data.reading.columns import values
from rulnet.data.reading.columns.health import LARGEST_CELL_AH
from rulnet.data.reading.series.partial import SCATTER, scatter
from rulnet.wording import option

#: A capacity in mAh lies between these multiples of its threshold or its rating in Ah.
_LEAST_IN_MAH, _MOST_IN_MAH = 500, 3000
_OPENING, _FEWEST = 20, 10  # readings, by which a cell's scatter is first judged


def join_spellings(part: Part, account: Account) -> None:
    """Names that differ only in case are one cell, under the first of them, unless they were read at the same age."""
    cell = part.rows["cell"]
    names = pd.Series(cell.cat.categories)
    folded = pd.Series([name.casefold() for name in names.tolist()], dtype=object)
    if not (has_twin := folded.duplicated(keep=False)).any():
        return
    ages = part.rows.loc[cell.isin(names[has_twin]), ["cell", "cycle"]].dropna().drop_duplicates()
    family = folded.to_numpy()[ages["cell"].cat.codes]
    is_one = has_twin & ~folded.isin(family[ages.assign(cell=family).duplicated()])
    for chosen, outcome in ((is_one, "one cell"), (has_twin & ~is_one, "separate cells, since their ages overlap")):
        if chosen.any():
            pairs = names[chosen].groupby(folded[chosen], sort=False).agg(" and ".join)
            account.warn(f"These names differ only in case, and were read as {outcome}: {listed(pairs)}.")
    final = names.mask(is_one, names.groupby(folded).transform("first"))
    codes, kept = pd.factorize(final)
    part.rows["cell"] = pd.Categorical.from_codes(np.append(codes, -1)[cell.cat.codes], kept)
    renamed = dict(zip(names[is_one], final[is_one], strict=True))
    curves = replace(part.curves, names=tuple(renamed.get(name, name) for name in part.curves.names))
    part.curves = CurveTable.concat([curves])


def spans(table: pd.DataFrame) -> tuple[pd.Index, np.ndarray, np.ndarray]:
    """Of the cells with readings in a clean table: their names, their first rows, and their numbers of rows."""
    counts = rows_per_cell(table)
    names, counts = table["cell"].cat.categories[counts > 0], counts[counts > 0]
    return names, counts.cumsum() - counts, counts


def early_level(capacity: np.ndarray, first: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Each cell's capacity in the first half of its record."""
    return np.asarray(np.median(capacity[first[:, None] + counts[:, None] * np.arange(3) // 4], axis=1))


def stated_size(options: DataOptions) -> tuple[float, str] | None:
    """What the options say of a cell's size in Ah, and which of them says it."""
    threshold = None if options.threshold is None else Threshold.parse(options.threshold)
    if threshold and threshold.of == "unit" and threshold.value > 0:
        return threshold.value, "the threshold"
    return (options.rated_ah, "the rating") if options.rated_ah else None


def convert_mah(table: pd.DataFrame, options: DataOptions, account: Account) -> None:
    """A cell is in mAh, whatever its header says, if it is a thousand times its rating or its threshold.

    Without either, it is if no cell is so large, and it is a thousand times the smallest of the others.
    """
    if options.capacity_unit:
        return
    names, first, counts = spans(table)
    capacity = table["capacity_ah"].to_numpy()
    level = early_level(capacity, first, counts)
    if stated := stated_size(options):
        size = np.full(len(level), stated[0])
    else:
        smallest = account.poll.decide(_smallest_beside_giants, (float(level.min()), float(level.max())))
        size = np.where(level > LARGEST_CELL_AH, smallest, np.nan)
    if "rated_ah" in table:
        rating = table["rated_ah"].to_numpy()[first]
        size = np.where(rating > 0, rating, size)
    if (is_mah := (level > _LEAST_IN_MAH * size) & (level < _MOST_IN_MAH * size)).any():
        table["capacity_ah"] = np.where(is_mah.repeat(counts), values.scaled(capacity, 1e-3), capacity)
        account.warn(
            f"The capacities of {listed(names[is_mah])} are about a thousand times too large for Ah "
            f"({level[is_mah][0]:.4g} against {size[is_mah][0]:.4g}), and were read as mAh. "
            f"{option('capacity_unit', 'Ah')} leaves them as they are."
        )


def _smallest_beside_giants(ranges: Sequence[tuple[float, float]]) -> float:
    """The least level; or infinity if none is too large for Ah, so that there is nothing to compare with it."""
    lows, highs = zip(*ranges, strict=True)
    return min(lows) if max(highs) > LARGEST_CELL_AH else np.inf


def _most_are_erratic(counts: Sequence[tuple[int, int]]) -> bool:
    """Of (erratic cells, cells). One among others is only a faulty cell."""
    erratic, cells = map(sum, zip(*counts, strict=True))
    return erratic > cells / 2


def drop_partial_cycles(
    table: pd.DataFrame, dropped: pd.DataFrame, account: Account
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Where most cells' capacities keep jumping, they are what partial cycles drew. Only check-ups are then kept."""
    if "drawn_ah" in table:  # these are estimates from the state of charge, which may be as noisy as it is
        return table, dropped
    names, first, counts = spans(table)
    capacity, long = table["capacity_ah"].to_numpy(), counts >= _FEWEST
    names, first, end = names[long], first[long], (first + counts)[long]
    rows = first[:, None] + np.arange(_OPENING)
    changes = np.diff(np.log(np.where(rows < end[:, None], capacity[rows.clip(max=len(capacity) - 1)], np.nan)))
    # A cell that fades fast changes much too, but always in one direction.
    erratic = np.nanmedian(np.abs(changes), axis=1) > SCATTER
    erratic &= np.nansum(np.abs(changes), axis=1) > 4 * np.abs(np.nansum(changes, axis=1))
    for cell in np.flatnonzero(erratic):
        erratic[cell] = scatter(table["capacity_ah"].iloc[first[cell] : end[cell]]) > SCATTER
    if not account.poll.decide(_most_are_erratic, (int(erratic.sum()), len(erratic))):
        return table, dropped
    is_partial = table["cell"].isin(names[erratic]) & ~table.get("checkup", pd.Series(False, table.index)).eq(True)
    if not is_partial.any():
        return table, dropped
    account.warn(
        f"The capacities of {listed(names[erratic])} jump from each cycle to the next, as those of partial cycles do. "
        f"Left out {counted(int(is_partial.sum()), 'reading')} as no measure of capacity. Add the columns soc_start "
        "and soc_end, or mark the full discharges in a checkup column."
    )
    left_out = table.loc[is_partial, ["cell", "cycle"]].assign(reason="partial cycle")
    return table[~is_partial].reset_index(drop=True), pd.concat([dropped, left_out], ignore_index=True)
