"""`rulnet.evaluate`."""

import copy
import logging
import warnings
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rulnet.data.cells import Cells
from rulnet.data.copies import without_copies
from rulnet.data.inputs.choice import levels_of
from rulnet.data.inputs.impedance import CapacityMap, Tests, resistances
from rulnet.data.inputs.kinds import NO_INPUTS, Inputs
from rulnet.data.loading import Source, as_cells
from rulnet.data.options import DataOptions
from rulnet.data.reading.account import counted, listed
from rulnet.data.stated_lives import stated_lives
from rulnet.data.tensors import to_fleet
from rulnet.errors import DivergedError, RulnetError, RulnetWarning, unknown
from rulnet.evaluation.backtest import backtest, starting_readings, with_quantiles
from rulnet.evaluation.intervals import crps_interval
from rulnet.evaluation.metrics import life_errors, score, score_rows
from rulnet.evaluation.protocol import CUT_RECORDS, Protocol
from rulnet.evaluation.result import Evaluation
from rulnet.evaluation.situations import Fold, folds_of
from rulnet.evaluation.splits import split_marks, tested_part, training_part
from rulnet.evaluation.truth import Truth
from rulnet.fleet import Fleet
from rulnet.forecasting.forecast import Forecast
from rulnet.forecasting.forecaster import Forecaster
from rulnet.forecasting.quantiles import SCORED_LEVELS, quantile_columns
from rulnet.models.base import Model
from rulnet.models.registry import Choice
from rulnet.numerics.repeatable import repeatable
from rulnet.training.board import flattened
from rulnet.training.fit import (
    announce_inputs,
    as_held_out,
    as_learnt_by,
    fit_settings,
    training_fleet,
    training_inputs,
)
from rulnet.training.monitoring import EarlyStopping, Monitoring, Watch, checks_from, one_or_many
from rulnet.training.recipe import Fitted, Recipe, fit_model
from rulnet.training.settings import Hardware
from rulnet.wording import option

log = logging.getLogger("rulnet")
_SHOWN_DIGITS = 8  # of a hash


def evaluate(
    model: Forecaster | Forecast | pd.DataFrame | Choice | Model,
    cells: Source,
    *,
    situation: str = "aged",
    at: float | None = None,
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
    impedance: Tests | None = None,
    early_stopping: bool | Mapping[str, Any] = False,
    callbacks: Any = None,
    **options: Any,
) -> Evaluation:
    """Score forecasts against the whole records in `cells`.

    Args:
        model: A fitted model; a model as `fit` takes it, to cross-validate; or forecasts from anywhere, as a
            `Forecast` or a table of `cell`, `cycle` and `rul_qNN`.
        cells: The whole records, as anything that `read` takes.
        situation: What the forecaster has: "aged", "few", "new_condition", "running", "late_start" or
            "unknown_age".
        at: The only cycle to forecast from. It adds the metrics `life_rmse` and `life_mape`.
        every: Cycles between forecasts; by default, about a twentieth of a typical life.
        horizon: Forecasts and true lives are capped here; by default, at twice the longest record.
        folds: Of whole cells, for cross-validation.
        alpha: The half-width of the alpha-lambda cone, as a share of the true remaining life.
        beta: The chance that a forecast must put inside that cone.
        fold_seed: With the data, all that the folds depend on.
        optimizer: As for `fit`, in each fold.
        validation_folds: As for `fit`, in each fold.
        seed: As for `fit`, in each fold.
        device: As for `fit`, in each fold.
        impedance: Impedance tests of these cells. Forecasts are then made from those alone, and scored against the
            measured capacity. Each fold fits its own map.
        early_stopping: As for `fit`, in each fold.
        callbacks: As for `fit`. Each fold gets copies.
        **options: The data options of `read`. With `split_column`, one model is trained on the cells marked `train`,
            and each other value is a test set, scored apart under `by_split`. The lives in a `life_column` are the
            truth wherever it states one.

    Returns:
        The pooled metrics, and every forecast that was scored.
    """
    protocol = Protocol(every, horizon, folds, fold_seed, alpha, beta, situation, at, options.get("life_column"))
    if isinstance(model, Forecaster):
        read = model.cells(cells, options) if impedance is None else as_cells(cells, model.options, options)
        return score_forecaster(model, read, protocol, impedance)
    if isinstance(model, Forecast | pd.DataFrame) and impedance is not None:
        raise RulnetError("These forecasts are already made, so impedance= would change nothing. Leave it out.")
    if isinstance(model, Forecast):
        return score_table(model.to_frame(SCORED_LEVELS), as_cells(cells, model.options, options), protocol)
    read = as_cells(cells, DataOptions(), options)
    if isinstance(model, pd.DataFrame):
        return score_table(model, read, protocol)
    stopping = checks_from(EarlyStopping, "early_stopping", early_stopping)
    recipe = Recipe(model, optimizer, validation_folds, seed, Hardware(device), early_stopping=stopping)
    monitoring = Monitoring(callbacks=tuple(partial(copy.deepcopy, each) for each in one_or_many(callbacks)))
    return cross_validate(read, replace(recipe, monitoring=monitoring), protocol, impedance)


