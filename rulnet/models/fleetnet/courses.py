"""The band of future health, from the courses that the cell's neighbours among the references really took."""

from typing import NamedTuple, Self

from torch import Tensor

from rulnet.fleet import Fleet
from rulnet.numerics.windows import interpolate

#: The shares of the remaining life at which a course is known, closer together at its start.
_SHARES = tuple((step / 24) ** 1.5 for step in range(25))


class Courses(NamedTuple):
    """How each snapshot's margin above the threshold went on."""

    margin: Tensor  # [..., _SHARES]

    @classmethod
    def of(cls, cells: Fleet, cycle: Tensor, remaining: Tensor) -> Self:
        """From the snapshots at `cycle` [cells, snapshots], which had so many cycles `remaining`."""
        ages = (cycle[..., None] + remaining[..., None] * cycle.new_tensor(_SHARES)).double()
        margin = interpolate(ages.flatten(1), cells.cycle, cells.health) - cells.threshold[:, None]
        return cls(margin.view(ages.shape).float())
