"""Named tuples of tensors, nested to any depth, treated as one tensor would be."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor


def combine(function: Callable[..., Tensor], *trees: Any) -> Any:
    """`function` of the corresponding tensors in nested named tuples. None stays None."""
    if trees[0] is None:
        return None
    if isinstance(trees[0], Tensor):
        return function(*trees)
    return type(trees[0])(*(combine(function, *parts) for parts in zip(*trees, strict=True)))


def stack(trees: Sequence[Any]) -> Any:
    """The trees along a new first axis."""
    return combine(lambda *parts: torch.stack(parts), *trees)


def take(tree: Any, index: Any) -> Any:
    """Each tensor at `index` of its leading axes."""
    return combine(lambda values: values[index], tree)


def to_device(tree: Any, device: torch.device) -> Any:
    return combine(lambda values: values.to(device), tree)
