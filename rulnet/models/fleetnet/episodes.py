"""Reference cells as snapshots with known futures, and the forecasting exercises made from them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from rulnet.fleet import Fleet
from rulnet.models.fleetnet.features import Snapshots, describe


class Library(NamedTuple):
    """A fleet's cells at several ages each, as [cells, snapshots] in order of age."""

    snapshots: Snapshots
    cycle: Tensor
    usable: Tensor  # false for a repeat of the next snapshot, which a short record has
    end: Tensor  # [cells] the end of life, or the last cycle read, which is then the last snapshot's
    failed: Tensor  # [cells]
    condition: Tensor  # [cells] equal for equal conditions; negative if unknown


class References(NamedTuple):
    """The snapshots that a forecast may consult, as [fleets, snapshots]."""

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


class Episodes(NamedTuple):
    references: References
    queries: Queries
    remaining: Tensor  # the true RUL over the age


def combine(function: Callable[..., Tensor], *trees: Any) -> Any:
    """`function` of the corresponding tensors in nested named tuples."""
    if isinstance(trees[0], Tensor):
        return function(*trees)
    return type(trees[0])(*(combine(function, *parts) for parts in zip(*trees, strict=True)))


def stack(trees: Sequence[Any]) -> Any:
    return combine(lambda *parts: torch.stack(parts), *trees)


def condition_codes(conditions: Sequence[str], known: Sequence[str], device: torch.device) -> Tensor:
    codes = {name: code for code, name in enumerate(known) if name}
    return torch.tensor([codes.get(name, -1) for name in conditions], dtype=torch.long, device=device)


def spread_shares(cells: int, snapshots: int, generator: torch.Generator) -> Tensor:
    """[cells, snapshots] shares of a record, one from each stretch of it, and a little denser early on."""
    jitter = torch.rand(cells, snapshots, generator=generator, device=generator.device, dtype=torch.float64)
    return ((torch.arange(snapshots, device=generator.device) + jitter) / snapshots) ** 1.15


def build_library(cells: Fleet, life: Tensor, shares: Tensor, first_age: float = 1.0) -> Library:
    """Snapshots at rising `shares` [cells, snapshots] of each record. `life` is NaN for a censored cell."""
    failed = life.isfinite()
    end = life.where(failed, cells.last_cycle)
    alive = (cells.cycle < end[:, None]).sum(1).minimum(cells.count).where(failed, cells.count)
    index = (shares * alive[:, None]).long().minimum(alive[:, None] - 1).clamp_min(0)
    index[:, -1] = index[:, -1].where(failed, cells.count - 1)
    usable = (index.diff(dim=1, append=index[:, -1:] + 1) > 0) & (alive[:, None] > 0)
    condition = condition_codes(cells.conditions, cells.conditions, cells.device)
    snapshots = describe(cells, index, first_age)
    return Library(snapshots, cells.cycle.gather(1, index).float(), usable, end.float(), failed, condition)


def real_library(cells: Fleet, snapshots: int, first_age: float, generator: torch.Generator) -> Library:
    """The library of a user's fleet, in which some cells may lack a covariate that others have."""
    library = build_library(cells, cells.life, spread_shares(len(cells), snapshots, generator), first_age)
    return library._replace(snapshots=library.snapshots.completed(library.snapshots.usual_covariates()))


def censor(library: Library, cycle: Tensor) -> Library:
    """The library as it stood at `cycle` [cells], or rather at each cell's last snapshot before then."""
    stopped = cycle < library.end
    usable = library.usable & (library.cycle <= cycle[:, None])
    end = library.cycle.where(usable, -torch.inf).amax(1).maximum(library.cycle[:, 0])
    return library._replace(usable=usable, end=end.where(stopped, library.end), failed=library.failed & ~stopped)


def choose_references(library: Library, cells: Tensor, count: int, generator: torch.Generator) -> References:
    """`count` snapshots of the cells under the mask `cells`: all there are, or a draw that favours long records."""
    usable = library.usable & cells[:, None]
    width = usable.shape[1]
    last = usable & (usable.cumsum(1) == usable.sum(1, keepdim=True))
    noise = torch.rand(usable.shape, generator=generator, device=usable.device)
    length = (library.end - library.cycle[:, 0]).clamp_min(1e-20)
    priority = (noise / length.sqrt()[:, None]).where(~(last & ~library.failed[:, None]), -1).where(usable, torch.inf)
    chosen = priority.flatten().argsort(stable=True)[:count]
    cell = chosen // width
    position = torch.arange(len(chosen), device=chosen.device)
    final = torch.zeros_like(cells, dtype=torch.long).index_add(0, cell, position * last.flatten()[chosen])
    snapshots = library.snapshots.map(lambda values: values.flatten(0, 1)[chosen])
    survived = (library.end[cell] - library.cycle.flatten()[chosen]).clamp_min(0) / snapshots.log_age.exp()
    final = final.where(~library.failed, -1)[cell]
    return References(snapshots, survived, final, cell, library.condition[cell], usable.flatten()[chosen])


def draw_episode(
    library: Library, references: References, cells: Tensor, count: int, generator: torch.Generator
) -> Episodes:
    """Ask for `count` forecasts of the failed cells under the mask `cells`, every age of every cell being as likely."""
    usable = library.usable & (cells & library.failed)[:, None]
    length = (library.end - library.cycle[:, 0]).clamp_min(1e-20)
    length = length.minimum(3 * length.median())  # one very long life must not take every turn
    weight = usable * (length / usable.sum(1).clamp_min(1))[:, None]
    # Systematic sampling repeats fewer snapshots than independent draws would.
    total = weight.flatten().double().cumsum(0)
    offset = torch.rand(1, generator=generator, device=total.device, dtype=total.dtype)
    marks = (torch.arange(count, device=total.device) + offset) / count * total[-1]
    chosen = torch.searchsorted(total, marks, right=True).clamp_max(len(total) - 1)
    cell = chosen // usable.shape[1]
    snapshots = library.snapshots.map(lambda values: values.flatten(0, 1)[chosen])
    remaining = (library.end[cell] - library.cycle.flatten()[chosen]).clamp_min(0) / snapshots.log_age.exp()
    return Episodes(references, Queries(snapshots, library.condition[cell]), remaining)
