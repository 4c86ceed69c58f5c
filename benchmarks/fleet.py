"""`rulnet predict` on 10,000 cells of 1,000 cycles, beside `pandas.read_csv` of the same file."""

import json
import sys
import tempfile
from operator import attrgetter
from pathlib import Path

import pandas as pd
import pyarrow as pa
from pyarrow import csv

import rulnet
from benchmarks import simulated
from benchmarks.harness import Ratio, Result, Times, Usage, default_threads, run

_TARGET = 1 / 7
_REPEATS = 5
#: Each side runs in a new process, and is timed once the imports are done.
_TIMED = """
import time
from pathlib import Path
import pandas, rulnet.cli.predict
start = time.perf_counter(), time.process_time()
{}
Path("times.json").write_text(str([time.perf_counter() - start[0], time.process_time() - start[1]]))
"""
_SIDES = (
    'pandas.read_csv("fleet.csv")',
    'assert not rulnet.cli.main("predict fleet.csv --checkpoint model.ckpt --out rul.csv".split())',
)


def measure(cells: int = 10_000) -> Result:
    ratios, figures = [], []
    with tempfile.TemporaryDirectory() as name, default_threads():
        folder = Path(name)
        table = pa.Table.from_pandas(simulated.fleet(cells, 1000, aged=False, seed=1), preserve_index=False)
        csv.write_csv(table, folder / "fleet.csv", csv.WriteOptions(quoting_style="none"))
        for model in ("wpme", "fleetnet"):
            rulnet.fit(simulated.fleet(40, 2000, aged=True), model, threshold=simulated.THRESHOLD).save(
                folder / "model.ckpt"
            )
            reading, used = _in_turns(folder)
            if (pd.read_csv(folder / "rul.csv")["status"] == "ok").sum() != cells:
                raise SystemExit(f"{model} did not forecast every cell.")
            task = f"`predict` on {cells:,} cells with {model}"
            ratios.append(Ratio(f"pandas_{model}", reading.wall / used.wall, task, _TARGET))
            ours = f"{Times(used.wall, used.cpu)} and {used.gigabytes:.2f} GB"
            figures.append(f"With {model} it takes {ours}, and `read_csv` {Times(reading.wall, reading.cpu)}.")
    return Result(
        ratios,
        f"""
        The cells are simulated, and each model was trained on 40 others. No limit is set on either side's threads.
        The sides take turns, and the least wall time of {_REPEATS} runs counts. Each runs in a new process, and is timed
        from the end of the imports: ours to the written table. Its memory includes the imports.
        {" ".join(figures)}
        """,
    )


def _in_turns(folder: Path) -> list[Usage]:
    """The quickest `read_csv` and the quickest `predict`."""

    def timed(side: str) -> Usage:
        peak = run(sys.executable, "-c", _TIMED.format(side), folder=folder).gigabytes
        return Usage(*json.loads((folder / "times.json").read_text()), peak)

    turns = [list(map(timed, _SIDES)) for _ in range(_REPEATS)]
    return [min(runs, key=attrgetter("wall")) for runs in zip(*turns, strict=True)]
