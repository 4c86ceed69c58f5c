"""Verdicts on simulated tests that are looked at again and again."""

import math

import pandas as pd
import torch

from rulnet.lifetimes.classical import Fit
from rulnet.lifetimes.families import WEIBULL
from rulnet.lifetimes.observed import Observed
from rulnet.lifetimes.verdict import allowed_doubt
from rulnet.numerics.random import seeded

_CELLS, _SPREAD, _CONFIDENCE = 30, 0.2, 0.9


def passed(margin: float, looks: int, tests: int, part: int = 0) -> dict[str, float]:
    """The shares of tests that are ever `met`, where the true B10 is `margin` times the target of 1.

    The looks are even, from 0.9 times the B10 until nearly every cell has failed.
    """
    share = torch.tensor(0.1, dtype=torch.float64)
    levels = torch.rand(tests, _CELLS, generator=seeded(part, "looks"), dtype=torch.float64)
    log_lives = math.log(margin) + _SPREAD * (WEIBULL.standard_quantile(levels) - WEIBULL.standard_quantile(share))
    by_bounds, by_rule, early = (torch.zeros(tests, dtype=torch.bool) for _ in range(3))
    for now in (margin * torch.linspace(0.9, 2.3, looks, dtype=torch.float64)).log():
        failed = log_lives <= now
        can_fit, is_final = failed.sum(1) >= 2, failed.all(1)
        lives = Observed.plain(log_lives.minimum(now)[can_fit], failed[can_fit], levels.new_ones(_CELLS, 1))
        doubt = torch.ones_like(levels[:, 0])
        doubt[can_fit] = 1 - Fit(WEIBULL, lives, textbook=False).quantile(levels.new_ones(1), share).chance_above(0.0)
        is_met = doubt <= torch.from_numpy(
            allowed_doubt(_CONFIDENCE, failed.double().mean(1).numpy(), is_final.numpy())
        )
        by_bounds |= doubt <= (1 - _CONFIDENCE) / 2
        by_rule |= is_met
        early |= is_met & ~is_final
    found = {"by_bounds": by_bounds, "by_rule": by_rule, "before_the_end": early, "at_the_end": is_met}
    return {name: float(is_met.double().mean()) for name, is_met in found.items()}


def repeated() -> pd.DataFrame:
    """1,000 simulated tests of 30 Weibull lives of shape 5, each looked at 8 or 24 times."""
    rows = [
        {"margin": margin, "looks": looks, **passed(margin, looks, 50, part)}
        for margin, looks in ((1.0, 8), (1.0, 24), (1.5, 8))
        for part in range(20)  # small batches are faster
    ]
    return pd.DataFrame(rows).groupby(["margin", "looks"]).mean().reset_index()
