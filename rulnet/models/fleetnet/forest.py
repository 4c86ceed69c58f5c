"""A quantile regression forest on the reference snapshots, whose errors are not the network's.

The network errs where real cells differ from simulated ones, and trees where references are few.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from rulnet.models.fleetnet.features import feature_group, in_cycles
from rulnet.models.fleetnet.snapshots import Snapshots
from rulnet.models.fleetnet.target import LEVELS, to_target
from rulnet.models.fleetnet.trees import Trees, grow_trees
from rulnet.numerics.sorting import ascending

_TRIES = 32  # random cuts at each node
_LOG_OFFSET = 0.2  # of the median RUL, so that the last cycles of a life do not take all the cuts


class Forest(NamedTuple):
    trees: Trees
    remaining: Tensor  # the RUL of each sample, in cycles

    @classmethod
    def grow(cls, inputs: Tensor, remaining: Tensor, trees: int, generator: torch.Generator) -> Self:
        target = (remaining + _LOG_OFFSET * remaining.median()).clamp_min(1e-30).log()
        return cls(grow_trees(inputs, target, trees, _TRIES, generator), remaining)

    def quantiles(self, inputs: Tensor, age: Tensor) -> Tensor:
        """[cells, LEVELS] of the network's target, among the samples that share a leaf with each row of `inputs`."""
        remaining = ascending(self.remaining.take(self.trees.neighbours(inputs)))
        rank = age.new_tensor(LEVELS) * (remaining.shape[1] - 1)
        below, above = (to_target(remaining[:, side.long()] / age[:, None]) for side in (rank.floor(), rank.ceil()))
        return below.lerp(above, rank.frac())


def tree_inputs(snapshots: Snapshots, alone: Tensor) -> Tensor:
    """[snapshots, inputs]. `alone` [snapshots] is the network's mean from the history alone.

    Trees draw their inputs at random, so repeating the strongest has them tried more often.
    """
    alone = alone[:, None]
    log_age = snapshots.log_age[:, None]
    standing = feature_group(snapshots.features, "standing")
    traits = snapshots.traits.nan_to_num(0.0)
    strongest = [*[standing] * 2, *in_cycles(snapshots), *[log_age] * 4, *[alone + log_age] * 2, alone, *[traits] * 2]
    return torch.cat([snapshots.features, *strongest], 1)
