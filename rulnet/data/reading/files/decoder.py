"""A program that has a library read one binary file: `decoder.py KIND FILE RESULT SECONDS BYTES`.

It runs apart from rulnet, and imports nothing of it, because at a damaged file these libraries may loop for ever,
exhaust the memory or crash. The result is a pickle: `{title: rows}` of a workbook, or a tester's columns.
"""

import contextlib
import pickle
import sys
from pathlib import Path
from typing import Any

_NDA_RECORD_BYTES = 86
_JET_PAGE_BYTES = 2048


def workbook(path: Path) -> dict[str, list[list[Any]]]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    book = CalamineWorkbook.from_path(path)
    titles = [sheet.name for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    return {title: book.get_sheet_by_name(title).to_python() for title in titles}


def neware(path: Path) -> dict[str, Any]:
    import NewareNDA

    records = NewareNDA.read(str(path), software_cycle_number=False, log_level="CRITICAL")
    if records.empty:
        raise ValueError("it has no records")
    # The library passes over a last record that is incomplete.
    next_record = b"\0\0\0\0\x55\0" + (int(records["Index"].max()) + 1).to_bytes(4, "little")
    if path.suffix == ".nda" and next_record in path.read_bytes()[-_NDA_RECORD_BYTES - 3 :]:
        raise ValueError("it ends within a record")
    columns = {
        "Data_Point": records["Index"],
        "Test Time (s)": neware_test_time(records["Time"].astype(float), records["Step"]),
        "Step Type": records["Status"].astype(str),
    }
    columns |= {"Voltage (V)": records["Voltage"], "Step Index": records["Step"]}
    columns |= {name: records[name] for name in ("Timestamp", "Current(mA)")}
    columns |= {
        "Chg. Cap.(mAh)": records["Charge_Capacity(mAh)"],
        "DChg. Cap.(mAh)": records["Discharge_Capacity(mAh)"],
    }
    if records["Cycle"].max() > 0:  # some versions keep no cycle number
        columns["Cycle Index"] = records["Cycle"]
    thermometers = [name for name in records if name[0] == "T" and name[1:].lstrip("-").isdigit()]
    for name in (name for name in thermometers if records[name].abs().max() > 0):
        columns.setdefault("Temperature (C)", records[name])
    return columns


def neware_test_time(time: Any, step: Any) -> Any:
    """Seconds since the test began. The tester's `time` starts again with each step, but from BTS 9.1 it runs on."""
    passed, new_step = time.diff(), step.diff() != 0
    restarts = ~(passed >= 0)
    if restarts[new_step].iloc[1:].mean() > 0.5:
        restarts |= new_step
    return passed.mask(restarts, time).cumsum()


def arbin(path: Path) -> dict[str, Any]:
    from access_parser import AccessParser

    if path.stat().st_size % _JET_PAGE_BYTES:
        raise ValueError("it ends within a page")
    database = AccessParser(str(path))
    if "Channel_Normal_Table" not in database.catalog:
        raise ValueError("it has no table of an Arbin test")
    table = database.get_table("Channel_Normal_Table")
    records = table.parse()
    count = len(records["Data_Point"])
    if count < max(0.99 * table.table_header.number_of_rows, 1) or {len(column) for column in records.values()} != {
        count
    }:
        raise ValueError(f"{count:,} of its {table.table_header.number_of_rows:,} rows are there")
    order = sorted(range(count), key=lambda row: (records["Test_ID"][row], records["Data_Point"][row]))
    units = {"Test_Time": "(s)", "Current": "(A)", "Charge_Capacity": "(Ah)", "Discharge_Capacity": "(Ah)"}
    return {name + units.get(name, ""): [column[row] for row in order] for name, column in records.items()}


def _limit(seconds: int, memory: int) -> None:
    with contextlib.suppress(ImportError, ValueError, OSError):  # Windows has no such limits, and macOS not all
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))
        resource.setrlimit(resource.RLIMIT_DATA, (memory, memory))


def main(kind: str, path: str, result: str, seconds: str, memory: str) -> None:
    _limit(int(seconds), int(memory))
    read = {"nda": neware, "ndax": neware, "res": arbin, "xls": workbook, "ods": workbook}[kind]
    with Path(result).open("wb") as stream:
        try:
            pickle.dump(read(Path(path)), stream)
        except Exception as error:
            sys.exit(f"{type(error).__name__}: {error}".removeprefix("ValueError: "))


if __name__ == "__main__":
    main(*sys.argv[1:])
