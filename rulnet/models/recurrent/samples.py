"""Which training samples each member of an ensemble sees, and in what order."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from rulnet.models.recurrent.levels import PHASES
from rulnet.models.recurrent.signals import Tracks

_GROUPS = 5  # each member is kept from one of so many groups of cells
_STEPS_PER_PASS = 5
_MOST_SAMPLES = 300  # for each member in one step, so that a large fleet costs no more than a middling one
_TRACKS_PER_STEP = 24


class Batch(NamedTuple):
    """Each member's own whole tracks, from which its hidden states come, and its samples among them."""

    inputs: Tensor  # [members, tracks, steps, inputs]
    track: Tensor  # [members, samples]
    step: Tensor  # [members, samples]
    targets: Tensor  # [members, samples]

    def pick(self, values: Tensor) -> Tensor:
        """[members, tracks, steps, n] values at the samples, as [members, samples, n]."""
        return values[torch.arange(len(values), device=values.device)[:, None], self.track, self.step]


class Samples:
    """The training `tracks` of an ensemble. With `hold_out`, each member is kept from a fifth of the cells."""

    def __init__(self, tracks: Tracks, members: int, hold_out: bool, generator: torch.Generator) -> None:
        self.tracks = tracks
        length = tracks.valid.sum(1)
        self.per_step = min(math.ceil(int(length.sum()) / PHASES / _STEPS_PER_PASS), _MOST_SAMPLES)
        cells = length[::PHASES].nonzero()[:, 0]
        #: [members, cells], true where the member never trains on the cell
        self.held_out = tracks.valid.new_zeros(members, len(length) // PHASES)
        groups = min(_GROUPS, len(cells), members)
        for member in range(members if hold_out and groups > 1 else 0):
            if member % groups == 0:
                order = cells[torch.randperm(len(cells), generator=generator, device=generator.device).to(cells.device)]
            self.held_out[member, order[member % groups :: groups]] = True
        self.length = length * ~self.held_out.repeat_interleave(PHASES, 1)

    def move_to(self, device: torch.device) -> None:
        self.tracks = Tracks(*(values.to(device) for values in self.tracks))
        self.held_out, self.length = self.held_out.to(device), self.length.to(device)

    def shuffled(self, generator: torch.Generator) -> Batch:
        def draw(weights: Tensor, count: int) -> Tensor:
            return torch.multinomial(weights.float(), count, replacement=True, generator=generator)

        chosen = draw(self.length > 0, _TRACKS_PER_STEP)
        length = self.length.gather(1, chosen)
        track = draw(length, self.per_step)
        share = torch.rand(track.shape, generator=generator, device=track.device, dtype=torch.float64)
        return self._batch(chosen, track, (share * length.gather(1, track)).long())

    def in_order(self, number: int) -> Batch:
        """The `number`th stretch of an endless walk along one cell after another; each pass takes the next phase."""
        length = self.length.unflatten(1, (-1, PHASES)).mT.flatten(1)
        ends, cells = length.cumsum(1), self.held_out.shape[1]
        position = (number * self.per_step + torch.arange(self.per_step, device=ends.device)) % ends[:, -1:]
        walked = torch.searchsorted(ends, position, right=True)
        track = (walked.diff(dim=1, prepend=walked[:, :1]) != 0).cumsum(1)
        chosen = walked.new_zeros(len(walked), int(track.max()) + 1)
        chosen.scatter_(1, track, walked % cells * PHASES + walked // cells)
        return self._batch(chosen, track, position - (ends - length).gather(1, walked))

    def _batch(self, chosen: Tensor, track: Tensor, step: Tensor) -> Batch:
        inputs = self.tracks.inputs[:, : int(step.max()) + 1][chosen]
        return Batch(inputs, track, step, self.tracks.targets[chosen.gather(1, track), step])
