"""How forecasts err together.

A forecast's error is the normal score of the level at which the true life falls in its law. One part of its variance
is shared by the whole fleet, one by the cells of a test condition, and the rest is the cell's own: a Gaussian copula,
which leaves each cell's law as it is. `python -m benchmarks.lifetime public simulated` measures the parts.
"""

import torch
from torch import Tensor

from rulnet.numerics.random import seeded
from rulnet.numerics.threads import parallel_map

FLEET_SHARE = 0.3
CONDITION_SHARE = 0.3
_OWN_SHARE = 1 - FLEET_SHARE - CONDITION_SHARE

#: The normal scores at which a law is tabulated for many draws.
TABLE_SCORES = torch.linspace(-3.5, 3.5, 57, dtype=torch.float64)
_MOST_DRAWS, _FEWEST_DRAWS = 8000, 1000
_DRAWN_LIVES = 1_000_000  # cells times draws, between those limits
_CELLS_AT_ONCE = 512


def draws_for(cells: int) -> int:
    """How many joint draws to make of so many cells."""
    return min(max(_DRAWN_LIVES // max(cells, 1), _FEWEST_DRAWS), _MOST_DRAWS)


def joint_scores(condition: Tensor, draws: int, generator: torch.Generator) -> Tensor:
    """[cells, draws] standard normal errors, for cells whose conditions are numbered from 0 in `condition` [cells]."""
    shared = _shared_errors(condition, draws, generator)
    return _normal(len(condition), draws, generator).double().mul_(_OWN_SHARE**0.5).add_(shared[condition])


def drawn_failures(chance: Tensor, condition: Tensor, seed: int) -> Tensor:
    """[conditions, draws] how many cells fail, when each has this `chance` [cells] to.

    A cell fails where its error is below the normal score of its chance. The errors are never all in memory.
    """
    draws = draws_for(len(chance))
    shared = (_shared_errors(condition, draws, seeded(seed, "failures")) / _OWN_SHARE**0.5).float()
    limit = (torch.special.ndtri(chance.clamp(0, 1)) / _OWN_SHARE**0.5).float()

    def fails(start: int) -> tuple[Tensor, Tensor]:
        some = slice(start, start + _CELLS_AT_ONCE)
        errors = _normal(len(limit[some]), draws, seeded(seed, "failures", start)).add_(shared[condition[some]])
        return condition[some], (errors < limit[some, None]).int()

    failures = torch.zeros_like(shared, dtype=torch.int32)
    for conditions, failed in parallel_map(fails, range(0, len(chance), _CELLS_AT_ONCE)):
        failures.index_add_(0, conditions, failed)
    return failures.long()


def _shared_errors(condition: Tensor, draws: int, generator: torch.Generator) -> Tensor:
    """[conditions, draws] the fleet's part of the error, with each condition's."""
    conditions = int(condition.max()) + 1 if len(condition) else 0
    fleet, of_conditions = (_normal(rows, draws, generator).double() for rows in (1, conditions))
    return FLEET_SHARE**0.5 * fleet + CONDITION_SHARE**0.5 * of_conditions


def _normal(rows: int, draws: int, generator: torch.Generator) -> Tensor:
    return torch.randn(rows, draws, generator=generator, dtype=torch.float32)


def at_scores(table: Tensor, scores: Tensor) -> Tensor:
    """[cells, draws] values at `scores` of that shape, from the finite `table` [cells, TABLE_SCORES] of them."""
    last = len(TABLE_SCORES) - 1
    position = ((scores - TABLE_SCORES[0]) / (TABLE_SCORES[1] - TABLE_SCORES[0])).clamp(0, last)
    left = position.long().clamp_max(last - 1)
    return table.gather(1, left).lerp(table.gather(1, left + 1), position - left)
