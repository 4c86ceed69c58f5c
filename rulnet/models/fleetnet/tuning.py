"""Fine-tuning: the exercises of pretraining, set on the user's own cells."""

import torch
from torch import Tensor

from rulnet.fleet import Fleet
from rulnet.models.fleetnet.episodes import Episodes, Library, choose_references, draw_queries, even_chances
from rulnet.models.fleetnet.loss import Batch
from rulnet.models.fleetnet.network import Network
from rulnet.models.fleetnet.references import ViewedReferences
from rulnet.models.fleetnet.tensor_trees import combine, stack, to_device
from rulnet.models.fleetnet.views import View, counted_from_new

_SNAPSHOTS = 48  # of each cell, to draw from
_EPISODES = 2  # in a batch
_MOST_REFERENCES, _REFERENCES_PER_CELL = 192, 10
_MOST_QUERIES, _QUERIES_PER_CELL = 64, 8
_HELD_OUT = 0.3  # of the failed cells
_FEWEST_LIVES = 20  # on fewer, fine-tuning makes forecasts overconfident and no better
# An error in log RUL costs more cycles early in life, so a forecast's weight falls from the first to the second.
_FIRST_WEIGHT, _LEAST_WEIGHT = 1.2, 0.3


class Tuning:
    def __init__(self, network: Network, cells: Fleet, generator: torch.Generator) -> None:
        with torch.no_grad():
            references = ViewedReferences(network, counted_from_new(cells, cells), View(), generator)
            self.library = references.library(_SNAPSHOTS)
        self.pretrained = [parameter.detach().clone() for parameter in network.parameters()]
        # How a history is read stays as pretrained: it also completes the lives of censored cells.
        for part in (network.embed, network.encoder, network.alone):
            part.requires_grad_(False)

    @property
    def undone_share(self) -> float:
        """Of the change to the weights. It is the larger, the fewer lives they were tuned on."""
        return _FEWEST_LIVES / max(int(self.library.failed.sum()), _FEWEST_LIVES)

    def batch(self, generator: torch.Generator, dtype: torch.dtype) -> Batch:
        """Forecast some failed cells from all the other cells."""
        library = to_device(self.library, generator.device)
        ended = library.failed & library.usable.any(1)
        episodes = stack([_episode(library, ended, generator) for _ in range(_EPISODES)])
        episodes = combine(lambda values: values.to(dtype) if values.is_floating_point() else values, episodes)
        progress = episodes.queries.snapshots.log_age.exp() / library.end.median().abs().clamp_min(1e-30)
        return Batch(episodes, (_FIRST_WEIGHT - progress).clamp_min(_LEAST_WEIGHT) * ended.any())

    def temper(self, network: Network) -> None:
        """Move the weights back towards the pretrained ones."""
        for parameter, pretrained in zip(network.parameters(), self.pretrained, strict=True):
            parameter.lerp_(pretrained.to(parameter), self.undone_share)
        network.requires_grad_(True)


def _episode(library: Library, ended: Tensor, generator: torch.Generator) -> Episodes:
    cells = len(ended)
    rank = torch.rand(cells, generator=generator, device=ended.device).where(ended, torch.inf).argsort().argsort()
    held_out = rank < max(round(_HELD_OUT * int(ended.sum())), 1)
    references = choose_references(library, ~held_out, min(_MOST_REFERENCES, _REFERENCES_PER_CELL * cells), generator)
    chances = even_chances(library, held_out & library.failed)
    count = min(_MOST_QUERIES, _QUERIES_PER_CELL * cells)
    return Episodes(references, *draw_queries(library, library.end, chances, count, generator))
