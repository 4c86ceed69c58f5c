"""The table of cells and their pictures, packed small enough for a browser to hold ten thousand."""

import base64
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from rulnet.report.chances import Chances
from rulnet.report.content import DRAWN_LEVELS, Discharges, Labels, Trace, number, percent
from rulnet.report.page import Column, Explorer
from rulnet.report.trust import meanings

_READINGS_PER_PAGE = 600_000
_READINGS_PER_CELL = (40, 1200)  # the least and the most that thinning leaves
_BAND_POINTS = (16, 100)
_SIGNAL_POINTS = 300
_PAGE_ROWS = 24
TOP_ROWS = 120  # those that get read: they are printed, and drawn in full
_STEPS = 2**16 - 1
#: Every way in which `percent` words a chance. A packed chance is a place in this list.
_PERCENTS = ("0%", "<1%", *(f"{share}%" for share in range(1, 100)), ">99%", "100%")
_PLACES = {text: place for place, text in enumerate(_PERCENTS)}


def explorer(
    title: str,
    order: str,
    columns: Sequence[Column],
    traces: Mapping[str, Trace],
    labels: Labels,
    guide: str = "",
    *,
    statuses: Sequence[str] = (),
    fleet_caption: str = "",
) -> Explorer:
    """The first column names the cells, and one without a trace has no picture. A search also reads `statuses`."""
    names = columns[0].text
    share = int(np.clip(_READINGS_PER_PAGE // max(len(traces), 1), *_READINGS_PER_CELL))

    def packed(row: int, name: str) -> dict[str, Any] | None:
        most = _READINGS_PER_CELL[1] if row < TOP_ROWS else share
        return _packed(traces[name], labels, most) if name in traces else None

    data = {
        "labels": asdict(labels),
        "levels": DRAWN_LEVELS,
        "percents": _PERCENTS,
        "meanings": meanings(note for trace in traces.values() for note in trace.notes),
        "pageRows": _PAGE_ROWS,
        "printedRows": TOP_ROWS,
        "columns": [{"text": column.text, "ranks": _ranks(column.values)} for column in columns],
        "statuses": list(statuses),
        "cells": [packed(row, name) for row, name in enumerate(names)],
    }
    return Explorer(title, order, columns, data, guide, fleet_caption)


def _ranks(values: list[float] | None) -> list[int | None] | None:
    """JSON has no infinity, so numbers are sorted here. NaN has no rank."""
    if values is None:
        return None
    ranks = np.unique(values, return_inverse=True)[1].tolist()
    return [None if math.isnan(value) else rank for value, rank in zip(values, ranks, strict=True)]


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
        "notes": trace.notes or None,
        "similar": trace.similar_cells,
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
        "signals": [_packed_signal(trace, name) for name in trace.signals] or None,
        "discharges": trace.discharges and _packed_discharges(trace.discharges, labels),
    }
    if outlook := trace.outlook:
        count = min(int(np.clip(most // 4, *_BAND_POINTS)), len(outlook.cycle))
        chosen = np.linspace(0, len(outlook.cycle) - 1, count).round().astype(int)
        packed["origin"] = outlook.origin
        packed["rul"] = [float(f"{value:.4g}") for value in outlook.rul.tolist() if math.isfinite(value)]
        packed["chances"] = _packed_chances(outlook.chances)
        packed["band"] = [
            _encoded(outlook.cycle[chosen], cycles),
            *(_encoded(edge, healths) for edge in outlook.band[chosen].T),
        ]
    return {key: value for key, value in packed.items() if value is not None and value != ""}


def _packed_signal(trace: Trace, name: str) -> list[Any]:
    values, shown = trace.signals[name], trace.signal_range(name)
    stated = np.flatnonzero(np.isfinite(values))
    kept = stated[thinned(values[stated], _SIGNAL_POINTS)]
    return [name, shown, _encoded(trace.cycle[kept], trace.cycle_range), _encoded(values[kept], shown)]


def _packed_discharges(discharges: Discharges, labels: Labels) -> dict[str, Any]:
    charges, voltages = discharges.charge_range, (float(discharges.voltage.min()), float(discharges.voltage.max()))
    curves = []
    for charge in discharges.capacity[discharges.drawn]:
        stated = np.isfinite(charge)
        curves.append([_encoded(charge[stated], charges), _encoded(discharges.voltage[stated], voltages)])
    ages = " to ".join(dict.fromkeys(number(age) for age in discharges.cycle[[0, -1]]))
    title = f"Discharges, {labels.age.lower()} {ages}; the latest is darkest"
    return {"title": title, "x": charges, "y": voltages, "curves": curves}


def _packed_chances(chances: Chances) -> list[Any]:
    """The grid's first multiple and step, base64 of a byte for each chance on it, and the asked ages with theirs."""
    on_grid = bytes(_place(chance) for chance in chances.on_grid.tolist())
    asked = [(_plain(age), _place(chance)) for age, chance in chances.asked]
    return [chances.grid.first, _plain(chances.grid.step), base64.b64encode(on_grid).decode(), asked]


def _place(chance: float) -> int:
    """A chance that could not be computed gets the place after the last, and cannot be read."""
    return _PLACES.get(percent(chance), len(_PERCENTS))


def _plain(value: float) -> float | None:
    return float(f"{value:.12g}") if math.isfinite(value) else None


def _encoded(values: np.ndarray, shown: tuple[float, float]) -> str:
    """Base64 of 16-bit steps across the range shown and as much again on each side, where lines leave the picture."""
    if not len(values):
        return ""
    share = ((values - shown[0]) / (shown[1] - shown[0]) + 1) / 3
    return base64.b64encode(np.rint(_STEPS * np.fmin(np.fmax(share, 0), 1)).astype("<u2").tobytes()).decode()
