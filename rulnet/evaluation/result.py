"""The result of an evaluation."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from rulnet.data.cells import Cells
from rulnet.data.inputs.kinds import NO_INPUTS
from rulnet.data.stated_lives import stated_lives
from rulnet.data.tensors import to_fleet
from rulnet.evaluation.splits import TRAIN, split_marks
from rulnet.evaluation.truth import Truth
from rulnet.forecasting.forecaster import Forecaster
from rulnet.storage import outputs, table_kinds
from rulnet.storage.tables import write_table
from rulnet.storage.writing import PathLike, write_json


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """What `evaluate` gives: the `metrics`, and each of the `forecasts` beside what really happened."""

    #: Those of docs/evaluation.md, pooled over the forecasts.
    metrics: dict[str, Any]
    #: Each forecast's quantiles and its `crps`, beside `true_rul`, which is a lower bound where `censored`.
    forecasts: pd.DataFrame
    cells: Cells
    #: The model that made each cell's forecasts. Empty for a table of forecasts.
    forecasters: dict[str, Forecaster] = field(default_factory=dict)

    def __repr__(self) -> str:
        shown = (
            f"{key}={self.metrics[key]:.3g}" for key in ("crps", "mae", "cover90") if self.metrics[key] is not None
        )
        return f"<Evaluation of {len(self.forecasts)} forecasts: {', '.join(shown)}>"

    def save(self, folder: PathLike, report: bool = True) -> None:
        """Write `metrics.json` and `forecasts.csv` into `folder` and, with `report`, the figures and `report.html`."""
        write_json(Path(folder) / "metrics.json", outputs.METRICS, self.metrics)
        write_table(self.forecasts, Path(folder) / "forecasts.csv", table_kinds.SCORED_FORECASTS)
        if report:
            from rulnet.report.run_reports import write_evaluation_report

            write_evaluation_report(self, Path(folder))


def unscored_failures(scores: Evaluation) -> pd.Series:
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
