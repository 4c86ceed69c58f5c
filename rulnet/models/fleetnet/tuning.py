"""Fine-tuning: the exercises of pretraining, set on the user's own cells."""

import torch

from rulnet.fleet import Fleet
from rulnet.models.fleetnet.episodes import (
    choose_references,
    combine,
    draw_episode,
    real_library,
    stack,
)
from rulnet.models.fleetnet.loss import Batch
from rulnet.models.fleetnet.network import Network
from rulnet.numerics.random import seeded

_SNAPSHOTS = 48  # of each cell, to draw from
_EPISODES, _REFERENCES, _QUERIES = 2, 192, 64
_HELD_OUT = 0.3
_FEWEST_LIVES = 20  # on fewer, fine-tuning makes forecasts overconfident and no better


class Tuning:
    def __init__(self, network: Network, cells: Fleet, first_age: float, seed: int) -> None:
        self.library = real_library(cells, _SNAPSHOTS, first_age, seeded(seed, "tuning", device=cells.device))
        self.pretrained = [parameter.detach().clone() for parameter in network.parameters()]
        # How a history is read stays as pretrained: it also completes the lives of censored cells.
        for part in (network.embed, network.encoder, network.alone):
            part.requires_grad_(False)

    def batch(self, generator: torch.Generator, dtype: torch.dtype) -> Batch:
        """Forecast some failed cells from all the other cells."""
        library = combine(lambda values: values.to(generator.device), self.library)
        ended = library.failed & library.usable.any(1)
        lives, cells = int(ended.sum()), len(ended)
        episodes = []
        for _ in range(_EPISODES):
            rank = torch.rand(cells, generator=generator, device=ended.device).where(ended, 2).argsort().argsort()
            held = rank < max(round(_HELD_OUT * lives), 1)
            references = choose_references(library, ~held, min(_REFERENCES, 10 * cells), generator)
            episodes.append(draw_episode(library, references, held, min(_QUERIES, 8 * cells), generator))
        both = combine(lambda values: values.to(dtype) if values.is_floating_point() else values, stack(episodes))
        # An error in log RUL costs more cycles early in life.
        progress = both.queries.snapshots.log_age.exp() / library.end.median().abs().clamp_min(1e-30)
        return Batch(both, (1.2 - progress).clamp_min(0.3) * (lives > 0))

    def temper(self, network: Network) -> None:
        """Move the weights back towards the pretrained ones, the further the fewer lives they were tuned on."""
        lives = int(self.library.failed.sum())
        for parameter, pretrained in zip(network.parameters(), self.pretrained, strict=True):
            parameter.lerp_(pretrained.to(parameter), _FEWEST_LIVES / max(lives, _FEWEST_LIVES))
        network.requires_grad_(True)
