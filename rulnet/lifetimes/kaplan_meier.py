"""The survival that was observed, with no law assumed."""

from typing import NamedTuple

import torch
from torch import Tensor


class Survival(NamedTuple):
    """Each is [ages], for the distinct ages at which a cell failed or was last seen."""

    age: Tensor
    at_risk: Tensor
    failed: Tensor
    survival: Tensor  # just after that age
    low: Tensor
    high: Tensor


def kaplan_meier(life: Tensor, failed: Tensor, confidence: float) -> Survival:
    """The product-limit estimate from `life` [cells], which is a censored cell's age where `failed` is false.

    The two-sided bounds are Greenwood's, on the scale log(-log survival). Before the first failure and after the last
    cell has failed, those are undefined, and are the exact binomial ones.
    """
    age, position, leaving = life.unique(return_inverse=True, return_counts=True)
    failures = torch.bincount(position[failed], minlength=len(age))
    at_risk = len(life) - leaving.cumsum(0) + leaving
    survival = (1 - failures.double() / at_risk).cumprod(0)

    tail = life.new_tensor((1 - confidence) / 2)
    log_variance = (failures.double() / (at_risk * (at_risk - failures))).cumsum(0)
    power = (torch.special.ndtri(tail) * log_variance.sqrt() / survival.log()).exp()
    low = (survival**power).where(survival < 1, tail ** (1 / at_risk.double()))
    high = (survival ** (1 / power)).where(survival > 0, 1 - tail ** (1 / failures.sum().double()))
    return Survival(age, at_risk, failures, survival, low.where(survival > 0, 0.0), high)
