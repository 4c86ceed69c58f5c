"""The populations of a test: how its cells are divided, and what a method makes of each part."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import torch

from rulnet.data.reading.account import listed
from rulnet.errors import RulnetError
from rulnet.lifetimes.estimate import Estimate, Quantity
from rulnet.lifetimes.lives import Lives
from rulnet.lifetimes.methods import Method, TooLittleError
from rulnet.lifetimes.stresses import Setting, Stresses, setting_text
from rulnet.wording import option

ALL = "all"
#: With more distinct settings than this, the stress is taken to differ from cell to cell.
_MOST_SETTINGS = 12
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

    @cached_property
    def _outcome(self) -> Estimate | str:
        try:
            return self.method.estimate(self.members, self.stresses)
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

    def log_life(self, percents: list[float]) -> Quantity | None:
        """[percents] the log of the ages by which so many percent fail. None if the cells say too little."""
        if (estimate := self.population.estimate) is None:
            return None
        shares = torch.tensor(percents, dtype=torch.float64) / 100
        return estimate.quantile(self.population.stresses.design(self.setting).expand(len(shares), -1), shares)

    @cached_property
    def alone(self) -> "Group":
        """These cells as a population of their own, with no law of stress."""
        no_stresses = Stresses.of(pd.DataFrame(index=self.members))
        return Population(self.name, self.members, no_stresses, method=self.population.method).tested[0]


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
