"""The NASA Ames battery data: its .mat files, and the metadata.csv that summarises them."""

import datetime
import re
import struct
import zlib
from typing import Any

import numpy as np
import pandas as pd

from rulnet.data.reading.account import Account, NotCellDataError, counted
from rulnet.data.reading.assemble.part import Part, mark_dropped
from rulnet.data.reading.columns import values
from rulnet.data.reading.files import limits
from rulnet.data.reading.files.binary import decoding
from rulnet.data.reading.files.sources import File
from rulnet.data.reading.sheet import Sheet

_METADATA = ("battery_id", "type", "start_time", "ambient_temperature", "test_id", "capacity")
_IMPEDANCES = {"re": "re_ohm", "re_ohm": "re_ohm", "rct": "rct_ohm", "rct_ohm": "rct_ohm"}
_LARGEST_OHM = 10.0
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}


def mat_operations(file: File, account: Account) -> pd.DataFrame:
    """One row for each charge, discharge and impedance test in the file."""
    from scipy.io import loadmat

    with decoding(file):
        content = file.content()
        _check_elements(content.getbuffer()[128:], "<" if content.getbuffer()[126:128] == b"IM" else ">", file)
        variables = loadmat(content, simplify_cells=True)
        cells = {
            name: value["cycle"] for name, value in variables.items() if isinstance(value, dict) and "cycle" in value
        }
        rows = [
            (name, str(step["type"]), step["time"], step.get("ambient_temperature"), number, *_results(step["data"]))
            for name, steps in cells.items()
            for number, step in enumerate([steps] if isinstance(steps, dict) else np.ravel(steps))
            if isinstance(step, dict) and step.keys() >= {"type", "time", "data"}
        ]
    if not rows:
        raise NotCellDataError(
            f"{file.path} is a MATLAB file, but not in the layout of NASA's battery data. "
            "Save a table of cell, cycle and capacity_ah as CSV."
        )
    account.note("NASA battery data (MATLAB): discharges are numbered from 1, with their capacity in Ah.")
    return _operations(pd.DataFrame(rows, columns=[*_METADATA, "re", "rct"], dtype=object), account)


def _results(data: Any) -> list[Any]:
    return [data.get(key) if isinstance(data, dict) else None for key in ("Capacity", "Re", "Rct")]


def _check_elements(data: memoryview, order: str, file: File, depth: int = 0) -> None:
    """Walk a MAT file's tags first: SciPy trusts them, and would unpack without limit or crash on a wrong one."""
    position = 0
    while position < len(data):
        kind, size = struct.unpack_from(order + "II", data, position)
        if kind >> 16:  # a small element, held within its tag
            kind, size = kind & 0xFFFF, 0
        body = data[position + 8 : position + 8 + size]
        if len(body) < size or depth > 30 or kind not in (*_PLAIN_TYPES, _MATRIX, _COMPRESSED):
            raise ValueError("an element is incomplete")
        if kind == _COMPRESSED:
            unpacker, parts, rest = zlib.decompressobj(), [], bytes(body)
            while not unpacker.eof and (part := unpacker.decompress(rest, 2**24)):
                parts.append(part)
                rest = unpacker.unconsumed_tail
                limits.check_unpacked(sum(map(len, parts)), size, str(file.path))
            body = memoryview(b"".join(parts))
        if kind == _MATRIX and size >= 32:
            count = struct.unpack_from(order + "I", body, 20)[0] // 4
            if np.prod(struct.unpack_from(f"{order}{min(count, 32)}i", body, 24), dtype=float) > size:
                raise ValueError("an array is larger than its data")
        if kind in (_MATRIX, _COMPRESSED):
            _check_elements(body, order, file, depth + 1)
        position += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _key(label: str) -> str:
    return label.lower().replace(" ", "_")


def is_metadata(sheet: Sheet) -> bool:
    return {_key(column.label) for column in sheet.columns.all}.issuperset(_METADATA)


def metadata_operations(sheet: Sheet) -> pd.DataFrame:
    labels = {_key(column.label): column.label for column in sheet.columns.all}
    wanted = [labels[key] for key in (*_METADATA, "re", "rct") if key in labels]
    frame = sheet.load(wanted, wanted).rename(columns=_key)
    typed = values.texts(frame["capacity"]).drop_null().to_pylist()
    if unread := [text for text in typed if np.isnan(_number(text))]:
        sheet.account.warn(f"{counted(len(unread), 'value')} of Capacity cannot be read, such as {unread[0][:40]!r}.")
    sheet.account.note(f"NASA metadata ({sheet.form}): discharges are numbered from 1, with their capacity in Ah.")
    return _operations(frame.astype(object), sheet.account)


