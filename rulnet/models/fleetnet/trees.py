"""Extremely randomised trees (Geurts et al. 2006), all grown at once, whose leaves point to their own samples."""

from typing import NamedTuple

import torch
from torch import Tensor

_LEAF = 5  # fewest samples in a leaf
_KEPT = 6  # samples that stand for each leaf, evenly spread over its targets
_DEEPEST = 20


class Trees(NamedTuple):
    """Nodes of all trees, of which the first are the roots. A leaf leads to itself."""

    feature: Tensor
    cut: Tensor
    left: Tensor  # the right child is the next node
    samples: Tensor  # [nodes, _KEPT], meaningful at leaves
    roots: Tensor

    def neighbours(self, features: Tensor) -> Tensor:
        """[queries, trees * _KEPT] the samples that share a leaf with each row of `features`."""
        node = self.roots.expand(len(features), -1)
        for _ in range(_DEEPEST):
            node = self.left[node] + (features.gather(1, self.feature[node].long()) > self.cut[node])
        return self.samples[node].flatten(1).long()


def grow_trees(features: Tensor, target: Tensor, trees: int, tries: int, generator: torch.Generator) -> Trees:
    """At each node, keep the best by squared error of `tries` random cuts of `features` [samples, features]."""
    device, (size, width) = features.device, features.shape

    def random(*shape: int) -> Tensor:
        return torch.rand(shape, generator=generator, device=device, dtype=features.dtype)

    # The samples still descending, sorted by node and then by target, so that each node is one stretch.
    sample = target.argsort(stable=True).repeat(trees)
    count = torch.full((trees,), size, device=device)
    levels, made = [], 0
    for depth in range(_DEEPEST + 1):
        nodes, start = len(count), count.cumsum(0) - count
        node = torch.arange(nodes, device=device).repeat_interleave(count)
        feature = torch.randint(width, (nodes, tries), generator=generator, device=device)
        one, two = (
            features[
                sample[start[:, None] + (random(nodes, tries) * count[:, None]).long().minimum(count[:, None] - 1)],
                feature,
            ]
            for _ in range(2)
        )
        cut = one.lerp(two, random(nodes, tries))
        above = (features[sample].gather(1, feature[node]) > cut[node]).to(features.dtype)
        centred = target[sample] - (target.new_zeros(nodes).index_add(0, node, target[sample]) / count)[node]
        right = cut.new_zeros(nodes, tries).index_add_(0, node, above)
        excess = cut.new_zeros(nodes, tries).index_add_(0, node, above * centred[:, None])
        left = count[:, None] - right
        gain, best = (excess**2 / (left * right)).where(left.minimum(right) >= _LEAF, -1).max(1, keepdim=True)
        split = (gain[:, 0] > 0) & (depth < _DEEPEST)

        child = 2 * (split.cumsum(0) - 1)
        kept = (
            start[:, None] + ((torch.arange(_KEPT, device=device) + random(nodes, 1)) / _KEPT * count[:, None]).long()
        )
        levels.append(
            (
                feature.gather(1, best)[:, 0].short(),
                cut.gather(1, best)[:, 0].where(split, torch.inf),
                made + torch.where(split, nodes + child, torch.arange(nodes, device=device)),
                sample[kept.minimum((start + count - 1)[:, None])].short(),
            )
        )
        made += nodes
        if not split.any():
            break
        going = split[node]
        below, order = (child[node] + above.gather(1, best[node])[:, 0].long())[going].sort(stable=True)
        sample, count = sample[going][order], below.bincount()
    feature, cut, left, samples = (torch.cat(parts) for parts in zip(*levels, strict=True))
    return Trees(feature, cut, left, samples, torch.arange(trees, device=device))
