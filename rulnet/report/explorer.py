"""The table of cells and their pictures, packed small enough for a browser to hold ten thousand."""

import base64
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from rulnet.report.content import DRAWN_LEVELS, Labels, Trace
from rulnet.report.page import Column, Explorer

_READINGS_PER_PAGE = 600_000
_READINGS_PER_CELL = (40, 1200)  # the least and the most that thinning leaves
_BAND_POINTS = (16, 100)
_PAGE_ROWS, _PRINTED_ROWS = 24, 120
_STEPS = 2**16 - 1


def explorer(names: Sequence[str], columns: Sequence[Column], traces: Mapping[str, Trace], labels: Labels) -> Explorer:
    """Rows stay in the order of `names` until the reader sorts them. A cell without a trace has no picture."""
    share = int(np.clip(_READINGS_PER_PAGE // max(len(traces), 1), *_READINGS_PER_CELL))

    def packed(row: int, name: str) -> dict[str, Any] | None:
        most = _READINGS_PER_CELL[1] if row < _PRINTED_ROWS else share  # the top rows are those that get read
        return _packed(traces[name], labels, most) if name in traces else None

    data = {
        "labels": asdict(labels),
        "levels": DRAWN_LEVELS,
        "pageRows": _PAGE_ROWS,
        "printedRows": _PRINTED_ROWS,
        "columns": [{"text": column.text, "ranks": _ranks(column.values)} for column in columns],
        "cells": [packed(row, name) for row, name in enumerate(names)],
    }
    return Explorer(columns, data)


def _ranks(values: list[float] | None) -> list[int] | None:
    """JSON has no infinity, so numbers are sorted here."""
    return None if values is None else np.unique(values, return_inverse=True)[1].tolist()


def thinned(health: np.ndarray, most: int) -> np.ndarray:
    """At most so many indices: the ends, and the lowest and highest of each stretch, so that no dip is hidden."""
    if len(health) <= most:
        return np.arange(len(health))
    width = math.ceil(len(health) / (most // 2 - 1))
    stretches = np.minimum(np.arange(math.ceil(len(health) / width) * width), len(health) - 1).reshape(-1, width)
    values, starts = health[stretches], stretches[:, 0]
    return np.unique(np.concatenate([starts + values.argmin(1), starts + values.argmax(1), [0, len(health) - 1]]))


def _packed(trace: Trace, labels: Labels, most: int) -> dict[str, Any]:
    cycles, healths = trace.cycle_range, trace.health_range

    def marks(values: np.ndarray) -> np.ndarray:
        return values[:: math.ceil(len(values) / most) or 1]

    def points(chosen: np.ndarray) -> list[str]:
        return [_encoded(trace.cycle[chosen], cycles), _encoded(trace.health[chosen], healths)]

    usual = np.flatnonzero(~trace.outlier)
    kept = usual[thinned(trace.health[usual], most)]
    packed: dict[str, Any] = {
        "verdict": trace.verdict(labels),
        "x": [_plain(value) for value in cycles],
        "y": [_plain(value) for value in healths],
        "threshold": _plain(trace.threshold),
        "life": _plain(trace.life),
        "readings": points(kept),
        "thinnedFrom": len(usual) if len(kept) < len(usual) else None,
        "outliers": points(marks(np.flatnonzero(trace.outlier))) if trace.outlier.any() else None,
        "rests": _encoded(marks(trace.rests), cycles),
        "planned": _encoded(marks(trace.planned_rests[trace.planned_rests <= cycles[1]]), cycles),
        "dropped": _encoded(marks(trace.dropped), cycles),
    }
    if outlook := trace.outlook:
        count = min(int(np.clip(most // 4, *_BAND_POINTS)), len(outlook.cycle))
        chosen = np.linspace(0, len(outlook.cycle) - 1, count).round().astype(int)
        packed["origin"] = outlook.origin
        packed["rul"] = [float(f"{value:.4g}") for value in outlook.rul.tolist() if math.isfinite(value)]
        packed["band"] = [
            _encoded(outlook.cycle[chosen], cycles),
            *(_encoded(edge, healths) for edge in outlook.band[chosen].T),
        ]
    return {key: value for key, value in packed.items() if value is not None and value != ""}


def _plain(value: float) -> float | None:
    return float(f"{value:.12g}") if math.isfinite(value) else None


def _encoded(values: np.ndarray, shown: tuple[float, float]) -> str:
    """Base64 of 16-bit steps across the range shown and as much again on each side, where lines leave the picture."""
    if not len(values):
        return ""
    share = ((values - shown[0]) / (shown[1] - shown[0]) + 1) / 3
    return base64.b64encode(np.rint(_STEPS * np.fmin(np.fmax(share, 0), 1)).astype("<u2").tobytes()).decode()
