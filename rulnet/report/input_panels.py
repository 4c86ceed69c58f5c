"""The panels of a cell's signals and voltage curves."""

import textwrap

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from rulnet.report.content import Discharges, Labels, Trace, number
from rulnet.report.style import INK, plain

_LABEL_LETTERS = 12


def draw_signal(axes: Axes, trace: Trace, name: str) -> None:
    """The signal along the record."""
    values = trace.signals[name]
    axes.plot(trace.cycle, values, "o", color=INK, markersize=1.8 if len(values) > 60 else 3.5, markeredgewidth=0)
    axes.set_ylim(trace.signal_range(name))
    axes.set_xlim(trace.cycle_range)
    axes.locator_params("y", nbins=3)
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.set_ylabel(textwrap.fill(plain(name).replace("_", " "), _LABEL_LETTERS), fontsize=8)


def draw_discharges(axes: Axes, discharges: Discharges, labels: Labels) -> None:
    """A few curves from the first to the latest, which is the darkest."""
    chosen = discharges.drawn
    shades = colormaps["Blues"](np.linspace(1, 0.35, len(chosen))[::-1])
    lines = [
        axes.plot(discharges.capacity[index], discharges.voltage, color=shade, linewidth=1)[0]
        for index, shade in zip(chosen, shades, strict=True)
    ]
    ends = {f"{plain(labels.age)} {number(discharges.cycle[chosen[end]])}": lines[end] for end in (0, -1)}
    axes.legend(ends.values(), ends, frameon=False, fontsize=8, loc="lower left")
    axes.set_xlim(discharges.charge_range)
    axes.set_xlabel("Charge drawn (Ah)", fontsize=9)
    axes.set_ylabel("Voltage (V)", fontsize=9)
