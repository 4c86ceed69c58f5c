"""From the network's few quantiles to a law of remaining life."""

import torch
from torch import Tensor

from rulnet.distributions import Tabulated
from rulnet.models.fleetnet.network import LEVELS, from_target

_TAIL = (1e-4, 1e-3, 0.005, 0.01)
_TABLE = (*_TAIL, *(k / 40 for k in range(1, 40)), *(1 - level for level in reversed(_TAIL)), 1.0)


def to_law(quantiles: Tensor, log_age: Tensor) -> Tabulated:
    """`quantiles` [cells, LEVELS] of the target, joined and extended by straight lines against the normal score."""
    quantiles = quantiles.double()
    levels, knots = quantiles.new_tensor(_TABLE), torch.special.ndtri(quantiles.new_tensor(LEVELS))
    scores = torch.special.ndtri(levels).clamp_max(4.5)
    left = (torch.searchsorted(knots, scores) - 1).clamp(0, len(LEVELS) - 2)
    target = quantiles[:, left].lerp(quantiles[:, left + 1], (scores - knots[left]) / knots.diff()[left])
    return Tabulated(from_target(target) * log_age.double().exp()[:, None], levels)
