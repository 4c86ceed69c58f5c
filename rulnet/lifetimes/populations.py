"""The populations of a test: how its cells are divided, and what a method makes of each part."""

import math
import re
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from rulnet.data.reading.account import listed
from rulnet.errors import RulnetError
from rulnet.lifetimes.classical import Fit
from rulnet.lifetimes.estimate import Estimate, Quantity
from rulnet.lifetimes.lives import Lives
from rulnet.lifetimes.methods import Completed, Draws, Method, TooLittleError
from rulnet.lifetimes.stresses import Setting, Stresses, setting_text
from rulnet.lifetimes.verdict import Futures
from rulnet.wording import option

ALL = "all"
#: With more distinct settings than this, the stress is taken to differ from cell to cell.
_MOST_SETTINGS = 12
#: A fit to the failures gives no B-life beyond so many times the greatest age seen.
FURTHEST = 5
_BANDS = 3  # into which such a stress is cut, to say which cells share a condition


@dataclass(frozen=True, eq=False)
class Division:
    """Cells that share one law of life."""

    name: str
    members: np.ndarray  # positions among the lives
    stresses: Stresses
    #: The name of each member's setting, where the user's groups are the settings.
    setting_names: np.ndarray | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Population(Division):
    """Such cells, and what a method makes of them."""

    method: Method
    #: Whether the law of stress is taken for granted.
    exact_law: bool

    @cached_property
    def _outcome(self) -> Estimate | str:
        try:
            return self.method.estimate(self.members, self.stresses, self.exact_law)
        except TooLittleError as error:
            return str(error)

    @property
    def estimate(self) -> Estimate | None:
        """None if the cells say too little."""
        return None if isinstance(self._outcome, str) else self._outcome

    @property
    def obstacle(self) -> str:
        """Why there is no estimate, as a clause; empty if there is one."""
        return self._outcome if isinstance(self._outcome, str) else ""

    @cached_property
    def textbook(self) -> "Population":
        return self if self.exact_law else replace(self, exact_law=True)

    @cached_property
    def drawn(self) -> Draws:
        """The estimate as draws. There must be one."""
        assert self.estimate is not None
        return self.method.drawn(self.members, self.stresses, self.estimate)

    @cached_property
    def table(self) -> pd.DataFrame:
        """The members' rows of the table of `Lives`."""
        return self.method.lives.table.iloc[self.members]

    @property
    def is_finished(self) -> bool:
        return bool(self.table["failed"].all())

    def is_beyond_the_test(self, percents: list[float]) -> np.ndarray:
        """[percents] whether a fit to the failures puts the B-life far beyond every age seen at its setting."""
        if isinstance(self.method, Completed) or (fit := self.textbook.estimate) is None:
            return np.full(len(percents), False)
        assert isinstance(fit, Fit)
        oldest = (fit.lives.log_age - fit.lives.design @ fit.best.coefficients).max()
        b_lives = fit.best.spread * fit.family.standard_quantile(_shares(percents))
        return (b_lives > oldest + math.log(FURTHEST)).numpy()

    @cached_property
    def has_levels(self) -> bool:
        """Whether the cells were tested at a few settings of the stresses."""
        return bool(self.stresses.names) and len(self.stresses.tested.drop_duplicates()) <= _MOST_SETTINGS

    @cached_property
    def tested(self) -> list["Group"]:
        """A group for each tested setting, in rising order. With very many, one group at the typical setting."""
        if not self.has_levels:
            setting = self.stresses.typical()
            return [Group(self._name_at(setting), self, setting, self.members)]
        groups = []
        for values, rows in self.stresses.tested.reset_index(drop=True).groupby(self.stresses.names):
            setting = dict(zip(self.stresses.names, values, strict=True))
            name = self._name_at(setting) if self.setting_names is None else self.setting_names[rows.index[0]]
            groups.append(Group(name, self, setting, self.members[rows.index]))
        return groups

    def _name_at(self, setting: Setting) -> str:
        if not setting:
            return self.name
        return setting_text(setting) if self.name == ALL else f"{self.name}, {setting_text(setting)}"


