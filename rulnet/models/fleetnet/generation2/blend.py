"""One forecast from four. All are quantiles of the network's target, as [cells, LEVELS].

The constants were chosen by backtests on twelve public fleets, and are the same for every fleet.
"""

from typing import NamedTuple

from torch import Tensor

from rulnet.models.fleetnet.target import LEVELS, MEDIAN, widened

_FOREST = 0.45
_COLLAPSE = 0.6  # the trees lose their say once their median exceeds the network's by this, and all of it at twice this
_FULL_FOREST_LIVES = 2
_REGRESSION = 0.5  # at the start of a life, if it is as sharp as the others
_ALONE = 0.35  # when no reference that reached the cell's age has failed
#: The forest's weight grows, and that of the history alone fades, between these shares of ended lives.
_FEW_ENDED, _MOST_ENDED = 0.15, 0.5

_WIDENING = 1.08
_WIDENING_CENSORED = 0.25
_WIDENING_NOVEL = 0.3  # for each unit of novelty, up to the most that counts
_MOST_NOVELTY = 2
_WIDENING_ALONE = 1.15  # without references, nothing corrects the simulator
_CAUTION_ALONE = 0.95  # of log(RUL / age) where it is positive, since real cells mostly surprise by an early knee


class Opinions(NamedTuple):
    network: Tensor
    forest: Tensor
    regression: Tensor
    alone: Tensor  # the network's, without references


class Standing(NamedTuple):
    """How well the references speak for each cell. Each is [cells]."""

    lives: Tensor  # the number of references that failed
    ended: Tensor  # the share of those that reached the cell's age which were then seen to fail
    novelty: Tensor  # 1 and more for a cell unlike them
    has_regression: Tensor
    isolation: Tensor


def blend(opinions: Opinions, standing: Standing) -> Tensor:
    lives, ended, novelty, has_regression, _ = (values[:, None] for values in standing)
    # Trees learn from ended lives alone, which are the short ones while many cells are still on test.
    complete = ((ended - _FEW_ENDED) / (_MOST_ENDED - _FEW_ENDED)).clamp(0, 1)
    # Nor can they extrapolate, so they lose their say on a cell unlike all that they were grown on.
    familiar = (2 - novelty).clamp(0, 1)
    # No reference foretells a collapse, and only the network has met one.
    calm = (2 - (opinions.forest - opinions.network)[:, MEDIAN, None] / _COLLAPSE).clamp(0, 1)
    forest_weight = _FOREST * complete * familiar * calm * (lives / _FULL_FOREST_LIVES).clamp_max(1)
    quantiles = opinions.network.lerp(opinions.forest, forest_weight)

    # The regression is of the whole life, which is too coarse for its last part.
    share_left = quantiles[:, MEDIAN, None].sigmoid()
    sharpness = 2 * _variance(quantiles) / (_variance(quantiles) + _variance(opinions.regression))
    quantiles = quantiles.lerp(opinions.regression, _REGRESSION * share_left**2 * sharpness * complete * has_regression)

    # What censored references say of the end of life is a guess that they all share.
    quantiles = quantiles.lerp(opinions.alone, _ALONE * (1 - complete))
    widening = _WIDENING + _WIDENING_CENSORED * (1 - complete) + _WIDENING_NOVEL * novelty.clamp_max(_MOST_NOVELTY)
    return widened(quantiles, widening)


def without_references(quantiles: Tensor) -> Tensor:
    quantiles = widened(quantiles, _WIDENING_ALONE)
    return quantiles.minimum(_CAUTION_ALONE * quantiles)


def _variance(quantiles: Tensor) -> Tensor:
    """Up to a factor."""
    return (quantiles[:, LEVELS.index(0.9), None] - quantiles[:, LEVELS.index(0.1), None]) ** 2 + 1e-6
