"""How stresses enter the log of life: Arrhenius for a temperature, and log-linear for anything else."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from rulnet.data.named_columns import as_levels, find_column, one_spelling
from rulnet.data.reading.columns.labels import describe
from rulnet.errors import RulnetError, unknown
from rulnet.models.stress_law import TEMPERATURE_STEP, ZERO_CELSIUS_K, coordinate, kelvin, temperature_unit
from rulnet.wording import option

#: Under a name without a unit, a temperature above this is more likely in kelvin than in °C.
_HOTTEST_CELSIUS = 200.0

#: The typical step of a stress other than temperature, in its standard deviations: about that between three levels.
_STEP_IN_DEVIATIONS = 1.5

#: A value for each stress, by name.
Setting = Mapping[str, Any]


def is_celsius(name: str) -> bool:
    """Whether a column of this name is a temperature in °C."""
    return temperature_unit(name) == "c"


def _inverse_energy(name: str, values: np.ndarray) -> np.ndarray:
    """1 / kT, whose coefficient in the log of a life is the activation energy."""
    unit, temperatures = temperature_unit(name), torch.tensor(values)
    celsius = kelvin(name, temperatures).numpy() - ZERO_CELSIUS_K
    hottest = _HOTTEST_CELSIUS if describe(name).unit is None else math.inf
    if (wrong := (celsius <= -ZERO_CELSIUS_K / 2) | (celsius > hottest)).any():
        raise RulnetError(
            f"{name} is taken to be in {'K' if unit == 'k' else '°' + str(unit).upper()}, and no cell lives at "
            f"{values[wrong][0]:g}. Check the value, or end the column's name with its unit: _c, _k or _f."
        )
    return -coordinate(name, temperatures).numpy()


@dataclass(frozen=True)
class Term:
    """One column of the design: a number, 1 / kT of a temperature, or whether a text has this `level`."""

    stress: str
    level: str | None = None

    @property
    def is_arrhenius(self) -> bool:
        return self.level is None and temperature_unit(self.stress) is not None

    @property
    def parameter(self) -> str:
        """The name of its coefficient."""
        if self.is_arrhenius:
            return "activation_energy_ev"
        return "log_life_per_unit" if self.level is None else f"log_life_of_{self.level}"

    def values(self, settings: pd.DataFrame) -> np.ndarray:
        column = settings[self.stress]
        if self.level is not None:
            return (column == self.level).to_numpy(float)
        numbers = column.to_numpy(float)
        return _inverse_energy(self.stress, numbers) if self.is_arrhenius else numbers

    def step(self, tested: pd.DataFrame) -> float:
        """A typical step between tested levels, which is the unit of the departure from the law."""
        return TEMPERATURE_STEP if self.is_arrhenius else _STEP_IN_DEVIATIONS * float(self.values(tested).std())


@dataclass(frozen=True, eq=False)
class Stresses:
    """The stresses of one population's cells, and the design that follows from them. There may be none."""

    #: A row for each cell, and a column for each stress.
    tested: pd.DataFrame
    terms: Sequence[Term]

    @classmethod
    def of(cls, tested: pd.DataFrame) -> Self:
        terms = []
        for name, values in tested.items():
            levels = [None] if values.dtype.kind == "f" else sorted(values.unique())[1:]
            terms += [Term(str(name), level) for level in levels]
        return cls(tested, terms)

    @property
    def names(self) -> list[str]:
        return list(self.tested.columns)

    def design(self, settings: pd.DataFrame | Setting) -> Tensor:
        """[settings, 1 + terms] an intercept, and each term in typical steps from its tested mean."""
        frame = settings if isinstance(settings, pd.DataFrame) else pd.DataFrame([dict(settings)])
        columns = [np.ones(len(frame))]
        for term in self.terms:
            columns.append((term.values(frame) - term.values(self.tested).mean()) / term.step(self.tested))
        return torch.from_numpy(np.stack(columns, 1))

    def unit_changes(self) -> Tensor:
        """[terms, 1 + terms] the change of the design when each term grows by 1 in its own unit."""
        steps = torch.tensor([term.step(self.tested) for term in self.terms], dtype=torch.float64)
        return torch.cat([steps.new_zeros(len(steps), 1), torch.diag(1 / steps)], 1)

    def typical(self) -> Setting:
        """The median of each number, and the commonest of each text."""
        return {
            str(name): values.median() if values.dtype.kind == "f" else values.mode()[0]
            for name, values in self.tested.items()
        }

    def checked(self, at: Setting) -> Setting:
        """The user's `at` under the stresses' own names, with a value for each."""
        if not self.names:
            raise RulnetError(f"{option('at')} needs {option('stress')}, the columns that life is to depend on.")
        if not isinstance(at, Mapping):
            raise RulnetError(f'at must give each stress a value, as in at={{"{self.names[0]}": 25}}, not {at!r}.')
        given = {}
        for key, value in at.items():
            if (name := find_column(str(key), self.names)) is None:
                raise unknown("stress", key, self.names)
            given[name] = self._checked_value(name, value)
        if missing := [name for name in self.names if name not in given]:
            raise RulnetError(f"{option('at')} needs a value for every stress, and has none for {', '.join(missing)}.")
        return {name: given[name] for name in self.names}

    def extrapolation(self, at: Setting) -> str:
        """How `at` lies outside what was tested, as a clause; empty if it does not."""
        for name, values in self.tested.items():
            if values.dtype.kind == "f" and not values.min() <= at[str(name)] <= values.max():
                return f"{name} was tested from {values.min():g} to {values.max():g}"
        if len(self.terms) < 2:
            return ""
        from scipy.optimize import nnls

        # With the intercept, a sum of tested rows with no negative weight is a point of their convex hull.
        _, distance = nnls(self.design(self.tested.drop_duplicates()).numpy().T, self.design(at)[0].numpy())
        return "it lies outside the combinations that were tested" if distance > 1e-6 else ""

    def _checked_value(self, name: str, value: Any) -> Any:
        if self.tested[name].dtype.kind != "f":
            levels = sorted(self.tested[name].unique())
            if (level := one_spelling(as_levels(pd.Series([*levels, value]))).iloc[-1]) not in levels:
                raise unknown(name, value, levels)
            return level
        try:
            number = float(value)
        except (TypeError, ValueError):
            number = math.nan
        if not math.isfinite(number):
            raise RulnetError(f"{option('at')} needs one number for {name}, not {value!r}.")
        return number


def setting_text(setting: Setting) -> str:
    """Such as `temperature_c=25, supplier=A`."""
    return ", ".join(f"{name}={value if isinstance(value, str) else f'{value:g}'}" for name, value in setting.items())
