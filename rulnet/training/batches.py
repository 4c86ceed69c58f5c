"""The one DataModule."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import lightning

from rulnet.models.base import Model
from rulnet.numerics.random import seeded
from rulnet.training.sources import BatchSource


@dataclass(eq=False)
class Numbered:
    step: int
    batch: Any


class Batches(lightning.LightningDataModule):
    """Serves a source's batches for these steps.

    A batch depends only on the seed and the step: a resumed run, and every process of a DDP run, sees the same.
    """

    def __init__(self, model: Model, source: BatchSource, steps: range) -> None:
        super().__init__()
        self.model, self.source, self.steps = model, source, steps

    def __len__(self) -> int:
        return len(self.steps)

    def __iter__(self) -> Iterator[Numbered]:
        assert self.trainer is not None
        device, seed = self.trainer.strategy.root_device, self.model.seed
        make = self.source.batches(self.model, device)
        return (Numbered(step, make(step, seeded(seed, "batch", step, device=device))) for step in self.steps)

    def train_dataloader(self) -> Any:
        return self
