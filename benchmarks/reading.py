"""Reading a cycler's time series and a large table of cycles, beside pandas.read_csv."""

import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from benchmarks.harness import Ratio, Result, default_threads, least_times, run
from rulnet.data.reading import read

SERIES_ROWS, TABLE_ROWS = 5_000_000, 10_000_000
_PER_CYCLE, _PER_CELL, _INTERVAL = 500, 1000, 15
_FOUR_COLUMNS = ("Test_Time(s)", "Cycle_Index", "Current(A)", "Voltage(V)")
_TARGET = 1 / 3.5


def _write(columns: dict[str, object], path: Path) -> Path:
    pyarrow.csv.write_csv(pa.table(columns), path, pyarrow.csv.WriteOptions(quoting_style="none"))
    return path


def _series(rows: int) -> dict[str, object]:
    """A simulated cell in Arbin's columns, with a counter that runs on over all cycles."""
    row = np.arange(rows)
    cycle, place = np.divmod(row, _PER_CYCLE)
    step = np.searchsorted([230, 250, 480], place, side="right")
    current = np.array([1, 0, -1, 0])[step] * (1.1 - 0.3 * cycle / cycle[-1])
    flow = current * _INTERVAL / 3600
    return {
        "Data_Point": row + 1,
        "Test_Time(s)": row * _INTERVAL + 0.25,
        "Date_Time": np.datetime64("2020-01-01T00:00:00") + row * _INTERVAL,
        "Step_Index": step + 1,
        "Cycle_Index": cycle + 1,
        "Current(A)": current.round(5),
        "Voltage(V)": np.interp(place, [0, 229, 249, 479, 499], [3.2, 4.2, 4.1, 2.7, 3.1]).round(5),
        "Charge_Capacity(Ah)": flow.clip(min=0).cumsum().round(5),
        "Discharge_Capacity(Ah)": (-flow).clip(min=0).cumsum().round(5),
    }


def _table(path: Path) -> Path:
    cell, cycle = np.divmod(np.arange(TABLE_ROWS), _PER_CELL)
    noise = np.random.default_rng(0).normal(0, 0.002, TABLE_ROWS)
    columns = {
        "cell": pa.array([f"cell{number}" for number in range(cell[-1] + 1)]).take(cell),
        "cycle": cycle + 1,
        "capacity_ah": (1.1 - 2e-4 * cycle + noise).round(6),
        "start_time": np.datetime64("2020-01-01T00:00:00") + cycle * 14_400,
        "temperature_c": np.full(TABLE_ROWS, 25),
    }
    return _write(columns, path)


def _four_columns(series: dict[str, object]) -> dict[str, object]:
    return {name: series[name] for name in _FOUR_COLUMNS}


def _check(series: Path) -> None:
    cells = read(series)
    capacity = np.linspace(1.1, 0.8, SERIES_ROWS // _PER_CYCLE) * 230 / 240
    if not np.allclose(cells.table["capacity_ah"], capacity, rtol=1e-3) or cells.voltage_curves is None:
        raise SystemExit(f"The time series in {series.name} was misread.")


def measure() -> Result:
    with tempfile.TemporaryDirectory() as folder, default_threads():
        short = _write(_four_columns(_series(SERIES_ROWS // 5)), Path(folder, "short.csv"))
        narrow = _write(_four_columns(_series(SERIES_ROWS)), Path(folder, "narrow.csv"))
        wide = _write(_series(SERIES_ROWS), Path(folder, "wide.csv"))
        table = _table(Path(folder, "table.csv"))
        _check(narrow)
        _check(wide)
        tasks = [partial(reader, path) for path in (narrow, wide, table) for reader in (read, pd.read_csv)]
        fifth, four, four_peer, nine, nine_peer, cycles, cycles_peer = least_times(
            partial(read, short), *tasks, repeats=3
        )
        script = "import sys; from rulnet.data.reading import read; read(sys.argv[1])"
        peak = run(sys.executable, "-c", script, table).gigabytes
    return Result(
        [
            Ratio(
                "pandas",
                four_peer.wall / four.wall,
                "Reading a time series of 5 million rows and four columns",
                _TARGET,
            ),
            Ratio("pandas", cycles_peer.wall / cycles.wall, "Reading a table of 10 million cycles"),
            Ratio(
                "pandas_arbin",
                nine_peer.wall / nine.wall,
                "Reading a time series of 5 million rows and nine columns",
                _TARGET,
            ),
        ],
        "`rulnet.read` against `pandas.read_csv` with its defaults, in wall time, on simulated files. Both parse on all "
        "cores. pandas only parses, and leaves the times as text; rulnet goes on to clean cycles and their curves. The time series of time, cycle, current and voltage "
        f"took {four}, and pandas {four_peer}; a row cost {four.cpu / fifth.cpu / 5:.2f} times what it did in a file a "
        f"fifth as long. With dates, steps and counters too, in nine Arbin columns, it took {nine}, and pandas {nine_peer}. "
        f"The table, with times and temperatures, took {cycles} and {peak:.2f} GB at the peak, imports included, and "
        f"pandas {cycles_peer}.",
    )
