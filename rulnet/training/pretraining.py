"""Batches of forecasting exercises on simulated fleets, on which fleetnet's shipped weights are trained."""

import signal
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset

from rulnet.models.fleetnet.episodes import Episodes, Queries
from rulnet.models.fleetnet.loss import Batch
from rulnet.models.fleetnet.tensor_trees import combine, stack
from rulnet.training.exercises import Size, Subject, draw_exercise, simulate_subject

_NONE = Size(cells=14, fewest=0, most=0, references=1, queries=24, fleets=36)
_FEW = Size(cells=14, fewest=1, most=7, references=64, queries=32, fleets=14)
_SOME = Size(cells=36, fewest=6, most=26, references=176, queries=64, fleets=5)
_MANY = Size(cells=100, fewest=24, most=80, references=352, queries=128, fleets=2)
_MOST = Size(cells=100, fewest=45, most=80, references=512, queries=160, fleets=2)
_ROTA = (_FEW, _SOME, _MANY, _NONE, _FEW, _SOME, _MANY, _FEW, _SOME, _NONE, _MANY, _FEW, _SOME, _MOST)
_WINDOW = 300  # fleets of each size that are in use at once
_BATCHES_AHEAD = 4  # of each size


@dataclass(eq=False)
class Stream:
    """The batch for each step. A fleet serves about `reuse` times, split and censored anew each time."""

    seed: int
    reuse: int
    bfloat16: bool

    def __call__(self, step: int, generator: torch.Generator) -> Batch:
        return self._on(generator.device, self.simulated(step))

    def prefetched(self, steps: range, device: torch.device) -> Generator[Batch, None, None]:
        """The same batches, simulated ahead of the fit. Each size of fleet has a process, so none is made twice."""
        lanes = {}
        for cells in {_size(step).cells for step in steps}:
            loader = DataLoader(
                _Exercises(self),
                sampler=[step for step in steps if _size(step).cells == cells],
                batch_size=None,
                num_workers=1,
                prefetch_factor=_BATCHES_AHEAD,
                pin_memory=device.type == "cuda",
                worker_init_fn=_outlast_signals,
                generator=torch.Generator(),  # or it would draw from the global one
            )
            lanes[cells] = iter(loader)
        for step in steps:
            yield self._on(device, next(lanes[_size(step).cells]))

    def simulated(self, step: int) -> tuple[Episodes, Queries]:
        """A step's exercises and pairs of bad news. They are made on the CPU, so every device trains on the same."""
        size = _size(step)
        rng = np.random.default_rng([self.seed, step])
        uses_per_step = sum(other.fleets for other in _ROTA if other.cells == size.cells) / len(_ROTA)
        numbers = int(step * uses_per_step / self.reuse) + rng.integers(_WINDOW, size=size.fleets)
        subjects = [self._subject(size.cells, number) for number in numbers.tolist()]
        episodes = stack([draw_exercise(each, size, rng) for each in subjects])
        return episodes, stack([each.bad_news for each in subjects])

    @cached_property
    def _subject(self) -> Callable[[int, int], Subject]:
        seed = self.seed

        @lru_cache(12 * _WINDOW)
        def subject(cells: int, number: int) -> Subject:
            return simulate_subject(cells, np.random.default_rng([seed, cells, number]))

        return subject

    def _on(self, device: torch.device, simulated: tuple[Episodes, Queries]) -> Batch:
        episodes, bad_news = (combine(lambda values: values.to(device, non_blocking=True), part) for part in simulated)
        return Batch(episodes, None, self.bfloat16, bad_news)


class _Exercises(Dataset[tuple[Episodes, Queries]]):
    """A stream as a DataLoader's worker takes it: by step, and with a store of fleets of its own."""

    def __init__(self, stream: Stream) -> None:
        self.stream = replace(stream)

    def __getitem__(self, step: int) -> tuple[Episodes, Queries]:
        return self.stream.simulated(step)


def _outlast_signals(_worker: int) -> None:
    """Slurm and torchrun signal every process. A worker that died of it would end the fit before it had saved."""
    signal.signal(signal.SIGTERM, signal.SIG_IGN)


def _size(step: int) -> Size:
    return _ROTA[step % len(_ROTA)]
