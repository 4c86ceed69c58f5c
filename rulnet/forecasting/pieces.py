"""The forecasts from one stop of a walk."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import torch

from rulnet.data.options import DataOptions
from rulnet.distributions import RulLaw
from rulnet.forecasting.findings import Findings, findings_at
from rulnet.forecasting.levelling import LevelledStop

if TYPE_CHECKING:
    from rulnet.forecasting.forecaster import Forecaster


@dataclass(frozen=True, eq=False)
class Piece:
    """A law, of which the entries under `wanted` are rows of a forecast. `failed` has just those rows."""

    law: RulLaw
    wanted: np.ndarray
    failed: np.ndarray


def forecast_from(
    stop: LevelledStop, forecaster: "Forecaster", options: DataOptions, seed: int
) -> tuple[Piece, Callable[[], Findings]]:
    """The piece, and a function for its columns and notes, which may be called once the model's state has moved on."""
    model, law = forecaster.model, stop.law(forecaster.model, seed)
    with torch.no_grad():
        remarks = {"note": [""] * len(stop.history), **model.annotate(stop.state)}
    wanted, failed = stop.wanted.cpu().numpy(), stop.history.life.isfinite().cpu().numpy()
    piece = Piece(stop.final_law(law, model, forecaster.calibration), wanted, failed[wanted])
    return piece, partial(findings_at, replace(stop, state=None), law, remarks, forecaster, options, seed)
