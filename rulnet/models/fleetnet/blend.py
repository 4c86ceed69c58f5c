"""One forecast from four. All are quantiles of the network's target, as [cells, LEVELS].

The constants were chosen by backtests on twelve public fleets, and are the same for every fleet.
"""

from typing import NamedTuple

from torch import Tensor

from rulnet.models.fleetnet.target import LEVELS, MEDIAN, widened

#: The forest's weight at the end of a life and at its start. Near the end, the cell's own history says the most.
_FOREST_LATE, _FOREST_EARLY = 0.2, 0.98
_FULL_FOREST_LIVES = 2
#: A few references whose log lives spread this much leave the forest 1 / e of its weight: it has too little to go on.
_FEW_LIVES, _WIDE_SPREAD = 3, 0.33
_FOREST_NOVELTY = 5.0  # and so does this much novelty, since trees cannot extrapolate
#: The forest starts to lose its say once its median exceeds the network's by this, and has none at twice this.
_COLLAPSE = 0.6
#: The forest's weight grows, and that of the history alone fades, between these shares of ended lives.
_FEW_ENDED, _MOST_ENDED = 0.15, 0.5
_ALONE = 0.35  # when no reference that reached the cell's age has failed

#: The regression's weight at the start of a life, if it is as sharp as the others; and what the inputs' gain adds.
_REGRESSION, _REGRESSION_PER_GAIN = 0.35, 5.0
_MOST_GAIN = 0.35
_REGRESSION_DECAY = 5  # the power of the share of life left by which that weight falls

_WIDENING_EARLY, _WIDENING_LATE = 0.9, 1.1
_WIDENING_CENSORED = 0.32
_WIDENING_SPREAD = 0.4  # for each unit of spread among a few references
_WIDENING_NOVEL, _MOST_NOVELTY = 0.15, 2
#: Among plenty of lives, a cell without a close match is of a new batch or condition. Among few, no cell has one.
_PLENTY_OF_LIVES = 80
_WIDENING_SCARCE, _WIDENING_UNMATCHED = 0.08, 0.5
_CLOSE_MATCH, _NO_MATCH = 0.93, 0.78  # similarity
#: Without references, nothing corrects the simulator. Real lives vary less than its own as seen from their start, and
#: surprise more near their end.
_WIDENING_ALONE_EARLY, _WIDENING_ALONE_LATE = 0.75, 1.6
_SHIFT_ALONE_LATE = 0.04
_CAUTION_ALONE = 0.97  # of log(RUL / age) where it is positive, since real cells mostly surprise by an early knee


class Components(NamedTuple):
    network: Tensor
    forest: Tensor
    regression: Tensor
    alone: Tensor  # the network's, without references


class Support(NamedTuple):
    """How well the references speak for each cell. Tensors are [cells, 1]."""

    lives: int  # the number of references that failed
    spread: float  # of the logs of their lives
    #: The share by which all the inputs together lower the regression's error. None if the lives are too few for it.
    input_gain: float | None
    ended: Tensor  # the share of the references that reached the cell's age and were then seen to fail
    novelty: Tensor  # 1 and more for a cell unlike them
    similarity: Tensor  # to the most alike of them, from 0 to 1


def blend(components: Components, support: Support) -> Tensor:
    # Trees learn from ended lives alone, which are the short ones while many cells are still on test.
    finished = ((support.ended - _FEW_ENDED) / (_MOST_ENDED - _FEW_ENDED)).clamp(0, 1)
    share_left = components.network[:, MEDIAN, None].sigmoid()
    sparse_spread = support.spread * _FEW_LIVES / max(support.lives, _FEW_LIVES)

    forest_weight = finished * _forest_weight(components, support, share_left, sparse_spread)
    quantiles = components.network.lerp(components.forest, forest_weight)
    if support.input_gain is not None:
        regression_weight = _regression_weight(quantiles, components.regression, support.input_gain, share_left)
        quantiles = quantiles.lerp(components.regression, finished * regression_weight)
    # What censored references say of the end of life is a guess that they all share.
    quantiles = quantiles.lerp(components.alone, _ALONE * (1 - finished))
    return widened(quantiles, _widening(support, share_left, sparse_spread) + _WIDENING_CENSORED * (1 - finished))


def uses_history_alone(ended: Tensor) -> bool:
    """Whether `Components.alone` gets any weight, and so is worth its cost."""
    return bool((ended < _MOST_ENDED).any())


def without_references(quantiles: Tensor) -> Tensor:
    share_used = 1 - quantiles[:, MEDIAN, None].sigmoid()
    widening = _WIDENING_ALONE_EARLY + (_WIDENING_ALONE_LATE - _WIDENING_ALONE_EARLY) * share_used
    quantiles = widened(quantiles, widening) + _SHIFT_ALONE_LATE * share_used
    return quantiles.minimum(_CAUTION_ALONE * quantiles)


def _widening(support: Support, share_left: Tensor, sparse_spread: float) -> Tensor:
    by_age = _WIDENING_LATE + (_WIDENING_EARLY - _WIDENING_LATE) * share_left
    plenty = min(support.lives / _PLENTY_OF_LIVES, 1)
    unmatched = ((_CLOSE_MATCH - support.similarity) / (_CLOSE_MATCH - _NO_MATCH)).clamp(0, 1)
    for_few = _WIDENING_SCARCE * (1 - plenty) + _WIDENING_SPREAD * min(sparse_spread, 1)
    for_novelty = _WIDENING_UNMATCHED * plenty * unmatched + _WIDENING_NOVEL * support.novelty.clamp_max(_MOST_NOVELTY)
    return by_age + for_few + for_novelty


def _forest_weight(components: Components, support: Support, share_left: Tensor, sparse_spread: float) -> Tensor:
    by_age = _FOREST_LATE + (_FOREST_EARLY - _FOREST_LATE) * share_left
    covered = (-sparse_spread / _WIDE_SPREAD - support.novelty / _FOREST_NOVELTY).exp()
    familiar = (2 - support.novelty).clamp(0, 1)
    # No reference shows a collapse coming, and only the network has met one.
    calm = (2 - (components.forest - components.network)[:, MEDIAN, None] / _COLLAPSE).clamp(0, 1)
    return by_age * covered * familiar * calm * min(support.lives / _FULL_FOREST_LIVES, 1)


def _regression_weight(others: Tensor, regression: Tensor, input_gain: float, share_left: Tensor) -> Tensor:
    """The regression is of the whole life, which is too coarse for its last part."""
    at_start = _REGRESSION + _REGRESSION_PER_GAIN * min(max(input_gain, 0), _MOST_GAIN)
    sharpness = 2 * _variance(others) / (_variance(others) + _variance(regression))
    return (at_start * share_left**_REGRESSION_DECAY * sharpness).clamp_max(1)


def _variance(quantiles: Tensor) -> Tensor:
    """Up to a factor."""
    return (quantiles[:, LEVELS.index(0.9), None] - quantiles[:, LEVELS.index(0.1), None]) ** 2 + 1e-6
