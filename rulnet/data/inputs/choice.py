"""Which further inputs a fit or a forecast uses, and the checks that training makes of them."""

import warnings
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from rulnet.data.cells import Cells
from rulnet.data.inputs.kinds import INPUT_KINDS, Inputs
from rulnet.data.inputs.stresses import stresses_on_hand
from rulnet.data.named_columns import as_levels, as_numbers, column_of, is_stated, stated_for_each_cell
from rulnet.errors import RulnetError, RulnetWarning, unknown
from rulnet.stresses import CLOCKS
from rulnet.wording import option

#: Stresses are looked for only on behalf of a model that reads them.
_USUAL_KINDS = frozenset(INPUT_KINDS) - {"stresses"}
#: A column of this name needs no option.
EXPECTED_LIFE = "expected_life"
#: A measured temperature scatters about the one that was set. A cell whose median lies further than this from its
#: first reading was not tested at one temperature.
_TEMPERATURE_SCATTER_C = 10.0


def choose_inputs(cells: Cells, reads: Collection[str] = _USUAL_KINDS) -> Inputs:
    """The inputs to train with: all that the options name, and those on hand by default of the kinds in `reads`.

    Raises:
        RulnetError: A named column is absent, holds text among numbers, or as a covariate changes within a cell.
    """
    named = _named_inputs(cells)
    for name in named.signals:
        _check_signal(cells, name)
    for name in named.covariates:
        _check_present(cells, name, "covariate")
        _check_fixed(cells, name)
    if named.expected_life_column:
        _check_present(cells, named.expected_life_column, "expected_life column")
    if named.voltage_curves and not cells.voltage_curves:
        raise RulnetError(
            f"There is no voltage curve of any of these cells. Give {option('voltage_curves')} a table whose cells "
            "have the same names as in the histories."
        )
    default = _default_inputs(cells).only(reads)
    chosen = replace(
        named,
        signals=named.signals or default.signals,
        voltage_curves=named.voltage_curves or default.voltage_curves,
        expected_life_column=named.expected_life_column or default.expected_life_column,
    )
    if "stresses" in reads:
        chosen = replace(chosen, stresses=(*CLOCKS, *stresses_on_hand(cells)))
    if chosen.expected_life_column:
        _check_lives(cells, chosen.expected_life_column)
    text = tuple(name for name in chosen.covariates if _holds_text(cells, name))
    return replace(chosen, levels={name: levels_of(cells, name) for name in text})


def levels_of(cells: Cells, name: str) -> tuple[str, ...]:
    """The values that these cells have in the covariate of text `name`, in alphabetical order."""
    return tuple(sorted(set(as_levels(stated_for_each_cell(cells, name).value).dropna())))


def inputs_for_forecast(trained: Inputs, cells: Cells, reads: Collection[str]) -> Inputs:
    """The inputs of a forecast: those `trained` with, and an expected life, which needs no training.

    A named input that the forecast cannot use gives a warning.
    """
    named = _named_inputs(cells)
    unused = Inputs(
        signals=tuple(name for name in named.signals if name not in trained.signals),
        covariates=tuple(name for name in named.covariates if name not in trained.covariates),
        voltage_curves=named.voltage_curves and not trained.voltage_curves,
    )
    if unused:
        message = f"The forecast does not use {unused}: a model reads only the inputs that it was trained with."
        warnings.warn(message, RulnetWarning, stacklevel=4)
    for name in trained.covariates:
        if change := _first_change(cells, name):
            warnings.warn(f"{change} Its first value is used.", RulnetWarning, stacklevel=4)

    if named.has_expected_life and "expected_life" not in reads and not trained.has_expected_life:
        warnings.warn("This model does not read the expected life, and ignores it.", RulnetWarning, stacklevel=4)
    return with_expected_life(trained, cells, reads)


def with_expected_life(trained: Inputs, cells: Cells, reads: Collection[str]) -> Inputs:
    """The inputs `trained` with, and the expected life of these cells, if the model has a use for one."""
    if "expected_life" not in reads and not trained.has_expected_life:
        return trained
    named = _named_inputs(cells)
    column = named.expected_life_column
    if column is None and not (named.expected_life and "expected_life" in cells.asked):
        # A number that the model has stored serves only the cells that state no life of their own.
        column = trained.expected_life_column or _life_column(cells)
    return replace(trained, expected_life_column=column, expected_life=named.expected_life)


def _named_inputs(cells: Cells) -> Inputs:
    options = cells.options
    life = options.expected_life
    return Inputs(
        signals=options.signals or (),
        covariates=options.covariates or (),
        stresses=options.stresses or (),
        voltage_curves=options.voltage_curves is True,
        expected_life_column=life if isinstance(life, str) else None,
        expected_life=None if isinstance(life, str) else life,
    )


