"""fleetnet in each situation that a user may be in, beside a rival."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import islice
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from benchmarks.accuracy.backtest import (
    EVERY,
    FOLDS,
    MOST_HELD_SINGLY,
    USED_CYCLES,
    Entrant,
    Fold,
    Life,
    answered,
    ask,
    cuts_along,
    lives,
    load,
    questions,
)
from benchmarks.accuracy.entrants import UNTRAINED, answer, fleetnet
from benchmarks.accuracy.rivals import forest, straight_line
from rulnet.data.datasets.named import SETS, locate

_FEW, _FEW_SCORED, _FEW_DRAWS = 3, 15, 4
_STOPS = (0.4, 0.6, 0.8)  # of the median life
_LOST = 0.6
_DATASHEET_ERRORS = (1.3, 0.77)

#: Where a fleet has no column of conditions, the part of a cell's name that gives its condition.
_CONDITION_IN_NAME = {"severson": r"^(b\d)", "snl_nmc": r"^(.*)_[a-z]$"}
_RATES = ["charge_c_rate", "discharge_c_rate", "depth_of_discharge"]
_INPUTS = {
    "severson": {"covariates": ["charge_c_rate_1", "switch_soc_percent", "charge_c_rate_2"]},
    "isu_ilcc": {"covariates": _RATES},
    "rwth": {"signals": ["resistance_ohm", "cc_charge_ah", "cv_charge_ah", "relaxed_voltage_v"]},
    "sdu": {"signals": ["charge_3v8_to_4v1_ah", "relax_start_v", "relaxed_voltage_v"]},
    "stanford_dynamic": {"covariates": ["discharge_c_rate", "max_discharge_c_rate"]},
    "stroebl": {"covariates": [*_RATES, "soc_max"]},
}
_HAVE_CURVES = ("severson", "stroebl")


class Subject(NamedTuple):
    """A public fleet."""

    name: str
    table: pd.DataFrame
    threshold: float
    life: dict[str, Life]

    @classmethod
    def named(cls, name: str) -> Self:
        table, threshold = load(name), SETS[name].threshold
        return cls(name, table, threshold, lives(table, threshold))

    @property
    def median_life(self) -> float:
        return float(np.median([life.end for life in self.life.values()]))

    def ask(self, training: pd.DataFrame, cuts: list[tuple[str, float]]) -> Fold:
        return ask(self.table, self.threshold, self.life, training, cuts)

    def published(self) -> pd.DataFrame:
        """The table with every column."""
        return pd.read_csv(locate(SETS[self.name].file_name), dtype={"cell": str})


def aged(fleet: Subject) -> Iterator[Fold]:
    return questions(fleet.table, fleet.threshold, EVERY[fleet.name])


def few(fleet: Subject) -> Iterator[Fold]:
    for seed in range(_FEW_DRAWS if len(fleet.life) >= 2 * _FEW else 0):
        drawn = np.random.default_rng(seed).permutation(list(fleet.life)).tolist()
        training = fleet.table[fleet.table["cell"].isin(drawn[:_FEW])]
        yield fleet.ask(training, cuts_along(drawn[_FEW : _FEW + _FEW_SCORED], fleet.life, EVERY[fleet.name]))


def new_condition(fleet: Subject) -> Iterator[Fold]:
    cells = fleet.published().drop_duplicates("cell").set_index("cell", drop=False)
    if pattern := _CONDITION_IN_NAME.get(fleet.name):
        cells["condition"] = cells["cell"].str.extract(pattern)[0]
    if "condition" not in cells:
        return
    conditions = np.random.default_rng(0).permutation(cells.loc[list(fleet.life), "condition"].unique())
    for held in np.array_split(conditions, min(len(conditions), FOLDS)):
        names = cells.index[cells["condition"].isin(held)]
        yield fleet.ask(fleet.table[~fleet.table["cell"].isin(names)], cuts_along(names, fleet.life, EVERY[fleet.name]))


def running(fleet: Subject) -> Iterator[Fold]:
    for share in _STOPS if len(fleet.life) > MOST_HELD_SINGLY else ():
        now = share * fleet.median_life
        survivors = [(name, now) for name, life in fleet.life.items() if life.seen > now]
        yield fleet.ask(fleet.table[fleet.table["cycle"] <= now], survivors)


def late_start(fleet: Subject) -> Iterator[Fold]:
    folds = questions(fleet.table, fleet.threshold, EVERY[fleet.name], _LOST)
    return islice(folds, int(len(fleet.life) > MOST_HELD_SINGLY))


def unknown_age(fleet: Subject) -> Iterator[Fold]:
    has_every_cycle = fleet.table.groupby("cell")["cycle"].diff().median() == 1
    for question, key in islice(aged(fleet), int(has_every_cycle and len(fleet.life) > MOST_HELD_SINGLY)):
        training, histories = (rows.drop(columns="start_time", errors="ignore") for rows in question[:2])
        last = histories.groupby("cell").tail(USED_CYCLES)
        renumbered = last.assign(cycle=last["cycle"] - last.groupby("cell")["cycle"].transform("min") + 1)
        yield question._replace(training=training, histories=renumbered, age_unknown=True), key


def untrained(fleet: Subject) -> Iterator[Fold]:
    yield fleet.ask(fleet.table[:0], cuts_along(fleet.life, fleet.life, EVERY[fleet.name]))


def _score(entrant: Entrant, fleet: Subject, folds: list[Fold]) -> pd.DataFrame:
    return answered(entrant, folds, 2 * fleet.table["cycle"].max())


def _with_expected_life(fleet: Subject, folds: list[Fold]) -> pd.DataFrame:
    told = (partial(answer, UNTRAINED, expected_life=error * fleet.median_life) for error in _DATASHEET_ERRORS)
    return pd.concat(_score(entrant, fleet, folds) for entrant in told)


def with_inputs(fleet: Subject, folds: Iterable[Fold]) -> Iterator[Fold]:
    """The inputs are joined to each fold, under the histories' blind names and only up to their last readings."""
    named = _INPUTS[fleet.name]
    published = fleet.published()
    if fleet.name == "severson":
        published = published.merge(pd.read_csv(locate("severson_cells.csv")), on="cell")
    columns = published[["cell", "cycle", *named.get("signals", []), *named.get("covariates", [])]]
    curves = pd.read_parquet(locate(f"{fleet.name}_voltage.parquet")) if fleet.name in _HAVE_CURVES else None

    def joined(rows: pd.DataFrame, more: pd.DataFrame, true_names: dict[str, str]) -> pd.DataFrame:
        rows = rows.assign(true_name=rows["cell"].map(true_names).fillna(rows["cell"]))
        return rows.merge(more.rename(columns={"cell": "true_name"})).drop(columns="true_name")

    for question, key in folds:
        true_names = dict(zip(key["history"], key["cell"], strict=True))
        training, histories = (joined(rows, columns, true_names) for rows in question[:2])
        told = question._replace(training=training, histories=histories, inputs=named)
        if curves is not None:
            seen, asked = (joined(rows[["cell", "cycle"]], curves, true_names) for rows in (training, histories))
            told = told._replace(inputs=named | {"voltage_curves": seen}, histories_curves=asked)
        yield told, key


