"""Capacity estimated from impedance tests, by the linear map of R_E + R_CT that Liu et al. (2010) use.

The tests become an ordinary signal, `re_plus_rct_ohm`, and `CapacityMap` turns that signal into the health column.
"""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self, TypeAlias

import numpy as np
import pandas as pd

from rulnet.data import reading
from rulnet.data.cells import Cells
from rulnet.data.inputs.kinds import INPUT_KINDS, STANDARD_COLUMNS
from rulnet.data.named_columns import find_column
from rulnet.data.options import DataOptions
from rulnet.data.reading.files.sources import local_path
from rulnet.data.reading.sheet import InMemory
from rulnet.data.reading.tables.small import read_small_table
from rulnet.errors import RulnetError, RulnetWarning
from rulnet.storage.writing import PathLike
from rulnet.wording import option

#: A table, or files, of `cell`, `discharges_before` (or `cycle`), and `re_ohm` and `rct_ohm` or their sum.
Tests: TypeAlias = pd.DataFrame | InMemory | PathLike | Iterable[PathLike]

RESISTANCE = "re_plus_rct_ohm"
_ABSURD = 20.0  # a fit this many times above or below the median of the cell's first three went astray
_FEWEST_PAIRS = 3
_WEAK = 0.5  # share of the capacity's variance


def resistances(tests: Tests, keep: Iterable[str] = ()) -> pd.DataFrame:
    """`cell`, `cycle` and `re_plus_rct_ohm`, with `temperature_c` where known; repeats merge into their median.

    Complex, negative and absurd fits are left out with a warning. Of the columns named in `keep`, each test's first
    value stays.
    """
    table = _table(tests)
    parts = table[_summands(table)].apply(pd.to_numeric, errors="coerce")
    rows = pd.DataFrame({"cell": table["cell"].astype("string"), RESISTANCE: parts.sum(axis=1, skipna=False)})
    rows.insert(1, "cycle", pd.to_numeric(table["cycle"], errors="coerce"))
    usable = rows.notna().all(axis=1) & ((parts > 0) & np.isfinite(parts)).all(axis=1)
    if "complex_fit" in table:
        usable &= ~pd.to_numeric(table["complex_fit"], errors="coerce").fillna(0).astype(bool)
    if "temperature_c" in table:
        rows["temperature_c"] = pd.to_numeric(table["temperature_c"], errors="coerce")
    rows = rows[usable].sort_values("cycle", kind="stable")
    if rows.empty:
        raise RulnetError("No impedance test has a cell, a cycle and positive values of re_ohm and rct_ohm.")
    usual = rows.groupby("cell")[RESISTANCE].transform(lambda ohms: ohms.iloc[:3].median())
    rows = rows[np.log(rows[RESISTANCE] / usual).abs() <= np.log(_ABSURD)]
    if left_out := len(table) - len(rows):
        message = f"Left out {left_out} of {len(table)} impedance tests as blank, complex, negative or absurd."
        warnings.warn(message, RulnetWarning, stacklevel=2)
    kept = [label for name in keep if (label := find_column(name, table.columns)) and label not in rows]
    merged = dict.fromkeys(rows.columns[2:], "median") | dict.fromkeys(kept, "first")
    return rows.join(table[kept]).groupby(["cell", "cycle"], as_index=False).agg(merged)


def join(tests: Tests, cells: Cells) -> pd.DataFrame:
    """The `resistances` of these cells, each beside the `capacity_ah` of the discharge before it."""
    if cells.health != "capacity_ah":
        raise RulnetError(f"Impedance is mapped to capacity, but these cells have {cells.health}. Read their capacity.")
    capacities = cells.table[["cell", "cycle", "capacity_ah"]].astype({"cell": "string", "cycle": float})
    return resistances(_only(tests, cells.names)).astype({"cycle": float}).merge(capacities, on=["cell", "cycle"])


