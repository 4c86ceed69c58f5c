"""Reading duties: tables of segments, or profiles that are cut into segments."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from rulnet.data.inputs.stresses import stress_column, stress_numbers
from rulnet.data.options import DataOptions
from rulnet.data.reading.account import listed
from rulnet.data.reading.columns import ages
from rulnet.data.reading.columns.labels import describe
from rulnet.data.reading.files.sources import find
from rulnet.data.reading.tables.small import read_small_table
from rulnet.data.reading.tables.table import SUMMARIES
from rulnet.errors import RulnetError, RulnetWarning
from rulnet.projection.examples import EXAMPLES, example_profiles
from rulnet.projection.profiles import as_segments
from rulnet.storage.writing import PathLike
from rulnet.stresses import C_RATES, CYCLING_STRESSES, STRESSES, days_of_cycling

DutySource: TypeAlias = pd.DataFrame | PathLike | Sequence[PathLike]
_LENGTHS = ("days", "cycles")


def read_duties(source: DutySource, stresses: Sequence[str], options: DataOptions) -> dict[str, pd.DataFrame]:
    """Each duty's segments by its name: `days`, `cycles`, and those of the `stresses` and `STRESSES` that it has.

    A duty that no `duty` column names is called after its file. Only the `options` on how text is written count.
    """
    options = DataOptions(decimal=options.decimal, encoding=options.encoding, condition_column="duty")
    wanted = list(dict.fromkeys([*stresses, *STRESSES]))
    duties: dict[str, pd.DataFrame] = {}
    for stem, own in _tables(source):
        table = read_small_table(own, options, "duty", literal=_LENGTHS)
        if table.empty:
            raise RulnetError(f"The duty '{stem}' has no rows.")
        for name, rows in table.groupby(_names(table, stem), sort=False):
            if name in duties:
                raise RulnetError(f"Two duties are called '{name}'. Rename a file, or name them in a `duty` column.")
            duties[str(name)] = _segments(rows.dropna(axis=1, how="all"), wanted, options, f"the duty '{name}'")
    return duties


def duty_files(source: DutySource) -> list[Path]:
    """The files that `source` is read from."""
    return [own for _, own in _tables(source) if isinstance(own, Path)]


def is_example(source: object) -> bool:
    """Whether `source` names a simulated duty, or with `demo` all of them, and no file."""
    return isinstance(source, str) and source in ("demo", *EXAMPLES) and not Path(source).exists()


def _tables(source: DutySource) -> list[tuple[str, pd.DataFrame | Path]]:
    if isinstance(source, pd.DataFrame):
        return [("duty", source)]
    if is_example(source):
        return [(name, profile) for name, profile in example_profiles().items() if source in (name, "demo")]
    if isinstance(source, list | tuple):
        return [table for each in source for table in _tables(each)]
    try:
        return [(file.stem, Path(file.path)) for file in find(source)]
    except RulnetError as error:
        raise RulnetError(f"Cannot read the duty. {error}") from error


def _names(table: pd.DataFrame, stem: str) -> pd.Series:
    """Each row's duty, as that was first spelt. A blank goes on with the one above, and a row of totals has none."""
    if (column := stress_column(table, "duty")) is None:
        return pd.Series(stem, table.index)
    names = column.ffill().fillna(stem).astype(str)
    names = names.groupby(names.str.normalize("NFKC").str.casefold()).transform("first")
    if len(names) > 1 and SUMMARIES.fullmatch(last := names.iloc[-1]) and (names == last).sum() == 1:
        warnings.warn(
            f"Left out the duty's last row, '{last}', as a summary of the others.", RulnetWarning, stacklevel=2
        )
        return names.mask(names == last)
    return names


