"""The one DataModule."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import lightning

from rulnet.models.base import Model
from rulnet.training.sources import BatchSource, BatchStream


@dataclass(eq=False)
class Numbered:
    step: int
    batch: Any


class Batches(lightning.LightningDataModule):
    """Serves a source's batches for these steps.

    A batch depends only on the seed and the step: a resumed run, and every process of a DDP run, sees the same.
    """

    def __init__(self, model: Model, source: BatchSource, steps: range, prefetch: bool = False) -> None:
        super().__init__()
        self.model, self.source, self.steps = model, source, steps
        self.prefetch = prefetch
        self._open: list[BatchStream] = []

    def __len__(self) -> int:
        return len(self.steps)

    def __iter__(self) -> Iterator[Numbered]:
        assert self.trainer is not None
        device = self.trainer.strategy.root_device
        batches = self.source.batches(self.model, device, self.steps, self.prefetch)
        self._open.append(batches)
        return map(Numbered, self.steps, batches)

    def train_dataloader(self) -> Any:
        return self

    def teardown(self, stage: str) -> None:
        while self._open:
            self._open.pop().close()

    def on_exception(self, exception: BaseException) -> None:
        self.teardown("fit")
