"""Extremely randomised trees (Geurts et al. 2006), all grown at once, whose leaves point to their own samples."""

from typing import NamedTuple

import torch
from torch import Tensor

_LEAF = 5  # fewest samples in a leaf
_KEPT = 6  # samples that stand for each leaf, evenly spread over its targets
_DEEPEST = 20
_HANDICAP = 1e-4  # on the gain of each later try, so that rounding does not choose between equal ones
_LOTS = 4093  # a prime
_BLOCK = 2048  # samples that are tried at once, few enough to stay in the processor's cache


class Trees(NamedTuple):
    """Nodes of all trees, of which the first are the roots. A leaf leads to itself."""

    feature: Tensor
    cut: Tensor
    left: Tensor  # the right child is the next node
    samples: Tensor  # [nodes, _KEPT], meaningful at leaves
    roots: Tensor

    def neighbours(self, features: Tensor) -> Tensor:
        """[queries, trees * _KEPT] the samples that share a leaf with each row of `features`."""
        # As [trees, queries], so that the nodes of one tree stay in the cache while all the queries pass them.
        by_feature, shape = features.T.contiguous(), (len(self.roots), len(features))
        node = self.roots.repeat_interleave(len(features))
        for _ in range(_DEEPEST):
            values = by_feature.gather(0, self.feature.index_select(0, node).view(shape)).view(-1)
            node = self.left.index_select(0, node).add_(values > self.cut.index_select(0, node))
        return _at(self.samples, node.view(shape).T).flatten(1).long()


def _at(values: Tensor, index: Tensor) -> Tensor:
    """`values[index]`, in a quarter of the time."""
    return values.index_select(0, index.flatten()).view(*index.shape, *values.shape[1:])


def _entries(matrix: Tensor, row: Tensor, column: Tensor) -> Tensor:
    """`matrix[row, column]`."""
    return _at(matrix.flatten(), column.add(row, alpha=matrix.shape[1]))


class _Level:
    """The nodes at one depth of all the trees, each a stretch of `sample` that is sorted by target.

    A node's random numbers are those of its `place` among the `lots` [kinds, _LOTS, tries]. So where a last digit turns
    a cut, all but the nodes below that one stay as they were.
    """

    def __init__(self, sample: Tensor, count: Tensor, place: Tensor, lots: Tensor) -> None:
        self.sample, self.count, self.place = sample, count, place
        self.lots = lots.index_select(1, place % _LOTS)
        self.nodes = len(count)
        self.start = count.cumsum(0) - count
        self.node = torch.arange(self.nodes, device=count.device).repeat_interleave(count)  # of each sample

    def random_cuts(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """[nodes, tries] random features, and for each a cut between the values of two random samples."""
        which, first, second, between = self.lots
        feature = (which * features.shape[1]).long().clamp_max(features.shape[1] - 1)
        one, other = (_entries(features, self._samples_at(shares), feature) for shares in (first, second))
        return feature, one.lerp(other, between)

    def gains(self, features: Tensor, target: Tensor, feature: Tensor, cut: Tensor) -> Tensor:
        """[nodes, tries] what each cut takes off the squared error, up to a factor; -1 if it leaves a small leaf."""
        target = _at(target, self.sample)
        means = target.new_zeros(self.nodes).index_add_(0, self.node, target) / self.count
        centred = target - _at(means, self.node)
        right, excess = torch.zeros_like(cut), torch.zeros_like(cut, dtype=torch.result_type(cut, centred))
        for sample, node, deviation in zip(*(x.split(_BLOCK) for x in (self.sample, self.node, centred)), strict=True):
            above = _entries(features, sample[:, None], _at(feature, node)).gt_(_at(cut, node))
            right.index_add_(0, node, above)
            excess.index_add_(0, node, above * deviation[:, None])
        left = self.count[:, None] - right
        return (excess**2 / (left * right)).where(left.minimum(right) >= _LEAF, -1)

    def goes_right(self, features: Tensor, feature: Tensor, cut: Tensor) -> Tensor:
        """Whether each sample lies above its node's one cut."""
        return _entries(features, self.sample, _at(feature, self.node)) > _at(cut, self.node)

    def representatives(self) -> Tensor:
        """[nodes, _KEPT] samples at even steps through each node's targets."""
        return self._samples_at((torch.arange(_KEPT, device=self.lots.device) + self.lots[-1, :, :1]) / _KEPT)

    def _samples_at(self, shares: Tensor) -> Tensor:
        count = self.count[:, None]
        return _at(self.sample, self.start[:, None] + (shares * count).long().minimum(count - 1))


def grow_trees(features: Tensor, target: Tensor, trees: int, tries: int, generator: torch.Generator) -> Trees:
    """At each node, keep the best by squared error of `tries` random cuts of `features` [samples, features]."""
    features = features.contiguous()
    roots = torch.arange(trees, device=features.device)
    lots = torch.rand(4, _LOTS, tries, generator=generator, device=features.device, dtype=features.dtype)
    level = _Level(
        target.argsort(stable=True).repeat(trees), torch.full_like(roots, len(features)), roots + trees, lots
    )
    shares = 1 - _HANDICAP * torch.arange(tries, device=features.device)
    grown = []
    first_node = 0
    for depth in range(_DEEPEST + 1):
        feature, cut = level.random_cuts(features)
        gain, best = (shares * level.gains(features, target, feature, cut)).max(1, keepdim=True)
        splits = (gain[:, 0] > 0) & (depth < _DEEPEST)
        left_child = 2 * (splits.cumsum(0) - 1)  # within the next level

        itself = torch.arange(level.nodes, device=features.device)
        leads_to = first_node + torch.where(splits, level.nodes + left_child, itself)
        best_feature = feature.gather(1, best)[:, 0]
        best_cut = cut.gather(1, best)[:, 0].where(splits, torch.inf)
        grown.append((best_feature, best_cut, leads_to, level.representatives().short()))
        first_node += level.nodes
        if not splits.any():
            break

        descending = _at(splits, level.node).nonzero()[:, 0]
        child = _at(left_child, level.node) + level.goes_right(features, best_feature, best_cut)
        child, order = _at(child, descending).sort(stable=True)
        places = 2 * level.place[splits, None] + torch.arange(2, device=features.device)  # as in a heap
        level = _Level(_at(level.sample, _at(descending, order)), child.bincount(), places.flatten(), lots)
    feature, cut, left, samples = (torch.cat(parts) for parts in zip(*grown, strict=True))
    return Trees(feature, cut, left, samples, roots)