def _operations(frame: pd.DataFrame, account: Account) -> pd.DataFrame:
    table = pd.DataFrame(
        {"cell": values.names(frame["battery_id"]), "type": frame["type"].astype(str).str.strip().str.lower()}
    )
    table["start_time"] = pd.to_datetime([_time(vector) for vector in frame["start_time"]]).as_unit("us")
    names = {"ambient_temperature": "temperature_c", "test_id": "test_id", "capacity": "capacity_ah", **_IMPEDANCES}
    table["complex_fit"] = 0
    for source, name in names.items():
        if source in frame or name not in table:
            number = np.array([_number(value) for value in frame.get(source, [None] * len(frame))], complex)
            table[name] = number.real
            table["complex_fit"] |= number.imag != 0
    known = table["type"].isin(["charge", "discharge", "impedance"]) & table["cell"].notna()
    if strange := int((~known & (table["type"] != "")).sum()):
        account.warn(f"Left out {counted(strange, 'row')} of no known type or cell; later cycles may be misnumbered.")
    table = table[known].drop_duplicates().sort_values(["cell", "test_id"], kind="stable", ignore_index=True)
    if untimed := int(table["start_time"].isna().sum()):
        account.warn(f"{counted(untimed, 'start time')} cannot be read.")
    table["discharges_before"] = (table["type"] == "discharge").groupby(table["cell"], observed=True).cumsum()
    return table


def _number(value: Any) -> complex:
    try:
        return complex(value.replace(",", ".") if isinstance(value, str) else np.ravel(value)[0])
    except (TypeError, ValueError, IndexError):
        return complex(np.nan)


def _time(vector: Any) -> datetime.datetime | None:
    """MATLAB's [year month day hour minute second], as numbers or as NumPy prints them."""
    try:
        parts = re.findall(r"\d[\d.]*(?:[eE][+-]?\d+)?", vector) if isinstance(vector, str) else np.ravel(vector)
        year, month, day, hour, minute, second = map(float, parts)
        moment = datetime.datetime(int(year), int(month), int(day), int(hour), int(minute))
        return moment + datetime.timedelta(seconds=int(second)) if 1900 < year < 2200 else None
    except (TypeError, ValueError, OverflowError):
        return None


def impedances(operations: pd.DataFrame) -> pd.DataFrame:
    columns = [
        "cell",
        "start_time",
        "discharges_before",
        "re_ohm",
        "rct_ohm",
        "temperature_c",
        "complex_fit",
        "test_id",
    ]
    return operations.loc[operations["type"] == "impedance", columns].reset_index(drop=True)


def _possible(operations: pd.DataFrame) -> pd.Series:
    ohms = operations[["re_ohm", "rct_ohm"]]
    return ((ohms > 0) & (ohms < _LARGEST_OHM)).all(axis=1) & (operations["complex_fit"] == 0)


def nasa_part(operations: pd.DataFrame, account: Account) -> Part:
    """The discharges, each with the impedance measured since the one before; or the impedance tests themselves."""
    if health := _IMPEDANCES.get((account.options.health_column or "").lower()):
        rows = impedances(operations)
        rows.insert(1, "cycle", rows["discharges_before"].astype(float))
        mark_dropped(rows, (~_possible(rows) & rows[health].notna()).to_numpy(), "impossible impedance fit")
        again = rows[_possible(rows)].duplicated(["cell", "cycle"]).reindex(rows.index, fill_value=False)
        mark_dropped(rows, again.to_numpy(), "repeated test")
        account.note("Impedance tests were read; the cycle of each is the number of discharges before it.")
        return Part(rows, health)
    is_discharge = operations["type"] == "discharge"
    if not is_discharge.any():
        raise NotCellDataError(f"{account.where} holds no discharge.")
    rows = operations.loc[is_discharge, ["cell", "capacity_ah", "start_time", "temperature_c"]]
    rows.insert(1, "cycle", operations["discharges_before"][is_discharge].astype(float))
    rows["hours_since_previous"] = rows.groupby("cell", observed=True)["start_time"].diff().dt.total_seconds() / 3600
    before = pd.DataFrame({"charge_start_time": operations["start_time"].where(operations["type"] == "charge")})
    before[["re_ohm", "rct_ohm"]] = operations[["re_ohm", "rct_ohm"]].where(_possible(operations), axis=0)
    before = before.groupby([operations["cell"], operations["discharges_before"] - is_discharge], observed=True).ffill()
    rows["charge_start_time"], rows["test_id"] = before["charge_start_time"], operations["test_id"]
    rows[["re_ohm", "rct_ohm"]] = before[["re_ohm", "rct_ohm"]]
    if impossible := int((operations["re_ohm"].notna() & ~_possible(operations)).sum()):
        account.note(f"Left out {counted(impossible, 'impedance fit')} with complex or impossible values.")
    return Part(rows.reset_index(drop=True))
