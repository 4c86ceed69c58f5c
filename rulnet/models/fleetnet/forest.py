"""A quantile regression forest on the reference snapshots, whose errors are not the network's.

The network errs where real cells differ from simulated ones, and trees where references are few.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from rulnet.models.fleetnet.features import feature_group, in_cycles
from rulnet.models.fleetnet.snapshots import PREDICTED_LIFE, Snapshots
from rulnet.models.fleetnet.target import LEVELS, to_target
from rulnet.models.fleetnet.trees import Trees, grow_trees
from rulnet.numerics.sorting import ascending

_INPUT_COLUMNS = 40  # the inputs are repeated up to about this many
_TRIES = 32  # random cuts at each node
_LOG_OFFSET = 0.2  # of the median RUL, so that the last cycles of a life do not take all the cuts


class Neighbours(NamedTuple):
    """The samples that share a leaf with each cell, as [cells, neighbours]."""

    sample: Tensor
    remaining: Tensor

    def in_order(self) -> Tensor:
        """The samples, in order of their RUL."""
        return self.sample.gather(1, self.remaining.argsort(dim=1, stable=True))

    def quantiles(self, age: Tensor) -> Tensor:
        """[cells, LEVELS] of the network's target."""
        remaining = ascending(self.remaining)
        rank = age.new_tensor(LEVELS) * (remaining.shape[1] - 1)
        below, above = (to_target(remaining[:, side.long()] / age[:, None]) for side in (rank.floor(), rank.ceil()))
        return below.lerp(above, rank.frac())


class Forest(NamedTuple):
    trees: Trees
    remaining: Tensor  # the RUL of each sample, in cycles
    predicted_life: Tensor  # its log, for each sample; NaN where there is none

    @classmethod
    def grow(
        cls, inputs: Tensor, remaining: Tensor, predicted_life: Tensor, trees: int, generator: torch.Generator
    ) -> Self:
        target = (remaining + _LOG_OFFSET * remaining.median()).clamp_min(1e-30).log()
        return cls(grow_trees(inputs, target, trees, _TRIES, generator), remaining, predicted_life)

    def neighbours(self, inputs: Tensor, predicted_life: Tensor) -> Neighbours:
        """Each one's RUL is scaled by the ratio of the predicted lives, which takes trees beyond their samples."""
        sample = self.trees.neighbours(inputs)
        ratio = (predicted_life[:, None] - self.predicted_life.take(sample)).nan_to_num(0.0).exp()
        return Neighbours(sample, self.remaining.take(sample) * ratio)


def tree_inputs(snapshots: Snapshots, alone: Tensor, inputs: Tensor, usual_inputs: Tensor) -> Tensor:
    """[snapshots, columns] the history, the traits and the `inputs`. `alone` is the network's mean from the history.

    Trees draw their columns at random, so repeating the strongest has them tried more often.
    """
    alone = alone[:, None]
    log_age = snapshots.log_age[:, None]
    standing = feature_group(snapshots.features, "standing")
    traits = snapshots.traits.nan_to_num(0.0)
    strongest = [*[standing] * 2, *in_cycles(snapshots), *[log_age] * 4, *[alone + log_age] * 2, alone, *[traits] * 2]
    life = snapshots.traits[:, PREDICTED_LIFE, None]
    if not life.isnan().all():
        strongest += [life, life - log_age, life.exp() - log_age.exp()] * 3
    inputs = inputs.where(inputs.isfinite(), usual_inputs)[:, usual_inputs.isfinite()]
    repeats = max(_INPUT_COLUMNS // max(inputs.shape[1], 1), 1)
    return torch.cat([snapshots.features, *strongest, inputs.repeat(1, repeats)], 1)