@dataclass(frozen=True, eq=False)
class Group:
    """What a row of the answer is about: a population at one setting of its stresses, if it has any."""

    name: str
    population: Population
    setting: Setting
    members: np.ndarray
    _asked: dict[tuple[float, ...], Quantity] = field(default_factory=dict)

    def log_life(self, percents: list[float]) -> Quantity | None:
        """[percents] the log of the ages by which so many percent fail. None if the cells say too little."""
        if (estimate := self.population.estimate) is None:
            return None
        if (key := tuple(percents)) not in self._asked:
            self._asked[key] = estimate.quantile(self._design.expand(len(percents), -1), _shares(percents))
        return self._asked[key]

    def drawn_log_life(self, percent: float) -> Tensor:
        """[draws] the same as draws, which belong with those of the other groups."""
        return self.population.drawn.quantile(self._design, _shares([percent])).draws[:, 0]

    @cached_property
    def futures(self) -> Futures:
        """How the population's test may end."""
        population, stresses = self.population, self.population.stresses
        log_lives = population.method.completed(population.members, stresses, population.drawn)
        ages, counts = (torch.tensor(population.table[name].to_numpy(float)) for name in ("life", "count"))
        design = stresses.design(stresses.tested)
        nearness = (design - self._design).square().sum(1, keepdim=True).neg().softmax(0)
        weights = counts[:, None] * torch.cat([design / len(design), nearness], 1)
        return Futures(log_lives, ages.log(), weights / counts.mean())

    @property
    def table(self) -> pd.DataFrame:
        """The members' rows of the table of `Lives`."""
        return self.population.method.lives.table.iloc[self.members]

    @cached_property
    def _design(self) -> Tensor:
        return self.population.stresses.design(self.setting)

    @cached_property
    def alone(self) -> "Group":
        """These cells as a population of their own, with no law of stress."""
        no_stresses = Stresses.of(pd.DataFrame(index=self.members))
        return Population(self.name, self.members, no_stresses, method=self.population.method, exact_law=True).tested[0]


def _shares(percents: list[float]) -> Tensor:
    return torch.tensor(percents, dtype=torch.float64) / 100


def group_names(lives: Lives) -> np.ndarray:
    """[cells] the name of each cell's group."""
    if "group" not in lives.table:
        return np.full(len(lives.table), ALL, object)
    return lives.table["group"].fillna("(none)").to_numpy(object)


def alike_cells(lives: Lives, groups: np.ndarray, stress: list[str]) -> np.ndarray:
    """[cells] one number for the cells of each group, condition and setting, whose forecasts err most alike."""
    keys = [groups, lives.table["condition"].to_numpy(object)]
    for name in stress:
        values = lives.named[name]
        is_continuous = values.dtype.kind == "f" and values.nunique() > _MOST_SETTINGS
        keys.append((pd.qcut(values, _BANDS, labels=False, duplicates="drop") if is_continuous else values).to_numpy())
    return pd.MultiIndex.from_arrays(keys).factorize()[0].astype(np.int64)


def divide(lives: Lives, groups: np.ndarray, stress: list[str]) -> list[Division]:
    """A population for each group, with a law of its own. Groups that are just the settings of the stress share one."""
    tested = lives.named[stress]
    names = sorted(set(groups), key=_natural_order)
    if stress and len(names) > 1:
        settings = len(tested.drop_duplicates())
        if settings == len(names) == len(pd.MultiIndex.from_arrays([groups, *tested.to_numpy(object).T]).unique()):
            return [_checked(Division(ALL, np.arange(len(groups)), Stresses.of(tested), groups))]
    members = {name: np.flatnonzero(groups == name) for name in names}
    return [_checked(Division(name, own, Stresses.of(tested.iloc[own]))) for name, own in members.items()]


def _checked(division: Division) -> Division:
    stresses = division.stresses
    cells = "Every cell" if division.name == ALL else f"Every cell of the group {division.name}"
    for name, values in stresses.tested.items():
        if values.nunique() == 1:
            also = "" if division.name == ALL else f", or {option('by')}"
            raise RulnetError(
                f"{cells} has {setting_text({str(name): values.iloc[0]})}, and it takes two values to show how life "
                f"depends on a stress. Leave it out of {option('stress')}{also}."
            )
    design = stresses.design(stresses.tested)
    if torch.linalg.matrix_rank(design, rtol=1e-9) < design.shape[1]:
        raise RulnetError(
            f"The stresses {listed(stresses.names)} change together in this test, so their effects cannot be told "
            f"apart. Leave one out of {option('stress')}."
        )
    return division


def _natural_order(name: str) -> list[str | float]:
    """Puts 5C before 25C, and -10 before -5."""
    parts = re.split(r"((?:^-)?\d+(?:\.\d+)?)", name)
    return [float(part) if index % 2 else part for index, part in enumerate(parts)]