def cross_validate(
    cells: Cells, recipe: Recipe, protocol: Protocol, impedance: Tests | None = None, logs: Path | None = None
) -> Evaluation:
    """Each fold is a whole fit, validation and calibration included, that never sees the cells it is scored on.

    With `logs`, each logs its curves to a folder within that one.
    """
    cells = without_copies(cells)
    tests = None if impedance is None else resistances(impedance, cells.options.named_columns)
    if tests is not None:
        cells = _tested_only(cells, tests)
    truth = _truth(training_fleet(cells), cells, protocol)
    protocol = protocol.settled(truth)
    _check_impedance(protocol, tests)
    folds = folds_of(cells, truth, protocol)
    known = training_part(cells)
    inputs, used = training_inputs(known, recipe)
    announce_inputs(known, to_fleet(known, inputs=used), used)
    tables = []
    forecasters: dict[str, Forecaster] = {}
    for number, fold in enumerate(folds, 1):
        sizes = (counted(len(fold.training), "cell"), len(fold.tested))
        log.info("Fold %d of %d: training on %s, and forecasting %d.", number, len(folds), *sizes)
        forecaster = _fit_fold(fold, number, inputs, used, replace(recipe, measure_inputs=False), tests, logs)
        tables.append(_backtested(forecaster, fold.tested, fold.protocol, tests).assign(fold=number))
        forecasters |= dict.fromkeys(fold.tested.names, forecaster)
    # Two stops of a running test may fall after the same sparse reading, which is then scored once.
    rows = pd.concat(tables).drop_duplicates(["cell", "cycle"], keep="last")
    return _evaluation(rows, cells, protocol, forecasters, recipe.settings())


def _truth(fleet: Fleet, cells: Cells, protocol: Protocol) -> Truth:
    return Truth.of(fleet, stated_lives(cells, protocol.life_column))


def _check_impedance(protocol: Protocol, tests: Tests | None) -> None:
    if tests is not None and protocol.situation in ("running", *CUT_RECORDS):
        raise RulnetError(
            f"{option('situation', protocol.situation)} cuts records of capacity, and cannot cut impedance tests. "
            f"Leave out {option('impedance')}, or choose another situation."
        )


def _fit_fold(
    fold: Fold, number: int, inputs: Inputs, used: Inputs, recipe: Recipe, tests: Tests | None, logs: Path | None
) -> Forecaster:
    """The map of impedance and the levels of text covariates come from the fold's training cells alone."""
    cells = as_learnt_by(recipe, fold.training)
    mapped = None
    if tests is not None:
        mapped = CapacityMap.fit(tests, cells)
        cells = mapped.in_place_of(cells, tests)
    levels = {name: levels_of(cells, name) for name in inputs.levels}
    used = replace(used, levels=levels)
    watch = Watch(None, recipe.monitoring) if recipe.monitoring.callbacks else None
    if logs is not None:
        is_scored = tests is None and recipe.monitoring.scores_fold(number)
        held_out = as_held_out(fold.tested, fold.protocol, used) if is_scored else None
        watch = Watch(logs / f"fold_{number}", recipe.monitoring, held_out)
    bare = partial(
        Forecaster,
        options=replace(cells.options, split_column=None),
        device=recipe.hardware.device,
        capacity_map=mapped,
        inputs=replace(inputs, levels=levels),
    )
    as_forecaster = partial(_with_model, bare)
    return as_forecaster(fit_model(to_fleet(cells, inputs=used), recipe, watch=watch, as_forecaster=as_forecaster))


