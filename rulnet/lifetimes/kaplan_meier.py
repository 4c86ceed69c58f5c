"""The survival that was observed, with no law assumed."""

from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor

_MOST_ROUNDS = 20_000
_SETTLED = 1e-8  # the largest move of failures in a round, as a share of all cells


class Survival(NamedTuple):
    """Each is [ages], for the distinct ages at which a cell failed or was last seen."""

    age: Tensor
    at_risk: Tensor
    failed: Tensor
    survival: Tensor  # just after that age
    low: Tensor
    high: Tensor


def kaplan_meier(table: pd.DataFrame, confidence: float) -> Survival:
    """The product-limit estimate from the table of `Lives`. A cell is at risk from its entry on.

    A life that ended between two inspections is shared among the ages in between, in proportion to the estimate
    itself, which is Turnbull's. The two-sided bounds are Greenwood's, on the scale log(-log survival). Before the
    first failure and after the last cell has failed, those are undefined, and are the exact binomial ones.
    """
    life, last_good, entry, count, failed = (
        torch.tensor(table[name].to_numpy(float)) for name in ("life", "last_good", "entry", "count", "failed")
    )
    age, last = life.unique(return_inverse=True)
    first = torch.searchsorted(age, last_good, right=True).minimum(last)

    def tally(position: Tensor, cells: Tensor) -> Tensor:
        return torch.bincount(position, cells, minlength=len(age) + 1)[:-1]

    entered = tally(torch.searchsorted(age, entry, right=True).minimum(last), count).cumsum(0)
    running, ended = tally(last, count * (1 - failed)), failed > 0
    failures, first, last, count = tally(last, count * failed), first[ended], last[ended], count[ended]
    for _ in range(_MOST_ROUNDS):
        at_risk = entered - (running + failures).cumsum(0) + running + failures
        survival = (1 - failures / at_risk).nan_to_num(1.0).clamp(0, 1).cumprod(0)
        # Cells that enter after all before them have failed still share out their own lives.
        log_lasting = (-(failures / at_risk).nan_to_num(0.0).clamp(0, 1 - 1e-6)).log1p().cumsum(0)
        before = torch.cat([age.new_ones(1), log_lasting.exp()])
        is_spread = first < last
        weight = (count / (before[first] - before[last + 1])).where(is_spread, 0.0)
        shared = -before.diff() * (tally(first, weight) - tally(last + 1, weight)).cumsum(0)
        moved = shared.clamp_min(0) + tally(last, count * ~is_spread)
        if (moved - failures).abs().max() <= _SETTLED * entered[-1]:
            break
        failures = moved

    tail = life.new_tensor((1 - confidence) / 2)
    log_variance = (failures / (at_risk * (at_risk - failures))).nan_to_num(0.0).cumsum(0)
    power = (torch.special.ndtri(tail) * log_variance.sqrt() / survival.log()).exp()
    low = (survival**power).where(survival < 1, tail ** (1 / at_risk))
    high = (survival ** (1 / power)).where(survival > 0, 1 - tail ** (1 / failures.sum()))
    return Survival(age, at_risk, failures, survival, low.where(survival > 0, 0.0), high)