def _default_inputs(cells: Cells) -> Inputs:
    """What is used where the options leave the choice open."""
    options = cells.options
    derived = (name for name in cells.derived if name in cells.table and name != cells.health)
    return Inputs(
        signals=tuple(name for name in derived if cells.table[name].notna().any()) if options.signals is None else (),
        voltage_curves=options.voltage_curves is None and bool(cells.voltage_curves),
        expected_life_column=_life_column(cells) if options.expected_life is None else None,
    )


def _life_column(cells: Cells) -> str | None:
    is_stated_anywhere = stated_for_each_cell(cells, EXPECTED_LIFE).value.notna().any()
    return EXPECTED_LIFE if is_stated_anywhere else None


def _columns_on_offer(cells: Cells) -> list[str]:
    labels = dict.fromkeys(map(str, (*cells.table.columns, *cells.cell_table.columns)))
    return [label for label in labels if label not in ("cell", "cycle", cells.health)]


def _check_present(cells: Cells, name: str, kind: str) -> None:
    columns = [column for table in (cells.table, cells.cell_table) if (column := column_of(table, name)) is not None]
    if not columns:
        raise RulnetError(f"{unknown(kind, name, _columns_on_offer(cells))} It must be a column of the training cells.")
    if not any(is_stated(column).any() for column in columns):
        warnings.warn(f"The {kind} '{name}' is blank for every training cell.", RulnetWarning, stacklevel=5)


def _check_signal(cells: Cells, name: str) -> None:
    _check_present(cells, name, "signal")
    cure = f"If it is fixed for each cell, name it in {option('covariates')} instead."
    if (column := column_of(cells.table, name)) is None:
        raise RulnetError(f"The signal '{name}' is a column of the cell table, not of the readings. {cure}")
    is_text = as_numbers(column, cells.options)[1]
    if is_text.any():
        row = cells.table.iloc[is_text.argmax()]
        raise RulnetError(
            f"The signal '{name}' must hold numbers, but has {str(row[column.name])[:40]!r} at cycle {row['cycle']:g} "
            f"of {row['cell']}. Correct that value or leave it blank. {cure}"
        )


def _check_fixed(cells: Cells, name: str) -> None:
    if (change := _first_change(cells, name)) is not None:
        raise RulnetError(
            f"{change} A covariate is fixed for each cell: correct it, or name it in {option('signals')} instead."
        )


def _first_change(cells: Cells, name: str) -> str | None:
    """A sentence on the first cell within whose readings the covariate `name` changes, if there is one."""
    if (column := column_of(cells.table, name)) is None:
        return None
    codes = cells.table["cell"].cat.codes.to_numpy()
    numbers, is_text = as_numbers(column, cells.options)
    values = as_levels(column) if is_text.any() else pd.Series(numbers)
    by_cell = values.groupby(codes)
    first = by_cell.transform("first")
    if is_text.any():
        changed = values != first
    elif column.name == "temperature_c":
        changed = (by_cell.transform("median") - first).abs() > _TEMPERATURE_SCATTER_C
        changed &= (values - first).abs() > _TEMPERATURE_SCATTER_C
    else:
        changed = ~np.isclose(values, first, rtol=1e-6, atol=0)
    rows = np.flatnonzero(changed & values.notna())
    if not len(rows):
        return None
    row = cells.table.iloc[rows[0]]
    return (
        f"The covariate '{name}' changes within cell '{row['cell']}', from {first[rows[0]]} to {values[rows[0]]} "
        f"at cycle {row['cycle']:g}."
    )


def _holds_text(cells: Cells, name: str) -> bool:
    """Whether the covariate is one of text. A few words among numbers are taken for slips, and refused."""
    stated = stated_for_each_cell(cells, name).value
    numbers, is_text = as_numbers(stated, cells.options)
    if 0 < is_text.sum() <= np.isfinite(numbers).sum():
        raise RulnetError(
            f"The covariate '{name}' holds numbers, but cell '{cells.names[is_text.argmax()]}' has "
            f"{str(stated[is_text.argmax()])[:40]!r}. Correct that value or leave it blank. If the numbers are "
            "names, put a letter before each."
        )
    return bool(is_text.any())


def _check_lives(cells: Cells, name: str) -> None:
    stated = stated_for_each_cell(cells, name).value
    numbers, is_text = as_numbers(stated, cells.options)
    if (wrong := is_text | (numbers <= 0)).any():
        raise RulnetError(
            f"The expected life in '{name}' must be a positive number of cycles, but cell "
            f"'{cells.names[wrong.argmax()]}' has {str(stated[wrong.argmax()])[:40]!r}."
        )
