"""The one DataModule, and how a fit's steps make up its epochs."""

import itertools
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import lightning
import torch

from rulnet.models.base import Model
from rulnet.numerics.random import seed_globally
from rulnet.training.sources import BatchSource


@dataclass(frozen=True)
class Epochs:
    """So many `steps`, dealt evenly to `count` epochs."""

    steps: int
    count: int

    def start(self, epoch: int) -> int:
        """The number of steps before this epoch."""
        return -(-epoch * self.steps // self.count)

    def of(self, step: int) -> int:
        """The epoch that holds this step."""
        return step * self.count // self.steps


@dataclass(eq=False)
class Numbered:
    step: int
    part: int  # among the batches whose gradients the step accumulates
    batch: Any


@dataclass(frozen=True)
class _Epoch:
    """The next so many batches."""

    stream: Iterator[Numbered]
    length: int

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[Numbered]:
        return itertools.islice(self.stream, self.length)


class Batches(lightning.LightningDataModule):
    """Serves a source's batches from the step `first` on, `parts` for each step.

    A batch depends only on the seed and its number: a resumed run, and every process of a DDP run, sees the same.
    """

    def __init__(
        self, model: Model, source: BatchSource, epochs: Epochs, first: int, parts: int, prefetch: bool
    ) -> None:
        super().__init__()
        self.model, self.source, self.epochs = model, source, epochs
        self.first, self.parts, self.prefetch = first, parts, prefetch
        self._stream: Generator[Numbered, None, None] | None = None

    def train_dataloader(self) -> Any:
        assert self.trainer is not None
        self._stream = self._stream or self._numbered()
        start, stop = (self.epochs.start(self.trainer.current_epoch + ahead) for ahead in (0, 1))
        return _Epoch(self._stream, (stop - max(start, self.first)) * self.parts)

    def val_dataloader(self) -> Any:
        return [0]  # one call of `validation_step`, which has the cells

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch  # it was made there

    def _numbered(self) -> Generator[Numbered, None, None]:
        assert self.trainer is not None and self.trainer.max_epochs is not None
        device = self.trainer.strategy.root_device
        # Weight averaging adds an epoch, in which it renews the statistics of any batch norm.
        numbers = range(self.first * self.parts, self.epochs.start(self.trainer.max_epochs) * self.parts)
        with closing(self.source.batches(self.model, device, numbers, self.prefetch)) as batches:
            for number in numbers:
                seed_globally(self.model.seed, "drawing", number, device=device)
                yield Numbered(*divmod(number, self.parts), next(batches))

    def teardown(self, stage: str) -> None:
        if self._stream is not None:
            self._stream.close()

    def on_exception(self, exception: BaseException) -> None:
        self.teardown("fit")
