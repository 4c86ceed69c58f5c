"""The one DataModule."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import lightning

from rulnet.errors import unknown
from rulnet.fleet import Fleet
from rulnet.models.base import Model
from rulnet.numerics.random import seeded
from rulnet.training.settings import named


@dataclass(eq=False)
class Numbered:
    step: int
    batch: Any


class Batches(lightning.LightningDataModule):
    """Serves `model.batch` of a fleet, or a stream of simulated batches.

    A batch depends only on the seed and the step: a resumed run, and every process of a DDP run, sees the same.
    """

    def __init__(self, model: Model, source: Fleet | Mapping[str, Any], steps: range) -> None:
        super().__init__()
        self.model, self.source, self.steps = model, source, steps

    def __len__(self) -> int:
        return len(self.steps)

    def __iter__(self) -> Iterator[Numbered]:
        assert self.trainer is not None
        device, seed = self.trainer.strategy.root_device, self.model.seed
        make: Any
        if isinstance(self.source, Fleet):
            make = partial(self.model.batch, self.source if self.source.device == device else self.source.to(device))
        else:
            from rulnet.training.pretraining import stream

            name, settings = named(self.source, "stream")
            if name != "pretraining":
                raise unknown("stream", name, ["pretraining"])
            make = stream(self.model, seed, **settings)
        return (Numbered(step, make(step, seeded(seed, "batch", step, device=device))) for step in self.steps)

    def train_dataloader(self) -> Any:
        return self
