"""Planned rests: a table of `cycle, hours` and optionally `cell`, checked and attached to a fleet."""

import math
import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from rulnet.data.options import DataOptions
from rulnet.data.reading.account import Account, listed
from rulnet.data.reading.columns import times, values
from rulnet.data.reading.columns.labels import Column
from rulnet.data.reading.sheet import Sheet
from rulnet.data.reading.tables.small import side_column, side_sheets
from rulnet.data.reading.tables.table import data_rows
from rulnet.errors import RulnetError, RulnetWarning, unknown
from rulnet.fleet import Fleet
from rulnet.storage.writing import PathLike

_FORM = "A plan has the columns cycle (the first cycle after the rest), hours and, optionally, cell."
#: What a plan with no row means: from beginning to end, no rest.
_NEVER_RESTS = {"cycle": [-math.inf, math.inf], "hours": [0.0, 0.0], "cell": ["", ""]}


def attach_plan(
    fleet: Fleet, plan: PathLike | pd.DataFrame, replay: bool = False, options: DataOptions | None = None
) -> Fleet:
    """The fleet with `planned_rests` set from the plan.

    A row is a rest of `hours` just before `cycle`, for one `cell` or, if that is blank or absent, for every cell.
    A cell's rows are its whole schedule from the first of them to the last; outside that span it rests as usual.
    Rows of 0 hours widen the span. `replay` says that forecasts also start from earlier cycles, for which a rest
    that is now past was still ahead. `options` say how text is written, and what the cell column is called.
    """
    source = "The plan" if isinstance(plan, pd.DataFrame) else f"The plan {plan}"
    account = Account(options or DataOptions(), strict=True)
    sheets = [sheet for sheet, _ in side_sheets(plan, account, "plan")]
    sheets = [sheet for sheet in sheets if not sheet.title or side_column(sheet, "cycle")] or sheets[:1]
    rows = pd.concat([_rows(sheet, fleet.names) for sheet in sheets]).drop_duplicates()
    rows = pd.DataFrame(_NEVER_RESTS) if rows.empty else rows
    account.close()
    for name in sorted(set(rows["cell"]) - {"", *fleet.names}):
        raise RulnetError(f"{source} names a cell that the data do not hold. {unknown('cell', name, fleet.names)}")

    planned = _per_cell(rows, fleet.names, source).to(fleet.device)
    _check_ahead(fleet, planned, source, replay)
    return replace(fleet, planned_rests=planned)


def _rows(sheet: Sheet, names: tuple[str, ...]) -> pd.DataFrame:
    """The columns `cycle`, `hours` and `cell`, with "" for every cell."""
    cycle = _only(side_column(sheet, "cycle"), "cycle", sheet)
    hours = _only(sheet.columns.named("hours") or sheet.columns.first("rest_hours"), "hours", sheet)
    cell = _cell_column(sheet, names)
    verbatim = [cell.label] if cell else []
    frame = data_rows(sheet.load([cycle.label, hours.label, *verbatim], verbatim), sheet, cell, cycle)
    rows = pd.DataFrame({"cell": values.names(frame[cell.label]).astype(object) if cell else ""}, frame.index)
    rows["cell"] = rows["cell"].fillna("")
    # A number that cannot be read is an error here, so the warning of it is not wanted.
    quiet = replace(sheet, account=Account(sheet.account.options, sheet.account.where))
    rows["cycle"] = values.numbers(frame[cycle.label], quiet)[0]
    if (seconds := times.durations(frame[hours.label], quiet)) is not None:
        rows["hours"] = seconds / 3600
    else:
        per_hour = hours.scale / 3600 if hours.quantity == "time" else 1.0
        rows["hours"] = values.scaled(values.numbers(frame[hours.label], quiet)[0], per_hour)
    for name, column, least, wanted in (
        ("cycle", cycle, -math.inf, "a cycle number"),
        ("hours", hours, 0.0, "a number of hours, 0 or more (two weeks are 336)"),
    ):
        for row in rows.index[~(np.isfinite(rows[name]) & (rows[name] >= least))]:
            typed = frame[column.label][row]
            shown = "" if pd.isna(typed) else f"{typed:g}" if isinstance(typed, float) else typed
            raise RulnetError(f"{sheet.account.where} has {name} '{shown}' in row {row + 1}. Give {wanted}.")
    return rows


def _only(column: Column | None, name: str, sheet: Sheet) -> Column:
    if column is None:
        raise sheet.columns.missing(f"column '{name}'", _FORM)
    if f"{column.label} #2" in sheet.head:
        raise RulnetError(f"{sheet.account.where} has more than one column '{name}'. {_FORM}")
    return column


def _cell_column(sheet: Sheet, names: tuple[str, ...]) -> Column | None:
    """The column that names cells. Overlooking it would give one cell's rests to all."""
    column = side_column(sheet, "cell")
    if column is None:
        for other in sheet.columns.all:
            if re.match("cell|battery", other.name):
                cure = "If it names the cell, call it 'cell'."
                raise RulnetError(f"{sheet.account.where} has a column '{other.label}'. {cure}")
        return None
    # A `name` or an `id` may as well be that of the rest.
    if column.name in ("name", "id") and set(names).isdisjoint(values.names(sheet.head[column.label]).categories):
        sheet.account.warn(f"'{column.label}' names none of the cells, so each rest holds for all of them.")
        return None
    return _only(column, "cell", sheet)


def _per_cell(rows: pd.DataFrame, names: tuple[str, ...], source: str) -> torch.Tensor:
    """[cells, rests, (cycle, hours)], NaN-padded. At the same cycle, a cell's own row replaces the common one."""
    for row in rows[rows.duplicated(["cell", "cycle"])].itertuples():
        whose = f" of cell {row.cell}" if row.cell else ""
        raise RulnetError(f"{source} gives two lengths for the rest before cycle {row.cycle:g}{whose}. Keep one.")
    own: dict[str, dict[float, float]] = {"": {}}
    for row in rows.itertuples():
        own.setdefault(row.cell, {})[row.cycle] = row.hours
    schedules = {name: np.array(sorted((own[""] | rests).items())).reshape(-1, 2) for name, rests in own.items()}
    planned = np.full((len(names), max(map(len, schedules.values())), 2), np.nan)
    for index, name in enumerate(names):
        schedule = schedules.get(name, schedules[""])
        planned[index, : len(schedule)] = schedule
    return torch.from_numpy(planned)


def _check_ahead(fleet: Fleet, planned: torch.Tensor, source: str, replay: bool) -> None:
    cycle, hours = planned.unbind(2)
    start = fleet.cycle[:, 0] if replay else fleet.last_cycle
    past = (cycle <= start[:, None]) & (fleet.count > 0)[:, None]
    missed = past & (hours > 0)
    cure = "`cycle` is the first cycle after the rest, counted as in the data and not from now."
    reading = "first" if replay else "last"
    if past.any() and not (cycle > start[:, None]).any():
        cell = int(past.any(1).nonzero()[0])
        raise RulnetError(
            f"{source} lies in the past: it ends at cycle {float(cycle[cell][past[cell]].max()):g}, and the "
            f"{reading} reading of cell {fleet.names[cell]} is at cycle {float(start[cell]):g}. {cure}"
        )
    if missed.any():
        cells = [fleet.names[cell] for cell in missed.any(1).nonzero()[:, 0].tolist()]
        warnings.warn(
            f"{source} has rests in the past of {listed(cells)}: those up to a cell's {reading} reading are left out. "
            + cure,
            RulnetWarning,
            stacklevel=3,
        )
