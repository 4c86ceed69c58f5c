"""The ways of adapting the fleet's parameters to one cell (Tang et al. 2014, section 4)."""

import torch
from torch import Tensor

from rulnet.models.wiener.estimation import em_step, own_mle
from rulnet.models.wiener.inference import Adapted, Increments, Parameters, evidence_and_last_step

_FEWEST_STEPS = 4  # with fewer, a cell cannot tell its own drift and two variances apart


def bayes(steps: Increments, elapsed: Tensor, prior: Parameters, times: Tensor | float = 1.0) -> Adapted:
    """Eq. 25."""
    seen, last_step = evidence_and_last_step(steps, elapsed, prior.diffusion_var, prior.noise_var)
    drift = seen.posterior(prior.drift_mean, prior.drift_var, times)
    return Adapted(Parameters(*torch.broadcast_tensors(*drift, prior.diffusion_var, prior.noise_var)), last_step)


def heuristic(steps: Increments, elapsed: Tensor, prior: Parameters, interval: int) -> Adapted:
    """Section 4.2: one EM step on the drift for each `interval` (L_it) readings, then Bayes."""
    return bayes(steps, elapsed, prior, 1 + (steps.sizes - 1).clamp_min(0) // interval)


def em(steps: Increments, elapsed: Tensor, prior: Parameters, iterations: int) -> Adapted:
    """Section 4.1: EM on all four parameters, then Bayes."""
    current = prior
    for _ in range(iterations):
        current = em_step(steps, elapsed, current)
    return _unless_short(bayes(steps, elapsed, current), steps, elapsed, prior)


def mle(steps: Increments, elapsed: Tensor, prior: Parameters) -> Adapted:
    """Theorem 3."""
    own = own_mle(steps, elapsed)
    _, last_step = evidence_and_last_step(steps, elapsed, own.diffusion_var, own.noise_var)
    return _unless_short(Adapted(own, last_step), steps, elapsed, prior)


def _unless_short(own: Adapted, steps: Increments, elapsed: Tensor, prior: Parameters) -> Adapted:
    enough = steps.sizes >= _FEWEST_STEPS
    usual = bayes(steps, elapsed, prior)
    parameters = Parameters(*(a.where(enough, b) for a, b in zip(own.parameters, usual.parameters, strict=True)))
    return Adapted(parameters, own.last_step.where(enough[:, None], usual.last_step))
