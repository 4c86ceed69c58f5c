"""Sorting, where the order is wanted and not the indices."""

import numpy as np
import torch
from torch import Tensor


def ascending(values: Tensor) -> Tensor:
    """`values` sorted along the last axis, with NaN last.

    On a CPU, NumPy's vectorised sort is up to ten times as fast as torch's, which also keeps track of the indices.
    """
    if values.is_cpu and not values.requires_grad:
        return torch.from_numpy(np.sort(values.numpy()))
    return values.sort(dim=-1).values
