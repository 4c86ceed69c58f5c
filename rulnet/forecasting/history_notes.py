"""The notes that follow from a history, whatever the model. Each rests on the readings up to the starting cycle."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from rulnet.data.options import DataOptions, Threshold
from rulnet.fleet import Fleet
from rulnet.fleet.late_start import lacks_early_cycles, starts_worn
from rulnet.fleet.life import INITIAL_READINGS
from rulnet.fleet.status import Status
from rulnet.fleet.sudden_drop import sudden_drop
from rulnet.forecasting.levelling import LevelledStop
from rulnet.notes import Note

if TYPE_CHECKING:
    from rulnet.forecasting.forecaster import Forecaster

_FAMILIAR_SIZE = 1.5  # how many times larger or smaller than every training cell a cell may be
_NEW_SHARE_OF_RATING = 0.97


def history_notes(
    forecaster: "Forecaster", stop: LevelledStop, found: Status, options: DataOptions
) -> dict[Note, np.ndarray]:
    """For each note that needs no forecast, the cells of which it holds."""
    history = stop.history
    odd_size = _is_odd_size(forecaster, history)
    flags = reading_notes(history, found)
    flags[Note.STEP] = stop.rise != 0
    flags[Note.LATE_START] = lacks_early_cycles(history) | (_starts_worn(forecaster, history, options) & ~odd_size)
    flags[Note.UNFAMILIAR] = odd_size & (not forecaster.model.scale_free)
    return {note: holds.cpu().numpy() for note, holds in flags.items()}


def reading_notes(history: Fleet, found: Status) -> dict[Note, Tensor]:
    """Those that need no model either."""
    return {
        Note.PROVISIONAL: found.provisional,
        Note.RECOVERED: found.recovered,
        Note.STARTED_PAST_THRESHOLD: found.started_past_threshold,
        Note.FEW_READINGS: (history.count < INITIAL_READINGS) & found.life.isnan(),
        Note.SUDDEN_DROP: sudden_drop(history),
    }


def _is_odd_size(forecaster: "Forecaster", history: Fleet) -> Tensor:
    smallest, largest = forecaster.training.get("initial_health", (0.0, torch.inf))
    size = history.initial.abs()
    return (size * _FAMILIAR_SIZE < smallest) | (size > _FAMILIAR_SIZE * largest)


def _starts_worn(forecaster: "Forecaster", history: Fleet, options: DataOptions) -> Tensor:
    """Beside the training cells. A cell with a threshold or a rating of its own may just be of a smaller kind."""
    if not forecaster.training or options.threshold is None or options.threshold != forecaster.options.threshold:
        return torch.zeros_like(history.count, dtype=torch.bool)
    poorest, best = sorted(options.sign * size for size in forecaster.training["initial_health"])
    # The training record holds sizes without their signs, which says too little of an indicator below zero.
    worn = starts_worn(history, poorest, best) & (options.sign * history.initial > 0)
    share, of = Threshold.parse(options.threshold)
    return worn & (history.initial < _NEW_SHARE_OF_RATING * history.threshold / share) if of == "rated" else worn
