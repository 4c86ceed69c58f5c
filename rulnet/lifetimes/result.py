"""The answer that users hold: each population's estimate, and the tables that follow from those."""

import itertools
import math
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from numbers import Real

import numpy as np
import pandas as pd
import torch

from rulnet.errors import RulnetError, RulnetWarning
from rulnet.lifetimes.classical import Fit
from rulnet.lifetimes.estimate import Quantity
from rulnet.lifetimes.kaplan_meier import kaplan_meier
from rulnet.lifetimes.lives import Lives
from rulnet.lifetimes.methods import NEVER, Completed, Method
from rulnet.lifetimes.populations import ALL, Group, Population
from rulnet.lifetimes.stresses import Setting, setting_text
from rulnet.report.content import Labels
from rulnet.report.life_page import LifeQuestions, answer
from rulnet.report.tracing import cell_labels
from rulnet.storage.writing import PathLike
from rulnet.wording import option

DEFAULT_PERCENTS = (10, 50)
DEFAULT_CONFIDENCE = 0.9
_MOST_CONFIDENCE = 0.999  # beyond it, a bound would rest on a handful of draws
_UNDECIDED = "go on testing"
_BOUNDS = ["low", "high"]


class Lifetime:
    """The life of each population of a test. `lifetime` makes one, and it can be pickled."""

    def __init__(
        self, lives: Lives, populations: Sequence[Population], method: Method, by: str | None, doubts: Sequence[str]
    ) -> None:
        #: The method that was used: `forecast`, `weibull` or `lognormal`.
        self.method = method.name
        #: What the reader should be warned of, in sentences.
        self.warnings = tuple(doubts)
        self._lives = lives
        self._populations = populations
        self._method = method
        self._by = by

    def __repr__(self) -> str:
        cells, failed = len(self._lives.table), self._lives.table["failed"].sum()
        return f"<Lifetime of {cells} cells, {failed} failed, by {self.method}; see to_frame()>"

    def to_frame(
        self,
        b: float | Iterable[float] = DEFAULT_PERCENTS,
        confidence: float = DEFAULT_CONFIDENCE,
        at: Setting | None = None,
        target: float | None = None,
    ) -> pd.DataFrame:
        """The table that `rulnet lifetime` writes.

        Args:
            b: Percents. B10 is the age by which a tenth of such cells fail.
            confidence: Of the two-sided bounds.
            at: A value for each stress, such as `{"temperature_c": 25}`. One outside the test gives a warning.
                Without it, each tested setting is a group.
            target: A life. Adds `p_meets`, the chance that the B-life reaches it, and the `verdict`: `met` if the
                lower bound does, `missed` if the upper bound does not, else `go on testing`.

        Returns:
            `group, b, life, low, high, cells, failed`, for each group and `b`. Lives are blank for a group whose cells
            say too little, and a bound that the cells do not give is 0 or `inf`.
        """
        percents = checked_percents(b)
        check_questions(confidence, target)
        tables = []
        for group in self._groups(at):
            log_life = group.log_life(percents)
            life, low, high = exponentiated(log_life, confidence, len(percents))
            table = pd.DataFrame({"group": group.name, "b": percents, "life": life, "low": low, "high": high})
            table["cells"] = len(group.members)
            table["failed"] = self._lives.table["failed"].iloc[group.members].sum()
            if target is not None:
                table["p_meets"] = np.nan if log_life is None else log_life.chance_above(math.log(target)).numpy()
                verdict = np.select([low >= target, high < target], ["met", "missed"], _UNDECIDED)
                is_too_early = isinstance(self._method, Completed) and self._method.is_too_early
                table["verdict"] = _UNDECIDED if is_too_early else verdict
            tables.append(table)
        return pd.concat(tables, ignore_index=True)

    def answer(
        self,
        b: float | Iterable[float] = DEFAULT_PERCENTS,
        confidence: float = DEFAULT_CONFIDENCE,
        at: Setting | None = None,
        target: float | None = None,
    ) -> str:
        """What `to_frame`, with the same arguments, says of the first `b`, in one sentence."""
        table = self.to_frame(checked_percents(b)[:1], confidence, at, target)
        table["group"] = table["group"].map(self._spelt_out)
        return answer(table, self._questions(confidence, at, target), self._labels)

    def compare(self, confidence: float = DEFAULT_CONFIDENCE, at: Setting | None = None) -> pd.DataFrame:
        """Compare the median lives of each pair of groups.

        Args:
            confidence: Of the two-sided bounds.
            at: A value for each stress, as for `to_frame`.

        Returns:
            `group, other, ratio, low, high, p_better`: the group's median life over the other's, and the chance that
            it is the longer.
        """
        check_questions(confidence, None)
        medians = {group.name: group.log_life([50]) for group in self._groups(at)}
        if len(medians) < 2:
            raise RulnetError(f"There is one group, and nothing to compare it with. Name a column with {option('by')}.")
        rows = []
        for (name, first), (other, second) in itertools.combinations(medians.items(), 2):
            log_ratio = None if first is None or second is None else first.minus(second)
            better = np.nan if log_ratio is None else log_ratio.chance_above(0.0).item()
            rows.append((name, other, *exponentiated(log_ratio, confidence, 1)[:, 0], better))
        return pd.DataFrame(rows, columns=["group", "other", "ratio", *_BOUNDS, "p_better"])

    def parameters(self, confidence: float = DEFAULT_CONFIDENCE) -> pd.DataFrame:
        """The parameters of each group's law.

        Args:
            confidence: Of the two-sided bounds.

        Returns:
            `group, parameter, stress, value, low, high`. A Weibull fit has a `shape`, and a lognormal one the `sigma`
            of log life. Without stresses they have a `scale`, the B63.2 and the median life. With any method, a
            temperature has an `activation_energy_ev`, another number a `log_life_per_unit`, and each value of a text
            but the first a `log_life_of_VALUE`.
        """
        check_questions(confidence, None)
        rows = [(each.name, *row) for each in self._populations for row in self._parameters(each, confidence)]
        return pd.DataFrame(rows, columns=["group", "parameter", "stress", "value", *_BOUNDS])

    def acceleration(self, at: Setting | None = None, confidence: float = DEFAULT_CONFIDENCE) -> pd.DataFrame:
        """How many times faster than at the setting of use the cells age at each tested setting.

        Args:
            at: The setting of use, as for `to_frame`; by default, the lowest that was tested.
            confidence: Of the two-sided bounds.

        Returns:
            `group, tested, at, factor, low, high`, where `factor` is the life at `at` over that at `tested`.
        """
        check_questions(confidence, None)
        if not self._populations[0].stresses.names:
            raise RulnetError(f"An acceleration factor needs {option('stress')}, the columns that life depends on.")
        uses = [population.tested[0] for population in self._populations] if at is None else self._groups(at)
        rows = []
        for use in uses:
            population, design = use.population, use.population.stresses.design
            for group in population.tested:
                if population.estimate is not None and group.setting != use.setting:
                    log_factor = population.estimate.effect(design(use.setting) - design(group.setting))
                    settings = map(setting_text, (group.setting, use.setting))
                    rows.append((population.name, *settings, *exponentiated(log_factor, confidence, 1)[:, 0]))
        return pd.DataFrame(rows, columns=["group", "tested", "at", "factor", *_BOUNDS])

    def kaplan_meier(self, confidence: float = DEFAULT_CONFIDENCE) -> pd.DataFrame:
        """The survival that was observed in each tested group, with no law and no forecast.

        Args:
            confidence: Of the two-sided bounds, which are Greenwood's on the log-log scale.

        Returns:
            `group, age, at_risk, failed, survival, low, high`, at each age at which a cell failed or was last seen.
        """
        check_questions(confidence, None)
        tables = []
        for group in self._groups(None):
            own = self._lives.table.iloc[group.members]
            curve = kaplan_meier(
                torch.tensor(own["life"].to_numpy()), torch.tensor(own["failed"].to_numpy()), confidence
            )
            columns = {name: values.numpy() for name, values in curve._asdict().items()}
            tables.append(pd.DataFrame({"group": group.name, **columns}))
        return pd.concat(tables, ignore_index=True)

    def lives(self) -> pd.DataFrame:
        """The cells behind the answer.

        Returns:
            `cell, group, life, failed`, where a running cell's `life` is its age. The method `forecast` adds
            `forecast_life`, the median of each running cell's.
        """
        table = self._lives.table
        names = np.empty(len(table), object)
        for group in self._groups(None):
            names[group.members] = group.name
        lives = table[["life", "failed"]].reset_index()
        lives.insert(1, "group", names)
        if isinstance(self._method, Completed):
            lives["forecast_life"] = np.where(table["failed"], np.nan, self._method.median)
        return lives

    def report(
        self,
        path: PathLike,
        b: float | Iterable[float] = DEFAULT_PERCENTS,
        confidence: float = DEFAULT_CONFIDENCE,
        at: Setting | None = None,
        target: float | None = None,
    ) -> None:
        """Write the self-contained HTML report.

        Args:
            path: The file to write.
            b: Percents, as for `to_frame`. The first gives the answer at the top of the page.
            confidence: Of the two-sided bounds.
            at: A value for each stress.
            target: A life to judge the B-lives against.
        """
        from rulnet.report.life_report import write_lifetime_report  # a plain table need not wait for the drawing code

        write_lifetime_report(self, path, b, confidence, at, target)

    @property
    def _labels(self) -> Labels:
        return Labels() if self._lives.cells is None else cell_labels(self._lives.cells)

    def _spelt_out(self, group: str) -> str:
        """A group's name for a sentence or a legend, where a bare number would say nothing."""
        return f"{self._by}={group}" if re.fullmatch(r"-?[\d.]+", group) else group

    def _questions(self, confidence: float, at: Setting | None, target: float | None) -> LifeQuestions:
        setting = "" if at is None else setting_text(self._populations[0].stresses.checked(at))
        return LifeQuestions(confidence, setting, target)

    def _parameters(self, population: Population, confidence: float) -> Iterator[tuple[object, ...]]:
        """Each parameter's name, its stress, its value and its bounds."""
        estimate, stresses = population.estimate, population.stresses
        if isinstance(estimate, Fit):
            spread, low, high = estimate.spread_bounds(confidence).tolist()
            if self.method == "weibull":
                yield "shape", "", 1 / spread, 1 / high, 1 / low
            else:
                yield "sigma", "", spread, low, high
            if not stresses.terms:
                yield "scale", "", *exponentiated(estimate.effect(stresses.design({})), confidence, 1)[:, 0]
        if estimate is not None and stresses.terms:
            effects = estimate.effect(stresses.unit_changes()).bounds(confidence).T.tolist()
            for term, effect in zip(stresses.terms, effects, strict=True):
                yield term.parameter, term.stress, *effect

    def _groups(self, at: Setting | None) -> list[Group]:
        """The tested groups, or each population at the setting `at`."""
        if at is None:
            return [group for population in self._populations for group in population.tested]
        for doubt in self._extrapolations(at):
            warnings.warn(doubt, RulnetWarning, stacklevel=3)
        return [Group(each.name, each, each.stresses.checked(at), each.members) for each in self._populations]

    def _extrapolations(self, at: Setting | None) -> list[str]:
        """A sentence for each way in which `at` lies outside the test."""
        if at is None:
            return []
        reasons = {each.name: each.stresses.extrapolation(each.stresses.checked(at)) for each in self._populations}
        if len(set(reasons.values())) == 1:
            reasons = {ALL: reasons.popitem()[1]}
        setting = setting_text(self._populations[0].stresses.checked(at))
        return [
            f"The life{'' if name == ALL else f' of {name}'} at {setting} is an extrapolation: {reason}. The bounds "
            "hold only if the cells age in the same way there."
            for name, reason in reasons.items()
            if reason
        ]


