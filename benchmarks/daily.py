"""`python -m benchmarks.daily [notes] [cache]`: the figures of docs/state.md and docs/daily.md.

`notes` needs the public tables in RULNET_DATA.
"""

import os
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import rulnet
from rulnet import Cells, Fleet
from rulnet.data.datasets import named
from rulnet.data.inputs.kinds import NO_INPUTS
from rulnet.data.stopped import stopped_cells
from rulnet.data.tensors import to_fleet
from rulnet.fleet.levelled import levelled
from rulnet.fleet.outliers import repair_outliers
from rulnet.fleet.present import knee_cycle

STARTS = 20  # along each life
ADDED_STEP, READINGS_AFTER_STEP = 0.03, 12
ADDED_COLLAPSE, CYCLES_OF_COLLAPSE = 0.0025, 14  # the first is a share of the initial level in each cycle
WORKBOOKS, CYCLES, REPEATS = 20, 300, 3


def notes() -> None:
    headings = ["Fleet", "Cells", "Readings", "`step`", "`readings_stopped`", "`sudden_drop`"]
    headings += ["Added step noted", "Added collapse noted", "Knee found"]
    print(f"| {' | '.join(headings)} |\n{'|---' * len(headings)}|")
    for name in named.SETS:
        cells = rulnet.read(name=name)
        fleet = to_fleet(cells, inputs=NO_INPUTS)
        alive = fleet.count_until(fleet.end_cycle) - fleet.life.isfinite().long()
        histories = [fleet.head((alive * start // STARTS).clamp_min(1)) for start in range(1, STARTS + 1)]
        stepped = torch.stack([levelled(history).rise != 0 for history in histories])
        stopped = [_share_stopped(cells, fleet, start / STARTS) for start in range(1, STARTS + 1)]
        found = torch.stack([_finds_step(fleet, alive // 2, size) for size in (ADDED_STEP, -ADDED_STEP)])
        has_knee = knee_cycle(levelled(histories[-1]).cells).isfinite()
        dropping = torch.stack([levelled(history).drop > 0 for history in histories[: STARTS // 2]])
        collapse = _finds_collapse(fleet, histories[STARTS // 2 - 1].last_cycle)
        rare = f"{stepped.double().mean():.1%} | {np.mean(stopped):.1%} | {dropping.double().mean():.1%}"
        seen = " | ".join(f"{flags.double().mean():.0%}" for flags in (found, collapse, has_knee))
        print(f"| {name} | {len(fleet)} | {int(alive.median()):,} | {rare} | {seen} |")


def _share_stopped(cells: Cells, fleet: Fleet, share_of_life: float) -> float:
    cut = dict(zip(fleet.names, (share_of_life * fleet.end_cycle).tolist(), strict=True))
    table, dropped = (
        rows[rows["cycle"] <= rows["cell"].map(cut).astype(float)] for rows in (cells.table, cells.dropped)
    )
    return len(stopped_cells(replace(cells, table=table, dropped=dropped))) / len(cells)


def _finds_step(fleet: Fleet, reading: torch.Tensor, share: float) -> torch.Tensor:
    is_after = torch.arange(fleet.cycle.shape[1]) >= reading[:, None]
    stepped = replace(fleet, measured=fleet.measured + share * fleet.initial[:, None] * is_after)
    return levelled(stepped.head(reading + READINGS_AFTER_STEP)).rise != 0


def _finds_collapse(fleet: Fleet, cycle: torch.Tensor) -> torch.Tensor:
    since = (fleet.cycle - cycle[:, None]).clamp(0, CYCLES_OF_COLLAPSE)
    measured = fleet.measured - ADDED_COLLAPSE * fleet.initial[:, None] * since
    collapsed = replace(fleet, measured=measured, health=repair_outliers(fleet.cycle, measured, fleet.count))
    return levelled(collapsed.until(cycle + CYCLES_OF_COLLAPSE)).drop > 0


def cache() -> None:
    """CPU seconds to read a folder of simulated workbooks with an empty cache, again, and with one file more."""
    print("| Each workbook | First | Unchanged | One file more |\n|---|---|---|---|")
    for title, make in ((f"{CYCLES} cycles, a row each", _cycles), ("A time series of 3,000 rows", _time_series)):
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch, "tests")
            folder.mkdir()
            for number in range(WORKBOOKS + 1):
                make(np.random.default_rng(number)).to_excel(folder / f"cell{number}.xlsx", index=False)
            files, seconds = sorted(folder.iterdir()), []
            for repeat in range(REPEATS):
                os.environ["RULNET_CACHE"] = f"{scratch}/cache{repeat}"
                seconds.append([_timed(rulnet.read, source) for source in (files[:-1], files[:-1], files)])
        print(f"| {title} | " + " | ".join(f"{least:.3g} s" for least in np.min(seconds, 0)) + " |")


def _cycles(random: np.random.Generator) -> pd.DataFrame:
    cycle = np.arange(1, CYCLES + 1)
    return pd.DataFrame({"cycle": cycle, "capacity_ah": 2 - cycle / 1000 + random.normal(0, 0.002, CYCLES)})


def _time_series(random: np.random.Generator) -> pd.DataFrame:
    """Thirty cycles of 50 rows of charge and 50 of discharge."""
    row = np.arange(3000)
    current = np.where(row % 100 < 50, 1.0, -1.0)
    voltage = 4.2 - np.abs(row % 100 - 50) / 50 + random.normal(0, 0.001, len(row))
    return pd.DataFrame({"time_s": 120 * row, "cycle": row // 100 + 1, "current_a": current, "voltage_v": voltage})


def _timed(work: Callable[..., object], *arguments: object) -> float:
    start = time.process_time()
    work(*arguments)
    return time.process_time() - start


if __name__ == "__main__":
    warnings.simplefilter("ignore", rulnet.RulnetWarning)
    for part in sys.argv[1:] or ("notes", "cache"):
        {"notes": notes, "cache": cache}[part]()
