"""The reference cells' own curves, kept so that a forecast to any threshold can consult them."""

from dataclasses import asdict, replace
from typing import Any

import torch
from torch import Tensor

from rulnet.fleet import Fleet, LifeRule
from rulnet.fleet.fleet import PER_READING

_SIMILAR_SIZE = 1.25
THRESHOLD_STEP = 0.02  # of the typical distance from new to the threshold


def pack(cells: Fleet) -> dict[str, Any]:
    """Plain values and unpadded tensors. A column that is blank throughout takes no room."""
    columns = {name: getattr(cells, name)[cells.mask] for name in PER_READING}
    return {
        "names": list(cells.names),
        "conditions": list(cells.conditions),
        "count": cells.count,
        "threshold": cells.threshold.clone(),
        "rule": asdict(cells.rule),
        "initial_share": cells.initial_share,
        "columns": {name: values[:1].clone() if values.isnan().all() else values for name, values in columns.items()},
    }


def unpack(packed: dict[str, Any]) -> Fleet:
    count = packed["count"]
    index = torch.arange(int(count.max()), device=count.device).minimum(count[:, None] - 1)
    index = index + (count.cumsum(0) - count)[:, None]
    columns = {
        name: values[index] if len(values) > 1 else values.expand(index.shape)
        for name, values in packed["columns"].items()
    }
    return Fleet(
        names=tuple(packed["names"]),
        conditions=tuple(packed["conditions"]),
        count=count,
        threshold=packed["threshold"],
        rule=LifeRule(**packed["rule"]),
        initial_share=packed["initial_share"],
        **columns,
    )


def threshold_steps(references: Fleet, cells: Fleet) -> tuple[Tensor, Tensor]:
    """[cells] the steps by which to raise the references' thresholds to match each cell's; and if any is its size.

    Thresholds are compared as they are between cells of like size, and otherwise as shares of the initial health.
    """
    ratio = references.initial / cells.initial[:, None]
    similar = (ratio < _SIMILAR_SIZE) & (ratio > 1 / _SIMILAR_SIZE)
    sized = similar.any(1, keepdim=True)
    as_it_is = (sized & (references.initial_share is None)) | ~((ratio > 0) & ratio.isfinite())
    same = references.threshold == cells.threshold[:, None]
    apart = (cells.threshold[:, None] * ratio.where(~as_it_is, 1) - references.threshold) / _step(references)
    apart = apart.where(similar | ~sized, torch.inf).where(~same, 0)
    nearest = apart.gather(1, apart.abs().argmin(1, keepdim=True))[:, 0]
    return nearest.nan_to_num(0.0).clamp(-500, 500).round().long(), (sized | same.any(1, keepdim=True))[:, 0]


def with_raised_threshold(references: Fleet, steps: int) -> Fleet:
    return replace(references, threshold=references.threshold + steps * _step(references))


def _step(references: Fleet) -> Tensor:
    """[cells] in proportion to each threshold, so that equal thresholds stay equal and equal shares too."""
    margin = (references.initial - references.threshold).abs()
    size = references.threshold.abs().maximum(margin.min()).clamp_min(1e-30)
    return THRESHOLD_STEP * size * (margin / size).median().clamp_min(1e-3)
