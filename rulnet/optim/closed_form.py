"""Closed-form and EM fits as optimizers, so that one training loop steps, counts and saves them all."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import nn


class ClosedForm(torch.optim.Optimizer):
    """Each step runs the closure, which sets the parameters itself and returns the objective."""

    def __init__(self, parameters: Iterable[nn.Parameter]) -> None:
        super().__init__(parameters, {})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        if closure is None:
            raise TypeError("ClosedForm.step needs a closure that updates the parameters")
        with torch.no_grad():
            return closure()
