"""Pictures of a backtest. Each takes its table: `cell, condition, cycle, true_rul, censored` and `rul_qNN`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from rulnet.forecasting.quantiles import quantile_columns
from rulnet.report.content import Labels
from rulnet.report.style import FAINT, FORECAST, INK, LIMIT, grid_shape, plain, shared_legend, tidy, with_fonts

_STAGES = 5
_MOST_CONDITIONS = 20


def _figure(rows: int, columns: int, size: tuple[float, float], labels: Labels) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(max(size[0] * columns, 6), size[1] * rows + 0.5), layout="constrained")
    if labels.caveats:
        figure.suptitle(". ".join(labels.caveats), x=0.01, ha="left", fontsize=9, color=INK, style="italic")
    return figure, [tidy(axes) for axes in figure.subplots(rows, columns, squeeze=False).flat]


def _name(axes: Axes, title: str, x: str, y: str = "") -> None:
    axes.set_title(title, loc="left", fontsize=10, fontweight="bold", color=INK)
    axes.set_xlabel(x, fontsize=9)
    axes.set_ylabel(y, fontsize=9)


def rul_figure(forecasts: pd.DataFrame, names: Sequence[str], labels: Labels, horizon: float) -> Figure:
    """The forecasts along each named life, beside the truth. Forecasts are capped at `horizon`, as they are scored."""
    figure, panels = _figure(*grid_shape(len(names)), (4.0, 2.8), labels)
    columns = quantile_columns(forecasts.columns)
    lowest, highest = min(columns, key=columns.__getitem__), max(columns, key=columns.__getitem__)
    for axes, name in zip(panels, names, strict=False):
        own = forecasts[forecasts["cell"] == name]
        cycle, truth, quantiles = own["cycle"], own["true_rul"], own[list(columns)].clip(upper=horizon)
        if lowest != highest:
            label = f"{columns[highest] - columns[lowest]:.0%} interval"
            edges = cycle, quantiles[lowest], quantiles[highest]
            if len(own) > 1:
                axes.fill_between(*edges, color=FORECAST, alpha=0.2, lw=0, label=label)
            else:  # a band around one forecast would have no width
                axes.vlines(*edges, color=FORECAST, alpha=0.2, lw=8, label=label)
        if "rul_q50" in own:
            axes.plot(cycle, quantiles["rul_q50"], "o-", color=FORECAST, markersize=2.5, label="median forecast")
        style, label = (":", "lived at least this long") if own["censored"].any() else ("--", "truth")
        end = cycle.iloc[0] + truth.iloc[0]
        axes.plot([cycle.iloc[0], end], [truth.iloc[0], 0], style, color=LIMIT, linewidth=1.2, label=label)
        # A few wild early forecasts must not flatten the rest.
        axes.set_ylim(0, 1.05 * max(truth.max(), min(quantiles[highest].max(), 3 * truth.max())))
        _name(axes, plain(name), f"{plain(labels.age)} of the forecast", f"Life left ({plain(labels.unit)})")
    for axes in panels[len(names) :]:
        axes.remove()
    shared_legend(figure, loc="outside lower center", ncols=4)
    return with_fonts(figure)


def life_figure(forecasts: pd.DataFrame, labels: Labels, horizon: float) -> Figure:
    """Each failed cell's forecast of its whole life against the true one, in a panel for each test set."""
    failed, columns = forecasts[~forecasts["censored"]], quantile_columns(forecasts.columns)
    lives = failed[list(columns)].clip(upper=horizon).add(failed["cycle"], axis=0)
    lowest, highest = lives.iloc[:, 0], lives.iloc[:, -1]
    truth = failed["cycle"] + failed["true_rul"]
    test_sets = failed.groupby(failed.get("split", pd.Series("All cells", failed.index))).groups
    figure, panels = _figure(*grid_shape(len(test_sets)), (4.4, 3.8), labels)
    # A few wild forecasts must not squeeze the rest.
    top = 1.05 * max(truth.max(), min(highest.max(), 2 * truth.max()))
    interval = f"{max(columns.values()) - min(columns.values()):.0%} interval"
    for axes, (name, rows) in zip(panels, test_sets.items(), strict=False):
        axes.plot([0, top], [0, top], "--", color=LIMIT, linewidth=1, label="a perfect forecast")
        axes.vlines(truth[rows], lowest[rows], highest[rows], color=FORECAST, alpha=0.3, label=interval)
        if "rul_q50" in lives:
            axes.plot(truth[rows], lives.loc[rows, "rul_q50"], "o", color=FORECAST, markersize=3.5, label="median")
        axes.set(xlim=(0, top), ylim=(0, top))
        _name(axes, plain(str(name)), f"True life ({plain(labels.unit)})", f"Forecast life ({plain(labels.unit)})")
    for axes in panels[len(test_sets) :]:
        axes.remove()
    shared_legend(figure, loc="outside lower center", ncols=3)
    return with_fonts(figure)


