"""The page of `rulnet compare`."""

import pandas as pd
from matplotlib.figure import Figure

from rulnet.evaluation.comparison import Models, Ranking
from rulnet.report.content import percent, rounded
from rulnet.report.page import Block, Column, Heading, Picture, Table, Text, write_page
from rulnet.report.score_tables import at_least
from rulnet.report.style import FAINT, FORECAST, INK, plain, png, tidy, with_fonts
from rulnet.storage.writing import PathLike

_MOST_DRAWN = 30
_METHOD = (
    "The CRPS is the error of the whole forecast, and lower is better. Its interval says where it would lie for all "
    "cells like these. A ratio is paired by cell, so it is usually far surer than the two scores. A model is surely "
    "worse than the best only where the interval of its ratio lies above 1. The intervals allow for the luck of a "
    "seed only where a model has several runs."
)


def write_comparison(path: PathLike, ranking: Ranking, models: Models, is_simulated: bool) -> None:
    """The `ranking` is that of these `models`."""
    table, shown = ranking.with_failed(), {"cover90": percent, "crps": at_least if ranking.running else rounded}
    scores = [Column.of(key, table[key], shown.get(key, rounded)) for key in table.columns[1:]]
    runs = [", ".join(run.label for run in models[name]) for name in table["name"]]
    caption = f"90% intervals. A grey model is surely worse than the best{' so far' * bool(ranking.running)}."
    title = "CRPS, a lower bound" if ranking.running else "CRPS"
    blocks: list[Block] = [
        *(Text(said, warning=True) for said in (ranking.caveat(), "These cells are simulated." * is_simulated) if said),
        Picture(png(_figure(table.head(_MOST_DRAWN), title)), caption),
        Heading("Scores"),
        Table([Column("name", list(table["name"])), *scores, Column("runs", runs)]),
        Text(_METHOD),
    ]
    write_page(path, "Models compared on the same cells", ranking.verdict(), blocks)


def _figure(table: pd.DataFrame, score: str) -> Figure:
    figure = Figure(figsize=(9, 1.0 + 0.36 * len(table)), layout="constrained")
    own, paired = map(tidy, figure.subplots(1, 2, sharey=True))
    colours = [FAINT if low > 1 else FORECAST for low in table["ratio_low"]]
    panels = ((own, score, "crps", "low", "high"), (paired, "Ratio to the best", "ratio", "ratio_low", "ratio_high"))
    for axes, title, value, low, high in panels:
        axes.hlines(table.index, table[low], table[high], colours, linewidth=2.5)
        axes.scatter(table[value], table.index, color=colours, zorder=3)
        axes.set_title(title, loc="left", fontsize=10, fontweight="bold", color=INK)
    paired.axvline(1, color=INK, linewidth=0.8, linestyle="--")
    own.set_xlim(left=0)
    own.set_yticks(table.index, [plain(name, 48) for name in table["name"]])
    own.set_ylim(len(table) - 0.5, -0.5)
    return with_fonts(figure)
