"""The notes that the forecasts of every model get. Each rests on the readings up to the starting cycle alone."""

import threading
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from rulnet.data.cells import Cells
from rulnet.data.inputs.values import InputValues
from rulnet.data.options import DataOptions, Threshold
from rulnet.data.stopped import stopped_cells
from rulnet.fleet import Fleet
from rulnet.fleet.late_start import lacks_early_cycles, starts_worn
from rulnet.fleet.life import INITIAL_READINGS
from rulnet.fleet.status import Status
from rulnet.fleet.sudden_drop import sudden_drop
from rulnet.forecasting.levelling import LevelledStop
from rulnet.forecasting.trained import TrainedModel

#: Held to find cells by name. pandas fills an index's hash table on first use, and another thread may see it half full.
NAME_LOOKUP = threading.Lock()
_FAMILIAR_SIZE = 1.5  # how many times larger or smaller than every training cell a cell may be
_NEW_SHARE_OF_RATING = 0.97


def worded_notes(flags: Mapping[str, np.ndarray], own: Sequence[str], failed: np.ndarray) -> list[str]:
    """Each cell's `note`: the `flags` that hold of it, then the model's `own` words."""
    notes = [words.replace(";", " ").replace(",", " ").split() for words in own]
    for name, flag in reversed(list(flags.items())):
        for index in np.flatnonzero(flag):
            notes[index].insert(0, name)
    for index in np.flatnonzero(failed):  # its life is known, so there is no forecast to doubt
        notes[index] = [word for word in notes[index] if word != "unfamiliar"]
    return [" ".join(dict.fromkeys(words)) for words in notes]


def record_notes(cells: Cells) -> dict[str, Collection[str]]:
    """For each note on a record as a whole, the cells of which it holds. Only a cell's last row has these."""
    return {"file_unreadable": cells.incomplete, "readings_stopped": stopped_cells(cells)}


def common_notes(
    forecaster: TrainedModel, stop: LevelledStop, found: Status, options: DataOptions, values: InputValues
) -> dict[str, np.ndarray]:
    """For each note that needs no forecast, the cells of which it holds."""
    history = stop.history
    odd_size = _is_odd_size(forecaster, history)
    tensors = {name: flag for name, flag in found._asdict().items() if name != "life"}
    tensors["few_readings"] = (history.count < INITIAL_READINGS) & found.life.isnan()
    tensors["sudden_drop"] = sudden_drop(history)
    tensors["step"] = stop.rise != 0
    tensors["late_start"] = lacks_early_cycles(history) | (_starts_worn(forecaster, history, options) & ~odd_size)
    flags = {name: flag.cpu().numpy() for name, flag in tensors.items()}
    with NAME_LOOKUP:
        flags |= values.notes(history.names, history.last_cycle.cpu().numpy())
    if not forecaster.model.scale_free:
        flags["unfamiliar"] |= odd_size.cpu().numpy()
    return flags


def _is_odd_size(forecaster: TrainedModel, history: Fleet) -> Tensor:
    smallest, largest = forecaster.training.get("initial_health", (0.0, torch.inf))
    size = history.initial.abs()
    return (size * _FAMILIAR_SIZE < smallest) | (size > _FAMILIAR_SIZE * largest)


def _starts_worn(forecaster: TrainedModel, history: Fleet, options: DataOptions) -> Tensor:
    """Beside the training cells. A cell with a threshold or a rating of its own may just be of a smaller kind."""
    if not forecaster.training or options.threshold is None or options.threshold != forecaster.options.threshold:
        return torch.zeros_like(history.count, dtype=torch.bool)
    poorest, best = sorted(options.sign * size for size in forecaster.training["initial_health"])
    # The training record holds sizes without their signs, which says too little of an indicator below zero.
    worn = starts_worn(history, poorest, best) & (options.sign * history.initial > 0)
    share, of = Threshold.parse(options.threshold)
    return worn & (history.initial < _NEW_SHARE_OF_RATING * history.threshold / share) if of == "rated" else worn
