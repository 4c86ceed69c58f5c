"""Reference cells as snapshots with known futures, and the forecasting exercises made from them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from rulnet.fleet import Fleet
from rulnet.models.fleetnet.features import FEATURE_COUNT
from rulnet.models.fleetnet.snapshots import Snapshots, Traits
from rulnet.models.fleetnet.tensor_trees import combine

#: Gives the cells as they stood at the readings [cells, snapshots].
Describe = Callable[[Fleet, Tensor], Snapshots]

_EARLY_DENSITY = 1.15  # the power that crowds snapshots towards the start of a record
_LONGEST_TURN = 3  # median lengths; one very long life must not take every query
_TINY = 1e-20


class Library(NamedTuple):
    """A fleet's cells at several ages each, as [cells, snapshots] in order of age."""

    snapshots: Snapshots
    cycle: Tensor
    usable: Tensor  # false for a repeat of the next snapshot, which a short record has
    end: Tensor  # [cells] the end of life, or the last cycle read, which is then the last snapshot's
    failed: Tensor  # [cells]
    condition: Tensor  # [cells] equal for equal conditions; negative if unknown

    @property
    def length(self) -> Tensor:
        """[cells] the cycles from the first snapshot to the end."""
        return (self.end - self.cycle[:, 0]).clamp_min(_TINY)

    @property
    def is_last(self) -> Tensor:
        """[cells, snapshots] true for each cell's last usable snapshot."""
        return self.usable & (self.usable.cumsum(1) == self.usable.sum(1, keepdim=True))

    def at(self, chosen: Tensor) -> tuple[Snapshots, Tensor, Tensor]:
        """The snapshots at these flat indices, their cells, and their cycles."""
        snapshots = combine(lambda values: values.flatten(0, 1)[chosen], self.snapshots)
        return snapshots, chosen // self.usable.shape[1], self.cycle.flatten()[chosen]


class References(NamedTuple):
    """The snapshots that a forecast may use, as [fleets, snapshots]."""

    snapshots: Snapshots
    survived: Tensor  # the time from the snapshot to its cell's end, over its age
    final: Tensor  # for a censored cell, the position of its last snapshot; negative for a failed one
    cell: Tensor
    condition: Tensor
    present: Tensor  # false for padding


class Queries(NamedTuple):
    """The snapshots to forecast from, as [fleets, snapshots]."""

    snapshots: Snapshots
    condition: Tensor
    log_expected_life: Tensor  # NaN where none is given


class Episodes(NamedTuple):
    references: References
    queries: Queries
    remaining: Tensor  # the true RUL over the age


def condition_codes(conditions: Sequence[str], known: Sequence[str], device: torch.device) -> Tensor:
    """A number for each condition that is among the `known` ones, and -1 for any other."""
    codes = {name: code for code, name in enumerate(known) if name}
    return torch.tensor([codes.get(name, -1) for name in conditions], dtype=torch.long, device=device)


def spread_shares(cells: int, snapshots: int, generator: torch.Generator) -> Tensor:
    """[cells, snapshots] shares of a record, one from each stretch of it, and a little denser early on."""
    jitter = torch.rand(cells, snapshots, generator=generator, device=generator.device, dtype=torch.float64)
    return ((torch.arange(snapshots, device=generator.device) + jitter) / snapshots) ** _EARLY_DENSITY


def build_library(cells: Fleet, life: Tensor, shares: Tensor, describe: Describe) -> Library:
    """Snapshots at rising `shares` [cells, snapshots] of each record. `life` is NaN for a censored cell."""
    failed = life.isfinite()
    end = life.where(failed, cells.last_cycle)
    readings_alive = (cells.cycle < end[:, None]).sum(1).minimum(cells.count).where(failed, cells.count)[:, None]
    index = (shares * readings_alive).long().minimum(readings_alive - 1).clamp_min(0)
    index[:, -1] = index[:, -1].where(failed, cells.count - 1)
    usable = (index.diff(dim=1, append=index[:, -1:] + 1) > 0) & (readings_alive > 0)
    condition = condition_codes(cells.conditions, cells.conditions, cells.device)
    return Library(describe(cells, index), cells.cycle.gather(1, index).float(), usable, end.float(), failed, condition)


def censor(library: Library, cycle: Tensor) -> Library:
    """The library as it stood at `cycle` [cells], or rather at each cell's last snapshot before then."""
    stopped = cycle < library.end
    usable = library.usable & (library.cycle <= cycle[:, None])
    end = library.cycle.where(usable, -torch.inf).amax(1).maximum(library.cycle[:, 0])
    return library._replace(usable=usable, end=end.where(stopped, library.end), failed=library.failed & ~stopped)


def choose_references(library: Library, cells: Tensor, count: int, generator: torch.Generator) -> References:
    """`count` snapshots of the cells under the mask `cells`: all there are, or a draw that favours long records.

    The last snapshot of a censored cell is always among them, since the cell's life is completed from it.
    """
    usable = library.usable & cells[:, None]
    is_last = library.is_last & usable
    rank = torch.rand(usable.shape, generator=generator, device=usable.device) / library.length.sqrt()[:, None]
    rank = rank.masked_fill(is_last & ~library.failed[:, None], -1).masked_fill(~usable, torch.inf)
    chosen = rank.flatten().argsort(stable=True)[:count]
    snapshots, cell, cycle = library.at(chosen)

    position = torch.arange(len(chosen), device=chosen.device)
    final = torch.zeros_like(cells, dtype=torch.long).index_add(0, cell, position * is_last.flatten()[chosen])
    return References(
        snapshots=snapshots,
        survived=(library.end[cell] - cycle).clamp_min(0) / snapshots.log_age.exp(),
        final=final.masked_fill(library.failed, -1)[cell],
        cell=cell,
        condition=library.condition[cell],
        present=usable.flatten()[chosen],
    )


def no_references(device: torch.device) -> References:
    """One fleet, whose one reference is only padding."""
    zeros, unknown = torch.zeros(1, 1, device=device), torch.full((1, 1), -1, device=device)
    traits = zeros.new_zeros(1, 1, len(Traits._fields) - 1)
    snapshots = Snapshots(zeros.new_zeros(1, 1, FEATURE_COUNT), zeros, traits, age_unknown=zeros.bool())
    return References(snapshots, zeros, unknown, unknown, unknown, present=zeros.bool())


def even_chances(library: Library, cells: Tensor) -> Tensor:
    """[cells, snapshots] weights under which every age of every cell under the mask `cells` is as likely."""
    usable = library.usable & cells[:, None]
    length = library.length.minimum(_LONGEST_TURN * library.length.median())
    return usable * (length / usable.sum(1).clamp_min(1))[:, None]


def draw_queries(
    library: Library, life: Tensor, chances: Tensor, count: int, generator: torch.Generator
) -> tuple[Queries, Tensor]:
    """`count` snapshots drawn by their `chances`, and the RUL over the age of each, given the true `life` [cells].

    The sampling is systematic, which repeats fewer snapshots than independent draws would.
    """
    total = chances.flatten().double().cumsum(0)
    offset = torch.rand(1, generator=generator, device=total.device, dtype=total.dtype)
    marks = (torch.arange(count, device=total.device) + offset) / count * total[-1]
    snapshots, cell, cycle = library.at(torch.searchsorted(total, marks, right=True).clamp_max(len(total) - 1))
    queries = Queries(snapshots, library.condition[cell], torch.full_like(cycle, torch.nan))
    return queries, (life[cell] - cycle).clamp_min(0) / snapshots.log_age.exp()
