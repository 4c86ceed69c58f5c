"""`rulnet predict --cluster local` on two workers, beside one single-threaded process."""

import sys
import tempfile
import textwrap
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from pathlib import Path

import pandas as pd
import psutil

import rulnet
from benchmarks import simulated
from benchmarks.harness import Ratio, Result, Times, Usage, default_threads, run

_READINGS, _FILE_ROWS = 36, 200_000
_TARGET, _MOST_GROWTH = 1.6, 2
_TURNS = 2
_PREDICT = ("rulnet", "predict", "fleet", "--checkpoint", "../model.ckpt", "--horizon", "12")


def measure(cells: int = 200_000, other: int = 20_000) -> Result:
    """Speed with so many `cells`; and a worker's memory with those and with the `other` number, ten times apart."""
    with tempfile.TemporaryDirectory() as name:
        aged = simulated.fleet(40, 2 * _READINGS, aged=True)
        rulnet.fit(aged, threshold=simulated.THRESHOLD).save(Path(name, "model.ckpt"))
        folder = _fleet(Path(name, "timed"), cells)
        in_one_process = ("env", "OMP_NUM_THREADS=1", *_PREDICT, "--out", "rul.parquet")
        turns = [(run(*in_one_process, folder=folder), _on_two_workers(folder)) for _ in range(_TURNS)]
        one, (two, peak) = map(min, zip(*turns, strict=True))
        alone, together = (pd.read_parquet(folder / out).set_index("cell") for out in ("rul.parquet", "rul"))
        numbers = ["cycle", "rul_q05", "rul_q50", "rul_q95", "p_fail"]
        pd.testing.assert_frame_equal(together.sort_index()[numbers], alone.sort_index()[numbers], rtol=1e-3, atol=1e-4)
        peaks = {cells: peak, other: _on_two_workers(_fleet(Path(name, "other"), other))[1]}
    (few, low), (many, high) = sorted(peaks.items())
    return Result(
        [
            Ratio("one_process", one.wall / two.wall, f"`predict` on {cells:,} cells, on two workers", _TARGET),
            Ratio("own_memory", low / high, f"A worker's memory, with {few:,} cells over {many:,}", 1 / _MOST_GROWTH),
        ],
        f"""
        Simulated cells of {_READINGS} readings, in Parquet files of {_FILE_ROWS:,} rows in the order of age, so that each
        cell's rows are spread over the files. The model is fleetnet, trained on 40 others. Both sides are the whole
        command with `--horizon`, start-up included, and their tables agree. They take {_TURNS} turns, and the least wall
        time counts. One process takes {Times(one.wall, one.cpu)}
        and {one.gigabytes:.2f} GB, and two workers {Times(two.wall, two.cpu)}. The larger worker's peak is {low:.2f} GB with {few:,}
        cells, and {high:.2f} GB with {many:,}. With {cells:,}, no process of the command passes {two.gigabytes:.2f} GB.
        """,
    )


def _fleet(folder: Path, cells: int) -> Path:
    (folder / "fleet").mkdir(parents=True)
    table = simulated.fleet(cells, _READINGS, aged=False, seed=1)
    order = table["cycle"].to_numpy().argsort(kind="stable")
    for number, start in enumerate(range(0, len(table), _FILE_ROWS)):
        rows = table.take(order[start : start + _FILE_ROWS]).astype({"cell": str})
        rows.to_parquet(folder / "fleet" / f"{number}.parquet", index=False)
    return folder


def _on_two_workers(folder: Path) -> tuple[Usage, float]:
    """What the command used, and the most gigabytes that a worker was seen to hold."""
    peak = 0
    with default_threads(), ThreadPoolExecutor(1) as pool:
        command = pool.submit(run, *_PREDICT, "--cluster", "local", "--workers", "2", "--out", "rul", folder=folder)
        while wait([command], timeout=0.1).not_done:
            for process in psutil.Process().children(recursive=True):
                with suppress(psutil.Error):
                    if "--multiprocessing-fork" in process.cmdline():
                        peak = max(peak, process.memory_info().rss)
    return command.result(), peak / 1e9


if __name__ == "__main__":  # python -m benchmarks.cluster CELLS OTHER
    result = measure(*map(int, sys.argv[1:]))
    print(textwrap.dedent(result.method), *result.ratios, sep="\n")
