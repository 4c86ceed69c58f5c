"""The answer that users hold."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import torch

from rulnet.forecasting.decisions import check_questions, decision_columns, summarise
from rulnet.forecasting.packs import pack_of_each_cell, pack_table
from rulnet.forecasting.prediction import Prediction
from rulnet.forecasting.quantiles import DEFAULT_LEVELS, checked_levels
from rulnet.forecasting.shared_error import draws_for, joint_scores
from rulnet.numerics.random import seeded
from rulnet.numerics.special import normal_cdf
from rulnet.storage.writing import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Forecast(Prediction):
    """Distributions of remaining life, one for each row of `to_frame()`. It can be pickled.

    Arrays have a row for each too: a failed cell's life is 0, and that of one without a forecast NaN.
    """

    def sample(self, draws: int, seed: int | None = None, *, joint: bool = False) -> np.ndarray:
        """Draw remaining lives.

        Args:
            draws: How many for each row.
            seed: By default, that of the forecast.
            joint: Whether the cells of a draw err together, as forecasts do, and those of one condition the most.
                Use it for anything that sums over cells. Each row's own distribution is the same either way.

        Returns:
            Cycles, as [rows, draws].
        """
        if not joint:
            return super().sample(draws, seed)
        cell, _ = self._rows["cell"].factorize()
        condition, _ = self._rows.drop_duplicates("cell")["condition"].factorize()
        generator = seeded(self._seed if seed is None else seed, "joint sample")
        levels = normal_cdf(joint_scores(torch.tensor(condition), draws, generator)).numpy()
        in_pieces = levels[cell[self._order.argsort()]]
        return self._each(lambda law, index: law.quantile(self._tensor(in_pieces[index])), draws, 0.0)

    def summary(
        self, *, horizon: float | None = None, by_cycle: float | None = None, quantiles: Iterable[float] | None = None
    ) -> pd.DataFrame:
        """Counts and expected numbers of failures, from each cell's last reading.

        Args:
            horizon: Adds `expected_failures` of the living cells, within that many more cycles.
            by_cycle: Adds `expected_failures_by` that cycle, failed cells included.
            quantiles: Adds `failures_qNN` and `failures_by_qNN`, the quantiles of those numbers when forecasts err
                together. `(0.05, 0.95)` gives their 90% interval.

        Returns:
            One row for the fleet, and one for each condition.
        """
        levels = [] if quantiles is None else list(dict.fromkeys(checked_levels(quantiles)))
        rows = self._rows.assign(**decision_columns(self, self._rows, horizon, by_cycle, None))
        return summarise(rows, levels, self._seed)

    def packs(
        self, series: str, quantiles: Iterable[float] = DEFAULT_LEVELS, *, horizon: float | None = None
    ) -> pd.DataFrame:
        """The cycles until each pack's first failure, counted from its cells' last readings, which err together.

        Args:
            series: The column, of the readings or of the cell table, in which the cells of a pack have one value.
            quantiles: The levels of the `rul_qNN` columns.
            horizon: Adds `p_fail`, the chance of a failure within that many more cycles.

        Returns:
            A table of `pack, cells, status, rul_qNN, weakest_cell, p_weakest, note`.
        """
        check_questions(horizon, None, None)
        levels, packs = list(dict.fromkeys(checked_levels(quantiles))), pack_of_each_cell(self.cells, series)
        latest = self._rows.drop_duplicates("cell", keep="last")
        return pack_table(latest, self.sample(draws_for(len(self)), joint=True)[latest.index], packs, levels, horizon)

    def plot(self, cells: str | Iterable[str] | None = None, *, inputs: bool = False) -> "Figure":
        """Draw each cell's readings, threshold, forecast band and RUL distribution.

        Args:
            cells: The cells' names; by default, the six most at risk.
            inputs: Whether to draw each cell's signals and voltage curves below it.

        Returns:
            A matplotlib figure.
        """
        from rulnet.report.forecast_report import plot_forecast  # a plain forecast need not wait for the drawing code

        return plot_forecast(self, None if cells is None else self._known(cells), inputs)

    def report(
        self,
        path: PathLike,
        *,
        horizon: float | None = None,
        by_cycle: float | None = None,
        risk: float | None = None,
        previous: PathLike | pd.DataFrame | None = None,
        series: str | None = None,
    ) -> None:
        """Write the self-contained HTML report.

        Args:
            path: The file to write.
            horizon: Also show the chance of failing within that many more cycles.
            by_cycle: Also show the chance that life ends by that cycle.
            risk: Also show the last cycle by which the chance of having failed is at most that.
            previous: An earlier table, or its file. The report then leads with what changed.
            series: The column that names each cell's pack. Also show the table of packs.
        """
        from rulnet.report.forecast_report import write_forecast_report

        packs = None if series is None else self.packs(series, horizon=horizon)
        write_forecast_report(self, path, horizon=horizon, by_cycle=by_cycle, risk=risk, previous=previous, packs=packs)
