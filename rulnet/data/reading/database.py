"""The rows of a query, from SQLite or PostgreSQL through ADBC.

The database itself keeps the query from writing: the session is read-only, and the query is nested in a SELECT, where
the grammar allows no other statement. That SELECT also has each column given in a form that loses nothing on the way.
"""

import os
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from rulnet.addresses import for_libpq, is_address, is_postgresql, shown
from rulnet.data.reading.files.sources import SQLITE
from rulnet.data.reading.sheet import InMemory, frame_sheet
from rulnet.errors import RulnetError, needing

#: The SQL that selects a column, with `{0}` for its name, and what makes values of the result.
Conversion = tuple[str, Callable[[pa.ChunkedArray], pd.Series]]

_CLOSING_SEMICOLON = re.compile(r";(?:[\s;]|--[^\n']*+)*+\Z")
#: What the drivers put round the database's own words.
_WRAPPING = re.compile(
    r"^[A-Z_]+: |\[(libpq|SQLite)\] |Failed to [a-z ]+: |could not begin COPY: |Execution error \S+: |(ERROR|FATAL):\s+"
    r"|\n(LINE \d+:.*\n.*\^|\n?[Qq]uery( was)?:[\s\S]*)|\. SQLSTATE: \w+"
)
_LOCK_MILLISECONDS = 20_000  # that SQLite waits for a writer


def run_query(source: object, query: object) -> InMemory:
    """The rows that `query` selects from the database, which is an address or an SQLite file."""
    if not isinstance(query, str) or not query.strip():
        raise RulnetError("The query must be SQL, such as SELECT cell, cycle, capacity_ah FROM readings.")
    match source:
        case (str() | os.PathLike() as given) | [str() | os.PathLike() as given]:
            address = os.fspath(given)
        case _:
            raise RulnetError("A query takes one database: an SQLite file, or postgresql://USER@HOST/NAME.")
    with needing("database"):
        from adbc_driver_manager import Error
        from adbc_driver_postgresql import dbapi as postgresql
        from adbc_driver_sqlite import dbapi as sqlite

    files: tuple[Path, ...] = ()
    if is_postgresql(address):
        name, form, conversion = shown(address), "PostgreSQL", _from_postgresql
        connect, setting = partial(postgresql.connect, for_libpq(address)), "SET TRANSACTION READ ONLY"
    else:
        files = (_sqlite_file(address),)
        name, form, conversion = str(files[0]), "SQLite", _from_sqlite
        connect = partial(sqlite.connect, f"{files[0].resolve().as_uri()}?mode=ro")
        setting = f"PRAGMA busy_timeout = {_LOCK_MILLISECONDS}"
    try:
        with connect() as connection, connection.cursor() as cursor:
            cursor.execute(setting)
            frame = _rows(cursor, _CLOSING_SEMICOLON.sub("", query), conversion)
    except (Error, OSError, UnicodeError, pa.ArrowException) as error:
        raise RulnetError(f"Cannot read {name}: {_reason(error)}") from None
    if not len(frame):
        raise RulnetError(f"The query found no rows in {name}. Check its conditions.")
    return InMemory("The query's result", partial(frame_sheet, frame, form=f"rows of {form}"), files)


def _sqlite_file(address: str) -> Path:
    """`sqlite:///fleet.db` is in the present folder, and a fourth slash starts at the root."""
    if is_address(address) and not address.startswith("sqlite://"):
        raise RulnetError(f"Cannot query {shown(address)}. Give an SQLite file, or postgresql://USER@HOST/NAME.")
    path = Path(re.sub("^sqlite:///?", "", address)).expanduser()
    if not os.path.isfile(path):  # noqa: PTH113
        raise RulnetError(f"There is no SQLite file '{path}'. Check the path.")
    try:
        with path.open("rb") as stream:
            if stream.read(len(SQLITE)) != SQLITE:
                raise RulnetError(f"{path} is no SQLite database. If it is a table, leave out the query.")
    except OSError as error:
        raise RulnetError(f"Cannot read {path}: {error.strerror or error}.") from error
    return path


