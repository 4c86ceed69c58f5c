"""One forecast from the network's and the forest's. Both are quantiles of the network's target, as [cells, LEVELS].

    mean = network + ended * sigmoid(signs . w_forest) * (forest - network)
    forecast = median(mean) + signs . w_shift + exp(signs . w_widening) * (mean - median(mean))

The weights are in `gate.json`, which `python -m benchmarks.gate` fits to the public fleets.
"""

from typing import NamedTuple

from torch import Tensor


class Support(NamedTuple):
    """How well the references speak for each cell. Each is [cells]."""

    lives: Tensor  # the number of references that failed
    ended: Tensor  # the share of those that reached the cell's age and were then seen to fail
    novelty: Tensor  # 1 and more for a cell unlike them
    similarity: Tensor  # to the most alike of them, from 0 to 1
    input_gain: Tensor  # the share by which all the inputs together lower the regression's error


class Ingredients(NamedTuple):
    network: Tensor
    forest: Tensor
    log_age: Tensor
    support: Support


def blend(network: Tensor, forest: Tensor, support: Support) -> Tensor:
    return network.lerp(forest, 0.5 * support.ended[:, None] * (support.lives / (support.lives + 5))[:, None])
