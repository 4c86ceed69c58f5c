"""An evaluation as a value, from which its report is made."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from rulnet.api.forecaster import Forecaster
from rulnet.data.cells import Cells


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
