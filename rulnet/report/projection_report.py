"""The page of `rulnet project`."""

import math
from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from rulnet.data.reading.account import counted, listed
from rulnet.projection.held_out import FOLDS, fitted, held_out
from rulnet.projection.projection import Projection
from rulnet.projection.runs import YEAR_DAYS
from rulnet.projection.sentences import year_text
from rulnet.report.content import percent
from rulnet.report.page import Block, Column, Heading, Picture, Table, Text, write_page
from rulnet.report.projection_figures import COLOURS, Panel, band_figure, fit_figure, settings_figure, share_figure
from rulnet.report.style import png
from rulnet.report.titles import files_read, model_used
from rulnet.storage.writing import PathLike

_MOST_PANELS = 12
_SETTINGS_IN_PICTURE = 30
_SHORT_NAMES = {
    "temperature_c": "{:g}°C",
    "soc_mean": "SOC={:g}",
    "depth_of_discharge": "DOD={:g}",
    "charge_c_rate": "+{:g}C",
    "discharge_c_rate": "−{:g}C",
}


def plot_projection(projection: Projection) -> Figure:
    is_capacity = projection.options.direction == "falling"
    health = "State of health" if is_capacity else projection.forecaster.training["health"]
    return band_figure(_panels(projection), health, _caveat(projection))


def write_projection_report(projection: Projection, path: PathLike) -> None:
    blocks: list[Block] = [Text(line) for line in projection.answer().replace("`", "").splitlines()]
    blocks += [Text(text, warning=True) for text in projection.warnings]
    blocks += [*_outlook(projection), *_shares(projection), *_coverage(projection), *_trust(projection)]
    whose = "A new cell" if projection.cells is None else counted(len(projection.cells), "worn cell")
    subtitle = "The test or the duty is simulated. " * projection.simulated + "Each band holds 90% of cells' readings."
    sources = [model_used("duty", projection.forecaster.training)]
    sources += [] if projection.cells is None else [files_read(projection.cells.files)]
    write_page(path, f"{whose} under {listed(projection.duties, 3)}", subtitle, blocks, sources)


def _caveat(projection: Projection) -> str:
    return "Simulated" * projection.simulated


def _panels(projection: Projection) -> list[Panel]:
    """Of the cells that fail first."""
    table, ends = projection.to_frame(), projection.ends()
    names = {
        "soh_q05": "low",
        "soh_q50": "median",
        "soh_q95": "high",
        "calendar_loss": "calendar",
        "cycle_loss": "cycle",
    }
    drawn = (100 * table[list(names)]).rename(columns=names).assign(years=table["days"] / YEAR_DAYS)
    cell = table.get("cell", pd.Series("", table.index))
    panels = []
    for name in ends.sort_values("life_q50").get("cell", pd.Series([""])).unique()[:_MOST_PANELS]:
        days, soh, threshold = projection.past(name)
        readings = pd.DataFrame({"years": days / YEAR_DAYS, "soh": 100 * soh})
        now = dict.fromkeys(("low", "median", "high"), 100 * soh[-1]) | {"years": days[-1] / YEAR_DAYS}
        now |= {} if name else {"calendar": 0.0, "cycle": 0.0}
        duties = list(drawn[cell == name].groupby(table["duty"], sort=False))[: len(COLOURS)]
        bands = {str(duty): pd.concat([pd.DataFrame([now]), own]).bfill() for duty, own in duties}
        panels.append(Panel(name, readings, bands, 100 * threshold))
    return panels


def _outlook(projection: Projection) -> list[Block]:
    ends = projection.ends()
    keys = [name for name in ("cell", "duty") if name in ends]
    ends = ends.sort_values("cell", kind="stable") if "cell" in ends else ends

    def with_band(title: str, prefix: str, show: Callable[[float], str]) -> Column:
        low, middle, high = (ends[f"{prefix}_q{level}"] for level in ("05", "50", "95"))
        texts = [f"{show(m)} ({show(a)} to {show(b)})" for a, m, b in zip(low, middle, high, strict=True)]
        return Column(title, texts, middle.tolist())

    def points(share: float) -> str:
        return f"{100 * share:.1f}"

    columns = [
        *(Column.of(name.capitalize(), ends[name]) for name in keys),
        Column.of("Years", ends["years"].round(2)),
        with_band("Health at the end (%)", "soh", points),
        with_band("Year in which the threshold is reached", "life", year_text),
        Column.of("Calendar loss (points)", ends["calendar_loss"], points),
        Column.of("Cycle loss (points)", ends["cycle_loss"], points),
    ]
    chances = projection.chances().pivot_table("p_fail", keys, "year", sort=False).loc[ends.set_index(keys).index]
    by_year = [Column.of(str(year), chances[year], percent) for year in chances]
    caption = f"The median and the 90% band under each duty, for up to {len(COLOURS)} duties"
    caption += "." if projection.cells is None else f" and the {_MOST_PANELS} cells that fail first."
    return [
        Heading("The projection"),
        Picture(png(plot_projection(projection)), caption),
        Table(columns, "Medians with their 90% bands. Years count from the start of the duty."),
        Table([*columns[: len(keys)], *by_year], "The chance that the threshold is passed by the end of each year."),
    ]