def without_warnings() -> AbstractContextManager[None]:
    """A block for asking again what has given its warnings already."""
    return warnings.catch_warnings(action="ignore", category=RulnetWarning)


def exponentiated(log_quantity: Quantity | None, confidence: float, size: int) -> np.ndarray:
    """[3, size] the estimate and the two bounds of lives or ratios, from their logs. NaN where there are none."""
    if log_quantity is None:
        return np.full((3, size), np.nan)
    found = log_quantity.bounds(confidence).exp().numpy()
    # What lies so far out comes of a life that never ends.
    return np.select([found > NEVER**0.5, found < NEVER**-0.5], [np.inf, 0.0], found)


def checked_percents(b: float | str | Iterable[float | str]) -> list[float]:
    """The percents of the B-lives, whole where they can be. `B10` is read as 10."""
    given = [b] if isinstance(b, str) or not isinstance(b, Iterable) else list(b)
    try:
        percents = [float(str(each).strip().upper().removeprefix("B")) for each in given]
    except ValueError:
        percents = []
    if not percents or not all(0 < percent < 100 for percent in percents):
        raise RulnetError(f"{option('b')} takes percents between 0 and 100, such as 10 for the B10 life, not {b}.")
    return [int(percent) if percent.is_integer() else percent for percent in dict.fromkeys(percents)]


def check_questions(confidence: float, target: float | None) -> None:
    if not isinstance(confidence, Real) or not 0 < confidence <= _MOST_CONFIDENCE:
        raise RulnetError(
            f"The confidence must lie between 0 and {_MOST_CONFIDENCE}, such as 0.9 for 90%, not {confidence!r}."
        )
    if target is not None and (not isinstance(target, Real) or not 0 < target < math.inf):
        raise RulnetError(f"The target must be a positive life, such as 1000, not {target!r}.")
