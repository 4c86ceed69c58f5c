"""The paper's adaptation: the recursion that trained the networks goes on along the cell at hand."""

from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor, nn

from rulnet.optim.recursion import Recursion, Settings


class KeptRecursion(nn.Module):
    """Where training left RLM, as part of a model's state."""

    inverse_hessian: Tensor  # [members, q, q]
    damping: Tensor  # [members, 1, 1]
    last_loss: Tensor  # [members, 1, 1]

    def __init__(self) -> None:
        super().__init__()
        self.settings = Settings()
        self.samples = 0
        for name in ("inverse_hessian", "damping", "last_loss"):
            self.register_buffer(name, torch.zeros(0, 1, 1))

    def get_extra_state(self) -> dict[str, Any]:
        return {"settings": asdict(self.settings), "samples": self.samples}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.settings = Settings(**state["settings"])
        self.samples = state["samples"]

    def keep(self, recursion: Recursion, settings: Settings) -> None:
        matrix = recursion.matrix()
        self.inverse_hessian = (matrix + matrix.mT) / 2
        self.damping = recursion.damping.clone()
        self.last_loss = recursion.last_loss.clone()
        self.settings = settings
        self.samples = recursion.samples

    def resumed(self, weights: Tensor) -> Recursion:
        """A copy to go on with, for `weights` [members, q]."""
        recursion = Recursion.start(weights, self.settings)
        recursion.base = self.inverse_hessian.clone()
        recursion.scale = 1.0
        recursion.damping = self.damping.clone()
        recursion.last_loss = self.last_loss
        recursion.samples = self.samples
        return recursion
