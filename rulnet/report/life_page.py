"""The words and tables of `rulnet lifetime`: what the test says of the population."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from rulnet.data.reading.account import counted
from rulnet.forecasting.notes import marked
from rulnet.lifetimes.methods import ModelUsed
from rulnet.lifetimes.questions import LifeQuestions
from rulnet.notes import Note
from rulnet.report.content import Labels, number, percent, rounded
from rulnet.report.page import Block, Column, Facts, Heading, Table, Text
from rulnet.report.titles import model_used

_TRUST = "How far to trust this"
#: The columns that a narrow screen shows first.
_LEADING = ("group", "verdict")
_METHODS = {
    "forecast": "Each running cell's life is completed from its forecast. The bounds carry the doubt of those "
    "forecasts, which err together, and the doubt of having few cells.",
    "weibull": "The lives are taken to follow a Weibull law, fitted by maximum likelihood to the failures and the "
    "running cells' ages.",
}
_METHODS["lognormal"] = _METHODS["weibull"].replace("Weibull", "lognormal")
_TITLES = {
    "decide_by": "Probably settled by",
    "p_best": "Chance of being the best",
    "low": "Lower bound",
    "high": "Upper bound",
    "p_meets": "Chance of meeting the target",
    "ratio": "Ratio of median lives",
    "other": "Against",
    "p_better": "Chance of living longer",
    "tested": "Tested at",
    "at": "Used at",
    "factor": "Acceleration factor",
}


def opening_blocks(sentence: str, lives: pd.DataFrame, labels: Labels, doubts: int) -> list[Block]:
    """The answer's `sentence`, and where the test stands, from the table of `Lives`. `doubts` counts the warnings."""
    count, has_stopped = lives["count"], marked(lives["note"], Note.READINGS_STOPPED) & ~lives["failed"]
    running = ~lives["failed"] & ~has_stopped
    facts = [
        (f"{count.sum():,}", "cells"),
        (f"{count @ lives['failed']:,}", "failed"),
        (f"{count @ running:,}", "still running"),
    ]
    if has_stopped.any():
        facts.append((f"{count @ has_stopped:,}", "no longer read"))
    facts.append((number(lives["life"][running if running.any() else slice(None)].max()), f"{labels.unit} reached"))
    blocks: list[Block] = [Text(sentence), Facts(facts)]
    if doubts:
        blocks.append(Text(f"Before acting, read {counted(doubts, 'warning')} under", True, _TRUST))
    return blocks


def b_life_table(table: pd.DataFrame, asked: LifeQuestions, labels: Labels, is_final: bool) -> Table:
    """The `table` of `to_frame`. Each row's name says both its group and its B-life, and its verdict comes next."""
    caption = (
        f"B10 is the age, in {labels.unit}, by which 10% of such cells fail. The {100 * asked.confidence:g}% bounds "
        "are two-sided."
    )
    if asked.target is not None and is_final:
        caption += " The target is met if the lower bound reaches it, and missed if the upper bound does not."
    elif asked.target is not None:
        caption += " While cells are running, a verdict needs more than the bounds, so that it may be read every day."
    names = table["b"].map("B{:g}".format)
    named = table.drop(columns="b").assign(
        group=names + ", " + table["group"] if table["group"].nunique() > 1 else names
    )
    leading = [name for name in _LEADING if name in named]
    if asked.target is not None and np.isinf(table["decide_by"]).any():
        caption += " What is settled by ∞ needs more cells, or other settings."
    return life_table(named[[*leading, *named.columns.drop(leading)]].rename(columns={"group": "Life of"}), caption)


def cell_blocks(lives: pd.DataFrame, channels: pd.DataFrame | None, within: float) -> list[Block]:
    """The cells to act on: those that can come off, by their `channels`, and those that have a note."""
    blocks: list[Block] = []
    running = ~(lives["failed"] | marked(lives["note"], Note.READINGS_STOPPED)).to_numpy()
    if channels is not None and running.any():
        freed = channels[running & (channels["advice"] == "free")].drop(columns="advice")
        said = (
            f"Of {counted(running.sum(), 'running cell')}, {len(freed) or 'none'} can come off, with the life known "
            f"within {100 * within:g}%. Enough of each group stay on to check the forecasts."
        )
        blocks += [Heading("Channels"), life_table(freed, said) if len(freed) else Text(said)]
    if len(noted := lives.loc[lives["note"] != "", ["life", "failed", "note"]].reset_index()):
        noted = noted.assign(failed=noted["failed"].map({True: "yes", False: "no"})).rename(columns={"life": "age"})
        blocks += [Heading("Cells with notes"), life_table(noted, "")]
    return blocks


def model_sentence(model: ModelUsed | None) -> str:
    """Nothing if no cell was forecast."""
    if model is not None and model.is_of_the_test:
        return f"Model: {model.name}, with the cells of this test as its references."
    return "" if model is None else model_used(model.name, model.training, model.checkpoint)


def life_table(frame: pd.DataFrame, caption: str) -> Table:
    """Any table of `Lifetime`, with its columns titled for the page."""
    columns = []
    for name, values in frame.items():
        show = _chance if str(name).startswith("p_") else number if name in ("age", "cells", "failed") else rounded
        columns.append(Column.of(_TITLES.get(str(name), str(name).capitalize()), values, show))
    return Table([column for column in columns if any(column.text)], caption)


def _chance(value: float) -> str:
    """Near certainty, the digits on which a verdict turns."""
    return f"{min(max(value, 1e-4), 1 - 1e-4):.2%}" if abs(value - 0.5) > 0.45 else percent(value)


def closing_blocks(method: str, has_stress: bool, exact_law: bool, doubts: Sequence[str]) -> list[Block]:
    """The warnings, and what the method assumes."""
    said = _METHODS[method]
    if has_stress:
        said += " A temperature acts by Arrhenius' law, and any other stress log-linearly."
        said += (
            " The bounds take that for granted."
            if exact_law
            else " Lives may depart from that, by as much as the test leaves open, and the bounds include it."
        )
        said += " Lives scatter alike at every setting" + (", by a lognormal law." if method == "forecast" else ".")
    scope = "The answer is about cells like these, used as these were. It does not cover another batch or duty."
    return [Heading(_TRUST), *(Text(doubt, warning=True) for doubt in doubts), Text(said), Text(scope)]
