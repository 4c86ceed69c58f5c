"""Whether a target is met, by a rule that may be looked at every day, and when an open verdict will be settled."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

MET, MISSED, UNDECIDED = "met", "missed", "go on testing"
#: Before the final look, a verdict may use the same share of the bounds' chance of error as that of the cells that have
#: failed, within this range. As in O'Brien and Fleming's rule, early looks get little.
_LEAST_SPENT, _MOST_SPENT = 0.05, 0.5
_HALVINGS = 7  # of the range of ages at which a future look is imagined
#: How many futures are imagined.
FUTURES = 2000
_OUTCOMES = 10  # into which the futures are sorted, by what such a look would show


def allowed_doubt(confidence: float, failed_share: ArrayLike, is_final: ArrayLike = False) -> np.ndarray:
    """The largest chance of being wrong at which a verdict is given."""
    spent = np.clip(failed_share, _LEAST_SPENT, _MOST_SPENT)
    return (1 - confidence) / 2 * np.where(is_final, 1.0, spent)


def is_sure(chance: np.ndarray, doubt: np.ndarray) -> np.ndarray:
    """Whether each `chance` that the target is met lies within `doubt` of 0 or of 1. NaN does not."""
    return np.minimum(chance, 1 - chance) <= doubt


class Futures(NamedTuple):
    """Joint draws of how the test ends."""

    log_lives: Tensor  # [draws, cells]
    log_ages: Tensor  # [cells] so far, which for a failed cell is its life
    #: [cells, sums] weights, such that the sums of the log lives say all that the lives do of the group. The first
    #: are in proportion to the counts.
    weights: Tensor


def settling_age(futures: Futures, log_b_life: Tensor, target: float, confidence: float) -> float:
    """The age by which the verdict is settled in half of the futures, or `inf` if that takes more cells.

    Each future has its true `log_b_life` [draws]. That is regressed on what a look would show, the futures are sorted
    by the result, and a class of them is settled if nearly all its members lie on one side of the target. A look is
    taken to show only which cells have failed, so sharper forecasts may settle the verdict sooner.
    """
    lives, goal = futures.log_lives, math.log(target)
    truth, ends = log_b_life[: len(lives)], lives.amax(1)
    meets, ranks = (truth >= goal).double(), truth.argsort().argsort().double()[:, None]

    def is_settled(age: float) -> bool:
        seen = lives.minimum(futures.log_ages.clamp_min(age))
        views = (seen, seen.clamp_max(goal), (lives <= seen).double(), (lives <= seen.clamp_max(goal)).double())
        shown = torch.cat([view @ futures.weights for view in views], 1)
        shown = shown - shown.mean(0)
        expected = shown @ torch.linalg.lstsq(shown, ranks, rcond=1e-6, driver="gelsd").solution
        classes = expected[:, 0].argsort(stable=True).tensor_split(_OUTCOMES)
        failed = (lives <= seen).double() @ futures.weights[:, 0] / futures.weights[:, 0].sum()
        chances, shares, last_ends = np.array(
            [[each[alike].mean() for alike in classes] for each in (meets, failed, ends)]
        )
        return bool(is_sure(chances, allowed_doubt(confidence, shares, last_ends <= age)).mean() >= 0.5)

    is_running, late = (lives > futures.log_ages).any(0), ends.quantile(0.75).item()
    if not is_running.any() or not is_settled(late):
        return math.inf
    early = max(futures.log_ages[is_running].max().item(), late - math.log(100))
    late = max(late, early)
    for _ in range(_HALVINGS):
        middle = (early + late) / 2
        early, late = (early, middle) if is_settled(middle) else (middle, late)
    return math.exp(late)
