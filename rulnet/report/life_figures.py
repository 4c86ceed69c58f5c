"""Pictures of a population's life: the groups in order, the probability plot, survival, and life against stress."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator, PercentFormatter

from rulnet.lifetimes.verdict import MET, MISSED
from rulnet.report.content import Labels, number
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

_COLOURS = (FORECAST, OUTLIER, REST, "#7b4fa3", "#b5397f", "#7a5c2e")
_VERDICT_COLOURS = {MET: REST, MISSED: LIMIT}
#: How many groups one panel can tell apart.
MOST_IN_PANEL = len(_COLOURS)
#: The percents failed at which a law is drawn.
DRAWN_PERCENTS = [1, 2, 3.5, 5, 7.5, 10, 15, 20, 30, 40, 50, 60, 70, 80, 85, 90, 95, 98, 99]
_MARKED_PERCENTS = (1, 2, 5, 10, 20, 50, 90, 99)
_BAND_ALPHA = 0.16
_VIEW, _RANKING_VIEW = 1.5, 4.0  # bounds that lie more than this factor beyond every estimate run off the picture


@dataclass(frozen=True, eq=False)
class GroupLives:
    """One group's estimate, and its cells."""

    name: str
    #: [3, DRAWN_PERCENTS] the lives, and their lower and upper bounds. NaN without an estimate.
    law: np.ndarray
    #: `life` and `failed` of each cell, and `forecast_life` if lives were forecast. None for an untested setting.
    cells: pd.DataFrame | None = None
    #: Kaplan-Meier's `age` and `survival`.
    observed: pd.DataFrame | None = None


@dataclass(frozen=True, eq=False)
class StressLine:
    """One population's life along one stress."""

    name: str  # empty for the whole test
    stress: np.ndarray
    median: np.ndarray  # [3, stress] with the bounds
    b_life: np.ndarray  # [stress]
    #: As for `GroupLives`, with each cell's `stress`.
    cells: pd.DataFrame


def ranking_figure(rows: pd.DataFrame, target: float | None, labels: Labels) -> Figure:
    """One B-life of each group with its bounds, from `rows` of `to_frame`, in their order from the top."""
    figure, (axes,) = _figure(1, (6.0, 0.9 + 0.3 * len(rows)), labels)
    seen = np.concatenate([rows["life"], rows["low"][rows["life"].isna()], [target or np.nan]])
    view = _range(seen, rows[["low", "high"]].to_numpy().ravel(), _RANKING_VIEW)
    for height, row in enumerate(rows.to_dict("records")):
        if np.isnan(row["low"]):
            axes.text(
                0.01, height, "no answer", transform=axes.get_yaxis_transform(), va="center", color=FAINT, fontsize=8
            )
            continue
        colour, (low, high) = (
            _VERDICT_COLOURS.get(row.get("verdict", ""), FORECAST),
            np.clip([row["low"], row["high"]], *view),
        )
        axes.plot([low, high], [height, height], color=colour, lw=2, solid_capstyle="butt")
        axes.plot(row["life"], height, "o", color=colour, ms=6, label=row.get("verdict"))
        for end, bound, arrow in ((low, row["low"], "<"), (high, row["high"], ">")):
            axes.plot(end, height, "|" if end == bound else arrow, color=colour, ms=6, clip_on=False)
    if target is not None:
        axes.axvline(target, color=INK, lw=1, ls="--", label="target")
    axes.set(xscale="log", xlim=view, ylim=(len(rows) - 0.4, -0.6))
    axes.set_yticks(range(len(rows)), [plain(name) for name in rows["group"]])
    _plain_log_ticks(axes.xaxis, view)
    _name(axes, "", f"B{rows['b'].iloc[0]:g} life ({plain(labels.unit)})", "")
    return with_fonts(figure) if target is None else _finished(figure)


