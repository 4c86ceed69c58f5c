"""Tang et al.'s estimators: the two-step fit, EM, and a cell's own maximum likelihood."""

from collections.abc import Callable

import torch
from torch import Tensor

from rulnet.models.wiener.inference import Evidence, Increments, Parameters, evidence
from rulnet.numerics.search import minimise

_LOG_RATIO_RANGE = 14.0  # noise_var / diffusion_var is sought within this many e-folds of a mean step
_FLOOR = 1e-30  # keeps the variances of noiseless readings positive


def _profile(
    steps: Increments, elapsed: Tensor, diffusion_var: Callable[[Evidence], Tensor], pooled: bool, refine: int = 32
) -> tuple[Evidence, Tensor, Tensor]:
    """Search for the ratio noise_var / diffusion_var (eq. 21), one for all cells or one for each.

    Returns the evidence at a diffusion of 1, and both variances.
    """
    one = elapsed.new_ones(())

    def cost(log_ratio: Tensor) -> Tensor:
        found = evidence(steps, elapsed, one, log_ratio.exp(), often=True)
        each = found.steps * diffusion_var(found).clamp_min(_FLOOR).log() + found.logdet
        return each.sum() if pooled else each

    if pooled:
        centre = elapsed.mean().log()
    else:
        span = evidence(steps, elapsed, one, 0 * one).information  # without noise, the sum of the steps
        centre = (span / steps.sizes).nan_to_num(1.0).log()
    ratio = minimise(cost, centre - _LOG_RATIO_RANGE, centre + _LOG_RATIO_RANGE, steps=refine).exp()
    found = evidence(steps, elapsed, one, ratio)
    variance = diffusion_var(found).clamp_min(_FLOOR)
    return found, variance, ratio * variance


def _pooled_diffusion(found: Evidence) -> Tensor:
    return found.misfit(found.own_drift).sum() / found.steps.sum()  # eq. 20


def two_step_cost(steps: Increments, elapsed: Tensor, ratio: Tensor) -> Tensor:
    """Minus twice eq. 21, without its constants."""
    found = evidence(steps, elapsed, torch.ones_like(ratio), ratio)
    return found.steps.sum() * _pooled_diffusion(found).clamp_min(_FLOOR).log() + found.logdet.sum()


def two_step(steps: Increments, elapsed: Tensor, refine: int = 32) -> Parameters:
    """Section 3: a drift for each cell and shared variances, then the drifts' mean and variance (eq. 22)."""
    found, diffusion_var, noise_var = _profile(steps, elapsed, _pooled_diffusion, pooled=True, refine=refine)
    drifts = found.own_drift[found.steps > 0]
    return Parameters(drifts.mean(), drifts.var(correction=0), diffusion_var, noise_var)


def em_step(steps: Increments, elapsed: Tensor, current: Parameters) -> Parameters:
    """Theorem 2, for each cell by itself."""
    seen = evidence(steps, elapsed, current.diffusion_var, current.noise_var)
    mean, variance = seen.posterior(current.drift_mean, current.drift_var)

    def diffusion_var(found: Evidence) -> Tensor:
        return (found.misfit(mean) + variance * found.information) / found.steps.clamp_min(1)  # eq. 31

    return Parameters(mean, variance, *_profile(steps, elapsed, diffusion_var, pooled=False)[1:])


def own_mle(steps: Increments, elapsed: Tensor) -> Parameters:
    """Theorem 3: where EM ends, for each cell by itself. The prior is forgotten, and the drift taken as known."""

    def diffusion_var(found: Evidence) -> Tensor:
        return found.misfit(found.own_drift) / found.steps.clamp_min(1)  # eq. 32

    found, *variances = _profile(steps, elapsed, diffusion_var, pooled=False)
    return Parameters(found.own_drift, torch.zeros_like(found.own_drift), *variances)