def _segments(rows: pd.DataFrame, stresses: list[str], options: DataOptions, where: str) -> pd.DataFrame:
    columns = {name: stress_column(rows, name) for name in (*_LENGTHS, *stresses)}
    numbers = pd.DataFrame(
        {name: stress_numbers(own, name, options, where) for name, own in columns.items() if own is not None},
        range(len(rows)),
    )
    roles = {describe(str(label)).role: label for label in reversed(rows.columns)}
    time = roles.get("elapsed") or roles.get("clock")
    if time and "soc" in roles and "cycles" not in numbers:
        soc = stress_numbers(rows[roles["soc"]], "soc", options, where)
        others = numbers.drop(columns=["days", "soc_mean", *CYCLING_STRESSES], errors="ignore")
        return _of_profile(_seconds(rows[time], options, where), soc, others, where)

    _check_lengths(rows, columns, numbers, where)
    numbers = numbers.reindex(columns=numbers.columns.union(_LENGTHS, sort=False))
    days, cycles = numbers.pop("days"), numbers.pop("cycles").fillna(0.0)
    rates = numbers.reindex(columns=C_RATES)
    days = days.fillna(days_of_cycling(cycles.where(cycles > 0), *(rates[name] for name in C_RATES)))
    if not np.isfinite(days).any():
        raise RulnetError(
            f"Cannot tell how long {where} lasts. Give segments with `days` and `cycles`, or a profile of `time_s`, "
            f"`soc` and `temperature_c`. Its columns are: {listed(rows.columns, 20)}."
        )
    if (wrong := ~np.isfinite(days) | (days < 0) | (cycles < 0) | ((days == 0) & (cycles > 0))).any() or not days.any():
        raise RulnetError(
            f"Segment {wrong.argmax() + 1} of {where} has no length, or a negative one. Give each segment's own "
            "`days`, and its `cycles` if it has any."
        )
    return numbers.assign(days=days, cycles=cycles)[days > 0].reset_index(drop=True)


def _check_lengths(rows: pd.DataFrame, columns: dict[str, pd.Series | None], numbers: pd.DataFrame, where: str) -> None:
    """Empty `cycles` are storage, and empty `days` follow from the C-rates. Refuse what only looks like either."""
    unread = rows.columns.difference([own.name for own in columns.values() if own is not None], sort=False)
    for name in _LENGTHS:
        if (column := columns[name]) is None:
            for label in (label for label in unread if _length_in(str(label)) == name):
                raise RulnetError(
                    f"There is a column '{label}' in {where}, but no `{name}`. Give each segment's own {name} under "
                    "that name."
                )
        elif (wrong := column.notna().to_numpy() & numbers[name].isna().to_numpy()).any():
            raise RulnetError(
                f"Segment {wrong.argmax() + 1} of {where} has '{column.iloc[wrong.argmax()]}' for its `{name}`. "
                "Give a number; a segment of storage has 0 cycles."
            )
    is_uncounted = numbers["cycles"].isna() if "cycles" in numbers else True
    if (wrong := (numbers.filter(CYCLING_STRESSES) > 0).any(axis=1) & is_uncounted).any():
        raise RulnetError(
            f"Segment {wrong.argmax() + 1} of {where} has a depth or a C-rate, but no `cycles`. Add its full cycles, "
            "or 0 for storage."
        )


def _length_in(label: str) -> str | None:
    """Which length a column seems to give in other terms, as `EFC` and `months` do."""
    column = describe(label)
    unit = ages.unit_of_age(column)
    if column.role == "cycle" or unit == ages.FULL_CYCLES or column.name.startswith("cyclesper"):
        return "cycles"
    return "days" if unit in ages.DAYS else None


def _seconds(column: pd.Series, options: DataOptions, where: str) -> np.ndarray:
    described = describe(str(column.name))
    if described.quantity == "time":
        return stress_numbers(column, "time", options, where) * described.scale
    if column.dtype.kind not in "fiu":
        times = pd.to_datetime(column, format="ISO8601", errors="coerce", utc=True)
        if times.notna().equals(column.notna()):
            return (times - times.min()).dt.total_seconds().to_numpy()
    raise RulnetError(
        f"Cannot read '{column.name}' of {where} as times. Name its unit, as in time_s or time_h, or write dates as "
        "2025-01-31 18:00."
    )


def _of_profile(seconds: np.ndarray, soc: np.ndarray, others: pd.DataFrame, where: str) -> pd.DataFrame:
    timed = np.isfinite(seconds) & np.isfinite(soc)
    if (back := np.diff(seconds[timed]) < 0).any():
        raise RulnetError(
            f"The time goes back in row {np.flatnonzero(timed)[back.argmax() + 1] + 1} of {where}. Sort the rows, or "
            "name each profile in a `duty` column."
        )
    rows = np.flatnonzero(timed)[np.diff(seconds[timed], prepend=-np.inf) > 0]
    if len(rows) < 2:
        raise RulnetError(f"As a profile, {where} needs a state of charge at two times or more.")
    return as_segments(seconds[rows], soc[rows], others.ffill().bfill().iloc[rows])