def probability_figure(groups: Sequence[GroupLives], lognormal: bool, target: float | None, labels: Labels) -> Figure:
    """A panel for each group, on the paper on which a Weibull law, or a `lognormal` one, is straight."""

    def height(percents: Sequence[float] | np.ndarray) -> np.ndarray:
        shares = np.asarray(percents, float) / 100
        return np.array([NormalDist().inv_cdf(share) for share in shares]) if lognormal else np.log(-np.log1p(-shares))

    figure, grid = _figure(len(groups), (7.5, 4.2) if len(groups) == 1 else (3.7, 2.9), labels)
    view, drawn = _view(groups, target), height(DRAWN_PERCENTS)
    for axes, group in zip(grid, groups, strict=True):
        life, low, high = group.law.clip(view[0] / 2, view[1] * 2)
        axes.fill_betweenx(drawn, low, high, color=FORECAST, alpha=_BAND_ALPHA, lw=0, label="bounds")
        axes.plot(life, drawn, color=FORECAST, lw=1.3, label="estimate")
        if group.cells is not None:
            points = _plotting_positions(group)
            _dots(axes, points["life"], height(points["percent"]), points["failed"], INK)
        if target is not None:
            axes.axvline(target, color=LIMIT, lw=1, label="target")
        axes.set(xscale="log", xlim=view, ylim=(drawn[0], drawn[-1]))
        axes.set_yticks(height(_MARKED_PERCENTS), [f"{percent}%" for percent in _MARKED_PERCENTS])
        _plain_log_ticks(axes.xaxis, view)
        _name(axes, plain(group.name), f"Life ({plain(labels.unit)})", "Share failed")
    return _finished(figure)


def survival_figure(groups: Sequence[GroupLives], labels: Labels) -> Figure:
    """A panel for each group: what was observed, and what is estimated beyond it."""
    figure, grid = _figure(len(groups), (7.5, 3.6) if len(groups) == 1 else (3.6, 2.6), labels)
    surviving = 1 - np.array(DRAWN_PERCENTS) / 100
    end = _view(groups, None)[1]
    for axes, group in zip(grid, groups, strict=True):
        assert group.cells is not None
        assert group.observed is not None
        life, low, high = group.law.clip(0, 2 * end)
        axes.fill_betweenx(surviving, low, high, color=FORECAST, alpha=_BAND_ALPHA, lw=0, label="bounds")
        axes.plot(life, surviving, "--", color=FORECAST, lw=1.3, label="estimate")
        age, survival = group.observed["age"].to_numpy(), group.observed["survival"].to_numpy()
        axes.step([0, *age], [1, *survival], where="post", color=INK, lw=1.4, label="observed (Kaplan-Meier)")
        running = group.cells.loc[~group.cells["failed"], "life"].unique()
        if len(running):
            axes.plot(running, survival[age.searchsorted(running)], "|", color=INK, ms=9, label="still running")
        points = _plotting_positions(group)
        if len(forecast := points[~points["failed"]]):
            _dots(axes, forecast["life"], 1 - forecast["percent"] / 100, forecast["failed"], FORECAST)
        axes.set(xlim=(0, end), ylim=(-0.03, 1.05))
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        _name(axes, plain(group.name), plain(labels.age), "Share surviving")
    return _finished(figure)


def stress_figure(
    stress: str, lines: Sequence[StressLine], percent: float, at: float | None, target: float | None, labels: Labels
) -> Figure:
    """Each population's median life and B-life along one stress, with the setting asked for `at` and the `target`."""
    figure, (axes,) = _figure(1, (7.5, 4.2), labels)
    cells = pd.concat([line.cells for line in lines])
    shown = [line.median[0] for line in lines] + [line.b_life for line in lines] + [_latest(cells), [target or np.nan]]
    view = _range(np.concatenate(shown), np.concatenate([line.median.ravel() for line in lines]))
    for line, colour in zip(lines, _COLOURS, strict=False):
        name = f"{plain(line.name)}: " if line.name else ""
        median, low, high = line.median.clip(view[0] / 2, view[1] * 2)
        axes.fill_between(line.stress, low, high, color=colour, alpha=_BAND_ALPHA, lw=0)
        axes.plot(line.stress, median, color=colour, lw=1.3, label=f"{name}median life")
        if percent != 50:
            axes.plot(line.stress, line.b_life, ":", color=colour, lw=1.3, label=f"{name}B{percent:g} life")
        dotted = line.cells["failed"] | ("forecast_life" in line.cells)
        _dots(axes, line.cells["stress"][dotted], _latest(line.cells)[dotted], line.cells["failed"][dotted], colour)
        if len(running := line.cells[~dotted]):
            axes.plot(running["stress"], running["life"], "^", color=colour, mfc="white", ms=5)
            axes.plot([], [], "^", color=FAINT, mfc="white", ms=5, label="still running")
    if at is not None:
        nearest = np.clip(at, cells["stress"].min(), cells["stress"].max())
        if nearest != at:
            axes.axvspan(at, nearest, color=FAINT, alpha=0.12, lw=0, label="extrapolated")
        axes.axvline(at, color=INK, lw=0.8, ls="--", label="asked for")
    if target is not None:
        axes.axhline(target, color=LIMIT, lw=1, label="target")
    axes.set(yscale="log", ylim=view)
    _plain_log_ticks(axes.yaxis, view)
    _name(axes, "", plain(stress), f"Life ({plain(labels.unit)})")
    return _finished(figure)