def calibration_figure(forecasts: pd.DataFrame, labels: Labels, horizon: float) -> Figure:
    """Stated chances against what happened, and the widest interval's coverage by stage of life. Failed cells only."""
    figure, (levels, stages) = _figure(1, 2, (4.6, 3.4), labels)
    failed, columns = forecasts[~forecasts["censored"]], quantile_columns(forecasts.columns)
    quantiles = failed[list(columns)].to_numpy(float).clip(max=horizon)
    truth, stated = failed["true_rul"].to_numpy(float).clip(max=horizon), list(columns.values())

    levels.plot([0, 1], [0, 1], "--", color=FAINT, linewidth=1)
    levels.plot(stated, (truth[:, None] <= quantiles).mean(0), "o-", color=FORECAST, markersize=3.5)
    levels.text(0.03, 0.97, "cells fail sooner\nthan forecast", va="top", fontsize=8, color=INK)
    levels.text(0.97, 0.03, "cells outlive\nthe forecast", ha="right", fontsize=8, color=INK)
    levels.set(xlim=(0, 1), ylim=(0, 1.02))
    _name(levels, "Do the chances come true?", "Forecast chance of having failed", "Share that had failed")

    held = pd.Series((quantiles[:, 0] <= truth) & (truth <= quantiles[:, -1]), failed.index)
    used = (failed["cycle"] / (failed["cycle"] + failed["true_rul"])).clip(0, 0.999)
    shares = held.groupby((used * _STAGES // 1 + 0.5) / _STAGES).mean()
    bars = stages.bar(shares.index, shares, 0.85 / _STAGES, color=FORECAST, alpha=0.75)
    stages.bar_label(bars, fmt="{:.0%}", label_type="center", fontsize=8, color="white")
    stages.axhline(stated[-1] - stated[0], color=LIMIT, linestyle="--", linewidth=1)
    stages.set(xlim=(0, 1), ylim=(0, 1.02))
    title = f"When does the {stated[-1] - stated[0]:.0%} interval hold?"
    _name(stages, title, "Share of life used at the forecast", "Share of true lives inside")
    for axis in (levels.xaxis, levels.yaxis, stages.xaxis, stages.yaxis):
        axis.set_major_formatter(PercentFormatter(1, decimals=0))
    return with_fonts(figure)


def condition_figure(by_condition: Mapping[str, Mapping[str, Any]], labels: Labels) -> Figure:
    """Error and coverage under each condition, or under those with most cells."""
    table = pd.DataFrame(by_condition).T.sort_values("cells", ascending=False, kind="stable").head(_MOST_CONDITIONS)
    table = table.sort_index()
    figure, panels = _figure(1, 3, (3.4, 0.8 + 0.3 * len(table)), labels)
    unit, places = plain(labels.unit), np.arange(len(table))
    shown = (
        ("crps_failed", "CRPS of failed cells", unit),
        ("mae", "Error of the median", unit),
        ("cover90", "90% interval held", ""),
    )
    for axes, (key, title, x) in zip(panels, shown, strict=True):
        values = table[key].astype(float)
        texts = ["" if np.isnan(value) else f"{value:.0%}" if key == "cover90" else f"{value:.3g}" for value in values]
        axes.bar_label(axes.barh(places, values.fillna(0), 0.7, color=FORECAST, alpha=0.75), texts, padding=2, size=8)
        axes.set_yticks([])
        axes.set_ylim(len(table) - 0.4, -0.6)
        axes.margins(x=0.15)
        _name(axes, title, x)
    counts = zip(table.index, table["failed_cells"], table["cells"], strict=True)
    panels[0].set_yticks(
        places, [f"{plain(name)} ({failed:.0f} of {cells:.0f} failed)" for name, failed, cells in counts]
    )
    panels[2].axvline(0.9, color=LIMIT, linestyle="--", linewidth=1, zorder=0)
    panels[2].set_xlim(0, 1.15)
    panels[2].xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    return with_fonts(figure)