#: Gives a row of scores for each forecast of the folds.
Scorer = Callable[[Subject, list[Fold]], pd.DataFrame]


class Situation(NamedTuple):
    title: str
    folds: Callable[[Subject], Iterator[Fold]]
    rival_title: str = "forest"
    rival: Scorer = partial(_score, forest)
    ours: Scorer = partial(_score, fleetnet)
    fleets: tuple[str, ...] = tuple(EVERY)


_LINE = ("straight line", partial(_score, straight_line))
SITUATIONS = {
    "aged": Situation("Most of a fleet, aged to the end", aged),
    "inputs": Situation(
        "The same, with signals, covariates or curves",
        aged,
        "fleetnet without them",
        partial(_score, fleetnet),
        lambda fleet, folds: _score(fleetnet, fleet, list(with_inputs(fleet, folds))),
        tuple(_INPUTS),
    ),
    "few": Situation("Three aged cells", few),
    "new_condition": Situation("Aged cells of other conditions only", new_condition),
    "late_start": Situation("Aged cells, and records that start late", late_start),
    "unknown_age": Situation("Aged cells, and ten cycles of a used one", unknown_age),
    "running": Situation("One unfinished test", running, *_LINE),
    "expected_life": Situation("A datasheet that is 30% out", untrained, *_LINE, _with_expected_life),
    "untrained": Situation(
        "Only each cell's own history", untrained, *_LINE, partial(_score, partial(answer, UNTRAINED))
    ),
}


def measure_situation(name: str) -> dict[str, dict[str, float]]:
    """For each fleet of which the situation can be made: fleetnet's `crps` and `cover90`, and the `rival`'s CRPS."""
    situation, figures = SITUATIONS[name], {}
    for fleet_name in situation.fleets:
        fleet = Subject.named(fleet_name)
        if folds := list(situation.folds(fleet)):
            found = situation.ours(fleet, folds)[["crps", "cover90"]].mean().to_dict()
            found["rival"] = situation.rival(fleet, folds)["crps"].mean()
            figures[fleet_name] = {score: round(float(value), 3) for score, value in found.items()}
            print(f"{name} on {fleet_name}: {figures[fleet_name]}", flush=True)
    return figures
