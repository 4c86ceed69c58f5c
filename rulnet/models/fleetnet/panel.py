"""The reference cells made ready for one threshold, and the forecasts that they give."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from rulnet.fleet import Fleet
from rulnet.models.fleetnet.episodes import (
    Queries,
    References,
    choose_references,
    combine,
    real_library,
    stack,
)
from rulnet.models.fleetnet.features import Snapshots, describe, in_cycles
from rulnet.models.fleetnet.network import LEVELS, Memory, Network, to_target
from rulnet.models.fleetnet.trees import Trees, grow_trees

_PER_CELL, _MOST_SNAPSHOTS, _MOST_DRAWS = 12, 900, 6  # for the network
_TREES, _TRIES, _TREE_PER_CELL, _TREE_SNAPSHOTS = 48, 32, 60, 4000
_TREE_WEIGHT = 0.4
_FIRST_READINGS = (0, 1, 2, 4, 8, 16, 32)
_NOVEL = 0.15  # root mean square of how far the features lie outside the range of the reference cells'
_OUTLIVED = 1.25  # times the longest reference life
_WIDENING, _WIDENING_ALONE = 1.1, 1.25  # of the spread, with references and without
_WIDENING_CENSORED = 0.9  # added when no reference cell has failed
_CAUTION = 0.9  # without references, of log(RUL / age) where it is positive
_DEGREES = 7.0  # outside the reference cells' temperatures


class Forest(NamedTuple):
    trees: Trees
    remaining: Tensor  # of each sample, in cycles
    weight: Tensor  # in the blend; 0 if no reference cell has failed


class Contents(NamedTuple):
    """All that a checkpoint keeps of a panel."""

    references: References  # several draws, whose forecasts are averaged
    forest: Forest
    lowest: Tensor  # of each feature
    highest: Tensor
    longest_life: Tensor  # inf if a censored cell may outlive it


class Verdict(NamedTuple):
    quantiles: Tensor  # [cells, LEVELS] of the network's target
    likeness: Tensor  # [cells, reference cells]
    unfamiliar: Tensor


@dataclass(frozen=True, eq=False)
class Panel:
    network: Network
    contents: Contents
    cells: int

    @classmethod
    def build(cls, network: Network, cells: Fleet, first_age: float, generator: torch.Generator) -> Self:
        draws = max(min(_MOST_SNAPSHOTS // (_PER_CELL * len(cells)), _MOST_DRAWS), 1)
        everyone, references = torch.ones_like(cells.count, dtype=torch.bool), []
        for _ in range(draws):
            library = real_library(cells, _PER_CELL, first_age, generator)
            references.append(choose_references(library, everyone, _MOST_SNAPSHOTS, generator))

        per_cell = min(_TREE_PER_CELL, _TREE_SNAPSHOTS // max(int(library.failed.sum()), 1))
        library = real_library(cells, per_cell, first_age, generator)
        known = library.usable & library.failed[:, None]
        lives = int(known.any(1).sum())
        # Trees learn from ended lives alone, which are the short ones while most cells are still on test.
        weight = _TREE_WEIGHT * min(2 * lives / len(cells), 1) * min(lives / 2, 1)
        known[0, 0] |= not lives  # a stump of weight 0
        samples, remaining = library.snapshots.map(lambda v: v[known]), (library.end[:, None] - library.cycle)[known]
        target = (remaining + 0.2 * remaining.median()).clamp_min(1e-30).log()
        trees = grow_trees(_tree_inputs(network, samples), target, _TREES, _TRIES, generator)

        first = describe(cells, cells.count.new_tensor(_FIRST_READINGS).minimum(cells.count[:, None] - 1), first_age)
        lowest, highest = torch.cat([first.features, library.snapshots.features], 1).flatten(0, 1).aminmax(dim=0)
        longest = library.end.max().where(library.failed.all(), torch.inf)
        forest = Forest(trees, remaining, remaining.new_tensor(weight))
        return cls(network, Contents(stack(references), forest, lowest, highest, longest), len(cells))

    @cached_property
    def _memory(self) -> Memory:
        return self.network.remember(self.contents.references).factorised()

    def consult(self, queries: Queries) -> Verdict:
        """Forecast `queries`, whose tensors have the cells on their first axis."""
        references, forest, lowest, highest, longest_life = self.contents
        snapshots, draws = queries.snapshots.completed(references.snapshots.usual_covariates()), len(references.cell)
        queries = queries._replace(snapshots=snapshots)
        output = self.network(self._memory, combine(lambda values: values.expand(draws, *values.shape), queries))
        quantiles, age = output.quantiles.mean(0), snapshots.log_age.exp()

        # The network errs where real cells differ from simulated ones, and trees where references are few.
        neighbours = forest.trees.neighbours(_tree_inputs(self.network, snapshots))
        by_trees = to_target(forest.remaining[neighbours] / age[:, None]).quantile(age.new_tensor(LEVELS), 1).T
        outside = (snapshots.features - snapshots.features.clamp(lowest, highest)).square().mean(1).sqrt()
        novelty = outside / (_NOVEL * (1 + 3 / self.cells))
        # Trees cannot extrapolate, so they lose their say on a cell unlike all that they were grown on.
        weight = forest.weight * (2 - novelty).clamp(0, 1)

        likeness = (output.likeness * references.present[:, None]).transpose(0, 1).flatten(1)
        cell = references.cell.flatten().expand_as(likeness)
        likeness = age.new_zeros(len(age), self.cells).scatter_reduce(1, cell, likeness, "amax")
        temperature, tested = snapshots.covariates[:, 1], references.snapshots.covariates[..., 1]
        untested = (temperature < tested.min() - _DEGREES) | (temperature > tested.max() + _DEGREES)
        unfamiliar = (novelty > 1) | (age > _OUTLIVED * longest_life) | untested
        # The lives completed for censored cells err together, and only ended ones can show by how much.
        widening = _WIDENING + _WIDENING_CENSORED * (1 - forest.weight / _TREE_WEIGHT) ** 2
        return Verdict(_widened(quantiles.lerp(by_trees, weight[:, None]), widening), likeness, unfamiliar)


def consult_nobody(network: Network, queries: Queries) -> Tensor:
    """[cells, LEVELS] quantiles of the target with no reference cells."""
    queries = combine(lambda values: values[None], queries)
    nothing = queries.snapshots.map(lambda values: values.new_zeros(1, 1, *values.shape[2:]))
    unknown = queries.condition.new_full((1, 1), -1)
    absent = References(nothing, nothing.log_age, unknown, unknown, unknown, unknown >= 0)
    quantiles = network(network.remember(absent), queries).quantiles[0]
    # Nothing corrects the simulator here. Real cells surprise more than its cells do, mostly by an early knee.
    widened = _widened(quantiles, _WIDENING_ALONE)
    return widened.minimum(_CAUTION * widened)


def _widened(quantiles: Tensor, factor: float | Tensor) -> Tensor:
    median = quantiles[:, LEVELS.index(0.5), None]
    return median + factor * (quantiles - median)


def _tree_inputs(network: Network, snapshots: Snapshots) -> Tensor:
    """Trees draw their inputs at random, so repeating the strongest makes them likelier to be tried."""
    alone, age = network.encode(snapshots)[1][:, None], snapshots.log_age[:, None]
    covariates = snapshots.covariates.nan_to_num(0.0)
    strongest = [in_cycles(snapshots), age.expand(-1, 4), (alone + age).expand(-1, 2), alone, covariates, covariates]
    return torch.cat([snapshots.features, *strongest], 1)


def to_plain(tree: Any) -> Any:
    """Nested named tuples of tensors as nested lists, which a checkpoint may hold."""
    return tree if isinstance(tree, Tensor) else [to_plain(part) for part in tree]


def from_plain(plain: Any, kind: Any = Contents) -> Any:
    if kind is Tensor:
        return plain
    return kind(*(from_plain(*pair) for pair in zip(plain, kind.__annotations__.values(), strict=True)))