def _latest(cells: pd.DataFrame) -> pd.Series:
    """Each cell's life, or its forecast, or else its age."""
    return cells["forecast_life"].fillna(cells["life"]) if "forecast_life" in cells else cells["life"]


def _plotting_positions(group: GroupLives) -> pd.DataFrame:
    """`life, percent, failed` of each dot: all cells at their median ranks, or the failures halfway up their steps."""
    cells, observed = group.cells, group.observed
    assert cells is not None
    assert observed is not None
    if "forecast_life" in cells:
        life = _latest(cells)
        percent = 100 * (life.rank(method="first") - 0.3) / (len(cells) + 0.4)
        return pd.DataFrame({"life": life, "percent": percent, "failed": cells["failed"]})
    halfway = (observed["survival"] + observed["survival"].shift(fill_value=1.0)) / 2
    points = pd.DataFrame({"life": observed["age"], "percent": 100 * (1 - halfway), "failed": True})
    return points[observed["failed"] > 0]


def _dots(axes: Axes, x: pd.Series, y: pd.Series | np.ndarray, failed: pd.Series, colour: str) -> None:
    """Filled for a life that was observed, and hollow for one that is forecast."""
    for these, label in ((failed.to_numpy(bool), "observed life"), (~failed.to_numpy(bool), "forecast life")):
        if these.any():
            filled = label == "observed life"
            axes.plot(
                np.asarray(x)[these], np.asarray(y)[these], "o", color=colour, mfc=colour if filled else "white", ms=4
            )
            axes.plot([], [], "o", color=FAINT, mfc=FAINT if filled else "white", ms=4, label=label)


def _view(groups: Sequence[GroupLives], target: float | None) -> tuple[float, float]:
    cells = [_latest(group.cells) for group in groups if group.cells is not None]
    central = [group.law[0] for group in groups]
    return _range(
        np.concatenate([*cells, *central, [target or np.nan]]), np.concatenate([g.law.ravel() for g in groups])
    )


def _range(shown: np.ndarray, bounds: np.ndarray, view: float = _VIEW) -> tuple[float, float]:
    """The ends of a life axis that holds all that must be `shown`, and as much of the `bounds` as is near."""
    shown = shown[np.isfinite(shown) & (shown > 0)]
    near = np.append(bounds[~np.isnan(bounds)].clip(shown.min() / view, shown.max() * view), shown)
    return float(near.min()) / 1.05, float(near.max()) * 1.05


def _plain_log_ticks(axis: Axis, view: tuple[float, float]) -> None:
    span = view[1] / view[0]
    steps = (1,) if span > 500 else (1, 2, 5) if span > 10 else (1, 1.5, 2, 3, 5, 7)
    axis.set_major_locator(LogLocator(subs=steps) if span > 3 else MaxNLocator(5))
    axis.set_major_formatter(FuncFormatter(lambda value, _: number(value)))
    axis.set_minor_locator(NullLocator())


def _figure(panels: int, size: tuple[float, float], labels: Labels) -> tuple[Figure, list[Axes]]:
    rows, columns = grid_shape(panels)
    figure = Figure(figsize=(size[0] * columns, size[1] * rows + 0.5), layout="constrained")
    if labels.caveats:
        figure.suptitle(". ".join(labels.caveats), x=0.01, ha="left", fontsize=9, color=INK, style="italic")
    return figure, [tidy(figure.add_subplot(rows, columns, index + 1)) for index in range(panels)]


def _name(axes: Axes, title: str, x: str, y: str) -> None:
    axes.set_title(title, loc="left", fontsize=10, fontweight="bold", color=INK)
    axes.set_xlabel(x, fontsize=9)
    axes.set_ylabel(y, fontsize=9)


def _finished(figure: Figure) -> Figure:
    shared_legend(figure, loc="outside lower center", ncols=4)
    return with_fonts(figure)
