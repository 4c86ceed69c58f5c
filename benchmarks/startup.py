"""`rulnet predict` on one cell, beside a bare `import torch`."""

import sys
import tempfile
from pathlib import Path

import rulnet
from benchmarks.harness import Ratio, Result, Times, default_threads, run


def measure() -> Result:
    cells = rulnet.read(name="demo")
    with tempfile.TemporaryDirectory() as folder, default_threads():
        cells.select(["in_service_3"]).table.to_csv(Path(folder) / "cell.csv", index=False)
        rulnet.fit(cells, "wpme").save(Path(folder) / "wpme.ckpt")
        rulnet.fit(cells).save(Path(folder) / "default.ckpt")
        predict = ("rulnet", "predict", "cell.csv")
        commands = {
            "import torch": (sys.executable, "-c", "import torch"),
            "the default model, trained": (*predict, "--checkpoint", "default.ckpt"),
            "the shipped weights": (*predict, "--threshold", "80%"),
            "wpme": (*predict, "--checkpoint", "wpme.ckpt"),
        }
        rounds = [[run(*command, folder=folder) for command in commands.values()] for _ in range(7)]
    quickest = (min(runs, key=lambda usage: usage.wall) for runs in zip(*rounds, strict=True))
    bare, *own = (Times(usage.wall, usage.cpu) for usage in quickest)
    times = "; ".join(f"{name}, {time}" for name, time in zip(list(commands)[1:], own, strict=True))
    return Result(
        [Ratio("torch", bare.wall / max(own).wall, "Start-up of `predict` (the slowest of three models)")],
        "The least wall time of seven runs, on a simulated cell. No limit is set on either side's threads. "
        f"`import torch` takes {bare}. `predict` with {times}.",
    )
