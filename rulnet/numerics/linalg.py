"""Batches of linear systems. On the CPU they are taken one matrix at a time.

Once `torch.set_num_threads` has been given more than one, MKL's batched LU hangs on matrices of over 150 rows or so.
"""

import torch
from torch import Tensor


def solve(matrices: Tensor, right: Tensor) -> Tensor:
    """`torch.linalg.solve` of `matrices` [..., n, n] and `right` [..., n, columns], with the same leading axes."""
    if matrices.device.type != "cpu" or matrices.ndim == 2:
        return torch.linalg.solve(matrices, right)
    return torch.stack([solve(matrix, own).mT for matrix, own in zip(matrices, right, strict=True)]).mT


def inverse(matrices: Tensor) -> Tensor:
    """`torch.linalg.inv` of `matrices` [..., n, n]."""
    identity = torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
    return solve(matrices, identity.expand_as(matrices))
