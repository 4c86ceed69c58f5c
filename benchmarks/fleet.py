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
from benchmarks.harness import Ratio, Result, Times, Usage, default_threads, least_times, run

_TARGET = 1 / 7
_REPEATS = 5
#: The command, timed once its imports are done.
_PREDICT = """
import sys, time
from pathlib import Path
import rulnet.cli.predict
start = time.perf_counter(), time.process_time()
code = rulnet.cli.main("predict fleet.csv --checkpoint model.ckpt --out rul.csv".split())
Path("times.json").write_text(str([time.perf_counter() - start[0], time.process_time() - start[1]]))
sys.exit(code)
"""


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
            figures.append(f"With {model} it takes {ours}, and `read_csv` {reading}.")
    return Result(
        ratios,
        f"""
        The cells are simulated, and each model was trained on 40 others. No limit is set on either side's threads.
        The sides take turns, and the least wall time of {_REPEATS} runs counts. Ours is the command in a new process, from the
        end of its imports to the written table. Its memory includes the imports.
        {" ".join(figures)}
        """,
    )


def _in_turns(folder: Path) -> tuple[Times, Usage]:
    """The quickest `read_csv` and the quickest `predict`."""
    readings, commands = [], []
    for _ in range(_REPEATS):
        readings += least_times(lambda: pd.read_csv(folder / "fleet.csv"), repeats=1)
        peak = run(sys.executable, "-c", _PREDICT, folder=folder).gigabytes
        commands.append(Usage(*json.loads((folder / "times.json").read_text()), peak))
    return min(readings, key=attrgetter("wall")), min(commands, key=attrgetter("wall"))
