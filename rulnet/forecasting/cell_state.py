"""The columns that say how each cell stands now. They are the same for every model."""

import numpy as np
import torch

from rulnet.data.cells import Cells
from rulnet.data.reading.assemble.part import PERCENT
from rulnet.data.tensors import known_ratings
from rulnet.fleet.levelled import with_sound_start
from rulnet.fleet.life import initial_health
from rulnet.fleet.present import knee_cycle, present_line, recent_fade
from rulnet.forecasting.levelling import LevelledStop

STATE_COLUMNS = ("health", "soh", "fade_per_100", "knee_cycle")


def rated_health(cells: Cells) -> dict[str, float]:
    """What each cell with a reading is rated at, in the health's own unit. One without a rating is left out."""
    if cells.health == PERCENT:
        return dict.fromkeys(cells.names, 100.0)
    return known_ratings(cells).to_dict() if cells.health == "capacity_ah" else {}


def state_columns(stop: LevelledStop, sign: float, dropping: np.ndarray) -> dict[str, np.ndarray]:
    """The `STATE_COLUMNS` of each history at the stop, with its `initial_health` in place of the `soh`.

    Health was multiplied by `sign`. The fade of a cell under the mask `dropping` is that of its very last readings,
    which a longer stretch would hide.
    """
    cells = stop.levelled
    line, fade, knee = present_line(cells), recent_fade(cells), knee_cycle(cells)
    level = line.level[:, 0] + stop.rise
    fade = fade.maximum(-line.slope[:, 0]).where(torch.as_tensor(dropping, device=cells.device), fade)
    initial = sign * initial_health(cells.cycle, with_sound_start(stop.history.at_usual_temperature()), cells.count)
    columns = {
        "health": sign * level,
        "initial_health": initial,
        "fade_per_100": 100 * fade,
        "knee_cycle": knee.round().where(cells.has_whole_ages, knee),
    }
    return {name: values.cpu().numpy() for name, values in columns.items()}
