"""The answer that users hold: each population's estimate, and the tables that follow from those."""

import itertools
import re
import warnings
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager

import numpy as np
import pandas as pd

from rulnet.data.reading.columns.values import whole
from rulnet.errors import RulnetError, RulnetWarning
from rulnet.forecasting.notes import marked
from rulnet.lifetimes import answers, sentences
from rulnet.lifetimes.channels import can_be_freed
from rulnet.lifetimes.doubts import about_extrapolation, about_reach, about_verdicts
from rulnet.lifetimes.kaplan_meier import kaplan_meier
from rulnet.lifetimes.methods import Completed, ModelUsed
from rulnet.lifetimes.populations import Group, Population
from rulnet.lifetimes.questions import (
    DEFAULT_CONFIDENCE,
    DEFAULT_PERCENTS,
    DEFAULT_WITHIN,
    LifeQuestions,
    check_questions,
    checked_percents,
    checked_share,
)
from rulnet.lifetimes.stresses import Setting, setting_text
from rulnet.notes import Note
from rulnet.report.content import Labels
from rulnet.report.tracing import cell_labels
from rulnet.storage.writing import PathLike
from rulnet.wording import option

_BOUNDS = ["low", "high"]


class Lifetime:
    """The life of each population of a test. `lifetime` makes one, and it can be pickled."""

    def __init__(
        self,
        populations: Sequence[Population],
        by: str | None,
        doubts: Sequence[str],
        final: bool,
        model: ModelUsed | None,
    ) -> None:
        self._method = populations[0].method
        #: The method that was used: `forecast`, `weibull` or `lognormal`.
        self.method = self._method.name
        #: What the reader should be warned of, in sentences.
        self.warnings = tuple(doubts)
        self._lives = self._method.lives
        self._populations = populations
        self._by = by
        self._final = final
        self._model = model

    def __repr__(self) -> str:
        count = self._lives.table["count"]
        failed = count @ self._lives.table["failed"]
        return f"<Lifetime of {count.sum()} cells, {failed} failed, by {self.method}; see to_frame()>"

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
            target: A life. Adds `p_meets`, the chance that the B-life reaches it; the `verdict`, which is `met`,
                `missed` or `go on testing`; and `decide_by`, the age at which the last will probably be settled. Until
                the final look, a verdict needs more than that the bounds lie on one side of the target.

        Returns:
            `group, b, life, low, high, cells, failed`, for each group and `b`. Lives are blank for a group whose cells
            say too little, and a bound that the cells do not give is 0 or `inf`.
        """
        percents = checked_percents(b)
        check_questions(confidence, target)
        groups = self._groups(at)
        tables = [answers.b_lives(group, percents, confidence) for group in groups]
        if target is not None:
            tables = [
                answers.judged(*each, confidence, target, self._final) for each in zip(groups, tables, strict=True)
            ]
        table = pd.concat(tables, ignore_index=True)
        for doubt in self._doubts_of(table, confidence, target):
            warnings.warn(doubt, RulnetWarning, stacklevel=2)
        return table

    def answer(
        self,
        b: float | Iterable[float] = DEFAULT_PERCENTS,
        confidence: float = DEFAULT_CONFIDENCE,
        at: Setting | None = None,
        target: float | None = None,
    ) -> str:
        """What `to_frame`, with the same arguments, says of the first `b`, in words."""
        percent = checked_percents(b)[0]
        rows = self.to_frame(percent, confidence, at, target)
        with without_warnings():
            ranking = self.ranking(percent, confidence, at) if sentences.needs_ranking(rows) else None
        for table in (rows, *([] if ranking is None else [ranking])):
            table["group"] = table["group"].map(self._spelt_out)
        return sentences.answer(rows, self._questions(confidence, at, target), self._labels, ranking)

    def ranking(self, b: float = 50, confidence: float = DEFAULT_CONFIDENCE, at: Setting | None = None) -> pd.DataFrame:
        """The groups in the order of one B-life, the best first.

        Args:
            b: A percent. By default, the groups are ranked by their median lives.
            confidence: Of the two-sided bounds.
            at: A value for each stress, as for `to_frame`.

        Returns:
            `group, life, low, high, p_best`, the chance of being the best of the groups that have an answer.
        """
        check_questions(confidence, None)
        return answers.ranked(self._groups(at), checked_percents(b)[0], confidence)

    def channels(self, within: float | str = DEFAULT_WITHIN, confidence: float = DEFAULT_CONFIDENCE) -> pd.DataFrame:
        """Which cells can come off their channels.

        Args:
            within: How closely a life must be known, as a share of it.
            confidence: Of the two-sided bounds, which must both lie that close.

        Returns:
            `cell, life, low, high, advice`, which is `free` or `keep`. A cell whose forecast is in doubt is kept, and
            so are enough of each group to check the rest.
        """
        check_questions(confidence, None)
        within = checked_share(within)
        if not isinstance(self._method, Completed):
            raise RulnetError(
                f"Only a forecast knows a running cell's life. Give histories, and {option('method', 'forecast')}."
            )
        own = self._lives.table
        table = pd.DataFrame(answers.without_never(self._method.bounds(confidence)), own.index, ["life", *_BOUNDS])
        doubted = marked(own["note"], *(note for note in Note if note.is_doubt))
        stopped = marked(own["note"], Note.READINGS_STOPPED, Note.FILE_UNREADABLE)
        cells = table.assign(age=own["life"], failed=own["failed"], stopped=stopped, doubted=doubted)
        is_free = np.full(len(own), False)
        for group in self._groups(None):
            is_free[group.members] = can_be_freed(cells.iloc[group.members], within)
        return table.assign(advice=np.where(is_free, "free", "keep")).reset_index()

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
        if len(groups := self._groups(at)) < 2:
            raise RulnetError(f"There is one group, and nothing to compare it with. Name a column with {option('by')}.")
        rows = []
        for group, other in itertools.combinations(groups, 2):
            log_ratio = answers.log_ratio(group, other)
            better = np.nan if log_ratio is None else log_ratio.chance_above(0.0).item()
            rows.append((group.name, other.name, *answers.exponentiated(log_ratio, confidence, 1)[:, 0], better))
        return pd.DataFrame(rows, columns=["group", "other", "ratio", *_BOUNDS, "p_better"])

    def parameters(self, confidence: float = DEFAULT_CONFIDENCE) -> pd.DataFrame:
        """The parameters of each group's law, as the textbook fits it, with no departure from the law of stress.

        Args:
            confidence: Of the two-sided bounds.

        Returns:
            `group, parameter, stress, value, low, high`. A Weibull fit has a `shape`, and a lognormal one the `sigma`
            of log life. Without stresses they have a `scale`, the B63.2 and the median life. With any method, a
            temperature has an `activation_energy_ev`, another number a `log_life_per_unit`, and each value of a text
            but the first a `log_life_of_VALUE`.
        """
        check_questions(confidence, None)
        rows = [(each.name, *row) for each in self._populations for row in answers.parameters(each, confidence)]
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
            for group in use.population.tested:
                if group.setting != use.setting and (log_factor := answers.log_ratio(use, group)) is not None:
                    settings = map(setting_text, (group.setting, use.setting))
                    rows.append(
                        (use.population.name, *settings, *answers.exponentiated(log_factor, confidence, 1)[:, 0])
                    )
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
            curve = kaplan_meier(group.table, confidence)
            columns = {name: values.numpy() for name, values in curve._asdict().items()}
            tables.append(pd.DataFrame({"group": group.name, **columns}))
        table = pd.concat(tables, ignore_index=True)
        return table.assign(at_risk=whole(table["at_risk"]), failed=whole(table["failed"]))

    def lives(self) -> pd.DataFrame:
        """The cells behind the answer.

        Returns:
            `cell, group, life, failed`, where a running cell's `life` is its age. The method `forecast` adds
            `forecast_life`, the median of each running cell's. `last_good`, `entry`, `count` and `note` are there if
            they say anything.
        """
        table = self._lives.table
        names = np.empty(len(table), object)
        for group in self._groups(None):
            names[group.members] = group.name
        usual = {"last_good": table["life"], "entry": 0, "count": 1, "note": ""}
        lives = table[["life", "failed", *(name for name in usual if table[name].ne(usual[name]).any())]].reset_index()
        lives.insert(1, "group", names)
        if isinstance(self._method, Completed):
            lives["forecast_life"] = np.where(table["failed"], np.nan, self._method.bounds(DEFAULT_CONFIDENCE)[:, 0])
        return lives

    def report(
        self,
        path: PathLike,
        b: float | Iterable[float] = DEFAULT_PERCENTS,
        confidence: float = DEFAULT_CONFIDENCE,
        at: Setting | None = None,
        target: float | None = None,
        within: float | str = DEFAULT_WITHIN,
    ) -> None:
        """Write the self-contained HTML report.

        Args:
            path: The file to write.
            b: Percents, as for `to_frame`. The first gives the answer at the top of the page.
            confidence: Of the two-sided bounds.
            at: A value for each stress.
            target: A life to judge the B-lives against.
            within: How closely a cell's life must be known for it to come off, as for `channels`.
        """
        from rulnet.report.life_report import write_lifetime_report  # a plain table need not wait for the drawing code

        write_lifetime_report(self, path, b, confidence, at, target, checked_share(within))

    @property
    def _labels(self) -> Labels:
        return (
            Labels.of("capacity_ah", self._lives.unit) if self._lives.cells is None else cell_labels(self._lives.cells)
        )

    def _spelt_out(self, group: str) -> str:
        """A group's name for a sentence or a legend, where a bare number would say nothing."""
        return f"{self._by}={group}" if re.fullmatch(r"-?[\d.]+", group) else group

    def _questions(self, confidence: float, at: Setting | None, target: float | None) -> LifeQuestions:
        groups = self._groups(None)
        settings = {setting_text(group.setting) for group in groups}
        if at is not None:
            settings = {setting_text(self._populations[0].stresses.checked(at))}
        # Settings that differ stand in the groups' names.
        return LifeQuestions(confidence, settings.pop() if len(settings) == 1 else "", target)

    def _groups(self, at: Setting | None) -> list[Group]:
        """The tested groups, or each population at the setting `at`."""
        if at is None:
            return [group for population in self._populations for group in population.tested]
        for doubt in about_extrapolation(self._populations, at):
            warnings.warn(doubt, RulnetWarning, stacklevel=3)
        return [Group(each.name, each, each.stresses.checked(at), each.members) for each in self._populations]

    def _doubts_of(self, table: pd.DataFrame, confidence: float, target: float | None) -> list[str]:
        """Those that come of the questions behind this `table` of `to_frame`."""
        said = about_reach(self._populations, list(table["b"].unique()))
        is_too_early = isinstance(self._method, Completed) and self._method.is_too_early
        return (
            said
            if target is None or is_too_early
            else said + about_verdicts(sentences.held_back(table, target), confidence)
        )


def without_warnings() -> AbstractContextManager[None]:
    """A block for asking again what has given its warnings already."""
    return warnings.catch_warnings(action="ignore", category=RulnetWarning)
