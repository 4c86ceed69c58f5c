"""Moving the references' thresholds to match a cell's, in steps, so that a few sets of references serve all cells."""

from dataclasses import replace

import torch
from torch import Tensor

from rulnet.fleet import Fleet

_SIMILAR_SIZE = 1.25  # the greatest ratio of two cells' initial health
_STEP = 0.02  # of the typical distance from new to the threshold
_MOST_STEPS = 500


def is_of_known_size(references: Fleet, cells: Fleet) -> Tensor:
    """[cells] whether any reference is of the cell's size, or has its very threshold."""
    return (_is_similar(references.initial / cells.initial[:, None]) | _is_same(references, cells)).any(1)


def threshold_steps(references: Fleet, cells: Fleet) -> Tensor:
    """[cells] the steps by which to raise the references' thresholds.

    Thresholds are compared as they are between cells of like size, and otherwise as shares of the initial health.
    """
    ratio = references.initial / cells.initial[:, None]
    similar = _is_similar(ratio)
    sized = similar.any(1, keepdim=True)
    has_no_share = ~((ratio > 0) & ratio.isfinite())
    as_it_is = (sized & (references.initial_share is None)) | has_no_share
    wanted = cells.threshold[:, None] * ratio.masked_fill(as_it_is, 1)

    steps = (wanted - references.threshold) / _step(references)
    steps = steps.masked_fill(sized & ~similar, torch.inf).masked_fill(_is_same(references, cells), 0)
    fewest = steps.gather(1, steps.abs().argmin(1, keepdim=True))[:, 0]
    return fewest.nan_to_num(0.0).clamp(-_MOST_STEPS, _MOST_STEPS).round().long()


def with_raised_threshold(references: Fleet, steps: int) -> Fleet:
    return replace(references, threshold=references.threshold + steps * _step(references))


def _is_similar(ratio: Tensor) -> Tensor:
    return (ratio < _SIMILAR_SIZE) & (ratio > 1 / _SIMILAR_SIZE)


def _is_same(references: Fleet, cells: Fleet) -> Tensor:
    return references.threshold == cells.threshold[:, None]


def _step(references: Fleet) -> Tensor:
    """[cells] in proportion to each threshold, so that equal thresholds stay equal and equal shares too."""
    margin = (references.initial - references.threshold).abs()
    size = references.threshold.abs().maximum(margin.min()).clamp_min(1e-30)
    return _STEP * size * (margin / size).median().clamp_min(1e-3)
