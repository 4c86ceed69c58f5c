"""The tables that follow from the populations' estimates."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import torch

from rulnet.lifetimes.classical import Fit
from rulnet.lifetimes.estimate import Quantity
from rulnet.lifetimes.methods import NEVER, Completed
from rulnet.lifetimes.populations import FURTHEST, Group, Population
from rulnet.lifetimes.verdict import MET, MISSED, UNDECIDED, allowed_doubt, is_sure, settling_age


def b_lives(group: Group, percents: list[float], confidence: float) -> pd.DataFrame:
    """`group, b, life, low, high, cells, failed`. A B-life far beyond the test is known only to lie beyond it."""
    life, low, high = exponentiated(group.log_life(percents), confidence, len(percents))
    beyond, own = group.population.is_beyond_the_test(percents), group.table
    columns = {
        "life": np.where(beyond, np.nan, life),
        "low": np.where(beyond, np.minimum(low, own["life"].max()), low),
        "high": np.where(beyond, np.inf, high),
        "cells": own["count"].sum(),
        "failed": own["count"] @ own["failed"],
    }
    return pd.DataFrame({"group": group.name, "b": percents, **columns})


def judged(group: Group, table: pd.DataFrame, confidence: float, target: float, final: bool) -> pd.DataFrame:
    """The group's `table` of `b_lives`, with `p_meets, verdict, decide_by`."""
    percents = table["b"].tolist()
    population, log_life = group.population, group.log_life(percents)
    chances = np.full(len(percents), np.nan) if log_life is None else log_life.chance_above(math.log(target)).numpy()
    chances[population.is_beyond_the_test(percents) & (target > group.table["life"].max())] = np.nan
    found = np.select([table["low"] >= target, table["high"] < target], [MET, MISSED], UNDECIDED).astype(object)
    if not (final or population.is_finished):
        found[~is_sure(chances, allowed_doubt(confidence, table["failed"] / table["cells"]))] = UNDECIDED
    if isinstance(population.method, Completed) and population.method.is_too_early:
        found[:] = UNDECIDED
    ages = np.full(len(percents), np.nan)
    for row in np.flatnonzero((found == UNDECIDED) & ~np.isnan(chances)):
        ages[row] = settling_age(group.futures, group.drawn_log_life(percents[row]), target, confidence)
    if not isinstance(population.method, Completed):  # a fit to the failures does not reach so far
        ages[ages > FURTHEST * population.table["life"].max()] = np.inf
    return table.assign(p_meets=chances, verdict=found, decide_by=ages)


def ranked(groups: Sequence[Group], percent: float, confidence: float) -> pd.DataFrame:
    """`group, life, low, high, p_best`, the longest life first. Groups without an answer do not compete."""
    table = pd.concat([b_lives(group, [percent], confidence) for group in groups], ignore_index=True)
    table = table[["group", "life", "low", "high"]].assign(p_best=np.nan)
    if len(known := np.flatnonzero(table["life"].notna()).tolist()) >= min(len(groups), 2):
        draws = torch.stack([groups[position].drawn_log_life(percent) for position in known])
        wins = (draws == draws.amax(0)).double()
        table.loc[known, "p_best"] = (wins / wins.sum(0)).mean(1).numpy()
    return table.loc[table["life"].fillna(table["low"]).sort_values(ascending=False, kind="stable").index].reset_index(
        drop=True
    )


def parameters(population: Population, confidence: float) -> Iterator[tuple[object, ...]]:
    """Each parameter of the textbook's fit: its name, its stress, its value and its bounds."""
    estimate, stresses = population.textbook.estimate, population.stresses
    if isinstance(estimate, Fit):
        spread, low, high = estimate.spread_bounds(confidence).tolist()
        if population.method.name == "weibull":
            yield "shape", "", 1 / spread, 1 / high, 1 / low
        else:
            yield "sigma", "", spread, low, high
        if not stresses.terms:
            yield "scale", "", *exponentiated(estimate.effect(stresses.design({})), confidence, 1)[:, 0]
    if estimate is not None and stresses.terms:
        effects = estimate.effect(stresses.unit_changes()).bounds(confidence).T.tolist()
        for term, effect in zip(stresses.terms, effects, strict=True):
            yield term.parameter, term.stress, *effect


def log_ratio(group: Group, other: Group) -> Quantity | None:
    """[1] of their median lives. None if either has no answer."""
    first, second = (
        None if each.population.is_beyond_the_test([50])[0] else each.log_life([50]) for each in (group, other)
    )
    return None if first is None or second is None else first.minus(second)


def exponentiated(log_quantity: Quantity | None, confidence: float, size: int) -> np.ndarray:
    """[3, size] the estimate and the two bounds of lives or ratios, from their logs. NaN where there are none."""
    if log_quantity is None:
        return np.full((3, size), np.nan)
    return without_never(log_quantity.bounds(confidence).exp().numpy())


def without_never(lives: np.ndarray) -> np.ndarray:
    """What lies very far out comes of a life that never ends, and becomes `inf` or 0."""
    return np.select([lives > NEVER**0.5, lives < NEVER**-0.5], [np.inf, 0.0], lives)
