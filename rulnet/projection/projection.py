"""What `Forecaster.project` gives."""

import math
import warnings
from collections.abc import Iterable, Mapping
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch

from rulnet.data.cells import Cells
from rulnet.data.loading import Source
from rulnet.data.reading.account import listed
from rulnet.data.tensors import check_threshold, to_fleet
from rulnet.errors import RulnetError, RulnetWarning
from rulnet.forecasting.cell_state import rated_health
from rulnet.forecasting.quantiles import DEFAULT_LEVELS, checked_levels, column_name
from rulnet.models.duty import Duty
from rulnet.numerics.windows import interpolate
from rulnet.projection.design import Design
from rulnet.projection.duties import DutySource, is_example, read_duties
from rulnet.projection.runs import LEVELS, YEAR_DAYS, Run, Start
from rulnet.projection.sentences import answer
from rulnet.storage.writing import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from rulnet.forecasting.forecaster import Forecaster

_MOST_YEARS = 200


class Projection:
    """The health of a new cell, or of some worn ones, under each of some duties.

    Attributes:
        duties: Each duty's segments, by its name.
        years: How long each repeats; None for once.
        warnings: What the test cannot tell of these duties, with the tests to add.
    """

    def __init__(
        self,
        forecaster: "Forecaster",
        duty: DutySource,
        cells: Source | None,
        years: float | None,
        options: Mapping[str, Any],
    ) -> None:
        if not isinstance(model := forecaster.model, Duty):
            raise RulnetError(f"{model.name} knows nothing of duties. Train model=duty on an ageing test.")
        check_years(years)
        self.forecaster, self.model, self.years, self.design = forecaster, model, years, Design.of(model)
        self.cells = None if cells is None else forecaster.cells(cells, dict(options))
        self.options = forecaster.options.updated(**options) if self.cells is None else self.cells.options
        self.duties = read_duties(duty, model.names, self.options)
        self.simulated = bool(forecaster.training.get("simulated")) or is_example(duty)
        for name, segments in self.duties.items():
            self.design.check(name, segments)
        self.warnings = self.design.doubts(self.duties)
        self._runs = list(self._of_a_new_cell() if self.cells is None else self._of_worn_cells(self.cells))
        self._bands = [run.band(years) for run in self._runs]
        for text in self.warnings:
            warnings.warn(text, RulnetWarning, stacklevel=3)

    def __repr__(self) -> str:
        whose = "a new cell" if self.cells is None else f"{len(self.cells)} worn cells"
        return f"<Projection: {whose} under {listed(self.duties)}>"

    def to_frame(self, quantiles: float | Iterable[float] = DEFAULT_LEVELS) -> pd.DataFrame:
        """The band of health along each duty.

        Args:
            quantiles: The levels of the band, which is that of one cell's reading.

        Returns:
            `duty`, any `cell`, `days` and `cycle` since the cell was new, `soh_qNN`, `calendar_loss` and `cycle_loss`.
            There is a row for each month of `years`, or else for each segment.
        """
        levels = checked_levels(quantiles)
        clocks, soh, losses = (
            np.concatenate([values.reshape(-1, values.shape[-1]) for values in own])
            for own in zip(*self._bands, strict=True)
        )
        asked, kept = (torch.tensor(own).expand(len(soh), -1) for own in (np.array(levels), LEVELS))
        columns = ["days", "cycle", *(column_name("soh", level) for level in levels), "calendar_loss", "cycle_loss"]
        values = np.hstack([clocks.round(6), interpolate(asked, kept, torch.from_numpy(soh)).numpy(), losses])
        moments = [band.clocks.shape[1] for band in self._bands for _ in band.clocks]
        return self._keys(moments).join(pd.DataFrame(values, columns=columns))

    def life(self, quantiles: float | Iterable[float] = DEFAULT_LEVELS) -> pd.DataFrame:
        """When the threshold is reached, if each duty repeats for as long as that takes.

        Args:
            quantiles: The levels to give.

        Returns:
            `duty`, any `cell`, `days_qNN` and `cycle_qNN`, both since the cell was new.
        """
        levels = checked_levels(quantiles)
        found = np.quantile(self._lives, levels, 1, method="inverted_cdf")
        columns = {
            column_name(clock, level): found[row, :, index]
            for index, clock in enumerate(("days", "cycle"))
            for row, level in enumerate(levels)
        }
        return self._keys(1).assign(**columns)

    def chances(self) -> pd.DataFrame:
        """The chance that the threshold is passed by the end of each year of the duty.

        Returns:
            `duty`, any `cell`, `year` and `p_fail`, for the `years` asked or else for as long as the longest duty.
        """
        span = self.years or max(duty["days"].sum() for duty in self.duties.values()) / YEAR_DAYS
        years = np.arange(1, max(math.ceil(span - 0.01), 1) + 1)
        passed = np.stack([(self._lives[..., 2] <= year * YEAR_DAYS).mean(1) for year in years], 1)
        return self._keys(len(years)).assign(year=np.tile(years, len(passed)), p_fail=passed.ravel())

    def answer(self) -> str:
        """What is left at the end and when the threshold is reached, in one sentence for each duty."""
        return answer(self.ends(), self.options, self.forecaster.training["health"])

    def ends(self) -> pd.DataFrame:
        """The last row of `to_frame` for each duty and cell, with `years` and `life_qNN`, both in years from now."""
        ends = self.to_frame().drop_duplicates(list(self._keys(1)), keep="last").reset_index(drop=True)
        lengths = {name: self.years or duty["days"].sum() / YEAR_DAYS for name, duty in self.duties.items()}
        lives = np.quantile(self._lives[..., 2], DEFAULT_LEVELS, 1, method="inverted_cdf") / YEAR_DAYS
        named = {column_name("life", level): own for level, own in zip(DEFAULT_LEVELS, lives, strict=True)}
        return ends.assign(years=ends["duty"].map(lengths), **named)

    def past(self, cell: str) -> tuple[np.ndarray, np.ndarray, float]:
        """The days and the `soh` of the readings that a `cell` goes on from, and its `soh` at the threshold."""
        start = next(run.start for run in self._runs if cell in run.start.names or not run.start.names)
        if start.names:
            start = start.select(slice(index := start.names.index(cell), index + 1))
        days, soh = start.histories.lengths[0, :, 0].cumsum(0), start.soh(start.histories.loss[..., None])[0]
        threshold = float(start.soh(start.limit[:, None]).median())
        return days.cpu().numpy(), soh.median(-1).values.cpu().numpy(), threshold

    def plot(self) -> "Figure":
        """Draw the band of each duty, as a matplotlib figure. Worn cells get a panel each, up to twelve."""
        from rulnet.report.projection_report import plot_projection  # a plain table need not wait for the drawing code

        return plot_projection(self)

    def report(self, path: PathLike) -> None:
        """Write the self-contained HTML report to `path`. To score the model, it is fitted four more times."""
        from rulnet.report.projection_report import write_projection_report

        write_projection_report(self, path)

    @cached_property
    def _lives(self) -> np.ndarray:
        return np.concatenate([run.lives() for run in self._runs])

    def _keys(self, repeats: int | list[int]) -> pd.DataFrame:
        """The `duty` and any `cell` of each cell of each run, so many times."""
        keys = pd.DataFrame(
            [(run.name, cell) for run in self._runs for cell in run.start.names or [""]], columns=["duty", "cell"]
        )
        keys = keys.drop(columns="cell") if self.cells is None else keys
        return keys.loc[keys.index.repeat(repeats)].reset_index(drop=True)

    def _of_a_new_cell(self) -> Iterable[Run]:
        rating = self.forecaster.training["rated_health"]
        if self.forecaster.training["health"] == "capacity_ah":
            rating = self.options.rated_ah or rating
        start = Start.new(self.model, self.options, rating)
        for name, duty in self.duties.items():
            yield from Run.each(self.model, name, duty, start)

    def _of_worn_cells(self, cells: Cells) -> Iterable[Run]:
        check_threshold(cells, cells.options)
        fleet = to_fleet(cells, inputs=self.forecaster.inputs.only(self.model.reads)).to(self.forecaster.device)
        if unread := [name for name, count in zip(cells.names, cells.counts, strict=True) if not count]:
            self.warnings.append(f"There is no usable reading of {listed(unread)}, and so no projection.")
        if blank := [name for name in self.model.names if fleet.signals[name].isnan().all()]:
            self.warnings.append(
                f"The worn cells state no {listed(blank)}, so their past is taken to be like the test's mean, and "
                "their own pace may be misjudged. Add what they have been through."
            )
        start = Start.worn(self.model, fleet, rated_health(cells))
        position = {name: index for index, name in enumerate(fleet.names)}
        if self.duties.keys() <= set(cells.names) and (idle := [own for own in position if own not in self.duties]):
            self.warnings.append(f"Every duty is named after a cell, and none after {listed(idle)}.")
        if self.duties.keys() <= set(unread):
            raise RulnetError(f"Every duty is that of a cell without a usable reading: {listed(self.duties)}.")
        for name, duty in self.duties.items():
            if name not in unread:
                own = start.select(slice(position[name], position[name] + 1)) if name in position else start
                yield from Run.each(self.model, name, duty, own)


def check_years(years: float | None) -> None:
    if years is not None and (isinstance(years, bool) or not isinstance(years, Real) or not 0 < years <= _MOST_YEARS):
        raise RulnetError(f"years must be a number above 0 and up to {_MOST_YEARS}, not {years!r}.")