def _with_model(bare: Callable[..., Forecaster], fitted: Fitted) -> Forecaster:
    return bare(model=fitted.model, arguments=fitted.arguments, calibration=fitted.validation.calibration)


def _tested_only(cells: Cells, tests: pd.DataFrame) -> Cells:
    untested = sorted(set(cells.names).difference(tests["cell"]))
    if len(untested) == len(cells):
        raise RulnetError(f"There is no impedance test of {listed(cells.names)}. Check that the cells' names match.")
    if untested:
        message = f"Left out {counted(len(untested), 'cell')} without a usable impedance test: {listed(untested)}."
        warnings.warn(message, RulnetWarning, stacklevel=4)
    # Impedance tests come without what the reader derives from a time series.
    curves = cells.voltage_curves if cells.options.voltage_curves else None
    return replace(cells.without(untested), derived=(), voltage_curves=curves)


def score_forecaster(
    forecaster: Forecaster, cells: Cells, protocol: Protocol, impedance: Tests | None = None
) -> Evaluation:
    """Score a fitted model on `cells`. With `impedance`, it forecasts from those tests of them."""
    if impedance is not None and forecaster.capacity_map is None:
        raise RulnetError(f"This model was not trained on impedance tests. Leave out {option('impedance')}.")
    if protocol.situation not in ("aged", *CUT_RECORDS):
        raise RulnetError(
            f"{option('situation', protocol.situation)} decides what a model is trained on, and this one is trained "
            "already. Name a model instead, so that each fold trains its own."
        )
    _check_impedance(protocol, impedance)
    cells = without_copies(tested_part(cells))
    forecaster.check_threshold(cells)
    fleet = training_fleet(cells)
    if seen := sorted(set(fleet.names).intersection(forecaster.training.get("cells", ()))):
        message = (
            f"The model was trained on {len(seen)} of these {len(fleet)} cells ({listed(seen)}), which flatters its "
            "scores. Score it on cells that were held out of its training."
        )
        warnings.warn(message, RulnetWarning, stacklevel=3)
    protocol = protocol.settled(_truth(fleet, cells, protocol))
    rows = _backtested(forecaster, cells, protocol, impedance)
    settings = fit_settings(forecaster) | {"seed": forecaster.model.seed}
    settings["trained_on"] = forecaster.training.get("data_sha256", "nothing")[:_SHOWN_DIGITS]
    return _evaluation(rows, cells, protocol, dict.fromkeys(fleet.names, forecaster), settings)


def _backtested(forecaster: Forecaster, cells: Cells, protocol: Protocol, tests: Tests | None) -> pd.DataFrame:
    """The forecasts along each life of `cells`, beside the truth."""
    if tests is not None and forecaster.capacity_map is not None:
        # The forecasts come from impedance, but the truth is the measured capacity.
        mapped = forecaster.capacity_map.in_place_of(cells, tests)
        table = forecaster.predict(mapped, every=protocol.every or protocol.at).to_frame(SCORED_LEVELS)
        if protocol.at is not None:
            table = table[table["cycle"] <= protocol.at].drop_duplicates("cell", keep="last")
        return _beside_truth(table, _truth(to_fleet(cells, inputs=NO_INPUTS), cells, protocol))
    inputs = forecaster.inputs_of(cells)
    if forecaster.training and (lacking := forecaster.input_values(cells, inputs).lacking):
        message = f"{counted(len(lacking), 'scored cell')} ({listed(lacking)}) never had some input of the model's."
        warnings.warn(f"{message} It was trained with {forecaster.inputs}.", RulnetWarning, stacklevel=4)
    fleet = to_fleet(cells, inputs=inputs.only(forecaster.model.reads))
    fleet = forecaster.background(cells.options).attach(fleet).to(forecaster.device)
    truth = _truth(fleet, cells, protocol)
    with repeatable(forecaster.device):
        found = backtest(forecaster.model, forecaster.calibration, truth, protocol, SCORED_LEVELS)
    return with_quantiles(*found, SCORED_LEVELS)


