"""The way from the network and the references to a forecast."""

import copy
from collections.abc import Callable
from functools import cached_property, reduce
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from rulnet.distributions import RulLaw
from rulnet.fleet import Fleet
from rulnet.models.fleetnet.blend import Members, Support, blend, fitted_gate
from rulnet.models.fleetnet.cache import Cache
from rulnet.models.fleetnet.conditioned import Components, ConditionedModel
from rulnet.models.fleetnet.courses import Courses
from rulnet.models.fleetnet.ensemble import Unconditioned
from rulnet.models.fleetnet.episodes import Queries, condition_codes
from rulnet.models.fleetnet.features import describe, is_erratic
from rulnet.models.fleetnet.inputs import CURVES, input_names, input_of_each_column, latest_inputs
from rulnet.models.fleetnet.network import Network
from rulnet.models.fleetnet.pace import Pace
from rulnet.models.fleetnet.records import assumed_age
from rulnet.models.fleetnet.references import ReferenceSet, ViewedReferences
from rulnet.models.fleetnet.snapshots import LOG_SIZE
from rulnet.models.fleetnet.target import to_cycles, to_law
from rulnet.models.fleetnet.tensor_trees import combine, take, to_device
from rulnet.models.fleetnet.thresholds import is_of_known_size
from rulnet.models.fleetnet.views import View, choose_views, counted_from_new, first_age, without_inputs
from rulnet.numerics.random import seeded
from rulnet.numerics.threads import one_thread

Answer = TypeVar("Answer")
_CELLS_PER_CONDITION = 2  # on average, for a condition that no reference has to be a new one and not just a label


class Assessment(NamedTuple):
    """What fleetnet makes of a batch of cells."""

    law: RulLaw
    unfamiliar: Tensor  # [cells]
    similarity: Tensor  # [cells, reference cells], from 0 to 1
    support: Support


