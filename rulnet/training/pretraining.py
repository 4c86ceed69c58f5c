"""Batches of forecasting exercises on simulated fleets, on which fleetnet's shipped weights are trained."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch

from rulnet.data.ageing import simulate_fleet
from rulnet.errors import RulnetError, unknown
from rulnet.models.base import Model
from rulnet.models.fleetnet.episodes import (
    Episodes,
    Library,
    build_library,
    censor,
    choose_references,
    combine,
    draw_episode,
    spread_shares,
    stack,
)
from rulnet.models.fleetnet.loss import Batch
from rulnet.numerics.random import seeded


class _Size(NamedTuple):
    cells: int  # simulated
    fewest: int  # of them serve as references
    most: int
    references: int  # snapshots
    queries: int
    fleets: int  # in a batch


_FEW, _SOME = _Size(14, 0, 7, 72, 32, 14), _Size(36, 6, 26, 176, 56, 5)
_MANY, _MOST = _Size(100, 24, 84, 352, 112, 2), _Size(100, 50, 84, 512, 128, 2)
_ROTA = (_FEW, _SOME, _MANY, _FEW, _SOME, _FEW, _MANY, _SOME, _FEW, _SOME, _MOST)
_SNAPSHOTS = 12  # of each cell
_WINDOW = 200  # fleets of each size that are in use at once


def stream(
    model: Model, seed: int, reuse: int = 6, bfloat16: bool = True, **others: Any
) -> Callable[[int, torch.Generator], Batch]:
    """The batch for each step. A fleet serves about `reuse` times, split and censored anew each time."""
    if model.name != "fleetnet":
        raise RulnetError(f"Only fleetnet can be pretrained, not {model.name}. Use model=fleetnet.")
    for key in others:
        raise unknown("setting of the stream", key, ("reuse", "bfloat16"))
    if not isinstance(reuse, int) or reuse < 1:
        raise RulnetError(f"stream.reuse must be a whole number of at least 1, not {reuse!r}.")

    @lru_cache(12 * _WINDOW)
    def library(cells: int, number: int) -> Library:
        fleet, life = simulate_fleet(np.random.default_rng([seed, cells, number]), cells)
        return build_library(fleet, life, spread_shares(cells, _SNAPSHOTS, seeded(seed, "ages", cells, number)))

    def batch(step: int, generator: torch.Generator) -> Batch:
        size = _ROTA[step % len(_ROTA)]
        per_step = sum(other.fleets for other in _ROTA if other.cells == size.cells) / len(_ROTA)
        on_cpu = seeded(seed, "exercises", step)  # so that every device trains on the same batches
        numbers = int(step * per_step / reuse) + torch.randint(_WINDOW, (size.fleets,), generator=on_cpu)
        episodes = stack([_exercise(library(size.cells, number), size, on_cpu) for number in numbers.tolist()])
        return Batch(combine(lambda values: values.to(generator.device), episodes), None, bfloat16)

    return batch


def _exercise(library: Library, size: _Size, generator: torch.Generator) -> Episodes:
    """Some cells become references, perhaps still on test, and the others are to be forecast."""
    count, unfinished, progress, staggered, partly, share = torch.rand(6, generator=generator).tolist()
    chosen = torch.randperm(size.cells, generator=generator) < size.fewest + int(count * (size.most - size.fewest + 1))
    seen = library
    if unfinished < 0.4:
        start, luck = torch.rand(2, size.cells, generator=generator)
        stop = library.end.median() * (0.2 + 1.2 * progress) * (0.3 + 0.9 * start) ** (staggered < 0.5)
        seen = censor(library, stop.where((luck < share) | (partly > 0.4), torch.inf))
    references = choose_references(seen, chosen, size.references, generator)
    return draw_episode(library, references, ~chosen, size.queries, generator)
