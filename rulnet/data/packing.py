"""Tables and `Cells` as the members of a zip, for the cache and for a saved tracker. Unpacking runs no code."""

import io
import json
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from rulnet.data.cells import Cells
from rulnet.data.inputs.voltage_curves import CurveTable
from rulnet.data.options import DataOptions
from rulnet.storage.zips import ZIP_FAULTS, Members

#: What unpacking raises at bytes that are damaged or are something else, and packing at a table that Arrow refuses.
FAULTS = (*ZIP_FAULTS, pa.ArrowException)

_TABLES = ("table", "dropped", "cell_table")
_CURVE_ARRAYS = [part.name for part in fields(CurveTable) if part.name != "names"]
_OBJECT_COLUMNS = b"rulnet object columns"


def of_one_type(table: pd.DataFrame) -> pd.DataFrame:
    """A column that mixes numbers and text, as rows from several sources may, becomes text. Arrow needs that."""
    mixed = [name for name, values in table.items() if pd.api.types.infer_dtype(values).startswith("mixed")]
    return table.assign(**{str(name): table[name].map(str, na_action="ignore") for name in mixed})


def pack_table(table: pd.DataFrame) -> bytes:
    columns = pa.Table.from_pandas(table, nthreads=1)
    objects = [name for name, kind in table.dtypes.items() if kind == np.dtype(object)]
    columns = columns.replace_schema_metadata(columns.schema.metadata | {_OBJECT_COLUMNS: json.dumps(objects)})
    stream = io.BytesIO()
    with pa.ipc.new_stream(stream, columns.schema) as writer:
        # A table without rows would be written as no batch, and so lose its categories.
        for batch in columns.to_batches() or [pa.RecordBatch.from_pandas(table, columns.schema)]:
            writer.write_batch(batch)
    return stream.getvalue()


def unpack_table(content: bytes) -> pd.DataFrame:
    columns = pa.ipc.open_stream(content).read_all()
    objects = json.loads(columns.schema.metadata[_OBJECT_COLUMNS])
    return columns.to_pandas(use_threads=False).astype(dict.fromkeys(objects, object)).copy()


def pack_cells(cells: Cells) -> Members:
    plain: dict[str, Any] = {
        "health": cells.health,
        "options": asdict(cells.options),
        "notes": cells.notes,
        "files": list(map(str, cells.files)),
        "simulated": cells.simulated,
        "asked": sorted(cells.asked),
        "derived": cells.derived,
        "incomplete": sorted(cells.incomplete),
    }
    members = {name: pack_table(getattr(cells, name)) for name in _TABLES}
    if (curves := cells.voltage_curves) is not None:
        plain["curve_names"] = curves.names
        stream = io.BytesIO()
        np.savez(stream, **{name: getattr(curves, name) for name in _CURVE_ARRAYS})
        members["curves"] = stream.getvalue()
    return members | {"cells": json.dumps(plain).encode()}


def unpack_cells(members: Members) -> Cells:
    plain = json.loads(members["cells"])
    tables = {name: unpack_table(members[name]) for name in _TABLES}
    curves = None
    if "curve_names" in plain:
        arrays = np.load(io.BytesIO(members["curves"]), allow_pickle=False)
        curves = CurveTable(tuple(plain["curve_names"]), **{name: arrays[name] for name in _CURVE_ARRAYS})
    return Cells(
        health=plain["health"],
        options=DataOptions().updated(**plain["options"]),
        notes=tuple(plain["notes"]),
        files=tuple(map(Path, plain["files"])),
        simulated=plain["simulated"],
        asked=frozenset(plain["asked"]),
        derived=tuple(plain["derived"]),
        voltage_curves=curves,
        incomplete=frozenset(plain["incomplete"]),
        **tables,
    )