@dataclass(frozen=True)
class CapacityMap:
    """capacity = `intercept` + `slope` (R_E + R_CT), in Ah and ohms. It explained `r_squared` of the training pairs.

    The map is linear, so forecasting the estimate to a capacity threshold is forecasting the resistance.
    """

    intercept: float
    slope: float
    r_squared: float

    @classmethod
    def fit(cls, tests: Tests, training_cells: Cells) -> Self:
        """Least squares on the tests of `training_cells`. Those of other cells are never read."""
        pairs = join(tests, training_cells)
        ohms, capacity = pairs[RESISTANCE].to_numpy(float), pairs["capacity_ah"].to_numpy(float)
        if len(pairs) < _FEWEST_PAIRS or np.ptp(ohms) == 0 or np.ptp(capacity) == 0:
            raise RulnetError(
                f"Cannot fit a map to the {len(pairs)} impedance tests that match a training cell's discharge: it "
                f"takes {_FEWEST_PAIRS} that differ. discharges_before must count the cycles of the capacity table."
            )
        slope, intercept = np.polyfit(ohms, capacity, 1)
        if slope >= 0:
            raise RulnetError(
                "In these training cells capacity does not fall as R_E + R_CT rises, so impedance cannot stand for "
                "it. Train on cells of one type and temperature, or on capacity itself."
            )
        fitted = cls(float(intercept), float(slope), float(np.corrcoef(ohms, capacity)[0, 1] ** 2))
        if fitted.r_squared < _WEAK:
            message = f"R_E + R_CT explains only {fitted.r_squared:.0%} of the variance in the training capacities."
            warnings.warn(f"{message} Forecasts from impedance will be poor.", RulnetWarning, stacklevel=2)
        return fitted

    def read(self, tests: Tests, options: DataOptions | None = None, names: Iterable[str] | None = None) -> Cells:
        """The tested cells, or those among `names`, with the estimate as their `capacity_ah`."""
        given = options or DataOptions()
        table = resistances(tests if names is None else _only(tests, names), given.named_columns)
        table.insert(2, "capacity_ah", self.intercept + self.slope * table[RESISTANCE])
        # The options that describe a capacity file's layout say nothing of this table.
        kept = DataOptions(given.threshold, given.rated_ah, eol_window=given.eol_window, eol_between=given.eol_between)
        cells = reading.read(table, kept)
        note = f"capacity_ah is estimated as {self.intercept:.4g} - {-self.slope:.4g} (re_ohm + rct_ohm)."
        return replace(cells, notes=(*cells.notes, note), files=tuple(_paths(tests)))

    def in_place_of(self, measured: Cells, tests: Tests) -> Cells:
        """The tested cells among `measured`, with the estimate as their capacity, and with their named inputs."""
        estimated = self.read(tests, measured.options, measured.names)
        inputs = {kind: getattr(measured.options, kind) for kind in INPUT_KINDS}
        curves = measured.voltage_curves if measured.options.voltage_curves else None
        return replace(
            estimated,
            table=_with_columns_of(measured, estimated.table),
            options=estimated.options.updated(**inputs),
            asked=measured.asked & inputs.keys(),
            simulated=measured.simulated,
            voltage_curves=curves,
            cell_table=measured.cell_table,
        )

    def cells(self, source: Cells | Tests, options: DataOptions) -> Cells:
        """`source` as a model that was trained through this map reads it."""
        if not isinstance(source, Cells):
            return self.read(source, options)
        if RESISTANCE not in source.table:
            raise RulnetError(
                "This model forecasts from impedance tests, and these cells hold measured capacities. To score it "
                f"on them, give their tests as {option('impedance')}."
            )
        tested = source.table[source.table[RESISTANCE].notna()].reset_index(drop=True)
        table = tested.assign(capacity_ah=self.intercept + self.slope * tested[RESISTANCE])
        return replace(source, table=table, health="capacity_ah")


def _with_columns_of(measured: Cells, table: pd.DataFrame) -> pd.DataFrame:
    """`table` of tests with each cell's rating and condition, and its named columns as they stood at each test."""
    source = measured.table.astype({"cell": str, "cycle": float})
    keys = table[["cell", "cycle"]].astype({"cell": str, "cycle": float})
    fixed = [name for name, column in STANDARD_COLUMNS.items() if column.per_cell and name in source]
    first_rows = source.drop_duplicates("cell").set_index("cell")[fixed]
    table = table.assign(**{name: keys["cell"].map(first_rows[name]) for name in fixed})

    labels = (find_column(name, source.columns) for name in measured.options.named_columns)
    named = [label for label in labels if label and label not in table]
    latest = source[["cell", "cycle"]].join(source.groupby("cell")[named].ffill()).sort_values("cycle")
    keys = keys.sort_values("cycle")
    return table.join(pd.merge_asof(keys, latest, on="cycle", by="cell").set_axis(keys.index)[named])


def _summands(table: pd.DataFrame) -> list[str]:
    return [RESISTANCE] if RESISTANCE in table and "re_ohm" not in table else ["re_ohm", "rct_ohm"]


def _paths(tests: Tests) -> list[Path]:
    if isinstance(tests, pd.DataFrame | InMemory):
        return []
    given = tests if isinstance(tests, Iterable) and not isinstance(tests, str) else [tests]
    try:
        return [local_path(path) for path in given]
    except TypeError:
        raise RulnetError(f"Give the impedance tests as a DataFrame or paths, not {tests!r:.60}.") from None


def _table(tests: Tests) -> pd.DataFrame:
    """The tests as one table, with the age under `cycle`."""
    tables = {"The impedance table": tests} if isinstance(tests, pd.DataFrame) else {}
    if isinstance(tests, InMemory):
        tables[tests.name] = read_small_table(tests, DataOptions(), "table of impedance tests")
    for path in _paths(tests):
        try:
            tables[str(path)] = read_small_table(path, DataOptions(), "table of impedance tests")
        except RulnetError as error:
            raise RulnetError(f"Cannot read the impedance tests in {path}. {error}") from error
    if not tables:
        raise RulnetError("No file of impedance tests was given.")
    for name, table in tables.items():
        if "discharges_before" in table:
            table = tables[name] = table.assign(cycle=table["discharges_before"])
        if missing := [column for column in ("cell", "cycle", *_summands(table)) if column not in table]:
            raise RulnetError(
                f"{name} has no {' or '.join(missing)} column. Impedance tests need cell, discharges_before "
                "(or cycle), re_ohm and rct_ohm."
            )
    return pd.concat(tables.values(), ignore_index=True)


def _only(tests: Tests, names: Iterable[str]) -> pd.DataFrame:
    table, wanted = _table(tests), list(names)
    table = table[table["cell"].astype(str).isin(wanted)]
    if table.empty:
        raise RulnetError(f"There is no impedance test of {', '.join(wanted[:5])}. Check that the cells' names match.")
    return table
