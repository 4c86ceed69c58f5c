"""`rulnet.evaluate`."""

import json
import logging
import warnings
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rulnet.api.fitting import training_fleet
from rulnet.api.forecast import Forecast
from rulnet.api.forecaster import Forecaster
from rulnet.api.reading import Source, as_cells
from rulnet.data.cells import Cells
from rulnet.data.export import write_csv
from rulnet.data.options import DataOptions
from rulnet.errors import DivergedError, RulnetError, RulnetWarning, unknown
from rulnet.evaluation.backtest import Protocol, backtest, outcomes, split, with_quantiles
from rulnet.evaluation.columns import SCORED_LEVELS, quantile_columns
from rulnet.evaluation.metrics import score
from rulnet.files import PathLike, replacing
from rulnet.training.fitting import Recipe, fit_model
from rulnet.training.settings import Choice, Hardware

log = logging.getLogger("rulnet")


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """`metrics`, pooled, and `forecasts`: each one's quantiles beside `true_rul`, a lower bound where `censored`."""

    metrics: dict[str, Any]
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
        """Write `metrics.json` and `forecasts.csv` and, with `report`, the figures and `report.html`."""
        write_json(Path(folder) / "metrics.json", self.metrics)
        write_csv(self.forecasts, Path(folder) / "forecasts.csv")
        if report:
            from rulnet.api.reporting import write_evaluation_report

            write_evaluation_report(self, Path(folder))


def write_json(path: Path, content: Any) -> None:
    with replacing(path) as scratch:
        scratch.write_text(json.dumps(content, indent=2, allow_nan=False) + "\n", encoding="utf-8")


def evaluate(
    model: Forecaster | Forecast | pd.DataFrame | Choice,
    cells: Source,
    *,
    every: float | None = None,
    horizon: float | None = None,
    folds: int = 4,
    alpha: float = 0.2,
    beta: float = 0.5,
    fold_seed: int = 0,
    optimizer: Choice = "auto",
    validation_folds: int | None = None,
    seed: int = 0,
    device: str = "cpu",
    **options: Any,
) -> Evaluation:
    """Score forecasts against the whole records in `cells`.

    `model` may be a fitted model; a model's name or settings, to cross-validate with the arguments of `fit`; or
    forecasts from anywhere, as a table of `cell`, `cycle` and `rul_qNN`. The rest are the `eval.*` settings.
    """
    protocol = Protocol(every, horizon, folds, fold_seed, alpha, beta)
    if isinstance(model, Forecaster):
        return score_forecaster(model, model.cells(cells, options), protocol)
    if isinstance(model, Forecast):
        return score_table(model.to_frame(SCORED_LEVELS), as_cells(cells, model.options, options), protocol)
    read = as_cells(cells, DataOptions(), options)
    if isinstance(model, pd.DataFrame):
        return score_table(model, read, protocol)
    return cross_validate(read, Recipe(model, optimizer, validation_folds, seed, Hardware(device)), protocol)


def cross_validate(cells: Cells, recipe: Recipe, protocol: Protocol) -> Evaluation:
    """Each fold is a whole fit, validation and calibration included, that never sees the cells it is scored on."""
    fleet = training_fleet(cells).to(recipe.hardware.device)
    if len(fleet) < 2:
        raise RulnetError("Cross-validation needs at least two cells. To score one, give a trained checkpoint.")
    protocol = protocol.settled(fleet)
    held_out = split(fleet, protocol.folds, protocol.seed)
    tables = []
    forecasters: dict[str, Forecaster] = {}
    for number, held in enumerate(held_out, 1):
        log.info("Fold %d of %d: holding out %d of %d cells.", number, len(held_out), int(held.sum()), len(fleet))
        fitted, tested = fit_model(fleet.select(~held), recipe), fleet.select(held)
        calibration = fitted.validation.calibration
        found = backtest(fitted.model, calibration, tested, protocol.every or 1, SCORED_LEVELS)
        tables.append(with_quantiles(*found, SCORED_LEVELS).assign(fold=number))
        forecaster = Forecaster(fitted.model, fitted.arguments, cells.options, calibration, {}, recipe.hardware.device)
        forecasters |= dict.fromkeys(tested.names, forecaster)
    return _evaluation(pd.concat(tables), cells, protocol, forecasters)


