"""Planned rests: a table of `cycle, hours` and optionally `cell`, checked and attached to a fleet."""

import csv
import math
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from rulnet.data.export import unguard
from rulnet.errors import RulnetError, RulnetWarning, unknown
from rulnet.files import PathLike
from rulnet.fleet import Fleet

_SPELLINGS = {"rest_hours": "hours"}
_FORM = "A plan has the columns cycle (the first cycle after the rest), hours and, optionally, cell."
#: What a plan with no row means: from beginning to end, no rest.
_NEVER_RESTS = {"cycle": [-math.inf, math.inf], "hours": [0.0, 0.0], "cell": ["", ""]}


def attach_plan(fleet: Fleet, plan: PathLike | pd.DataFrame, replay: bool = False) -> Fleet:
    """The fleet with `planned_rests` set from the plan.

    A row is a rest of `hours` just before `cycle`, for one `cell` or, if that is blank or absent, for every cell.
    A cell's rows are its whole schedule from the first of them to the last; outside that span it rests as usual.
    Rows of 0 hours widen the span. `replay` says that forecasts also start from earlier cycles, for which a rest
    that is now past was still ahead.
    """
    source = "The plan" if isinstance(plan, pd.DataFrame) else f"The plan {plan}"
    rows = _checked(plan if isinstance(plan, pd.DataFrame) else _read(Path(plan).expanduser()), source)
    for name in sorted(set(rows["cell"]) - {"", *fleet.names}):
        raise RulnetError(f"{source} names a cell that the data do not hold. {unknown('cell', name, fleet.names)}")

    planned = _per_cell(rows, fleet.names, source).to(fleet.device)
    _check_ahead(fleet, planned, source, replay)
    return replace(fleet, planned_rests=planned)


def _read(path: Path) -> pd.DataFrame:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise RulnetError(f"Cannot read the plan {path}: {error.strerror}. {_FORM}") from error
    try:
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:  # as Excel writes on Windows
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text:
        raise RulnetError(f"The plan {path} is not text. Save it as CSV. {_FORM}")
    lines = [line for line in text.splitlines() if line.strip(" \t,;") and not line.startswith("#")]
    if not lines:
        raise RulnetError(f"The plan {path} is empty. {_FORM}")
    delimiter = max(",;\t", key=lines[0].count)
    try:
        header, *rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    except csv.Error as error:
        raise RulnetError(f"Cannot read the plan {path}: {error}. Save it as CSV. {_FORM}") from error
    for number, row in enumerate(rows, 1):
        if any(row[len(header) :]):
            raise RulnetError(f"The plan {path} has more values in row {number} than it has columns. {_FORM}")
    table = pd.DataFrame([(row + [""] * len(header))[: len(header)] for row in rows], columns=header, dtype=object)
    # Where commas do not part the columns, one within a number is a decimal mark.
    return table if delimiter == "," else table.replace(r"^(\d+),(\d+)$", r"\1.\2", regex=True)


def _checked(table: pd.DataFrame, source: str) -> pd.DataFrame:
    """The columns `cycle`, `hours` and `cell`, with "" for every cell."""
    names = [str(name).strip().lower() for name in table.columns]
    names = [_SPELLINGS.get(name, name) for name in names]
    for name in ("cycle", "hours", "cell"):
        if names.count(name) > 1 or (name != "cell" and name not in names):
            fault = "more than one" if name in names else "no"
            raise RulnetError(f"{source} has {fault} column '{name}', among: {', '.join(names)[:200]}. {_FORM}")
    for name in names:
        # Ignoring such a column would give one cell's rests to all.
        if "cell" not in names and name.startswith(("cell", "battery")):
            raise RulnetError(f"{source} has a column '{name}'. If it names the cell, call it 'cell'.")
    if table.empty:
        return pd.DataFrame(_NEVER_RESTS)

    table = table.set_axis(names, axis=1).reset_index(drop=True)
    rows = pd.DataFrame({"cell": table["cell"].map(_cell_name).astype(str) if "cell" in names else ""}, table.index)
    for name, least in (("cycle", -math.inf), ("hours", 0.0)):
        values = table[name]
        if name == "hours" and pd.api.types.is_timedelta64_dtype(values):
            values = values.dt.total_seconds() / 3600
        rows[name] = pd.to_numeric(values.astype(str), errors="coerce").astype(float)
        for row in rows.index[~(np.isfinite(rows[name]) & (rows[name] >= least))]:
            wanted = "a number of hours, 0 or more (two weeks are 336)" if name == "hours" else "a cycle number"
            raise RulnetError(f"{source} has {name} '{table[name][row]}' in row {row + 1}. Give {wanted}.")
    return rows.drop_duplicates()


def _cell_name(value: object) -> str:
    if pd.isna(value):
        return ""
    # A blank among numbered cells turns the whole column into floats.
    return str(int(value)) if isinstance(value, float) and value.is_integer() else unguard(str(value).strip())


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
        listed = ", ".join(cells[:5]) + (f" and {len(cells) - 5} more" if len(cells) > 5 else "")
        warnings.warn(
            f"{source} has rests in the past of {listed}: those up to a cell's {reading} reading are left out. {cure}",
            RulnetWarning,
            stacklevel=3,
        )
