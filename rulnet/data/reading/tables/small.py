"""Tables that stand beside the histories: of cells, of planned rests, of impedance tests, of voltage curves."""

from collections.abc import Collection, Iterator

import pandas as pd

from rulnet.data.options import DataOptions
from rulnet.data.reading.account import Account, NotCellDataError
from rulnet.data.reading.columns import values
from rulnet.data.reading.columns.labels import Column, describe, unnamed
from rulnet.data.reading.columns.standard import standard_values, typed
from rulnet.data.reading.files.binary import sheets_of
from rulnet.data.reading.files.sources import Source, find, unpack
from rulnet.data.reading.sheet import InMemory, Sheet, frame_sheet
from rulnet.data.reading.tables.table import data_rows
from rulnet.errors import RulnetError

#: The standard columns that a side table may spell in any of the ways that a history may.
_CONVERTED = ("rated_ah", "temperature_c", "condition")


def read_small_table(source: Source, options: DataOptions, what: str, literal: Collection[str] = ()) -> pd.DataFrame:
    """A side table, from any format that histories may have.

    Args:
        source: A DataFrame, or files. Their rows follow one another.
        options: How text is written, and what the histories call their cell and cycle columns.
        what: The table's name in messages, such as "cell table".
        literal: The columns in which a word such as `n/a` stays text, since a blank there has a meaning of its own.

    Returns:
        Every column under its own label, as numbers if all its values are, else as text; a blank is missing. The
        column that names the cell is called `cell`, and holds names as histories have them. It is absent if there is
        none. `cycle`, `rated_ah`, `temperature_c` and `condition` are added where a column spells them otherwise.
    """
    account = Account(options)
    sheets = [sheet for sheet, _ in side_sheets(source, account, what)]
    # Beside sheets that name cells, the others are covers and notes.
    sheets = [sheet for sheet in sheets if not sheet.title or side_column(sheet, "cell")] or sheets[:1]
    table = pd.concat([_table(sheet, literal) for sheet in sheets], ignore_index=True)
    account.close()
    return table


def side_sheets(source: Source, account: Account, what: str) -> Iterator[tuple[Sheet, str]]:
    """Each sheet, with the name that its cell would have as a history without a cell column."""
    if isinstance(source, pd.DataFrame):
        yield frame_sheet(source, account.about(f"The {what}"), "DataFrame"), "cell"
        return
    if isinstance(source, InMemory):
        yield source.sheet(account.about(source.name)), "cell"
        return
    try:
        files = find(source)
    except RulnetError as error:
        raise RulnetError(f"Cannot read the {what}. {error}") from error
    for file in (member for outer in files for member in unpack(outer)):
        if not file.size:
            raise RulnetError(f"The {what} {file.path} is empty. Write it again.")
        sheets = sheets_of(file, account.about(f"The {what} {file.path}"))
        yield from ((sheet, sheet.title if len(sheets) > 1 else file.stem) for sheet in sheets)


def side_column(sheet: Sheet, role: str) -> Column | None:
    """The column in this role. An option names the histories' column, which a side table need not share."""
    label = getattr(sheet.account.options, f"{role.removesuffix('_c')}_column", None)
    roles = ("cell", "maybe_cell") if role == "cell" else (role,)
    return (sheet.columns.named(label) if label else None) or sheet.columns.first(*roles)


def _table(sheet: Sheet, literal: Collection[str]) -> pd.DataFrame:
    roles = {role: column for role in ("cell", "cycle", *_CONVERTED) if (column := side_column(sheet, role))}
    names = [roles[role].label for role in ("cell", "condition") if role in roles]
    labels = [column.label for column in sheet.columns.all if not unnamed(column)]
    if not labels:
        raise NotCellDataError(f"{sheet.account.where} has no header. Name its columns in the first row.")
    frame = sheet.load(labels, names)
    key = roles.get("cycle") or roles.get("cell") or sheet.columns.named(labels[0])
    frame = data_rows(frame, sheet, roles.get("cell"), key) if key else frame
    table = pd.DataFrame({label: typed(raw, sheet) for label, raw in frame.items()}, frame.index)
    for label in (label for label in labels if describe(label).name in literal):
        is_word = table[label].isna() & frame[label].astype(values.STRING).str.strip().fillna("").ne("").astype(bool)
        table[label] = frame[label].replace("", None) if is_word.any() else table[label]
    for role, column in roles.items():
        if role in ("cell", "condition"):
            table[column.label] = table[role] = pd.Series(values.names(frame[column.label])).astype(object)
        elif role == "cycle":
            table[role] = table[column.label]
        elif column.label != role and table[column.label].dtype.kind in "fiu":
            table[role] = standard_values(role, column, frame, table, sheet)
    if "cell" in roles and roles["cell"].label != "cell":
        del table[roles["cell"].label]
    return table