def score_forecaster(forecaster: Forecaster, cells: Cells, protocol: Protocol) -> Evaluation:
    fleet = training_fleet(cells).to(forecaster.device)
    if seen := sorted(set(fleet.names).intersection(forecaster.training.get("cells", ()))):
        listed = ", ".join(seen[:5]) + (", ..." if len(seen) > 5 else "")
        message = (
            f"The model was trained on {len(seen)} of these {len(fleet)} cells ({listed}), which flatters its scores."
        )
        warnings.warn(f"{message} Hold cells out with data.test_cells.", RulnetWarning, stacklevel=3)
    protocol = protocol.settled(fleet)
    found = backtest(forecaster.model, forecaster.calibration, fleet, protocol.every or 1, SCORED_LEVELS)
    return _evaluation(with_quantiles(*found, SCORED_LEVELS), cells, protocol, dict.fromkeys(fleet.names, forecaster))


def score_table(table: pd.DataFrame, cells: Cells, protocol: Protocol) -> Evaluation:
    """Rows at or after a cell's end of life, or after its record's, have nothing to be scored against."""
    columns = quantile_columns(table.columns)
    if not columns or not {"cell", "cycle"} <= set(table.columns):
        raise RulnetError(
            "A table of forecasts needs the columns cell, cycle and quantiles such as rul_q05 and rul_q50."
        )
    if tuple(columns.values()) != SCORED_LEVELS:
        message = f"The CRPS of these {len(columns)} quantiles does not compare with that of the usual 19 (5% to 95%)."
        warnings.warn(message, RulnetWarning, stacklevel=3)
    fleet, table = training_fleet(cells), table.dropna(subset="cycle")
    index = pd.Index(fleet.names).get_indexer(pd.Index(table["cell"].astype(str)))
    if (index < 0).any():
        raise unknown("cell", table["cell"].iloc[index.argmin()], fleet.names)
    rows = outcomes(fleet, index, table["cycle"].to_numpy(float))
    rows = with_quantiles(rows, table[list(columns)].to_numpy(float), list(columns.values()))
    return _evaluation(rows[rows["true_rul"] > 0], cells, protocol.settled(fleet), {})


def _evaluation(rows: pd.DataFrame, cells: Cells, protocol: Protocol, forecasters: dict[str, Forecaster]) -> Evaluation:
    if rows.empty:
        raise RulnetError(
            f"No forecast starts between a cell's second reading and its end (eval.every is {protocol.every:g}). "
            "Use a smaller eval.every, or longer records."
        )
    if missing := int(rows[list(quantile_columns(rows.columns))].isna().any(axis=1).sum()):
        raise DivergedError(
            f"{missing} of the {len(rows)} forecasts are blank, and leaving them out would flatter the rest."
        )
    if rows["censored"].all():
        message = "No scored cell has failed, so only early forecasts are penalised. Check the threshold."
        warnings.warn(message, RulnetWarning, stacklevel=4)
    order = np.lexsort((rows["cycle"], pd.Index(cells.names).get_indexer(pd.Index(rows["cell"]))))
    rows = rows.iloc[order].reset_index(drop=True)

    def scored(part: pd.DataFrame) -> dict[str, Any]:
        return score(part, protocol.horizon or 1, protocol.alpha, protocol.beta)

    metrics = scored(rows) | {"eval": asdict(protocol), "simulated": cells.simulated}
    if (rows["condition"] != "").any():
        metrics["by_condition"] = {str(name) or "(none)": scored(part) for name, part in rows.groupby("condition")}
    return Evaluation(metrics, rows, cells, forecasters)
