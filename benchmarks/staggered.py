"""`rulnet predict` with fleetnet on 2,000 records with staggered starts, beside the same cells' whole records."""

import tempfile
from pathlib import Path

import numpy as np

import rulnet
from benchmarks import simulated
from benchmarks.harness import Ratio, Result, Times, default_threads, run

_CELLS, _CYCLES, _REFERENCES = 2000, 1000, 40
_MOST_LOST = 0.9  # of a record
_TARGET = 1 / 2
_REPEATS = 3


def measure() -> Result:
    aged = simulated.fleet(_REFERENCES, 2 * _CYCLES, aged=True)
    whole = simulated.fleet(_CELLS, _CYCLES, aged=False, seed=1)
    starts = np.random.default_rng(0).uniform(0, _MOST_LOST * _CYCLES, _CELLS)
    tables = {"staggered.csv": whole[whole["cycle"] > starts.repeat(_CYCLES)], "whole.csv": whole}
    with tempfile.TemporaryDirectory() as folder, default_threads():
        rulnet.fit(aged, threshold=simulated.THRESHOLD, validation_folds=0).save(Path(folder) / "model.ckpt")
        for name, table in tables.items():
            table.to_csv(Path(folder) / name, index=False)
        predict = ("rulnet", "predict", "--checkpoint", "model.ckpt", "--out", "forecasts.csv")
        rounds = [[run(*predict, name, folder=folder) for name in tables] for _ in range(_REPEATS)]
    ours, peer = (min(Times(usage.wall, usage.cpu) for usage in runs) for runs in zip(*rounds, strict=True))
    return Result(
        [Ratio("whole_records", peer.wall / ours.wall, "`predict` on records with staggered starts", _TARGET)],
        f"""
        The cells are simulated, with {_CYCLES:,} cycles each, of which a staggered record lacks up to {_MOST_LOST:.0%}.
        Each side is the whole command, with start-up and the matching of {_REFERENCES} references.
        Staggered records take {ours}, and whole ones {peer}.
        """,
    )
