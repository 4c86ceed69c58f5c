"""The words and tables of `rulnet lifetime`: what the test says of the population."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from rulnet.data.reading.account import counted
from rulnet.report.content import Labels, number, percent, rounded
from rulnet.report.page import Block, Column, Facts, Heading, Table, Text

_TRUST = "How far to trust this"
_NAMED_GROUPS = 3  # the answer gives the life of so many, and the range of more
_METHODS = {
    "forecast": "Each running cell's life is completed from its forecast. The bounds carry the doubt of those "
    "forecasts, which err together, and the doubt of having few cells.",
    "weibull": "The lives are taken to follow a Weibull law, fitted by maximum likelihood to the failures and the "
    "running cells' ages. The bounds are likelihood-ratio bounds.",
}
_METHODS["lognormal"] = _METHODS["weibull"].replace("Weibull", "lognormal")
_VERDICTS = {"met": "met", "missed": "missed", "go on testing": "undecided"}
_TITLES = {
    "b": "Percent failed",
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


@dataclass(frozen=True)
class LifeQuestions:
    """What the user asked beside the B-lives."""

    confidence: float
    setting: str = ""  # in words
    target: float | None = None


def answer(table: pd.DataFrame, asked: LifeQuestions, labels: Labels) -> str:
    """What the table of `to_frame` says of its first B-life, in one sentence."""
    rows = table[table["b"] == table["b"].iloc[0]]
    known = rows.dropna(subset="life")
    subject = f"B{table['b'].iloc[0]:g} life"
    subject = f"At {asked.setting}, the {subject}" if asked.setting else f"The {subject}"
    if len(known) > _NAMED_GROUPS:
        shortest, longest = known.loc[known["life"].idxmin()], known.loc[known["life"].idxmax()]
        said = (
            f"{subject} runs from {rounded(shortest['life'])} {labels.unit} ({shortest['group']}) "
            f"to {rounded(longest['life'])} ({longest['group']})"
        )
    else:
        lives: list[str] = []
        for row in known.to_dict("records"):
            unit, level = ("", "") if lives else (f" {labels.unit}", f"{100 * asked.confidence:g}% bounds: ")
            whose = f" for {row['group']}" if len(rows) > 1 else ""
            life, low, high = (rounded(row[name]) for name in ("life", "low", "high"))
            lives.append(f"{life}{unit}{whose} ({level}{low} to {high})")
        said = f"{subject} is {_joined(lives)}"
    return f"{said}." if asked.target is None else f"{said}, so {_verdicts(rows, asked.target)}."


def _verdicts(rows: pd.DataFrame, target: float) -> str:
    clauses = []
    for verdict, word in _VERDICTS.items():
        names = rows.loc[rows["verdict"] == verdict, "group"]
        if len(names):
            whose = _joined(list(names)) if len(names) <= _NAMED_GROUPS else counted(len(names), "group")
            clauses.append(word if len(rows) == 1 else f"{word} for {whose}")
    advice = ""
    if len(undecided := rows[rows["verdict"] == "go on testing"]):
        advice = ": go on testing" + (", with more cells" if (undecided["failed"] == undecided["cells"]).all() else "")
    return f"the target of {number(target)} is {_joined(clauses)}{advice}"


def _joined(clauses: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(clauses[:-1]), clauses[-1]]))


def opening_blocks(
    sentence: str, table: pd.DataFrame, lives: pd.DataFrame, asked: LifeQuestions, labels: Labels, doubts: int
) -> list[Block]:
    """The answer's `sentence`, the counts, and the `table` of `to_frame`. `doubts` counts the page's warnings."""
    failed = int(lives["failed"].sum())
    facts = [(f"{len(lives):,}", "cells"), (f"{failed:,}", "failed"), (f"{len(lives) - failed:,}", "still running")]
    blocks: list[Block] = [Text(sentence), Facts(facts)]
    if doubts:
        blocks.append(Text(f"Before acting, read {counted(doubts, 'warning')} under", True, _TRUST))
    caption = (
        f"The age, in {labels.unit}, by which so many percent of such cells fail, with two-sided "
        f"{100 * asked.confidence:g}% bounds."
    )
    if asked.target is not None:
        caption += " The target is met if the lower bound reaches it, and missed if the upper bound does not."
    return [*blocks, life_table(table, caption)]


def life_table(frame: pd.DataFrame, caption: str) -> Table:
    """Any table of `Lifetime`, with its columns titled for the page."""
    columns = []
    for name, values in frame.items():
        show = percent if str(name).startswith("p_") else number if name in ("b", "cells", "failed") else rounded
        columns.append(Column.of(_TITLES.get(str(name), str(name).capitalize()), values, show))
    return Table([column for column in columns if any(column.text)], caption)


def closing_blocks(method: str, has_stress: bool, doubts: Sequence[str]) -> list[Block]:
    """The warnings, and what the method assumes."""
    said = _METHODS[method]
    if has_stress:
        said += (
            " A temperature acts by Arrhenius' law, and any other stress log-linearly. Lives scatter alike at every "
            "setting" + (", by a lognormal law." if method == "forecast" else ".")
        )
    scope = "The answer is about cells like these, used as these were. It does not cover another batch or duty."
    return [Heading(_TRUST), *(Text(doubt, warning=True) for doubt in doubts), Text(said), Text(scope)]
