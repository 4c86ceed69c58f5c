"""`rulnet predict` on one cell, beside a bare `import torch`."""

import sys
import tempfile
from pathlib import Path

import rulnet
from benchmarks.harness import Ratio, Result, run


def measure() -> Result:
    cells = rulnet.read(name="demo")
    with tempfile.TemporaryDirectory() as folder:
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
        rounds = [[run(*command, folder=folder).wall for command in commands.values()] for _ in range(7)]
    bare, *own = map(min, zip(*rounds, strict=True))
    times = "; ".join(f"{name}, {time:.2f} s" for name, time in zip(list(commands)[1:], own, strict=True))
    return Result(
        [Ratio("torch", bare / max(own), "Start-up of `predict` (the slowest of three models)", 0.5)],
        f"The least wall time of seven runs, on a simulated cell. `import torch` takes {bare:.2f} s. `predict` with {times}.",
    )
