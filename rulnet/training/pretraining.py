"""Batches of forecasting exercises on simulated fleets, on which fleetnet's shipped weights are trained."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import torch

from rulnet.errors import RulnetError, unknown
from rulnet.models.base import Model
from rulnet.models.fleetnet import FleetNet
from rulnet.models.fleetnet.loss import Batch
from rulnet.models.fleetnet.tensor_trees import stack, to_device
from rulnet.training.exercises import Size, Subject, draw_exercise, simulate_subject

_NONE = Size(cells=14, fewest=0, most=0, references=1, queries=24, fleets=36)
_FEW = Size(cells=14, fewest=1, most=7, references=64, queries=32, fleets=14)
_SOME = Size(cells=36, fewest=6, most=26, references=176, queries=64, fleets=5)
_MANY = Size(cells=100, fewest=24, most=80, references=352, queries=128, fleets=2)
_MOST = Size(cells=100, fewest=45, most=80, references=512, queries=160, fleets=2)
_ROTA = (_FEW, _SOME, _MANY, _NONE, _FEW, _SOME, _MANY, _FEW, _SOME, _NONE, _MANY, _FEW, _SOME, _MOST)
_WINDOW = 300  # fleets of each size that are in use at once


def stream(
    model: Model, seed: int, reuse: int = 8, bfloat16: bool = True, **others: Any
) -> Callable[[int, torch.Generator], Batch]:
    """The batch for each step. A fleet serves about `reuse` times, split and censored anew each time."""
    if not isinstance(model, FleetNet):
        raise RulnetError(f"Only fleetnet can be pretrained, not {model.name}. Use model=fleetnet.")
    for key in others:
        raise unknown("setting of the stream", key, ("reuse", "bfloat16"))
    if not isinstance(reuse, int) or reuse < 1:
        raise RulnetError(f"stream.reuse must be a whole number of at least 1, not {reuse!r}.")

    @lru_cache(12 * _WINDOW)
    def subject(cells: int, number: int) -> Subject:
        return simulate_subject(model.kind, cells, np.random.default_rng([seed, cells, number]))

    def batch(step: int, generator: torch.Generator) -> Batch:
        size = _ROTA[step % len(_ROTA)]
        rng = np.random.default_rng([seed, step])  # on the CPU, so that every device trains on the same batches
        uses_per_step = sum(other.fleets for other in _ROTA if other.cells == size.cells) / len(_ROTA)
        numbers = int(step * uses_per_step / reuse) + rng.integers(_WINDOW, size=size.fleets)
        subjects = [subject(size.cells, number) for number in numbers.tolist()]
        episodes = stack([draw_exercise(each, size, rng) for each in subjects])
        bad_news = stack([each.bad_news for each in subjects])
        return Batch(to_device(episodes, generator.device), None, bfloat16, to_device(bad_news, generator.device))

    return batch
