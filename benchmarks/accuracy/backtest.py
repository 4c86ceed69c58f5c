"""The test that every entrant takes. Its truth and its scores owe nothing to rulnet's own code."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from rulnet.data.datasets.named import SETS, locate

#: The fleets, each with the cycles between its forecasts.
EVERY = {
    "nasa": 10,
    "calce": 40,
    "severson": 75,
    "hust": 150,
    "tju": 25,
    "snl_nmc": 40,
    "isu_ilcc": 150,
    "rwth": 170,
    "sdu": 40,
    "stanford_dynamic": 130,
    "stroebl": 200,
    "tsinghua": 80,
}
#: The sets of fleets over which scores are averaged. Every entrant has been measured on the first.
GROUPS = {"six": tuple(EVERY)[:6], "twelve": tuple(EVERY)}
LEVELS = np.arange(1, 20) / 20
FOLDS = 4
MOST_HELD_SINGLY = 8
USED_CYCLES = 10
_SHOWN = ("cell", "cycle", "capacity_ah", "start_time", "temperature_c")
_NEIGHBOURS, _REACH = 5, 10  # of the end-of-life median: readings on each side, and cycles


class Question(NamedTuple):
    """All that an entrant is shown. The tables are as published, with their zeros and repeated rows."""

    training: pd.DataFrame
    histories: pd.DataFrame
    threshold: float
    #: The share of its age that each history lacks at its start.
    lost: float = 0.0
    #: Whether each history is a used cell's last `USED_CYCLES`, numbered from 1.
    age_unknown: bool = False
    #: The names of the tables' `signals` and `covariates`, and their `voltage_curves`, for an entrant that reads them.
    inputs: Mapping[str, Any] = MappingProxyType({})
    histories_curves: pd.DataFrame | None = None


#: Answers with the RUL quantiles at LEVELS of each history, by name.
Entrant = Callable[[Question], dict[str, np.ndarray]]


def load(fleet: str) -> pd.DataFrame:
    named = SETS[fleet]
    table = pd.read_csv(locate(named.file_name), usecols=lambda name: name in _SHOWN, dtype={"cell": str})
    return table[table["cell"].isin(named.cells)] if named.cells else table


class Life(NamedTuple):
    #: The first whole cycle at which the line between the readings is at or below the threshold.
    end: float
    #: The reading that showed it. Forecasts start before that, which says nothing of where the crossing lay.
    seen: float


def lives(table: pd.DataFrame, threshold: float) -> dict[str, Life]:
    """The end of life of each cell that reached it, in order of name."""
    found = {}
    for name, rows in table[table["capacity_ah"] > 0].groupby("cell"):
        readings = rows[["cycle", "capacity_ah"]].to_numpy(float).T
        padded = np.pad(readings, ((0, 0), (_NEIGHBOURS, _NEIGHBOURS)), constant_values=np.nan)
        cycles, capacities = sliding_window_view(padded, 2 * _NEIGHBOURS + 1, axis=1)
        close = np.abs(cycles - readings[0, :, None]) <= _REACH
        margin = np.ma.median(np.ma.array(capacities, mask=~close), axis=1).filled(np.nan) - threshold
        if (margin <= 0).any():
            after = int((margin <= 0).argmax())
            before, (good, seen) = max(after - 1, 0), readings[0, [max(after - 1, 0), after]]
            share = margin[before] / (margin[before] - margin[after]) if after else 0
            found[str(name)] = Life(float(np.ceil(good + share * (seen - good))), float(seen))
    return found


#: A question, and the `history, cell, cycle, true_rul` that the entrant must not see.
Fold = tuple[Question, pd.DataFrame]


def cuts_along(names: Iterable[str], life: dict[str, Life], every: int) -> list[tuple[str, float]]:
    """Each failed cell among `names`, with each multiple of `every` before it was seen to fail."""
    return [(name, cut) for name in names if name in life for cut in range(every, int(life[name].seen), every)]


def ask(
    table: pd.DataFrame,
    threshold: float,
    life: dict[str, Life],
    training: pd.DataFrame,
    cuts: list[tuple[str, float]],
    lost: float = 0.0,
) -> Fold:
    """The fold that forecasts from each (cell, cycle) of `cuts`. Each history lacks the first share `lost` of its age."""
    records = dict(iter(table.groupby("cell")))
    histories, key = [], []
    # The cuts are shuffled, so that neither the name nor the place of a history tells whose it is.
    for number, position in enumerate(np.random.default_rng(0).permutation(len(cuts))):
        name, cut = cuts[position]
        seen = records[name][records[name]["cycle"].between(lost * cut, cut)].assign(cell=f"h{number}")
        if len(seen) >= 2:
            histories.append(seen)
            key.append((f"h{number}", name, seen["cycle"].max(), life[name].end - seen["cycle"].max()))
    question = Question(training, pd.concat(histories), threshold, lost)
    return question, pd.DataFrame(key, columns=["history", "cell", "cycle", "true_rul"])


def questions(table: pd.DataFrame, threshold: float, every: int, lost: float = 0.0) -> Iterator[Fold]:
    """The folds in which most of the fleet has been aged, and the other failed cells are held out."""
    life = lives(table, threshold)
    dealt = np.random.default_rng(0).permutation(list(life))
    for held in np.array_split(dealt, FOLDS if len(life) > MOST_HELD_SINGLY else len(life)):
        training = table[~table["cell"].isin(held)]
        yield ask(table, threshold, life, training, cuts_along(held.tolist(), life, every), lost)


def backtest(entrant: Entrant, table: pd.DataFrame, threshold: float, every: int) -> pd.DataFrame:
    """A row for each forecast: `cell, cycle, true_rul`, then its `crps`, `mae` and `cover90`."""
    return answered(entrant, questions(table, threshold, every), 2 * table["cycle"].max())


def answered(entrant: Entrant, folds: Iterable[Fold], cap: float) -> pd.DataFrame:
    """The same for any folds, with the quantiles capped at `cap`."""
    scored = []
    for question, key in folds:
        answers = entrant(question)
        quantiles = np.array([answers[name] for name in key["history"]], float)
        if blank := np.isnan(quantiles).any(1).sum():
            raise ValueError(f"{blank} of {len(key)} forecasts are blank, and leaving them out would flatter the rest.")
        found = scores(quantiles.clip(0, cap), key["true_rul"].to_numpy())
        scored.append(key.drop(columns="history").assign(**found))
    return pd.concat(scored).sort_values(["cell", "cycle"], ignore_index=True)


def scores(quantiles: np.ndarray, truth: np.ndarray) -> dict[str, np.ndarray]:
    excess = quantiles - truth[:, None]
    return {
        "crps": 2 * (excess * ((excess > 0) - LEVELS)).mean(1),
        "mae": np.abs(excess[:, LEVELS == 0.5][:, 0]),
        "cover90": ((excess[:, 0] <= 0) & (excess[:, -1] >= 0)).astype(int),
    }