class Predictor:
    """A network together with its reference cells. All that follows from the two is cached on first use.

    Args:
        references: the training cells, or None for a model that was not trained.
    """

    def __init__(self, network: Network, references: Fleet | None, seed: int) -> None:
        self.network, self.references, self.seed = network, references, seed
        self._by_view: Cache[ConditionedModel] = Cache()

    @cached_property
    def input_gains(self) -> dict[str, float]:
        """For each input, the share by which it lowered the error on held-out reference cells."""
        names = [] if self.references is None else input_names(self.references)
        if not names or (regression := self._conditioned(View()).life_regression) is None:
            return dict.fromkeys(names, 0.0)
        owners = input_of_each_column(self._from_new, self._as_they_are.basis)
        return {name: regression.gain([owner == name for owner in owners]) for name in names}

    def assess(self, cells: Fleet) -> Assessment:
        """The forecast from each cell's last reading. The cells are on the references' device."""
        parts = self.components(cells)
        quantiles = blend(parts.members, parts.support, fitted_gate())
        return Assessment(
            to_law(to_cycles(quantiles, parts.log_age)), parts.unfamiliar, parts.similarity, parts.support
        )

    def components(self, cells: Fleet) -> Components:
        """What the forecast is blended from."""
        cells = counted_from_new(cells, self.references)
        if self.references is None:
            return self._alone(cells)

        def in_view(model: ConditionedModel, cells: Fleet, queries: Queries, wild: Tensor) -> Components:
            parts = model.predict(cells, queries, wild)
            return parts._replace(unfamiliar=parts.unfamiliar | self._of_new_condition(cells, queries))

        return self._in_their_views(cells, in_view)

    def courses(self, cells: Fleet) -> Courses:
        """[cells, neighbours] how the references most like each cell went on."""
        cells = counted_from_new(cells, self.references)
        return self._in_their_views(cells, lambda model, cells, queries, _: model.courses(cells, queries))

    def views(self, cells: Fleet) -> dict[View, Tensor]:
        """The mask of the cells that need each view of the references."""
        wild = self._wild_inputs(cells)
        return choose_views(self._from_new, self._pace, cells, self._as_they_are.basis, self.input_gains, wild)

    def match_as_they_are(self) -> None:
        """Make the match without a view, by which every view is chosen."""
        if self.references is not None:
            self._conditioned(View())

    def _alone(self, cells: Fleet) -> Components:
        span = cells.last_cycle[:, None] - cells.cycle[:, :1]
        queries = self._queries(cells, assumed_age(span, self._first_age) if cells.age_unknown else None)
        quantiles = Unconditioned(self.network)(queries, self.network.encode(queries.snapshots))
        log_age = queries.snapshots.log_age
        support = Support(*[torch.zeros_like(log_age)] * len(Support._fields))
        members = Members(quantiles, quantiles, quantiles)
        return Components(members, support, log_age, quantiles[:, :0], is_erratic(queries.snapshots))

    def _in_their_views(
        self, cells: Fleet, ask: Callable[[ConditionedModel, Fleet, Queries, Tensor], Answer]
    ) -> Answer:
        """Each view is a fit of its own, and so is asked all that it has to answer before the next is made."""
        views, answers = self.views(cells), []
        for view, these in views.items():
            own = cells if these.all() else cells.select(these)
            shown = view.shown(own)
            queries = self._queries(shown, view.assumed_age(self._from_new))
            # A cell unlike every reference in size is taken to be of their usual size.
            if (odd_size := ~is_of_known_size(self._from_new, own)).any():
                queries.snapshots.traits[odd_size, LOG_SIZE] = self._from_new.initial.abs().median().log().float()
            wild = reduce(torch.logical_or, self._wild_inputs(own).values(), torch.zeros_like(odd_size))
            answers.append(ask(self._conditioned(view), shown, queries, wild))
        if len(answers) == 1:
            return answers[0]
        order = torch.cat([these.nonzero()[:, 0] for these in views.values()]).argsort()
        return combine(lambda *values: torch.cat(values)[order], *answers)

    def _wild_inputs(self, cells: Fleet) -> dict[str, Tensor]:
        """For each input, [cells] whether it lies wildly outside the references' range. Curves have their own test."""
        if not self.input_gains:
            return {}
        known = self._as_they_are
        wild = known.input_range.is_wild(latest_inputs(without_inputs(cells, (CURVES,)), known.basis))
        owners = input_of_each_column(self._from_new, known.basis)
        return {name: wild[:, [owner == name for owner in owners]].any(1) for name in self.input_gains}

    def _queries(self, cells: Fleet, assumed_age: Tensor | None) -> Queries:
        snapshots = take(
            describe(cells, cells.count[:, None] - 1, None, self._first_age, assumed_age), (slice(None), 0)
        )
        known = () if self.references is None else self.references.conditions
        expected = torch.full_like(snapshots.log_age, torch.nan) if cells.expected_life is None else cells.expected_life
        return Queries(snapshots, condition_codes(cells.conditions, known, cells.device), expected.log().float())

    def _of_new_condition(self, cells: Fleet, queries: Queries) -> Tensor:
        assert self.references is not None
        conditions = set(self.references.conditions) - {""}
        are_groups = 0 < _CELLS_PER_CONDITION * len(conditions) <= len(self.references)
        named = torch.tensor([bool(name) for name in cells.conditions], device=cells.device)
        return named & (queries.condition < 0) & are_groups

    @cached_property
    def _from_new(self) -> Fleet:
        assert self.references is not None
        return counted_from_new(self.references, self.references)

    @cached_property
    def _first_age(self) -> float:
        return first_age(self.references)

    @cached_property
    def _pace(self) -> Pace:
        return Pace.of(self._from_new)

    @property
    def _as_they_are(self) -> ReferenceSet:
        return self._conditioned(View()).known

    def _conditioned(self, view: View) -> ConditionedModel:
        def match() -> ConditionedModel:
            with one_thread():  # it is kept, and so must not depend on which thread asks first
                return ConditionedModel(self.network, self._reference_set(view))

        return self._by_view.get(view, match)

    def _reference_set(self, view: View) -> ReferenceSet:
        """Made on the CPU, so that every device draws the same snapshots and grows the same trees."""
        network, cells = copy.deepcopy(self.network).cpu(), self._from_new.to("cpu")
        viewed = ViewedReferences(network, cells, view, seeded(self.seed, "reference set", device="cpu"))
        return to_device(viewed.reference_set(), self._from_new.device)
