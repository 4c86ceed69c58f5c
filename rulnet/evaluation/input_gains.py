"""What each input is worth: held-out cells are forecast with it, and again with it blank."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from rulnet.evaluation.backtest import backtest
from rulnet.evaluation.metrics import pinball
from rulnet.evaluation.protocol import Protocol
from rulnet.evaluation.truth import Truth
from rulnet.fleet import Fleet
from rulnet.forecasting.quantiles import SCORED_LEVELS
from rulnet.models.base import Model

#: Each input costs a backtest in each fold. Many inputs are measured on fewer folds, and still more not at all.
_MOST_BACKTESTS = 8
_MOST_INPUTS = 24
_MOST_CELLS_PER_FOLD = 25


def held_out_gains(folds: Sequence[tuple[Model, Fleet]], protocol: Protocol) -> dict[str, float]:
    """For each input, the share of the CRPS without it that it takes away. A harmful input's gain is negative.

    Args:
        folds: Each fold's model, and cells that it was not trained on.
        protocol: A settled one.
    """
    names = _input_names(folds[0][1])
    if not 0 < len(names) <= _MOST_INPUTS:
        return {}
    used = [(model, _sample(cells)) for model, cells in folds[: max(_MOST_BACKTESTS // len(names), 1)]]
    with_all = sum(_total_crps(model, cells, protocol) for model, cells in used)
    without = {
        name: sum(_total_crps(model, _blanked(cells, name), protocol) for model, cells in used) for name in names
    }
    return {name: 1 - with_all / crps for name, crps in without.items() if crps > 0 and np.isfinite(with_all)}


def _input_names(cells: Fleet) -> list[str]:
    whole = [kind for kind in ("voltage_curves", "expected_life") if getattr(cells, kind) is not None]
    return list(dict.fromkeys([*cells.signals, *map(_input_of, cells.covariates), *whole]))


def _input_of(column: str) -> str:
    """`supplier` for the indicator `supplier=A`."""
    return column.partition("=")[0]


def _sample(cells: Fleet) -> Fleet:
    """Failed cells come first, since a censored one tells little of an error."""
    return cells.select(cells.life.isnan().to(torch.uint8).argsort(stable=True)[:_MOST_CELLS_PER_FOLD])


def _blanked(cells: Fleet, name: str) -> Fleet:
    def blank_if(is_named: bool, values: Tensor) -> Tensor:
        return torch.full_like(values, torch.nan) if is_named else values

    curves, life = cells.voltage_curves, cells.expected_life
    if curves is not None and name == "voltage_curves":
        curves = curves.until(torch.full_like(cells.last_cycle, -torch.inf))
    return replace(
        cells,
        signals={own: blank_if(own == name, values) for own, values in cells.signals.items()},
        covariates={own: blank_if(_input_of(own) == name, values) for own, values in cells.covariates.items()},
        voltage_curves=curves,
        expected_life=None if life is None else blank_if(name == "expected_life", life),
    )


def _total_crps(model: Model, cells: Fleet, protocol: Protocol) -> float:
    rows, quantiles = backtest(model, None, Truth.of(cells), protocol, SCORED_LEVELS)
    truth = rows["true_rul"].to_numpy(float).clip(max=protocol.horizon)
    censored = rows["censored"].to_numpy(bool)
    return float(pinball(quantiles.clip(0, protocol.horizon), truth, censored, np.array(SCORED_LEVELS)).sum())
