"""An evaluation as a value, from which its report is made."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from rulnet.data.cells import Cells
from rulnet.data.inputs.kinds import NO_INPUTS
from rulnet.data.tensors import to_fleet
from rulnet.evaluation.splits import TRAIN, split_marks
from rulnet.evaluation.truth import Truth, stated_lives
from rulnet.forecasting.forecaster import Forecaster


@dataclass(frozen=True, eq=False, repr=False)
class Scores:
    """The part of an `Evaluation` that its report shows."""

    #: Those of docs/evaluation.md, pooled over the forecasts.
    metrics: dict[str, Any]
    #: Each forecast's quantiles beside `true_rul`, which is a lower bound where `censored`.
    forecasts: pd.DataFrame
    cells: Cells
    #: The model that made each cell's forecasts. Empty for a table of forecasts.
    forecasters: dict[str, Forecaster] = field(default_factory=dict)

    def __repr__(self) -> str:
        shown = (
            f"{key}={self.metrics[key]:.3g}" for key in ("crps", "mae", "cover90") if self.metrics[key] is not None
        )
        return f"<Evaluation of {len(self.forecasts)} forecasts: {', '.join(shown)}>"


def unscored_failures(scores: Scores) -> pd.Series:
    """By name, the lives of the cells that were to be scored and failed, but of which no forecast was scored."""
    cells = scores.cells
    names = set(cells.table["cell"].unique()).difference(scores.forecasts["cell"])
    if cells.options.split_column is not None:
        marks = split_marks(cells)
        names.intersection_update(marks.index[marks.notna() & (marks != TRAIN)])
    if not names:
        return pd.Series(dtype=float)
    fleet = to_fleet(cells.select(names), inputs=NO_INPUTS)
    life = Truth.of(fleet, stated_lives(cells, scores.metrics["eval"]["life_column"])).life
    had_a_life = life > fleet.cycle[:, 0]  # a cell that starts past the threshold has none to forecast
    return pd.Series(life.numpy(), list(fleet.names))[had_a_life.numpy()]