def _rows(cursor: Any, query: str, conversion: Callable[[pa.Field], Conversion]) -> pd.DataFrame:
    cursor.execute(f"SELECT * FROM (\n{query}\n) AS rulnet_rows LIMIT 0")
    columns = cursor.fetch_arrow_table().schema
    # Columns go by their places, so that no name needs quoting, and two may have the same.
    places, ways = [f"c{place}" for place in range(len(columns))], [conversion(column) for column in columns]
    selected = ", ".join(sql.format(place) for place, (sql, _) in zip(places, ways, strict=True))
    cursor.execute(f"WITH rulnet_rows({', '.join(places)}) AS (\n{query}\n) SELECT {selected} FROM rulnet_rows")
    table = cursor.fetch_arrow_table()
    table.validate(full=True)
    values = [convert(column) for column, (_, convert) in zip(table.columns, ways, strict=True)]
    return pd.concat(values, axis=1, keys=columns.names)


def _reason(error: Exception) -> str:
    lines = _WRAPPING.sub(" ", str(error)).splitlines()
    said = ". ".join(" ".join(line.split()).rstrip(".") for line in lines if line.strip())
    if re.search("syntax error|incomplete input|read-only|data-modifying|INTO is not allowed", said):
        return f"{said}. The query must be one SELECT, which writes nothing."
    if "no password supplied" in said:
        return f"{said}. Set the password in PGPASSWORD."
    return said if said.endswith("?") else f"{said}."


def _from_postgresql(column: pa.Field) -> Conversion:
    match (column.metadata or {}).get(b"POSTGRESQL:type", b"").decode():
        case "int2" | "int4" | "int8" | "float8" | "bool":
            return "{0}", _as_it_is
        case "float4" | "numeric":  # as printed: a real's 1.1 is 1.100000024 once it is widened
            return "{0}::text", _numbers
        case "timestamp" | "timestamptz":
            return "CASE WHEN isfinite({0}) THEN {0} END", _as_it_is
        case "date":
            return "CASE WHEN isfinite({0}) THEN {0}::timestamp END", _as_it_is
        case "interval":
            return "(1e6 * extract(epoch FROM {0}))::int8", lambda values: values.cast(pa.duration("us")).to_pandas()
        case _:
            return "{0}::text", _as_it_is


def _from_sqlite(column: pa.Field) -> Conversion:
    """SQLite gives a type to each value, and none to a column, so each comes as its SQL literal.

    The driver would take the type from the first rows, and round the numbers in a mixed column to seven digits.
    """
    return "quote({0})", _literals


def _literals(literals: pa.ChunkedArray) -> pd.Series:
    literals = literals.cast(pa.string())
    literals = pc.if_else(pc.equal(literals, "NULL"), None, literals)
    is_text = pc.ends_with(literals, "'")  # or a blob, which stays X'4142'
    if not pc.any(is_text).as_py():
        return _numbers(literals)
    inner = pc.replace_substring(pc.utf8_slice_codeunits(literals, 1, -1), "''", "'")
    texts = pc.if_else(pc.starts_with(literals, "'"), inner, literals).to_pandas()
    if pc.all(is_text).as_py():
        return texts
    numbers = _numbers(pc.if_else(is_text, None, literals))
    return texts.astype(object).mask(numbers.notna(), numbers.astype(object))


def _numbers(texts: pa.ChunkedArray) -> pd.Series:
    """Whole numbers stay exact however long they are, since they may be the cells' serial numbers."""
    if not pc.all(pc.utf8_is_decimal(pc.utf8_ltrim(texts, "-"))).as_py():
        return texts.cast(pa.float64()).to_pandas()
    try:
        return _as_it_is(texts.cast(pa.int64()))
    except pa.ArrowInvalid:
        return texts.to_pandas()


def _as_it_is(values: pa.ChunkedArray) -> pd.Series:
    """A blank among long integers would turn them into floats."""
    return values.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get if values.null_count else None)
