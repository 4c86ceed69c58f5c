"""Generation 2's way from the network and the references to a forecast."""

from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor

from rulnet.fleet import Fleet
from rulnet.models.fleetnet.cache import Cache
from rulnet.models.fleetnet.episodes import Library, Queries, condition_codes
from rulnet.models.fleetnet.features import LOG_SIZE, Snapshots, is_erratic
from rulnet.models.fleetnet.generation import Assessment, Predictor
from rulnet.models.fleetnet.generation2.blend import without_references
from rulnet.models.fleetnet.generation2.consulting import Consultant
from rulnet.models.fleetnet.generation2.features import describe
from rulnet.models.fleetnet.generation2.inputs import CURVES, input_names, input_of_each_column, latest_inputs
from rulnet.models.fleetnet.generation2.network import SecondNetwork
from rulnet.models.fleetnet.generation2.references import ReferenceSet, ViewedReferences
from rulnet.models.fleetnet.generation2.shortfall import Crossing, heeding_bad_news
from rulnet.models.fleetnet.generation2.views import (
    View,
    choose_views,
    counted_from_new,
    first_age,
    without_inputs,
)
from rulnet.models.fleetnet.network import Network
from rulnet.models.fleetnet.target import to_cycles, to_law
from rulnet.models.fleetnet.tensor_trees import combine, from_plain, take, to_device, to_plain
from rulnet.models.fleetnet.thresholds import match_thresholds
from rulnet.models.schedules.checkups import until_reading
from rulnet.models.schedules.spacing import is_thinned
from rulnet.numerics.random import seeded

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
        if self.references is None:
            remaining, likeness, unfamiliar = heeding_bad_news(cells, self._alone)
        else:
            remaining, likeness, unfamiliar = self._in_their_views(cells)
        until_seen = until_reading(cells, self.references, remaining)
        if self.references is not None:
            # Life is what the references show it to be, so a cell that is only read more seldom does not outlive them.
            until_seen = remaining.where(is_thinned(self.references.counted(), cells.counted())[:, None], until_seen)
        return Assessment(to_law(until_seen), unfamiliar, likeness)

    def _alone(self, cells: Fleet) -> Crossing:
        queries = self._queries(cells)
        log_age = queries.snapshots.log_age
        quantiles = without_references(self.network.without_references(queries))
        return Crossing(to_cycles(quantiles, log_age), log_age.new_zeros(len(cells), 0), is_erratic(queries.snapshots))

    def _in_their_views(self, cells: Fleet) -> Crossing:
        """Each view is a fit of its own, and so is asked all that it has to answer before the next is made."""
        views = choose_views(self._from_new, cells, self._as_they_are.basis, self._gains, self._wild_inputs(cells))
        parts = [heeding_bad_news(cells.select(these), partial(self._in_view, view)) for view, these in views.items()]
        order = torch.cat([these.nonzero()[:, 0] for these in views.values()]).argsort()
        return combine(lambda *values: torch.cat(values)[order], *parts)

    def _in_view(self, view: View, cells: Fleet) -> Crossing:
        queries = self._queries(cells)
        # A cell unlike every reference in size is taken to be of their usual size.
        odd_size = ~match_thresholds(self._from_new, cells).sized
        queries.snapshots.traits[odd_size, LOG_SIZE] = self._from_new.initial.abs().median().log().float()
        wild = reduce(torch.logical_or, self._wild_inputs(cells).values(), torch.zeros_like(odd_size))
        answer = self._consultant(view).answer(without_inputs(cells, view.missing), queries, wild)
        unfamiliar = answer.unfamiliar | self._of_new_condition(cells, queries)
        return Crossing(to_cycles(answer.quantiles, queries.snapshots.log_age), answer.likeness, unfamiliar)

    def _wild_inputs(self, cells: Fleet) -> dict[str, Tensor]:
        """For each input, [cells] whether it lies wildly outside the references' range. Curves have their own test."""
        known = self._as_they_are
        wild = known.input_range.is_wild(latest_inputs(without_inputs(cells, (CURVES,)), known.basis))
        owners = input_of_each_column(self._from_new, known.basis)
        return {name: wild[:, [owner == name for owner in owners]].any(1) for name in self._gains}

    def _queries(self, cells: Fleet) -> Queries:
        snapshots = take(describe(cells, cells.count[:, None] - 1, None, first_age(self.references)), (slice(None), 0))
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
