"""Figures 3 to 8: one cell, followed a reading at a time."""

from typing import Any

import numpy as np
import pandas as pd
import torch

from rulnet.fleet import Fleet
from rulnet.models.particle import Particle
from rulnet.numerics.random import seeded
from rulnet.papers.hu2015.setting import HORIZON, PARAMETERS, THRESHOLD, paper_filter, ranges, simulate
from rulnet.papers.record import Record

TRUTH = dict(zip(PARAMETERS, (0.887, -8.86e-4, -2.32e-4, 0.0458), strict=True))  # Table 3
LABELS = {name: f"p{number} ({name})" for number, name in enumerate(PARAMETERS, 1)}
Draws = dict[str, np.ndarray]  # [cycles, draws] of each parameter, `health` and `rul`


@torch.no_grad()
def follow(model: Particle, cell: Fleet) -> Draws:
    rows, state = [], None
    for count in torch.arange(1, int(cell.count)).split(1):
        reading = cell.head(count).since(count - 1)
        state = model.init_state(reading) if state is None else model.update(state, reading)
        levels = (torch.arange(model.paths) + 0.5) / model.paths
        rul = model.forecast(state, seeded(model.seed, "forecast")).quantile(levels).ceil().clamp(1, HORIZON)
        rows.append(model.estimates(state, seeded(model.seed, "estimates")) | {"rul": rul})
    return {name: torch.cat([row[name] for row in rows]).numpy() for name in rows[0]}


def run(record: Record) -> None:
    record.section("One cell (Figures 3 to 8)")
    cell, terms = simulate(np.array([list(TRUTH.values())]), np.random.default_rng(record.seed))
    life = int(cell.count)
    cycle, capacity = np.arange(1, life), terms[0, : life - 1].sum(1)
    size = {"particles": 256, "paths": 64} if record.quick else {"paths": 2000}
    kernel = {"sampler": "ks", "particles": 10_000} | size
    runs = {
        "KS": follow(paper_filter(record.seed, **kernel), cell),
        "KS, p4 known": follow(
            paper_filter(record.seed, ranges=ranges() | {"knee_rate": TRUTH["knee_rate"]}, **kernel), cell
        ),
        "resample-move": follow(paper_filter(record.seed, **size), cell),
    }
    both = {name: runs[name] for name in ("KS", "resample-move")}

    with record.figure("figure3", "Figure 3: each parameter's mean and 90% interval.", 2, 2) as axes:
        for axis, name in zip(axes.flat, PARAMETERS, strict=True):
            _bands(axis, cycle, {label: draws[name] for label, draws in both.items()}, TRUTH[name], LABELS[name])
    with record.figure("figure4", "Figure 4: the posteriors of p3 and p4 under KS. Darker is likelier.", 1, 2) as axes:
        for axis, name in zip(axes, PARAMETERS[2:], strict=True):
            _density(axis, cycle, runs["KS"][name], TRUTH[name], LABELS[name])
    with record.figure("figure5", "Figure 5: the same filter, given the true p4.", 1, 3) as axes:
        for axis, name in zip(axes, PARAMETERS, strict=False):
            _bands(axis, cycle, {"KS, p4 known": runs["KS, p4 known"][name]}, TRUTH[name], LABELS[name])
    errors = {label: draws["health"] - capacity[:, None] for label, draws in runs.items()}
    with record.figure("figure6", "Figure 6: the error of the estimated capacity, and its 90% interval.") as axis:
        _bands(axis, cycle, {label: errors[label] for label in both}, 0.0, "estimated less true capacity")
    with record.figure("figure7", "Figure 7: RUL with its 90% interval, and its posterior under KS.", 1, 2) as axes:
        _bands(axes[0], cycle, {label: draws["rul"] for label, draws in both.items()}, life - cycle, "RUL, cycles")
        _density(axes[1], cycle, runs["KS"]["rul"], life - cycle, "RUL, cycles")
    with record.figure("figure8", "Figure 8: the two terms of the capacity.", 1, 2) as axes:
        axes[0].plot(cycle, terms[0, : life - 1, 0], label="p1 q1")
        axes[0].plot(cycle, capacity, "k", label="capacity")
        axes[0].axhline(THRESHOLD, color="grey", linestyle=":", label="threshold")
        axes[1].plot(cycle, terms[0, : life - 1, 1], "C1", label="p3 q2")
        for axis in axes:
            axis.set(xlabel="cycle", ylabel="capacity")
            axis.legend()

    rows = [
        {"filter": label}
        | {f"p{n} error %": round(100 * (draws[p][-1].mean() / TRUTH[p] - 1), 1) for n, p in enumerate(PARAMETERS, 1)}
        | {"largest state error": round(np.abs(errors[label].mean(1)).max(), 4)}
        for label, draws in runs.items()
    ]
    caption = (
        f"Errors of the posterior means at cycle {life - 1}, the last before failure. The paper finds p1 and p2 "
        "very well, p4 fairly and p3 only when p4 is known, with a state error always below 0.002."
    )
    record.table("one_cell", pd.DataFrame(rows), caption)


def _bands(axis: Any, cycle: np.ndarray, series: dict[str, np.ndarray], truth: Any, title: str) -> None:
    for label, draws in series.items():
        (line,) = axis.plot(cycle, draws.mean(1), label=label)
        axis.fill_between(cycle, *np.quantile(draws, [0.05, 0.95], axis=1), color=line.get_color(), alpha=0.2, lw=0)
    _finish(axis, cycle, truth, title)


def _density(axis: Any, cycle: np.ndarray, draws: np.ndarray, truth: Any, title: str) -> None:
    low, high = np.quantile(draws, [0.002, 0.99])
    edges = np.linspace(min(low, np.min(truth)), max(high, np.max(truth)), 81)
    counts = np.stack([np.histogram(row, edges)[0] for row in draws], 1)
    axis.pcolormesh(cycle, (edges[1:] + edges[:-1]) / 2, counts / counts.max(0).clip(1), cmap="Blues")
    _finish(axis, cycle, truth, title)


def _finish(axis: Any, cycle: np.ndarray, truth: Any, title: str) -> None:
    axis.plot(cycle, np.broadcast_to(truth, cycle.shape), "k--", linewidth=1, label="true")
    axis.set(xlabel="cycle", ylabel=title)
    axis.legend()
