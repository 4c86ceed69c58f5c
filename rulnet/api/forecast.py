"""The answer that users hold."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from rulnet.api.prediction import Prediction
from rulnet.files import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Forecast(Prediction):
    """Distributions of remaining life, one for each row of `to_frame()`. It can be pickled.

    Arrays have a row for each too: a failed cell's life is 0, and that of one without a forecast NaN.
    """

    def plot(self, cells: str | Iterable[str] | None = None) -> "Figure":
        """Draw each cell's readings, threshold, forecast band and RUL distribution.

        Args:
            cells: The cells' names; by default, the six most at risk.

        Returns:
            A matplotlib figure.
        """
        from rulnet.api.forecast_pages import plot_forecast  # a plain forecast need not wait for the drawing code

        return plot_forecast(self, None if cells is None else self._known(cells))

    def report(
        self, path: PathLike, *, horizon: float | None = None, by_cycle: float | None = None, risk: float | None = None
    ) -> None:
        """Write the self-contained HTML report.

        Args:
            path: The file to write.
            horizon: Also show the chance of failing within that many more cycles.
            by_cycle: Also show the chance that life ends by that cycle.
            risk: Also show the last cycle by which the chance of having failed is at most that.
        """
        from rulnet.api.forecast_pages import write_forecast_report

        write_forecast_report(self, path, horizon=horizon, by_cycle=by_cycle, risk=risk)
