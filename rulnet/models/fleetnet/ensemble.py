"""The network, conditioned on several draws of the reference snapshots, whose forecasts are averaged."""

from collections.abc import Callable

import torch
from torch import Tensor

from rulnet.models.fleetnet.episodes import Library, Queries, References, choose_references
from rulnet.models.fleetnet.network import Network
from rulnet.models.fleetnet.tensor_trees import combine, stack

_SNAPSHOTS_PER_CELL = 12
_MOST_SNAPSHOTS = 900  # in one draw
_MOST_DRAWS = 6


def draw_references(library_of: Callable[[int], Library], cells: int, generator: torch.Generator) -> References:
    """[draws, snapshots]: as many draws as cost about what one of a large fleet does.

    `library_of` gives a new library with so many snapshots of each cell.
    """
    draws = max(min(_MOST_SNAPSHOTS // (_SNAPSHOTS_PER_CELL * cells), _MOST_DRAWS), 1)
    everyone = torch.ones(cells, dtype=torch.bool, device=generator.device)
    return stack(
        [choose_references(library_of(_SNAPSHOTS_PER_CELL), everyone, _MOST_SNAPSHOTS, generator) for _ in range(draws)]
    )


class Ensemble:
    def __init__(self, network: Network, references: References, cells: int) -> None:
        self.network, self.references, self.cells = network, references, cells
        self.context = network.condition_on(references).factorised()

    def __call__(self, queries: Queries) -> tuple[Tensor, Tensor]:
        """Quantiles [queries, LEVELS] of the target, and each query's likeness to each reference cell."""
        draws = len(self.references.cell)
        output = self.network(self.context, combine(lambda values: values.expand(draws, *values.shape), queries))
        to_snapshots = (output.likeness * self.references.present[:, None]).transpose(0, 1).flatten(1)
        cell = self.references.cell.flatten().expand_as(to_snapshots)
        to_cells = to_snapshots.new_zeros(len(to_snapshots), self.cells).scatter_reduce(1, cell, to_snapshots, "amax")
        return output.quantiles.mean(0), to_cells
