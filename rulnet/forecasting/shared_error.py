"""How forecasts err together.

A forecast's error is the normal score of the level at which the true life falls in its law. One part of its variance
is shared by the whole fleet, one by the cells of a test condition, and the rest is the cell's own: a Gaussian copula,
which leaves each cell's law as it is. `python -m benchmarks.lifetime public simulated` measures the parts.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

FLEET_SHARE = 0.3
CONDITION_SHARE = 0.3

#: The normal scores at which a law is tabulated for many draws.
TABLE_SCORES = torch.linspace(-3.5, 3.5, 57, dtype=torch.float64)
_MOST_DRAWS, _FEWEST_DRAWS = 8000, 1000
_DRAWN_LIVES = 1_000_000  # cells times draws, between those limits
#: A multiple of 16, the size of torch's blocks of normal numbers, so that drawing in turns changes no draw.
_CELLS_AT_ONCE = 512


def draws_for(cells: int) -> int:
    """How many joint draws to make of so many cells."""
    return min(max(_DRAWN_LIVES // max(cells, 1), _FEWEST_DRAWS), _MOST_DRAWS)


def joint_scores(condition: Tensor, draws: int, generator: torch.Generator) -> Tensor:
    """[cells, draws] standard normal errors, for cells whose conditions are numbered from 0 in `condition` [cells]."""
    return torch.cat(list(joint_scores_in_turns(condition, draws, generator)))


def joint_scores_in_turns(condition: Tensor, draws: int, generator: torch.Generator) -> Iterator[Tensor]:
    """The same, for a few cells at a time."""

    def normal(rows: int) -> Tensor:
        return torch.randn(rows, draws, generator=generator, dtype=torch.float32).double()

    conditions = int(condition.max()) + 1 if len(condition) else 0
    shared = FLEET_SHARE**0.5 * normal(1) + CONDITION_SHARE**0.5 * normal(conditions)
    for some in condition.split(_CELLS_AT_ONCE):
        yield normal(len(some)).mul_((1 - FLEET_SHARE - CONDITION_SHARE) ** 0.5).add_(shared[some])


def at_scores(table: Tensor, scores: Tensor) -> Tensor:
    """[cells, draws] values at `scores` of that shape, from the finite `table` [cells, TABLE_SCORES] of them."""
    last = len(TABLE_SCORES) - 1
    position = ((scores - TABLE_SCORES[0]) / (TABLE_SCORES[1] - TABLE_SCORES[0])).clamp(0, last)
    left = position.long().clamp_max(last - 1)
    return table.gather(1, left).lerp(table.gather(1, left + 1), position - left)
