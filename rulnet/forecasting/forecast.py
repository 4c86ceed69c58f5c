"""The answer that users hold: a law of remaining life for each row, and the tables that follow from those."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from rulnet.data.cells import Cells
from rulnet.data.options import DataOptions
from rulnet.data.previous import read_previous
from rulnet.distributions import RulLaw
from rulnet.errors import RulnetError, unknown
from rulnet.forecasting.bands import bands_at_age, health_bands
from rulnet.forecasting.cell_state import STATE_COLUMNS
from rulnet.forecasting.changes import changes, eol_change, warn_if_unlike
from rulnet.forecasting.decisions import check_age, check_questions, dates_after, decision_columns, has_dates, summarise
from rulnet.forecasting.histories import Histories
from rulnet.forecasting.packs import pack_of_each_cell, pack_table
from rulnet.forecasting.pieces import Piece
from rulnet.forecasting.quantiles import DEFAULT_LEVELS, checked_levels, column_name
from rulnet.forecasting.shared_error import draws_for, joint_scores
from rulnet.numerics.random import seeded
from rulnet.numerics.special import normal_cdf
from rulnet.numerics.threads import parallel_map
from rulnet.storage.writing import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from rulnet.forecasting.forecaster import Forecaster

_PUBLIC = ("cell", "cycle", "status", "threshold")
_PRIVATE = ("condition", "whole_cycles", "start_time", "hours_per_cycle", *STATE_COLUMNS)


class Forecast:
    """Distributions of remaining life, one for each row of `to_frame()`. It can be pickled.

    Arrays have a row for each too: a failed cell's life is 0, and that of one without a forecast NaN.
    """

    def __init__(
        self,
        forecaster: "Forecaster",
        names: Sequence[str],
        options: DataOptions,
        pieces: Sequence[Piece],
        rows: pd.DataFrame | Callable[[], pd.DataFrame],
        histories: Histories,
        seed: int,
        cells: Cells | None = None,
    ) -> None:
        """`rows` are in the order of the `pieces`, and are shown in that of the cells' `names`.

        A tracker gives a function, which makes its one row once that is needed.
        """
        self.forecaster = forecaster
        self.options = options
        #: What was read. A tracker's forecast has none.
        self.cells = cells
        self._pieces = pieces
        self._histories = histories
        self._seed = seed
        if callable(rows):
            self._order, self._make_row = np.arange(1), rows
        else:
            self._order = np.lexsort((rows["cycle"], pd.Index(names).get_indexer(pd.Index(rows["cell"]))))
            self._rows = rows.iloc[self._order].reset_index(drop=True)

    @cached_property
    def _rows(self) -> pd.DataFrame:
        return self._make_row()

    def __len__(self) -> int:
        return len(self._order)

    def __repr__(self) -> str:
        return f"<Forecast of {self._rows['cell'].nunique()} cells by {self.forecaster.model.name}; see to_frame()>"

    def quantile(self, levels: float | Iterable[float]) -> np.ndarray:
        """Quantiles of the remaining life.

        Args:
            levels: One chance between 0 and 1, or several.

        Returns:
            Cycles, as [rows] for one level and [rows, levels] for several. `inf` is never.
        """
        checked = self._tensor(checked_levels(levels))
        found = self._each(lambda law, _: law.quantile(checked), len(checked), 0.0)
        return found[:, 0] if np.ndim(levels) == 0 else found  # type: ignore[arg-type]

    def cdf(self, cycles: ArrayLike) -> np.ndarray:
        """The chance of failing within so many more cycles.

        Args:
            cycles: One number, a list of them, or a [rows, points] array that gives each row its own.

        Returns:
            Chances, as [rows] for one number and [rows, points] otherwise.
        """
        ahead = np.asarray(cycles, float)
        if ahead.ndim > 2 or (ahead.ndim == 2 and len(ahead) not in (1, len(self))):
            raise RulnetError(f"cdf takes a number, a list of them, or an array with {len(self)} rows.")
        own = np.broadcast_to(np.atleast_2d(ahead), (len(self), np.atleast_2d(ahead).shape[1]))
        unsorted = np.nan_to_num(own[self._order.argsort()], nan=0.0, posinf=np.inf)

        def chance(law: RulLaw, index: np.ndarray) -> Tensor:
            return law.cdf(self._tensor(unsorted[index].clip(min=0)))

        found = self._each(chance, own.shape[1], 1.0) * np.where(np.isnan(own), np.nan, own >= 0)
        return found[:, 0] if ahead.ndim == 0 else found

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
        seed = self._seed if seed is None else seed
        if not joint:
            generator = seeded(seed, "sample", device=self.forecaster.device)
            return self._each(lambda law, _: law.sample(draws, generator), draws, 0.0, in_turn=True)
        cell, _ = self._rows["cell"].factorize()
        condition, _ = self._rows.drop_duplicates("cell")["condition"].factorize()
        generator = seeded(seed, "joint sample")
        levels = normal_cdf(joint_scores(torch.tensor(condition), draws, generator)).numpy()
        in_pieces = levels[cell[self._order.argsort()]]
        return self._each(lambda law, index: law.quantile(self._tensor(in_pieces[index])), draws, 0.0)

    def to_frame(
        self,
        quantiles: Iterable[float] = DEFAULT_LEVELS,
        *,
        horizon: float | None = None,
        by_cycle: float | None = None,
        risk: float | None = None,
        health_at: float | None = None,
        previous: PathLike | pd.DataFrame | None = None,
    ) -> pd.DataFrame:
        """The table that `rulnet predict` writes.

        Args:
            quantiles: The levels of the `rul_qNN` columns.
            horizon: Adds `p_fail`, the chance of failing within that many more cycles.
            by_cycle: Adds `p_fail_by`, the chance that life ends by that cycle.
            risk: Adds `replace_by`, the last cycle by which the chance of having failed is at most that.
            health_at: Adds `health_at_qNN` to each cell's last row: the band of health at that age.
            previous: An earlier such table, or its file. Adds `eol_change` to each cell's last row.

        Returns:
            The columns of docs/predict.md. Cells with times also get dates, at their recent pace.
        """
        rows, levels = self._rows, list(dict.fromkeys(checked_levels(quantiles)))
        found = self.quantile(levels)
        columns: dict[str, Any] = {name: rows[name] for name in _PUBLIC}
        columns["status"] = rows["status"].mask(np.isnan(found).any(1) & (rows["status"] == "ok"), "error")
        columns |= {column_name("rul", level): found[:, index] for index, level in enumerate(levels)}
        columns |= {"eol_cycle": rows["eol_cycle"], "note": rows["note"]}
        columns |= decision_columns(self, rows, horizon, by_cycle, risk)
        if health_at is not None:
            columns |= self._health_at(health_at, levels)
        if has_dates(rows):
            ahead = np.where((rows["status"] == "ok").to_numpy()[:, None], found, np.nan)
            columns |= {column_name("date", level): dates_after(rows, ahead[:, i]) for i, level in enumerate(levels)}
        if (rows["condition"] != "").any():
            columns["condition"] = rows["condition"]
        columns |= {name: rows[name].fillna("") for name in rows.columns if name not in (*columns, *_PRIVATE)}
        columns |= {name: rows.get(name, np.nan) for name in STATE_COLUMNS}
        if previous is not None:
            moved = eol_change(*self._beside(previous))
            columns["eol_change"] = rows["cell"].map(moved).mask(rows["cell"].duplicated(keep="last")).astype(float)
        frame = pd.DataFrame(columns)
        if rows["whole_cycles"].all():
            frame["cycle"] = frame["cycle"].astype("Int64" if frame["cycle"].hasnans else "int64")
        return frame

    def changes(self, previous: PathLike | pd.DataFrame) -> pd.DataFrame:
        """What changed since an earlier forecast: failures, notes, and medians that left their earlier interval.

        Args:
            previous: An earlier table of `to_frame`, or a file that `rulnet predict --out` wrote.

        Returns:
            A table of `cell, change, detail`, most pressing first. docs/daily.md lists the changes.
        """
        return changes(*self._beside(previous))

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

    def curve(
        self,
        quantiles: Iterable[float] = DEFAULT_LEVELS,
        *,
        horizon: float | None = None,
        cells: Iterable[str] | None = None,
    ) -> pd.DataFrame:
        """The band of future health.

        Args:
            quantiles: The levels of the `health_qNN` columns.
            horizon: How many cycles it runs on from the last reading; by default, just past the last RUL quantile.
            cells: The cells' names; by default, all. Only living cells have a band.

        Returns:
            A table of `cell, cycle, health_qNN`.
        """
        check_questions(horizon, None, None)
        levels = list(dict.fromkeys(checked_levels(quantiles)))
        latest = self._rows.drop_duplicates("cell", keep="last").set_index("cell")["status"]
        names = list(latest.index) if cells is None else self._known(cells)
        living = [name for name, status in latest[names].items() if status == "ok"]
        histories = self._histories(None if len(living) == len(latest) else living) if living else iter(())
        bands = health_bands(self.forecaster, histories, levels, horizon, self._seed, self.options)
        order = np.argsort(latest.index.get_indexer(pd.Index(bands["cell"])), kind="stable")
        return bands.iloc[order].reset_index(drop=True)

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
        health_at: float | None = None,
        previous: PathLike | pd.DataFrame | None = None,
        series: str | None = None,
    ) -> None:
        """Write the self-contained HTML report.

        Args:
            path: The file to write.
            horizon: Also show the chance of failing within that many more cycles.
            by_cycle: Also show the chance that life ends by that cycle.
            risk: Also show the last cycle by which the chance of having failed is at most that.
            health_at: Also show the band of health at that age.
            previous: An earlier table, or its file. The report then leads with what changed.
            series: The column that names each cell's pack. Also show the table of packs.
        """
        from rulnet.report.forecast_report import write_forecast_report

        packs = None if series is None else self.packs(series, horizon=horizon)
        write_forecast_report(
            self,
            path,
            horizon=horizon,
            by_cycle=by_cycle,
            risk=risk,
            health_at=health_at,
            previous=previous,
            packs=packs,
        )

    def _health_at(self, age: float, levels: Sequence[float]) -> dict[str, pd.Series]:
        check_age(age)
        rows = self._rows
        is_asked = rows["status"].isin(["ok", "failed"]) & ~rows["cell"].duplicated(keep="last")
        histories = self._histories(list(rows["cell"][is_asked]))
        bands = bands_at_age(self.forecaster, histories, levels, age, self._seed, self.options)
        return {name: rows["cell"].map(bands[name]).astype(float).where(is_asked) for name in bands.columns}

    def _beside(self, previous: PathLike | pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Each cell's latest row by name, of this forecast and of the earlier one."""
        now = self.to_frame([0.5]).drop_duplicates("cell", keep="last").set_index("cell").astype({"cycle": float})
        earlier = read_previous(previous)
        warn_if_unlike(now, earlier)
        return now, earlier

    def _known(self, cells: str | Iterable[str]) -> list[str]:
        names, known = [cells] if isinstance(cells, str) else list(cells), self._rows["cell"].unique()
        for name in set(names).difference(known):
            raise unknown("cell", name, known)
        return names

    def _tensor(self, values: Any) -> Tensor:
        return torch.tensor(values, dtype=torch.float64, device=self.forecaster.device)

    def _each(
        self, function: Callable[[RulLaw, np.ndarray], Tensor], width: int, if_failed: float, in_turn: bool = False
    ) -> np.ndarray:
        """[rows, width]. `function` gets a law, and for each of its entries the row in the order of the pieces.

        One that draws from a generator must be given the laws `in_turn`.
        """
        found, has_failed = np.full((len(self), width), np.nan), np.zeros(len(self), bool)
        starts = np.cumsum([0, *(piece.wanted.sum() for piece in self._pieces)])

        def fill(number: int) -> None:
            piece = self._pieces[number]
            index = starts[number] + (piece.wanted.cumsum() - 1).clip(min=0)
            with torch.no_grad():
                found[index[piece.wanted]] = function(piece.law, index).cpu().numpy()[piece.wanted]
            has_failed[index[piece.wanted]] = piece.failed

        list(parallel_map(fill, range(len(self._pieces)), self.forecaster.uses_threads and not in_turn))
        return np.where(has_failed[:, None], if_failed, found)[self._order]
