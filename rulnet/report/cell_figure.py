"""Cells' histories and forecasts as a matplotlib figure."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rulnet.report.content import DRAWN_LEVELS, HIGH, LOW, MEDIAN, Labels, Trace
from rulnet.report.input_panels import draw_discharges, draw_signal
from rulnet.report.style import (
    FAINT,
    FORECAST,
    INK,
    LIMIT,
    OUTLIER,
    REST,
    grid_shape,
    plain,
    shared_legend,
    tidy,
    with_fonts,
)

# Inches. A fixed layout draws in half the time of a solved one.
_WIDTH, _LEFT, _RIGHT = 5.2, 0.85, 0.2
_TITLE, _HEALTH, _GAP, _CHANCE, _BELOW = 0.6, 2.2, 0.14, 0.65, 0.5
_SIGNAL, _DISCHARGES = 0.75, 1.8
_LEGEND_ROW, _HEADING = 0.22, 0.3


def cell_figure(traces: Sequence[Trace], labels: Labels, heading: str = "") -> Figure:
    """A panel for each cell: its health above, its chance of having failed below, and then any inputs in its trace."""
    rows, columns = grid_shape(len(traces))
    heading = ". ".join(filter(None, (*labels.caveats, heading)))
    inputs = max(map(_height_of_inputs, traces))
    panel = _TITLE + _HEALTH + _GAP + _CHANCE + _BELOW + inputs
    wide = _WIDTH if columns > 1 else 1.35 * _WIDTH
    foot = _LEGEND_ROW * (3 if columns == 1 else 2)
    width, height = columns * wide, rows * panel + foot + _HEADING * bool(heading)
    figure = Figure(figsize=(width, height))
    figure.set_layout_engine("none")

    def axes_at(left: float, bottom: float, tall: float) -> Axes:
        return tidy(figure.add_axes((left / width, bottom / height, (wide - _LEFT - _RIGHT) / width, tall / height)))

    for index, trace in enumerate(traces):
        left, bottom = index % columns * wide + _LEFT, foot + (rows - 1 - index // columns) * panel + _BELOW + inputs
        if trace.outlook:
            health, lowest = axes_at(left, bottom + _CHANCE + _GAP, _HEALTH), axes_at(left, bottom, _CHANCE)
            lowest.sharex(health)
            health.tick_params(labelbottom=False)
            _draw_chance(lowest, trace)
        else:
            health = lowest = axes_at(left, bottom, _CHANCE + _GAP + _HEALTH)
        _draw_health(health, trace, labels)
        for name in trace.signals:
            bottom -= _GAP + _SIGNAL
            lowest.tick_params(labelbottom=False)
            lowest = axes_at(left, bottom, _SIGNAL)
            draw_signal(lowest, trace, name)
        lowest.set_xlabel(plain(labels.age), fontsize=9)
        if trace.discharges:
            draw_discharges(axes_at(left, bottom - _BELOW - _GAP - _DISCHARGES, _DISCHARGES), trace.discharges, labels)

    shared_legend(figure, loc="lower center", ncols=2 + 2 * columns)
    if heading:
        figure.suptitle(heading, x=_LEFT / width, y=1 - 0.1 / height, ha="left", fontsize=9, color=INK, style="italic")
    return with_fonts(figure)


def _height_of_inputs(trace: Trace) -> float:
    return len(trace.signals) * (_GAP + _SIGNAL) + (_BELOW + _GAP + _DISCHARGES if trace.discharges else 0)


def _draw_health(axes: Axes, trace: Trace, labels: Labels) -> None:
    outlook, (low, high) = trace.outlook, trace.health_range
    later = trace.cycle > (outlook.origin if outlook else np.inf)
    dots = {"linestyle": "", "marker": "o", "markersize": 1.8 if len(later) > 60 else 3.5, "markeredgewidth": 0}

    def mark(cycle: np.ndarray, health: np.ndarray, label: str, **style: Any) -> None:
        if len(cycle):
            axes.plot(cycle, health, label=label, **style)

    for chosen, label, colour in ((~later, "readings", INK), (later, "readings since", FAINT)):
        mark(trace.cycle[chosen & ~trace.outlier], trace.health[chosen & ~trace.outlier], label, color=colour, **dots)
    if outlook:
        lower, median, upper = outlook.band.T
        axes.plot(outlook.cycle, median, color=FORECAST, linewidth=1.5, label="median forecast")
        axes.fill_between(outlook.cycle, lower, upper, color=FORECAST, alpha=0.2, linewidth=0, label="90% band")
    axes.axhline(trace.threshold, color=LIMIT, linestyle="--", linewidth=1, label="threshold")
    if np.isfinite(trace.life):
        axes.plot(trace.life, trace.threshold, "D", color=LIMIT, markersize=5, label="end of life")
    rings = {"linestyle": "", "markerfacecolor": "none", "markersize": 4, "clip_on": False}
    outliers = trace.health[trace.outlier].clip(low, high)
    mark(trace.cycle[trace.outlier], outliers, "outlier, not used", marker="o", color=OUTLIER, **rings)
    for cycles, edge, label, marker, colour in (
        (trace.rests, high, "rest", "|", REST),
        (trace.planned_rests[trace.planned_rests <= trace.cycle_range[1]], high, "planned rest", "v", REST),
        (trace.dropped, low, "dropped row", "x", OUTLIER),
    ):
        mark(cycles, np.full(len(cycles), edge), label, marker=marker, color=colour, **rings)

    axes.set(xlim=trace.cycle_range, ylim=(low, high))
    axes.set_ylabel(plain(labels.health), fontsize=9)
    axes.set_title(plain(trace.name), loc="left", fontsize=10, fontweight="bold", color=INK, y=1, pad=23)
    verdict = plain(trace.verdict(labels), longest=100)
    axes.text(0, 1.05, verdict, transform=axes.transAxes, fontsize=8.5, color=INK)


def _draw_chance(axes: Axes, trace: Trace) -> None:
    assert trace.outlook
    origin, end = trace.outlook.origin, trace.cycle_range[1]
    life, levels = origin + trace.outlook.rul, np.array(DRAWN_LEVELS)
    finite = np.isfinite(life)
    cycle, chance = np.append(origin, life[finite]), np.append(0, levels[finite])
    cycle, chance = np.append(cycle, max(end, cycle[-1])), np.append(chance, chance[-1])
    axes.fill_between(cycle, chance, color=FORECAST, alpha=0.2, linewidth=0)
    axes.plot(cycle, chance, color=FORECAST, linewidth=1.5)
    axes.plot(life[[LOW, MEDIAN, HIGH]], levels[[LOW, MEDIAN, HIGH]], "o", color=FORECAST, markersize=3.5)
    if np.isfinite(trace.life):
        axes.axvline(trace.life, color=LIMIT, linewidth=1)
    axes.set_ylim(0, 1.05)
    axes.set_yticks([0, 0.5, 1], ["0", "50%", "100%"])
    axes.set_ylabel("Chance\nfailed", fontsize=9)
