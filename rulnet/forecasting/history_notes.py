"""The notes that follow from a history, whatever the model. Each rests on the readings up to the starting cycle."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from rulnet.fleet import Fleet
from rulnet.fleet.late_start import lacks_early_cycles, starts_worn
from rulnet.fleet.life import INITIAL_READINGS
from rulnet.fleet.status import Status
from rulnet.forecasting.levelling import LevelledStop
from rulnet.notes import Note

if TYPE_CHECKING:
    from rulnet.forecasting.forecaster import Forecaster

_FAMILIAR_SIZE = 1.5  # how many times larger or smaller than every training cell a cell may be


def history_notes(forecaster: "Forecaster", stop: LevelledStop, found: Status) -> dict[Note, np.ndarray]:
    """For each note that needs no forecast, the cells of which it holds."""
    history = stop.history
    odd_size = _is_odd_size(forecaster, history)
    age_unknown = torch.full_like(stop.wanted, stop.levelled.age_unknown)
    flags = reading_notes(history, found, stop.rise, stop.drop)
    flags[Note.LATE_START] = (lacks_early_cycles(history) | (starts_worn(history) & ~odd_size)) & ~age_unknown
    flags[Note.AGE_UNKNOWN] = age_unknown
    flags[Note.UNFAMILIAR] = odd_size & (not forecaster.model.scale_free)
    return {note: holds.cpu().numpy() for note, holds in flags.items()}


def reading_notes(history: Fleet, found: Status, rise: Tensor, drop: Tensor) -> dict[Note, Tensor]:
    """Those that need no model either. `rise` and `drop` are as `levelled` finds them."""
    return {
        Note.PROVISIONAL: found.provisional,
        Note.RECOVERED: found.recovered,
        Note.STARTED_PAST_THRESHOLD: found.started_past_threshold,
        Note.FEW_READINGS: (history.count < INITIAL_READINGS) & found.life.isnan(),
        Note.SUDDEN_DROP: drop > 0,
        Note.STEP: rise != 0,
    }


def _is_odd_size(forecaster: "Forecaster", history: Fleet) -> Tensor:
    smallest, largest = forecaster.training.get("initial_health", (0.0, torch.inf))
    size = history.initial.abs()
    return (size * _FAMILIAR_SIZE < smallest) | (size > _FAMILIAR_SIZE * largest)
