"""One cell's recordings in order of time, each moment once, joined where one goes on from another."""

import re
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from rulnet.data.reading.files.sources import natural
from rulnet.data.reading.series.segments import Recording

_SUMMER_TIME = 3700.0
PART_NUMBER = r"(?i:[ _.-]+(?:part|wb)[ _-]?\d+)"


class OverlapError(Exception):
    """Recordings that cover the same hours with different readings, and so cannot be of one cell."""


def into_runs(recordings: list[Recording]) -> list[Recording]:
    """Runs: recordings within which the test time, the cycle numbers and any discharge carry on unbroken."""
    dated = all(recording.dated for recording in recordings)
    ordered = sorted(recordings, key=lambda recording: natural(recording.account.where))
    if dated and _contradicts_the_parts(ordered):
        dated = False
    start, end = ("clock_start", "clock_end") if dated else ("start", "end")
    by_time = sorted(ordered, key=lambda one: (one.segments[start].iloc[0], -one.segments[end].iloc[-1]))
    runs = _joined(by_time, start, end, dated)
    if not dated and any(new.segments[start].iloc[0] < old.segments[end].iloc[-1] for old, new in pairwise(runs)):
        runs.sort(key=lambda run: natural(run.account.where))
        for run in runs:
            run.account.warn(
                "These files of one cell have no sure dates, so they were put in the order of their names."
            )
    return [replace(run, dated=dated) for run in runs]


def _contradicts_the_parts(by_name: list[Recording]) -> bool:
    """Whether dates whose order of day and month was guessed put numbered parts out of their order."""
    starts = [recording.segments["clock_start"].iloc[0] for recording in by_name]
    are_numbered = all(re.search(PART_NUMBER, recording.account.where) for recording in by_name)
    return are_numbered and any(recording.account.guesses_dates for recording in by_name) and starts != sorted(starts)


def _joined(recordings: list[Recording], start: str, end: str, dated: bool) -> list[Recording]:
    runs: list[Recording] = []
    for recording in recordings:
        new = recording.segments
        for position in reversed(range(len(runs)) if not dated else range(len(runs))[-1:]):
            run = runs[position]
            old = run.segments
            overlap = old[end].iloc[-1] - new[start].iloc[0]
            if overlap > 0 and _repeats(old, new, start, end):
                new = _after(new, old[end].iloc[-1], start, end)
                what = "It repeats" if new.empty else "Its first rows repeat"
                recording.account.warn(f"{what} {run.account.where}; the repeat was left out.")
            elif overlap > _SUMMER_TIME and dated:
                raise OverlapError
            elif (gap := _gap_if_carried_on(run, recording, dated)) is not None:
                new = new.copy()
                flow = recording.first_current * gap / 3600
                new.loc[new.index[0], "out" if flow < 0 else "into"] += abs(flow)
                new.loc[new.index[0], "pause"] = max(new["pause"].iloc[0], -overlap)
            else:
                continue
            runs[position] = replace(run, segments=pd.concat([old, new], ignore_index=True))
            break
        else:
            runs.append(recording)
    return runs


def _repeats(old: pd.DataFrame, new: pd.DataFrame, start: str, end: str) -> bool:
    # Either recording may hold only a part of its first and last segment.
    inner = new.iloc[1:-1]
    inner = inner[(inner[end] < old[end].iloc[-1]) & (inner["direction"] != 0)]
    if inner.empty:
        begun = old[old[start] <= new[start].iloc[0]].tail(1)
        same = all(np.array_equal(begun[name], new[name].head(1), equal_nan=True) for name in ("cycle", "direction"))
        offsets = [(one["clock_start"] - one["start"]).head(1).sum() for one in (begun, new)]
        return same and abs(offsets[0] - offsets[1]) < 60 and (len(new) <= 2 or new[start].iloc[0] > old[start].iloc[0])
    twins = old.iloc[np.searchsorted(old["end"], inner["end"] - 1e-3).clip(max=len(old) - 1)]
    return all(
        np.allclose(twins[name], inner[name], rtol=rtol, atol=atol)
        for name, rtol, atol in ((end, 0, 60), ("out", 1e-5, 1e-9), ("into", 1e-5, 1e-9))
    )


def _after(segments: pd.DataFrame, moment: float, start: str, end: str) -> pd.DataFrame:
    later = segments[segments[end] > moment].copy()
    if len(later) and (first := later.iloc[0])[start] - first["lead"] < moment:
        later.loc[later.index[0], ["out", "into"]] *= (first[end] - moment) / (
            first[end] - first[start] + first["lead"]
        )
    return later


def _gap_if_carried_on(run: Recording, recording: Recording, dated: bool) -> float | None:
    """The seconds between the two, if the second goes on from the first."""
    old, new = run.segments.iloc[-1], recording.segments.iloc[0]
    gaps = [new["start"] - old["end"]]
    if dated and new["cycle"] == old["cycle"]:  # a time that was added up from the steps starts again in each sheet
        gaps.append(new["clock_start"] - old["clock_end"])
    longest = 5 * max(run.interval, recording.interval)
    return None if new["cycle"] < old["cycle"] else next((gap for gap in gaps if 0 <= gap <= longest), None)
