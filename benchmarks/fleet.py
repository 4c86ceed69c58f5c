"""`rulnet predict` on 10,000 cells of 1,000 cycles, beside `pandas.read_csv` of the same file."""

import tempfile
from pathlib import Path

import pandas as pd
import pyarrow as pa
from pyarrow import csv

import rulnet
from benchmarks import simulated
from benchmarks.harness import Ratio, Result, Times, default_threads, least_times, run

_TARGET = 1 / 8


def measure() -> Result:
    ratios, figures = [], []
    with tempfile.TemporaryDirectory() as name, default_threads():
        folder = Path(name)
        table = pa.Table.from_pandas(simulated.fleet(10_000, 1000, aged=False, seed=1), preserve_index=False)
        csv.write_csv(table, folder / "fleet.csv", csv.WriteOptions(quoting_style="none"))
        (reading,) = least_times(lambda: pd.read_csv(folder / "fleet.csv"), repeats=3)
        for model in ("wpme", "fleetnet"):
            rulnet.fit(simulated.fleet(40, 2000, aged=True), model, threshold=simulated.THRESHOLD).save(
                folder / "model.ckpt"
            )
            words = ("rulnet", "predict", "fleet.csv", "--checkpoint", "model.ckpt", "--out", "rul.csv")
            used = min((run(*words, folder=folder) for _ in range(2)), key=lambda usage: usage.wall)
            if (pd.read_csv(folder / "rul.csv")["status"] == "ok").sum() != 10_000:
                raise SystemExit(f"{model} did not forecast every cell.")
            task = f"`predict` on 10,000 cells with {model}"
            ratios.append(Ratio(f"pandas_{model}", reading.wall / used.wall, task, _TARGET))
            figures.append(f"{Times(used.wall, used.cpu)} and {used.gigabytes:.2f} GB with {model}")
    return Result(
        ratios,
        f"""
        The cells are simulated, and each model was trained on 40 others. No limit is set on either side's threads.
        `read_csv` alone takes {reading}.
        The whole command, start-up included, takes {", and ".join(figures)}. The ratios are of wall times.
        """,
    )
