"""Generation 2's way from the network and the references to a forecast."""

from typing import Any

import torch
from torch import Tensor

from rulnet.fleet import Fleet
from rulnet.models.fleetnet.cache import Cache
from rulnet.models.fleetnet.episodes import Library, Queries, condition_codes
from rulnet.models.fleetnet.features import LOG_SIZE, Snapshots, is_erratic
from rulnet.models.fleetnet.generation import Assessment, Predictor, one_cycle
from rulnet.models.fleetnet.generation2.blend import without_references
from rulnet.models.fleetnet.generation2.checkups import until_reading
from rulnet.models.fleetnet.generation2.consulting import Consultant
from rulnet.models.fleetnet.generation2.features import describe
from rulnet.models.fleetnet.generation2.inputs import input_names, input_of_each_column
from rulnet.models.fleetnet.generation2.network import SecondNetwork
from rulnet.models.fleetnet.generation2.references import ReferenceSet, ViewedReferences
from rulnet.models.fleetnet.generation2.shortfall import back_on_trend, following_collapse, without_steps
from rulnet.models.fleetnet.generation2.views import View, choose_views, counted_from_new, is_thinned, without_inputs
from rulnet.models.fleetnet.network import Network
from rulnet.models.fleetnet.target import TABLE_LEVELS, to_cycles, to_law
from rulnet.models.fleetnet.tensor_trees import from_plain, take, to_device, to_plain
from rulnet.numerics.random import seeded

#: Two forecasts of nearly one history differ by chance, and always taking the shorter would bias them.
_CAP_TOLERANCE = 1.02
_CELLS_PER_CONDITION = 2  # on average, for a condition that no reference has to be a new one and not just a label


class SecondPredictor(Predictor):
    generation = 2
    reads = ("signals", "covariates", "voltage_curves", "expected_life")
    forecasts_crossing = True

    def __init__(self, network: Network, references: Fleet | None, seed: int, saved: dict[str, Any] | None) -> None:
        super().__init__(network, references, seed, saved)
        self._consultants: Cache[Consultant] = Cache()
        if references is None:
            return
        self._from_new = counted_from_new(references, references)
        own = self._reference_set(View()) if saved is None else from_plain(saved["reference_set"], ReferenceSet)
        self._as_they_are: ReferenceSet = to_device(own, references.device)
        self._gains = self._measure_gains() if saved is None else saved["input_gains"]

    @staticmethod
    def new_network() -> Network:
        return SecondNetwork()

    @staticmethod
    def describe(cells: Fleet, end: Tensor, start: Tensor | None = None, first_age: float = 1.0) -> Snapshots:
        return describe(cells, end, start, first_age)

    def library(self, cells: Fleet, snapshots: int, generator: torch.Generator) -> Library:
        return ViewedReferences(self.network, counted_from_new(cells, cells), View(), generator).library(snapshots)

    def state(self) -> dict[str, Any]:
        return {"reference_set": to_plain(self._as_they_are), "input_gains": self._gains}

    def input_gains(self) -> dict[str, float]:
        return {} if self.references is None else dict(self._gains)

    def assess(self, cells: Fleet) -> Assessment:
        cells = counted_from_new(cells, self.references)
        remaining, likeness, unfamiliar = self._until_crossing(cells)
        stepped, unstepped = without_steps(cells)
        if stepped.any():
            remaining[stepped] = self._capped(remaining[stepped], unstepped.select(stepped))
        fell, on_trend = back_on_trend(unstepped)
        if fell.any():
            remaining[fell] = self._capped(remaining[fell], on_trend)
        remaining = following_collapse(cells, remaining)
        until_seen = until_reading(cells, self.references, remaining)
        if self.references is not None:
            # Life is what the references show it to be, so a cell that is only read more seldom does not outlive them.
            until_seen = remaining.where(is_thinned(self.references.counted(), cells.counted())[:, None], until_seen)
        return Assessment(to_law(until_seen), unfamiliar, likeness)

    def _capped(self, remaining: Tensor, by: Fleet) -> Tensor:
        return remaining.minimum(_CAP_TOLERANCE * self._until_crossing(by)[0])

    def _until_crossing(self, cells: Fleet) -> tuple[Tensor, Tensor, Tensor]:
        """Quantiles [cells, TABLE_LEVELS] in cycles, the likeness to each reference, and which cells are unfamiliar."""
        queries = self._queries(cells)
        log_age = queries.snapshots.log_age
        if self.references is None:
            quantiles = without_references(self.network.without_references(queries))
            return to_cycles(quantiles, log_age), log_age.new_zeros(len(cells), 0), is_erratic(queries.snapshots)

        views, sized = choose_views(self._from_new, cells, self._as_they_are.basis, self._gains)
        # A cell unlike every reference in size is taken to be of their usual size.
        queries.snapshots.traits[~sized, LOG_SIZE] = self.references.initial.abs().median().log().float()
        remaining = cells.cycle.new_empty(len(cells), len(TABLE_LEVELS))
        likeness = log_age.new_empty(len(cells), len(self.references))
        unfamiliar = self._of_new_condition(cells, queries)
        for view, these in views.items():
            seen = without_inputs(cells.select(these), view.missing)
            answer = self._consultant(view).answer(seen, take(queries, these))
            remaining[these] = to_cycles(answer.quantiles, log_age[these])
            likeness[these] = answer.likeness
            unfamiliar[these] |= answer.unfamiliar
        return remaining, likeness, unfamiliar

    def _queries(self, cells: Fleet) -> Queries:
        snapshots = take(describe(cells, cells.count[:, None] - 1, None, one_cycle(self.references)), (slice(None), 0))
        known = () if self.references is None else self.references.conditions
        expected = torch.full_like(snapshots.log_age, torch.nan) if cells.expected_life is None else cells.expected_life
        return Queries(snapshots, condition_codes(cells.conditions, known, cells.device), expected.log().float())

    def _of_new_condition(self, cells: Fleet, queries: Queries) -> Tensor:
        assert self.references is not None
        conditions = set(self.references.conditions) - {""}
        are_groups = 0 < _CELLS_PER_CONDITION * len(conditions) <= len(self.references)
        named = torch.tensor([bool(name) for name in cells.conditions], device=cells.device)
        return named & (queries.condition < 0) & are_groups

    def _consultant(self, view: View) -> Consultant:
        def make() -> Consultant:
            return Consultant(self.network, self._as_they_are if view == View() else self._reference_set(view))

        return self._consultants.get(view, make)

    def _reference_set(self, view: View) -> ReferenceSet:
        generator = seeded(self.seed, "reference set", device=self._from_new.device)
        return ViewedReferences(self.network, self._from_new, view, generator).reference_set()

    def _measure_gains(self) -> dict[str, float]:
        names = input_names(self._from_new)
        if not names or not self._as_they_are.learns_inputs:
            return dict.fromkeys(names, 0.0)
        foreteller = self._consultant(View()).foreteller
        owners = input_of_each_column(self._from_new, self._as_they_are.basis)
        return {name: foreteller.gain([owner == name for owner in owners]) for name in names}
