"""From a profile of time, state of charge and temperature to segments, by rainflow counting."""

import numpy as np
import pandas as pd
import rainflow

DAY_S, _HOUR_S = 86400.0, 3600.0
#: Between samples closer than this, the steps of a rounded state of charge would pass for high C-rates.
_FINEST_S = 300.0
_RESTING_C_RATE = 0.01
#: A profile that ends this near its first state of charge is a loop, whose last cycle goes on into its first.
_CLOSED = 0.01


def as_segments(seconds: np.ndarray, soc: np.ndarray, others: pd.DataFrame) -> pd.DataFrame:
    """Segments of at most about an hour, or of one step of a coarser profile.

    Each run of charge or discharge is half of the rainflow cycle that begins where it does, and has that cycle's depth
    and mean. A rest has its own state of charge.

    Args:
        seconds: Strictly rising.
        soc: The state of charge at each, as a fraction.
        others: Further stresses at each, such as the temperature. A segment gets their means.
    """
    seconds, rows = _sampled(seconds)
    soc, values = soc[rows], others.to_numpy(float)[rows]
    hours, change = np.diff(seconds) / _HOUR_S, np.diff(soc)
    steps = _half_cycles(soc).assign(hours=hours, moved=abs(change), rate=abs(change) / hours)
    by_run = steps.groupby("run")
    is_moving = (steps.rate >= _RESTING_C_RATE) | (by_run.rate.transform("max") < _RESTING_C_RATE)
    moved = steps.moved.where(is_moving, 0)
    run_moved = moved.groupby(steps.run).transform("sum")
    run_rate = (moved * steps.rate).groupby(steps.run).transform("sum") / run_moved
    cycling = moved > 0

    def latest_rate(direction: pd.Series | np.ndarray) -> pd.Series:
        return run_rate.where(cycling & direction).ffill().bfill().fillna(run_rate).where(cycling, 0)

    stresses = pd.DataFrame((values[1:] + values[:-1]) / 2, columns=others.columns).assign(
        soc_mean=steps.middle.where(cycling, (soc[1:] + soc[:-1]) / 2),
        depth_of_discharge=steps.depth.where(cycling, 0),
        charge_c_rate=latest_rate(change > 0),
        discharge_c_rate=latest_rate(change < 0),
    )
    kind = pd.DataFrame({"run": steps.run, "cycling": cycling, "hour": (seconds[:-1] - seconds[0]) // _HOUR_S})
    segment = kind.ne(kind.shift()).any(axis=1).cumsum()
    lengths = pd.DataFrame({"days": hours / 24, "cycles": (steps.depth / 2 * moved / run_moved).fillna(0)})
    lengths = lengths.groupby(segment).sum()
    means = stresses.mul(hours / 24, axis=0).groupby(segment).sum().div(lengths.days, axis=0)
    return lengths.join(means).reset_index(drop=True)


def _sampled(seconds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The times to use, and the row of each. Whole days that lack only their closing sample get the first again."""
    elapsed = seconds - seconds[0]
    rows = np.union1d(np.unique(elapsed // _FINEST_S, return_index=True)[1], len(seconds) - 1)
    closed = 2 * elapsed[-1] - elapsed[-2]
    if elapsed[-1] % DAY_S and not closed % DAY_S:
        return np.append(elapsed[rows], closed), np.append(rows, 0)
    return elapsed[rows], rows


def _half_cycles(soc: np.ndarray) -> pd.DataFrame:
    """For each step between two samples: its `run`, and the `depth` and `middle` of that run's rainflow cycle."""
    steps = len(soc) - 1
    shift = int(soc[:-1].argmax()) if abs(soc[-1] - soc[0]) <= _CLOSED else 0
    series = np.append(np.roll(soc[:-1], -shift), soc[shift]) if shift else soc
    runs = np.full((steps, 3), np.nan)
    for depth, middle, count, start, turn in rainflow.extract_cycles(series.tolist()):
        for begins in (start, turn) if count == 1 else (start,):
            runs[begins] = begins, depth, middle
    table = pd.DataFrame(runs, columns=["run", "depth", "middle"]).ffill().fillna(0.0)
    return table.iloc[np.roll(np.arange(steps), shift)].reset_index(drop=True)
