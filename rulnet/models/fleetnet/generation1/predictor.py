"""Generation 1's way from the network and the references to a forecast."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from rulnet.fleet import Fleet
from rulnet.models.fleetnet.cache import Cache
from rulnet.models.fleetnet.ensemble import Draws, Ensemble
from rulnet.models.fleetnet.episodes import Library, Queries, References, build_library, condition_codes, spread_shares
from rulnet.models.fleetnet.features import (
    HINT,
    LOG_SIZE,
    SHARED_FEATURES,
    TEMPERATURE,
    Snapshots,
    is_erratic,
    snapshots_of,
)
from rulnet.models.fleetnet.forest import Forest, tree_inputs
from rulnet.models.fleetnet.generation import Assessment, Predictor, one_cycle
from rulnet.models.fleetnet.generation1.network import FirstNetwork
from rulnet.models.fleetnet.network import Network
from rulnet.models.fleetnet.records import Records
from rulnet.models.fleetnet.target import LEVELS, to_cycles, to_law, widened
from rulnet.models.fleetnet.tensor_trees import from_plain, take, to_device, to_plain
from rulnet.models.fleetnet.thresholds import match_thresholds, with_raised_threshold
from rulnet.numerics.random import seeded

_MOST_SPANS = 20  # a record that starts very late, or counts from some date, tells little about the time before it
_DRAWS = Draws(fewest=1, most=6, most_snapshots=900)
_TREES = 48
_TREE_SNAPSHOTS_PER_CELL, _MOST_TREE_SNAPSHOTS = 60, 4000
_FOREST_WEIGHT = 0.4
_FIRST_READINGS = (0, 1, 2, 4, 8, 16, 32)  # whose features count as familiar too

_NOVEL = 0.15  # root mean square of how far the features lie outside the range of the reference cells'
_OUTLIVED = 1.25  # times the longest reference life
_UNTESTED_DEGREES = 7.0  # outside the reference cells' temperatures

_WIDENING = 1.1
#: Added when no reference has failed. Completed lives err together, and only ended ones can show by how much.
_WIDENING_CENSORED = 0.9
#: Without references nothing corrects the simulator, and real cells surprise more, mostly by an early knee.
_WIDENING_ALONE = 1.25
_CAUTION_ALONE = 0.9  # of log(RUL / age), where it is positive


class ReferenceSet(NamedTuple):
    """The reference cells, made ready for one threshold."""

    references: References
    forest: Forest
    forest_weight: Tensor  # in the blend; 0 if no reference cell has failed
    lowest: Tensor  # of each feature
    highest: Tensor
    longest_life: Tensor  # inf if a censored cell may outlive it


class FirstPredictor(Predictor):
    generation = 1

    def __init__(self, network: Network, references: Fleet | None, seed: int, saved: dict[str, Any] | None) -> None:
        super().__init__(network, references, seed, saved)
        self._ready: Cache[tuple[ReferenceSet, Ensemble]] = Cache()
        if references is not None:
            own = self._reference_set(references) if saved is None else from_plain(saved["reference_set"], ReferenceSet)
            self._at_own_threshold: ReferenceSet = to_device(own, references.device)

    @staticmethod
    def new_network() -> Network:
        return FirstNetwork()

    @staticmethod
    def describe(cells: Fleet, end: Tensor, start: Tensor | None = None, first_age: float = 1.0) -> Snapshots:
        """The hint stays unknown: hours per cycle helped on simulated fleets, but misled on real ones."""
        start = torch.zeros_like(end) if start is None else start
        return snapshots_of(Records(cells, start, end, first_age, _MOST_SPANS), SHARED_FEATURES)

    def library(self, cells: Fleet, snapshots: int, generator: torch.Generator) -> Library:
        def describe(cells: Fleet, end: Tensor) -> Snapshots:
            found = self.describe(cells, end, first_age=one_cycle(cells))
            return found.completed(found.usual_traits())

        return build_library(cells, cells.life, spread_shares(len(cells), snapshots, generator), describe)

    def state(self) -> dict[str, Any]:
        return {"reference_set": to_plain(self._at_own_threshold)}

    def assess(self, cells: Fleet) -> Assessment:
        references = self.references
        snapshots = self.describe(cells, cells.count[:, None] - 1, first_age=one_cycle(references))
        snapshots = take(snapshots, (slice(None), 0))
        condition = condition_codes(cells.conditions, () if references is None else references.conditions, cells.device)
        queries = Queries(snapshots, condition, torch.full_like(snapshots.log_age, torch.nan))
        if references is None:
            quantiles = widened(self.network.without_references(queries), _WIDENING_ALONE)
            quantiles = quantiles.minimum(_CAUTION_ALONE * quantiles)
            nobody = quantiles.new_zeros(len(cells), 0)
            return Assessment(to_law(to_cycles(quantiles, snapshots.log_age)), is_erratic(snapshots), nobody)

        match = match_thresholds(references, cells)
        # A cell unlike every reference in size is taken to be of their usual size.
        snapshots.traits[~match.sized, LOG_SIZE] = references.initial.abs().median().log().float()
        quantiles = snapshots.log_age.new_empty(len(cells), len(LEVELS))
        likeness = snapshots.log_age.new_empty(len(cells), len(references))
        unfamiliar = torch.empty_like(match.sized)
        for steps in match.steps.unique().tolist():
            these = match.steps == steps
            quantiles[these], likeness[these], unfamiliar[these] = self._consult(steps, take(queries, these))
        return Assessment(to_law(to_cycles(quantiles, snapshots.log_age)), unfamiliar, likeness)

    def _consult(self, steps: int, queries: Queries) -> tuple[Tensor, Tensor, Tensor]:
        """Quantiles of the target, likeness to each reference cell, and whether each query is unfamiliar."""
        known, ensemble = self._ready.get(steps, lambda: self._make_ready(steps))
        usual = known.references.snapshots.usual_traits()
        usual[HINT] = torch.nan  # the references in some checkpoints still have their hours per cycle
        snapshots = queries.snapshots.completed(usual)
        age = snapshots.log_age.exp()
        encoding = self.network.encode(snapshots)
        by_network, likeness = ensemble(queries._replace(snapshots=snapshots), encoding)
        by_forest = known.forest.quantiles(tree_inputs(snapshots, encoding.mean), age)

        outside = snapshots.features - snapshots.features.clamp(known.lowest, known.highest)
        novelty = outside.square().mean(1).sqrt() / (_NOVEL * (1 + 3 / ensemble.cells))
        # Trees cannot extrapolate, so they lose their say on a cell unlike all that they were grown on.
        forest_weight = known.forest_weight * (2 - novelty).clamp(0, 1)
        widening = _WIDENING + _WIDENING_CENSORED * (1 - known.forest_weight / _FOREST_WEIGHT) ** 2
        quantiles = widened(by_network.lerp(by_forest, forest_weight[:, None]), widening)

        temperature = snapshots.traits[:, TEMPERATURE]
        tested = known.references.snapshots.traits[..., TEMPERATURE]
        untested = (temperature < tested.min() - _UNTESTED_DEGREES) | (temperature > tested.max() + _UNTESTED_DEGREES)
        return quantiles, likeness, (novelty > 1) | (age > _OUTLIVED * known.longest_life) | untested

    def _make_ready(self, steps: int) -> tuple[ReferenceSet, Ensemble]:
        assert self.references is not None
        known = self._reference_set(with_raised_threshold(self.references, steps)) if steps else self._at_own_threshold
        return known, Ensemble(self.network, known.references, len(self.references))

    def _reference_set(self, cells: Fleet) -> ReferenceSet:
        generator = seeded(self.seed, "panel", device=cells.device)
        references = _DRAWS.of(lambda count: self.library(cells, count, generator), len(cells), generator)

        per_cell = min(_TREE_SNAPSHOTS_PER_CELL, _MOST_TREE_SNAPSHOTS // max(int(cells.life.isfinite().sum()), 1))
        library = self.library(cells, per_cell, generator)
        ended = library.usable & library.failed[:, None]
        lives = int(ended.any(1).sum())
        # Trees learn from ended lives alone, which are the short ones while most cells are still on test.
        weight = _FOREST_WEIGHT * min(2 * lives / len(cells), 1) * min(lives / 2, 1)
        ended[0, 0] |= not lives  # a stump, of weight 0
        remaining = (library.end[:, None] - library.cycle)[ended]
        samples = take(library.snapshots, ended)
        forest = Forest.grow(tree_inputs(samples, self.network.encode(samples).mean), remaining, _TREES, generator)

        first_readings = cells.count.new_tensor(_FIRST_READINGS).minimum(cells.count[:, None] - 1)
        young = self.describe(cells, first_readings, first_age=one_cycle(cells))
        lowest, highest = torch.cat([young.features, library.snapshots.features], 1).flatten(0, 1).aminmax(dim=0)
        longest_life = library.end.max().where(library.failed.all(), torch.inf)
        return ReferenceSet(references, forest, remaining.new_tensor(weight), lowest, highest, longest_life)
