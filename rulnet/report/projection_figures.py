"""The pictures of a projection. Tables are as `Projection` and `held_out` give them."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rulnet.report.style import FAINT, FORECAST, INK, LIMIT, grid_shape, plain, shared_legend, tidy, with_fonts

COLOURS = ("#1769aa", "#d97a00", "#1b8a6b", "#8e44ad", "#7a5230", "#d1478c")
_WIDTH = 9.5


class Panel(NamedTuple):
    """One cell, in years since it was new and in percent."""

    title: str
    readings: pd.DataFrame  # `years`, `soh`; a new cell has its start alone
    bands: Mapping[str, pd.DataFrame]  # by duty: `years`, `low`, `median`, `high`, `calendar`, `cycle`
    threshold: float


def band_figure(panels: Sequence[Panel], health: str, caveat: str) -> Figure:
    """Each cell's duties side by side, in one panel."""
    figure, grid = _grid(len(panels), 4.2 if len(panels) == 1 else 2.9, *grid_shape(len(panels)))
    shared = list(dict.fromkeys(name for panel in panels for name in panel.bands if name != panel.title))
    for panel, axes in zip(panels, grid, strict=True):
        for name, band in panel.bands.items():
            colour, label = (
                (COLOURS[shared.index(name) % len(COLOURS)], name) if name in shared else (INK, "its own duty")
            )
            axes.fill_between(band["years"], band["low"], band["high"], color=colour, alpha=0.16, linewidth=0)
            axes.plot(band["years"], band["median"], color=colour, linewidth=1.6, label=plain(label).lstrip("_"))
        if len(panel.readings) > 1:
            axes.plot(panel.readings["years"], panel.readings["soh"], ".", color=INK, markersize=3, label="readings")
        axes.axhline(panel.threshold, color=LIMIT, linewidth=1, linestyle="--", label="threshold")
        axes.set_title(plain(panel.title), fontsize=9, loc="left")
        axes.set_xlim(left=0)
    return _finished(figure, "Years since new", f"{plain(health)} (%)", caveat)


def share_figure(bands: Mapping[str, pd.DataFrame], caveat: str) -> Figure:
    """The median calendar and cycle loss under each duty, stacked."""
    figure, grid = _grid(len(bands), 2.7, *grid_shape(len(bands)), sharey=True)
    for (name, band), axes in zip(bands.items(), grid, strict=True):
        axes.stackplot(
            band["years"], band["calendar"], band["cycle"], labels=["calendar", "cycle"], colors=(FAINT, FORECAST)
        )
        axes.set_title(plain(name), fontsize=9, loc="left")
        axes.margins(x=0)
    return _finished(figure, "Years since new", "Loss (points)", caveat)


def fit_figure(table: pd.DataFrame, titles: Mapping[int, str], caveat: str) -> Figure:
    """The readings at each setting, with the band of a new cell there."""
    clock, columns = "days" if table["days"].any() else "cycles", min(len(titles), 5)
    figure, grid = _grid(len(titles), 1.7, math.ceil(len(titles) / columns), columns)
    for (setting, title), axes in zip(titles.items(), grid, strict=True):
        rows = table[table["setting"] == setting]
        longest = rows[rows["cell"] == rows.loc[rows[clock].idxmax(), "cell"]]
        low, median, high = (100 * longest[name] for name in ("low", "median", "high"))
        axes.fill_between(longest[clock], low, high, color=FORECAST, alpha=0.2, linewidth=0, label="90% band")
        axes.plot(longest[clock], median, color=FORECAST, linewidth=1, label="median")
        axes.plot(rows[clock], 100 * rows["loss"], ".", color=INK, markersize=2.5, label="readings")
        axes.set_title("\n".join(plain(line) for line in textwrap.wrap(title, 24)), fontsize=7, loc="left")
        axes.locator_params(nbins=3)
    return _finished(figure, clock.capitalize(), "Loss (points)", caveat)


def settings_figure(
    tested: Mapping[str, np.ndarray], asked: Mapping[str, Mapping[str, np.ndarray]], caveat: str
) -> Figure:
    """For each stress, its `tested` values, and the low, middle and high value that each duty has `asked`."""
    duties = list(dict.fromkeys(name for own in asked.values() for name in own))
    figure, grid = _grid(len(tested), 1.1 + 0.25 * len(duties), *grid_shape(len(tested)))
    for (stress, values), axes in zip(tested.items(), grid, strict=True):
        axes.axvspan(values.min(), values.max(), color=FAINT, alpha=0.15, linewidth=0)
        axes.plot(values, np.zeros(len(values)), "|", color=INK, markersize=10)
        for name, (low, middle, high) in asked[stress].items():
            row = 1 + duties.index(name)
            axes.plot([low, middle, high], [row] * 3, "o-", markevery=[1], color=COLOURS[(row - 1) % len(COLOURS)])
        axes.set_yticks(range(1 + len(duties)), ["tested", *(plain(name, 14) for name in duties)])
        axes.set_ylim(len(duties) + 0.6, -0.6)
        axes.set_title(plain(stress), fontsize=9, loc="left")
    return _finished(figure, "", "", caveat)


def _grid(count: int, height: float, rows: int, columns: int, sharey: bool = False) -> tuple[Figure, list[Axes]]:
    figure = Figure((_WIDTH, 0.6 + height * rows), layout="constrained")
    grid = list(figure.subplots(rows, columns, squeeze=False, sharey=sharey).flat)
    for spare in grid[count:]:
        spare.remove()
    return figure, [tidy(axes) for axes in grid[:count]]


def _finished(figure: Figure, x: str, y: str, caveat: str) -> Figure:
    figure.supxlabel(" · ".join(filter(None, (x, caveat))), fontsize=9, color=INK)
    figure.supylabel(y, fontsize=9, color=INK)
    if any(axes.get_legend_handles_labels()[0] for axes in figure.axes):
        shared_legend(figure, loc="outside upper center", ncols=8)
    return with_fonts(figure)
