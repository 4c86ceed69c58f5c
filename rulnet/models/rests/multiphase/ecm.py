"""Expectation and conditional maximisation (Zhang et al. 2017, section 4, with its errors mended)."""

from collections.abc import Callable

import torch
from torch import Tensor

from rulnet.models.rests.multiphase.inference import BREAK_IN, FIRST, SHAPE, TIME, WEAR, Jumps, Phases, Process
from rulnet.models.wiener.inference import Parameters
from rulnet.numerics.search import minimise


def expect(phases: Phases, elapsed: Tensor, wiener: Parameters, jumps: Jumps) -> tuple[Tensor, Tensor, Tensor]:
    """Eq. 23: each phase's posterior of (transient, lasting), as mean [phases, 2] and covariance [phases, 2, 2].

    Also returns the phases' Gram matrices. It holds in the paper's form, where phases are independent.
    """
    _, gram = phases.gram(elapsed, Process(wiener, jumps))
    sign = gram.new_tensor([-1.0, 1.0])
    both = slice(SHAPE, FIRST + 1)
    prior_mean = torch.stack([jumps.transient_mean, jumps.lasting_mean])
    prior_var = torch.stack([jumps.transient_var, jumps.lasting_var])
    covariance = torch.linalg.inv((1 / prior_var).diag() + sign[:, None] * gram[:, both, both] * sign)
    pull = prior_mean / prior_var + sign * (gram[:, both, WEAR] - wiener.drift_mean * gram[:, both, TIME])
    return (covariance @ pull[..., None])[..., 0], covariance, gram[:, :BREAK_IN, :BREAK_IN]


def ecm_step(
    phases: Phases, elapsed: Tensor, wiener: Parameters, jumps: Jumps, decay_range: Tensor
) -> tuple[Parameters, Jumps]:
    """One iteration of the paper's Table 1. `decay_range` bounds the log of the decay."""
    mean, covariance, gram = expect(phases, elapsed, wiener, jumps)
    transient, lasting = mean.unbind(1)
    by_wear = gram[:, WEAR] + transient[:, None] * gram[:, SHAPE] - lasting[:, None] * gram[:, FIRST]
    drift = by_wear[:, TIME].sum() / gram[:, TIME, TIME].sum()  # eq. 25
    residual = torch.stack([torch.ones_like(lasting), -drift.expand_as(lasting), transient, -lasting], 1)
    unsure = (
        covariance[:, 0, 0] * gram[:, SHAPE, SHAPE]
        - 2 * covariance[:, 0, 1] * gram[:, SHAPE, FIRST]
        + covariance[:, 1, 1] * gram[:, FIRST, FIRST]
    )
    misfit = torch.einsum("pi,pij,pj->", residual, gram, residual) + unsure.sum()
    wiener = wiener._replace(drift_mean=drift, diffusion_var=wiener.diffusion_var * misfit / len(elapsed))  # eq. 26
    if not phases.rested.any():
        return wiener, jumps

    cost = _decay_cost(phases, elapsed, drift, transient, covariance[:, 0, 0])
    best = minimise(cost, decay_range[0], decay_range[1], steps=36)
    decay = best.exp().where(cost(best) < cost(jumps.decay.log()), jumps.decay)
    variance = covariance.diagonal(dim1=1, dim2=2)
    return wiener, _jump_laws(mean[phases.rested], variance[phases.rested], decay)


def jump_step(phases: Phases, jumps: Jumps, log_likelihood: Callable[[Jumps], Tensor]) -> Jumps:
    """The same update of the jumps' laws where phases depend on each other.

    By Fisher's identity, the likelihood's gradient in one jump's prior holds that jump's posterior moments.
    """
    with torch.enable_grad():
        priors = [value.detach().expand_as(phases.origin).clone().requires_grad_() for value in jumps[:4]]
        total = log_likelihood(Jumps(*priors, jumps.decay)).sum()  # type: ignore[call-arg]
        slopes = torch.stack(torch.autograd.grad(total, priors), 1)[phases.rested]
    mean, variance = torch.stack(jumps[:4]).view(2, 2).T
    moved = variance * slopes[:, 0::2]
    return _jump_laws(mean + moved, variance + 2 * variance**2 * slopes[:, 1::2] - moved**2, jumps.decay)


def _jump_laws(mean: Tensor, variance: Tensor, decay: Tensor) -> Jumps:
    """Eq. 24, from [rests, 2] posterior moments."""
    centre, spread = mean.mean(0), variance.mean(0) + mean.var(0, correction=0)
    return Jumps(centre[0], spread[0], centre[1], spread[1], decay)


def _decay_cost(
    phases: Phases, elapsed: Tensor, drift: Tensor, transient: Tensor, transient_var: Tensor
) -> Callable[[Tensor], Tensor]:
    """Eq. 27, as a function of the log of the decay."""
    steps = phases.steps
    start, end, _ = phases.local_times()
    square = steps.spread(transient**2 + transient_var) / elapsed
    cross = 2 * steps.spread(transient) * (steps.wear / elapsed - drift)
    # Phases mostly share their local times, so the search costs little more than one phase.
    times, index = torch.cat([start, end]).unique(return_inverse=True)
    pairs, index = (index[: len(end)] * len(times) + index[len(end) :]).unique(return_inverse=True)
    square, cross = (values.new_zeros(len(pairs)).index_add(0, index, values) for values in (square, cross))

    def cost(log_decay: Tensor) -> Tensor:
        left = (-log_decay.exp() * times).exp()
        shape = left[pairs % len(times)] - left[pairs // len(times)]
        return (shape * (square * shape + cross)).sum()

    return cost
