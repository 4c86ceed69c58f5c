"""Records that begin well into their cells' lives."""

from dataclasses import replace

import torch
from torch import Tensor

from rulnet.fleet.fleet import Fleet
from rulnet.fleet.life import INITIAL_READINGS
from rulnet.fleet.outliers import repair_outliers
from rulnet.fleet.spacing import are_checkups
from rulnet.fleet.voltage_curves import VoltageCurves

#: Formation may go unrecorded: so many of the record's own intervals, or fewer if they are those of check-ups.
_USUAL_MISSING_READINGS, _USUAL_MISSING_CHECKUPS = 20, 2
#: The missing cycles matter once they are this share of the cell's age.
_MISSING_SHARE = 0.1
#: A cell starts worn if it has used this share of a new cell's way to the threshold, and this share of its health.
_WORN_SHARE_OF_MARGIN = 0.15
_WORN_SHARE_OF_HEALTH = 0.03


def lacks_early_cycles(cells: Fleet) -> Tensor:
    """[cells] true where the cycle numbers show that the start of the life was not recorded."""
    first = cells.cycle[:, 0]
    intervals = cells.count - 1
    loss = (cells.health[:, 0] - cells.health[:, -1]) / intervals
    usual = torch.where(are_checkups(loss, cells.initial), _USUAL_MISSING_CHECKUPS, _USUAL_MISSING_READINGS)
    is_unusual = first > (1 + 1e-9) * usual * (cells.last_cycle - first) / intervals
    return is_unusual & (first > (1 + 1e-9) * _MISSING_SHARE * cells.last_cycle)


def least_when_new(poorest: Tensor, best: Tensor, threshold: Tensor) -> Tensor:
    """The least health at which a cell may be new, if other new cells ranged from `poorest` to `best`."""
    room = (best - poorest).maximum(_WORN_SHARE_OF_HEALTH * poorest.abs())
    return poorest - room.maximum(_WORN_SHARE_OF_MARGIN * (poorest - threshold))


def starts_worn(cells: Fleet) -> Tensor:
    """[cells] true where the record starts well below those of the training cells."""
    if cells.worn_below is None:
        return torch.zeros_like(cells.count, dtype=torch.bool)
    highest = cells.health[:, :INITIAL_READINGS].amax(1)  # by its third check-up, a new cell too may be worn
    return highest < cells.worn_below


def is_used(cells: Fleet) -> Tensor:
    """[cells] true where the record starts worn though it is numbered as if from new, and so hides the cell's age.

    A threshold that follows the first readings says that cells come in any size, and this one may just be small.
    """
    worn = starts_worn(cells) & (cells.initial_share is None)
    return worn & ~lacks_early_cycles(cells) if worn.any() else worn


def recorded_from(cells: Fleet, cycle: Tensor) -> Fleet:
    """The cells as if no reading or voltage curve had been taken before `cycle` [cells]. The thresholds stay."""
    late = cells.where(cells.cycle >= cycle[:, None])
    curves = late.voltage_curves and _curves_from(late.voltage_curves, cycle)
    return replace(late, health=repair_outliers(late.cycle, late.measured, late.count), voltage_curves=curves)


def _curves_from(curves: VoltageCurves, cycle: Tensor) -> VoltageCurves:
    kept, order = curves.cycle.masked_fill(curves.cycle < cycle[:, None], torch.inf).sort(dim=1, stable=True)
    capacity = curves.capacity.take_along_dim(order[..., None], 1).masked_fill(kept.isinf()[..., None], torch.nan)
    return replace(curves, cycle=kept, capacity=capacity)