def score_table(table: pd.DataFrame, cells: Cells, protocol: Protocol) -> Evaluation:
    """Score a table of `cell`, `cycle` and `rul_qNN` against the whole records in `cells`."""
    if protocol.situation != "aged":
        raise RulnetError(
            f"These forecasts are already made, so {option('situation', protocol.situation)} cannot change what their "
            "maker saw. Leave it out, or name a model."
        )
    columns = quantile_columns(table.columns)
    if not columns or not {"cell", "cycle"} <= set(table.columns):
        raise RulnetError(
            "A table of forecasts needs the columns cell, cycle and quantiles such as rul_q05 and rul_q50."
        )
    if tuple(columns.values()) != SCORED_LEVELS:
        message = f"The CRPS of these {len(columns)} quantiles does not compare with that of the usual 19 (5% to 95%)."
        warnings.warn(message, RulnetWarning, stacklevel=3)
    truth = _truth(training_fleet(cells), cells, protocol)
    protocol = protocol.settled(truth)
    rows = _beside_truth(table, truth)
    if protocol.at is not None:
        cell, reading = starting_readings(truth, protocol).nonzero(as_tuple=True)
        starts = pd.Series(truth.cells.cycle[cell, reading].numpy(), [truth.cells.names[index] for index in cell])
        rows = rows[rows["cycle"].between(rows["cell"].map(starts), protocol.at)]
    return _evaluation(rows[rows["cell"].isin(without_copies(tested_part(cells)).names)], cells, protocol, {})


def _beside_truth(table: pd.DataFrame, truth: Truth) -> pd.DataFrame:
    """Rows at or after a cell's end of life, or after its record's, have nothing to be scored against."""
    columns = quantile_columns(table.columns)
    table = table.dropna(subset="cycle")
    index = pd.Index(truth.cells.names).get_indexer(pd.Index(table["cell"].astype(str)))
    if (index < 0).any():
        raise unknown("cell", table["cell"].iloc[index.argmin()], truth.cells.names)
    rows = truth.outcomes(index, table["cycle"].to_numpy(float))
    rows = with_quantiles(rows, table[list(columns)].to_numpy(float), list(columns.values()))
    return rows[rows["true_rul"] > 0]


def _evaluation(
    rows: pd.DataFrame,
    cells: Cells,
    protocol: Protocol,
    forecasters: dict[str, Forecaster],
    settings: dict[str, Any] | None = None,
) -> Evaluation:
    if rows.empty and protocol.every is None:
        raise RulnetError(
            f"No forecast starts at cycle {protocol.at or 0:g}: a scored cell must have two readings by then, and "
            f"outlive it. Choose another with {option('at')}."
        )
    if rows.empty:
        raise RulnetError(
            f"No forecast starts between a cell's second reading and its end with "
            f"{option('every')}{protocol.every:g}. Use a smaller one, or longer records."
        )
    if missing := int(rows[list(quantile_columns(rows.columns))].isna().any(axis=1).sum()):
        raise DivergedError(
            f"{missing} of the {len(rows)} forecasts are blank, and leaving them out would flatter the rest."
        )
    if rows["censored"].all():
        message = "No scored cell has failed, so only early forecasts are penalised. Check the threshold."
        warnings.warn(message, RulnetWarning, stacklevel=4)
    order = np.lexsort((rows["cycle"], pd.Index(cells.names).get_indexer(pd.Index(rows["cell"]))))
    rows, horizon = rows.iloc[order].reset_index(drop=True), protocol.horizon or 1
    rows["crps"] = score_rows(rows, horizon)["crps"]

    def scored(part: pd.DataFrame) -> dict[str, Any]:
        pooled = score(part, horizon, protocol.alpha, protocol.beta) | crps_interval(part)
        return pooled | (life_errors(part, horizon) if protocol.at else {})

    metrics = scored(rows) | {"eval": asdict(protocol), "simulated": cells.simulated}
    if settings is not None:
        scoring = {"situation": protocol.situation, "folds": protocol.folds, "seed": protocol.seed}
        metrics["settings"] = flattened(settings | {"data": cells.options.chosen(), "eval": scoring})
    if (rows["condition"] != "").any():
        metrics["by_condition"] = {str(name) or "(none)": scored(part) for name, part in rows.groupby("condition")}
    if cells.options.split_column is not None:
        rows["split"] = rows["cell"].map(split_marks(cells))
        metrics["by_split"] = {str(name): scored(part) for name, part in rows.groupby("split")}
    return Evaluation(metrics, rows, cells, forecasters)