def _shares(projection: Projection) -> list[Block]:
    panel = _panels(projection)[0]
    caption = f"The median loss{f' of {panel.title}' if panel.title else ''}, by what the model puts it down to."
    return [Heading("Calendar and cycle loss"), Picture(png(share_figure(panel.bands, _caveat(projection))), caption)]


def _coverage(projection: Projection) -> list[Block]:
    design, tested, asked = projection.design, {}, {}
    duties = dict(list(projection.duties.items())[: len(COLOURS)])
    for stress in design.at_rest:
        if len(values := design.felt(design.segments, stress)):
            tested[stress] = values.unique()
            weights = {name: design.exposure(duty, stress) for name, duty in duties.items()}
            asked[stress] = {
                name: np.quantile(duties[name][stress].fillna(0), (0.05, 0.5, 0.95), weights=own, method="inverted_cdf")
                for name, own in weights.items()
                if own.any()
            }
    longest = design.segments.groupby("cell")[["days", "cycles"]].sum().max()
    reach = projection.to_frame()[["days", "cycle"]].max()
    ages = (
        f"The test went to {longest['days']:,.0f} days and {longest['cycles']:,.0f} cycles, and this projection "
        f"goes to {reach['days']:,.0f} and {reach['cycle']:,.0f}. "
        "The band grows away from the tested settings and ages, but cannot foresee a knee that no tested cell showed."
    )
    blocks: list[Block] = [Heading("The duty among the tested settings"), Text(ages)]
    if tested:
        caption = "Each duty's median, and the range that holds 90% of its time or cycles, below the tested values."
        blocks.append(Picture(png(settings_figure(tested, asked, _caveat(projection))), caption))
    return blocks


def _trust(projection: Projection) -> list[Block]:
    model, design = projection.model, projection.design
    blocks: list[Block] = [Heading("Settings that the model had not seen")]
    if (unseen := held_out(model, design)) is None:
        blocks.append(Text(f"The test has fewer than {FOLDS} settings, so that cannot be checked.", warning=True))
    else:
        errors = pd.DataFrame(
            {
                "held": unseen["loss"].between(unseen["low"], unseen["high"]),
                "error": (unseen["loss"] - unseen["median"]).abs(),
            }
        )
        held, error = errors.groupby(unseen["cell"]).mean().mean()
        blocks.append(
            Text(
                f"Each quarter of the {unseen['setting'].nunique()} settings was left out in turn, and its cells were "
                f"projected as new ones. The median was {100 * error:.2g} points out on average, where the mean loss "
                f"was {100 * unseen['loss'].mean():.2g}. The 90% band held {held:.0%} of their readings. "
                "That checks other settings, and not greater ages."
            )
        )
    table, settings = fitted(model, design), design.settings()
    firsts = table.groupby("setting")["cell"].first()
    titles = {setting: _title(settings.loc[cell], design.at_rest) for setting, cell in firsts.items()}
    blocks.append(Heading("The fit at every tested setting"))
    for part in np.array_split(list(titles), math.ceil(len(titles) / _SETTINGS_IN_PICTURE)):
        figure = fit_figure(table, {setting: titles[setting] for setting in part}, _caveat(projection))
        blocks.append(Picture(png(figure), "The loss since each cell's first reading, under its mean stresses."))
    return blocks


def _title(setting: pd.Series, at_rest: dict[str, bool]) -> str:
    acting = ((name, value) for name, value in setting.items() if value or at_rest[name])
    return " ".join(
        _SHORT_NAMES[name].format(value) if name in _SHORT_NAMES else f"{name}={value:g}" for name, value in acting
    )
