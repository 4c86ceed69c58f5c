"""The answer about a population, in words."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from rulnet.data.reading.account import counted
from rulnet.lifetimes.questions import LifeQuestions
from rulnet.lifetimes.verdict import MET, MISSED, UNDECIDED
from rulnet.report.content import Labels, number, rounded

_NAMED_GROUPS = 3  # the answer gives the life of so many, and the range of more
_VERDICTS = {MET: "met", MISSED: "missed", UNDECIDED: "undecided"}


def answer(rows: pd.DataFrame, asked: LifeQuestions, labels: Labels, ranking: pd.DataFrame | None) -> str:
    """What the `rows` of `to_frame` say of one B-life. Many groups come with their `ranking` by it."""
    subject = f"B{rows['b'].iloc[0]:g} life"
    subject = f"At {asked.setting}, the {subject}" if asked.setting else f"The {subject}"
    said = f"{subject} {_lives(rows, asked.confidence, labels)}"
    sentences = [f"{said}." if asked.target is None else f"{said}, so {_verdicts(rows, asked, labels)}."]
    if len(blank := rows[rows["life"].isna()]) and len(blank) < len(rows):
        unfailed = (
            " With no failure yet, they may be the best."
            if len(blank) > 1
            else " With no failure yet, it may be the best."
        )
        sentences.append(f"That leaves out {_named(blank['group'])}.{unfailed if (blank['failed'] == 0).all() else ''}")
    if ranking is not None and (known := ranking.dropna(subset="p_best")).size:
        best = known.loc[known["p_best"].idxmax()]
        among = "Of the others, the" if len(blank) else "The"
        sentences.append(
            f"{among} likeliest to be the best is {best['group']}, with a chance of {min(best['p_best'], 0.99):.0%}."
        )
    if asked.target is not None and len(held := held_back(rows, asked.target)):
        whose = "" if len(rows) == 1 else f" of {_named(held['group'])}"
        sentences.append(f"The bounds{whose} lie clear of the target, but a verdict on a running test needs more.")
    return " ".join(sentences)


def needs_ranking(rows: pd.DataFrame) -> bool:
    """Whether there are too many groups to give the life of each."""
    return rows["life"].count() > _NAMED_GROUPS


def held_back(table: pd.DataFrame, target: float) -> pd.DataFrame:
    """The rows of `to_frame` that are undecided, although their bounds lie on one side of the target."""
    return table[
        (table["verdict"] == UNDECIDED) & table["life"].notna() & ((table["low"] >= target) | (table["high"] < target))
    ]


def _lives(rows: pd.DataFrame, confidence: float, labels: Labels) -> str:
    known = rows.dropna(subset="life")
    if known.empty:
        return "lies far beyond every age seen"
    if needs_ranking(rows):
        shortest, longest = rounded(known["life"].min()), rounded(known["life"].max())
        return f"runs from {shortest} to {longest} {labels.unit} in {len(known)} groups"
    lives: list[str] = []
    for row in known.to_dict("records"):
        unit, level = ("", "") if lives else (f" {labels.unit}", f"{100 * confidence:g}% bounds: ")
        whose = f" for {row['group']}" if len(rows) > 1 else ""
        life, low, high = (rounded(row[name]) for name in ("life", "low", "high"))
        lives.append(f"{life}{unit}{whose} ({level}{low} to {high})")
    return f"is {_joined(lives)}"


def _verdicts(rows: pd.DataFrame, asked: LifeQuestions, labels: Labels) -> str:
    assert asked.target is not None
    clauses = []
    for verdict, word in _VERDICTS.items():
        if len(names := rows.loc[rows["verdict"] == verdict, "group"]):
            clauses.append(word if len(rows) == 1 else f"{word} for {_named(names)}")
    ages = rows.loc[rows["verdict"] == UNDECIDED, "decide_by"]
    advice = ": go on testing" if len(ages) else ""
    if len(ages) and np.isfinite(ages).all():
        advice += f", probably until {rounded(ages.max())} {labels.unit}"
    elif len(ages) and np.isinf(ages).all():
        advice += ", with more cells" + (" or nearer that setting" if asked.setting else "")
    return f"the target of {number(asked.target)} is {_joined(clauses)}{advice}"


def _named(groups: pd.Series) -> str:
    return _joined(list(groups)) if len(groups) <= _NAMED_GROUPS else counted(len(groups), "group")


def _joined(clauses: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(clauses[:-1]), clauses[-1]]))
