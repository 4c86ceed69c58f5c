"""Muon (Jordan et al. 2024), with the step size of Liu et al. 2025, so that it shares Adam's learning rate."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM, _ADAM_BETAS = 0.95, (0.9, 0.98)
_QUINTIC = (3.4445, -4.7750, 2.0315)


def orthogonalised(matrices: Tensor) -> Tensor:
    """Each wide matrix of a stack with its singular values moved to about 1, by five Newton-Schulz steps."""
    a, b, c = _QUINTIC
    x = (matrices / matrices.norm(dim=(-2, -1), keepdim=True).clamp_min(1e-12)).bfloat16()
    for _ in range(5):
        gram = x @ x.mT
        x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x.to(matrices.dtype)


class Muon(torch.optim.Optimizer):
    """Steps a weight matrix along its orthogonalised Nesterov momentum, and any other parameter as Adam does.

    A matrix with a side under `smallest` counts as another parameter. Only the matrices decay.
    """

    def __init__(self, parameters: Iterable[Tensor], lr: float, weight_decay: float = 0.0, smallest: int = 32) -> None:
        super().__init__(parameters, {"lr": lr, "weight_decay": weight_decay, "smallest": smallest})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                alike: dict[tuple[int, ...], list[Tensor]] = {}  # stacked, they take half the time
                for parameter in (parameter for parameter in group["params"] if parameter.grad is not None):
                    if parameter.ndim == 2 and min(parameter.shape) >= group["smallest"]:
                        alike.setdefault(_wide(parameter).shape, []).append(parameter)
                    else:
                        parameter.sub_(self._adam_direction(parameter, parameter.grad), alpha=group["lr"])
                for shape, matrices in alike.items():
                    directions = orthogonalised(torch.stack([_wide(self._momentum(matrix)) for matrix in matrices]))
                    for matrix, direction in zip(matrices, directions, strict=True):
                        matrix.mul_(1 - group["lr"] * group["weight_decay"])
                        _wide(matrix).sub_(direction, alpha=group["lr"] * 0.2 * shape[1] ** 0.5)
        return loss

    def _momentum(self, matrix: Tensor) -> Tensor:
        state, gradient = self.state[matrix], matrix.grad
        assert gradient is not None
        if not state:
            state["mean"] = torch.zeros_like(matrix)
        return gradient.lerp(state["mean"].lerp_(gradient, 1 - _MOMENTUM), _MOMENTUM)

    def _adam_direction(self, parameter: Tensor, gradient: Tensor) -> Tensor:
        state, (first, second) = self.state[parameter], _ADAM_BETAS
        if not state:
            state.update(count=0, mean=torch.zeros_like(parameter), square=torch.zeros_like(parameter))
        state["count"] += 1
        mean = state["mean"].lerp_(gradient, 1 - first) / (1 - first ** state["count"])
        square = state["square"].lerp_(gradient.square(), 1 - second) / (1 - second ** state["count"])
        return mean / (square.sqrt() + 1e-8)


def _wide(matrix: Tensor) -> Tensor:
    return matrix.T if matrix.shape[0] > matrix.shape[1] else matrix
