"""Log-weights of particles, [rows, particles]: normalising, tempering and resampling them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import threshold

_NEGLIGIBLE = -40.0  # smaller weights, once squared, would be subnormal in float32, which is very slow
_HALVINGS = 32.0  # the least piece of a likelihood is 2^-32 of it


class Weights(NamedTuple):
    log_weight: Tensor  # normalised
    log_total: Tensor  # [rows] what was divided out
    effective: Tensor  # [rows] the effective sample size, 1 / sum(w^2)


def normalise(log_weight: Tensor) -> Weights:
    """The log-weights must be finite: see `finite`."""
    top = log_weight.detach().amax(1, keepdim=True)
    shifted = log_weight - top
    weight = shifted.clamp_min(_NEGLIGIBLE).exp_()
    total = weight.sum(1, keepdim=True)
    log_total = total.log()
    effective = (total[:, 0] / torch.linalg.vector_norm(weight, dim=1)).square()
    return Weights(shifted - log_total, (top + log_total)[:, 0], effective.detach())


def finite(log_density: Tensor) -> Tensor:
    """Whatever overflowed is impossible, yet finite, so that a row of such particles keeps equal weights."""
    return log_density.nan_to_num(-1e30, -1e30, -1e30).clamp_min_(-1e30)


def weights_of(log_weight: Tensor) -> Tensor:
    """The weights of normalised log-weights, with exact zeros for the negligible ones."""
    return threshold(log_weight.clamp_min(_NEGLIGIBLE - 1).exp_(), math.exp(_NEGLIGIBLE), 0.0)


def largest_exponent(log_weight: Tensor, log_density: Tensor, most: Tensor, effective: float) -> Tensor:
    """[rows] the highest power of the density, below `most`, that leaves this effective sample size (within 9%)."""
    log_weight, log_density = log_weight.detach(), log_density.detach()
    log_density = log_density - log_density.amax(1, keepdim=True)
    found, halvings = most * 2**-_HALVINGS, _HALVINGS
    for _ in range(8):
        halvings /= 2
        trial = found * 2**halvings
        kept = normalise(torch.addcmul(log_weight, trial[:, None], log_density)).effective
        found = trial.where(kept >= effective, found)
    return found


def systematic(log_weight: Tensor, uniform: Tensor, draws: int) -> Tensor:
    """[rows, draws] ancestors from one `uniform` in [0, 1). Each particle gets draws * weight, rounded up or down."""
    cumulative = weights_of(log_weight.detach()).double().cumsum_(1)
    passed = (cumulative / cumulative[:, -1:]).mul_(draws).sub_(uniform).ceil_().long().clamp_(0, draws)
    # Counting the particles that end before each draw is linear, where a search would not be.
    ended = passed.new_zeros(len(passed), draws + 1).scatter_(1, passed, 1, reduce="add")
    return ended[:, :-1].cumsum(1)


def even_weights(log_weight: Tensor, ancestors: Tensor) -> Tensor:
    """The log-weights after resampling. They are equal, but keep the ancestors' gradient.

    Without that, the gradient of the likelihood is biased.
    """
    even = log_weight.new_full(ancestors.shape, -math.log(ancestors.shape[1]))
    if not log_weight.requires_grad:
        return even
    inherited = log_weight.gather(1, ancestors)
    return inherited - inherited.detach() + even
