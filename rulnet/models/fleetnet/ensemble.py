"""The network, conditioned on several draws of the reference snapshots, whose forecasts are averaged; or on none."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from rulnet.models.fleetnet.episodes import Library, Queries, References, choose_references, no_references
from rulnet.models.fleetnet.network import Encoding, Network
from rulnet.models.fleetnet.peers import compare_with_each_fleet, standing_width
from rulnet.models.fleetnet.tensor_trees import combine, stack, take

_SNAPSHOTS_PER_CELL = 12


class Draws(NamedTuple):
    """How the references are drawn. A small fleet gets as many draws as cost about what those of a large one do."""

    fewest: int
    most: int
    most_snapshots: int  # in one draw

    def of(self, library_of: Callable[[int], Library], cells: int, generator: torch.Generator) -> References:
        """[draws, snapshots]. `library_of` gives a new library with so many snapshots of each cell."""
        affordable = self.fewest * self.most_snapshots // (_SNAPSHOTS_PER_CELL * cells)
        everyone = torch.ones(cells, dtype=torch.bool, device=generator.device)
        draws = [
            choose_references(library_of(_SNAPSHOTS_PER_CELL), everyone, self.most_snapshots, generator)
            for _ in range(min(max(affordable, self.fewest), self.most))
        ]
        return stack(draws)


class Ensemble:
    def __init__(self, network: Network, references: References, cells: int) -> None:
        self.network, self.references, self.cells = network, references, cells
        self.context = network.condition_on(references).factorised()

    def __call__(self, queries: Queries, encoding: Encoding) -> tuple[Tensor, Tensor]:
        """Quantiles [queries, LEVELS] of the target, and each query's similarity to each reference cell.

        The queries' `encoding` does not depend on the references, and so serves every draw.
        """
        draws = len(self.references.cell)

        def for_each_draw(values: Tensor) -> Tensor:
            return values.expand(draws, *values.shape)

        standing = compare_with_each_fleet(self.context.peers, queries.snapshots)
        output = self.network.respond(
            self.context, combine(for_each_draw, queries), combine(for_each_draw, encoding), standing
        )
        to_snapshots = (output.similarity * self.references.present[:, None]).transpose(0, 1).flatten(1)
        cell = self.references.cell.flatten().expand_as(to_snapshots)
        to_cells = to_snapshots.new_zeros(len(to_snapshots), self.cells).scatter_reduce(1, cell, to_snapshots, "amax")
        return output.quantiles.mean(0), to_cells


class Unconditioned:
    """The network without references, which forecasts from a cell's history alone."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.context = network.condition_on(no_references(network.embed.weight.device)).factorised()

    def __call__(self, queries: Queries, encoding: Encoding) -> Tensor:
        """Quantiles [queries, LEVELS] of the target."""
        features = queries.snapshots.features
        among_no_peers = encoding.hidden.new_zeros(1, len(features), standing_width(features.shape[1]))
        output = self.network.respond(self.context, take(queries, None), take(encoding, None), among_no_peers)
        return output.quantiles[0]
