"""fleetnet as a `Model`: fine-tuning on the user's cells, keeping them as references, and forecasting."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from rulnet.distributions import RulLaw
from rulnet.errors import RulnetError
from rulnet.fleet import Fleet
from rulnet.models.band import band_through_quantiles
from rulnet.models.base import Model
from rulnet.models.fleetnet import stored_fleet, tuning
from rulnet.models.fleetnet.generation import Assessment, Predictor
from rulnet.models.fleetnet.generation1 import FirstPredictor
from rulnet.models.fleetnet.generation2 import SecondPredictor
from rulnet.models.fleetnet.loss import Batch, bad_news_loss, forecast_loss
from rulnet.models.fleetnet.tensor_trees import combine, take
from rulnet.models.fleetnet.weights import SHIPPED, generation_of, load_weights, shipped_name
from rulnet.numerics.random import seeded

GENERATIONS: dict[int, type[Predictor]] = {kind.generation: kind for kind in (FirstPredictor, SecondPredictor)}
_NEWEST = max(GENERATIONS)
_MOST_REFERENCES = 400  # more would add to the time and the checkpoint, and little to the forecasts
_SIMILAR_CELLS = 3
_FINE_TUNING = {"steps": 60, "lr": 7e-4, "clip_norm": 1.0}


@dataclass(eq=False)
class State:
    """Histories, and what the network made of them once it was asked."""

    history: Fleet
    assessment: Assessment | None = None

    def extend(self, readings: Fleet) -> "State":
        return State(self.history.extend(readings))


class FleetNet(Model):
    """A network pretrained on simulated fleets, which consults the training cells as references.

    Args:
        weights: those to start from. "shipped" are the generation's own, and "generation1" names an earlier one's.
            It may also be the path of a fleetnet checkpoint, or None for random weights.
        generation: the features, network and constants. None takes that of the weights, else the newest.
    """

    name = "fleetnet"
    optimizers: ClassVar[Mapping[str, Mapping[str, Any]]] = {"adam": _FINE_TUNING, "muon": _FINE_TUNING}
    validation_folds = 3
    calibrate = False  # pretraining has taught it how far a few reference cells can be trusted
    works_untrained = True
    thread_safe = True

    def __init__(self, weights: str | None = SHIPPED, generation: int | None = None) -> None:
        super().__init__()
        generation = _NEWEST if generation is None else generation
        if generation not in list(GENERATIONS):
            known = " or ".join(map(str, GENERATIONS))
            raise RulnetError(f"fleetnet has no generation {generation!r}. model.generation may be {known}.")
        self.weights = weights
        self.kind = GENERATIONS[generation]
        self.reads = self.kind.reads
        self.network = self.kind.new_network()
        self._tuning: tuning.Tuning | None = None
        self._predictor = self.kind(self.network, None, self.seed, None)

    @classmethod
    def resolve(cls, arguments: dict[str, Any]) -> dict[str, Any]:
        weights, asked = arguments["weights"], arguments["generation"]
        if weights in (SHIPPED, None):
            return arguments | {"generation": _NEWEST if asked is None else asked}
        shipped = {shipped_name(generation): generation for generation in GENERATIONS}
        generation = shipped.get(weights) or generation_of(weights)
        if asked not in (None, generation):
            raise RulnetError(
                f"The weights {weights} are of generation {generation}, not {asked}. Leave out model.generation."
            )
        return arguments | {"generation": generation}

    def initialise(self) -> None:
        if self.weights is not None:
            load_weights(self.network, self.weights, self.kind.generation)

    def prepare(self, cells: Fleet) -> None:
        generator = seeded(self.seed, "tuning", device=cells.device)
        with torch.no_grad():
            library = self._predictor.library(self._sample(cells), tuning.SNAPSHOTS, generator)
        self._tuning = tuning.Tuning(self.network, library)

    def keeps_steps(self) -> bool:
        return self._tuning is None or self._tuning.undone_share < 1

    def batch(self, cells: Fleet, step: int, generator: torch.Generator) -> Batch:
        assert self._tuning is not None
        return self._tuning.batch(generator, self.network.embed.weight.dtype)

    def objective(self, batch: Batch) -> Tensor:
        references, queries, remaining = batch.episodes
        if batch.bad_news is not None:
            queries = combine(lambda *parts: torch.cat(parts, 1), queries, batch.bad_news)
        with torch.autocast(remaining.device.type, torch.bfloat16, batch.bfloat16):
            output = self.network(self.network.condition_on(references), queries)
        asked = remaining.shape[1]
        loss = forecast_loss(take(output, (slice(None), slice(asked))), remaining, batch.weight)
        return loss if batch.bad_news is None else loss + bad_news_loss(output.quantiles[:, asked:])

    def shard(self, batch: Batch, rank: int, processes: int) -> tuple[Batch, float]:
        """Whole episodes go to each process. One that is left without repeats the first, at no weight."""
        episodes = len(batch.episodes.remaining)
        own = slice(rank, None, processes) if rank < episodes else slice(1)
        weight = None if batch.weight is None else batch.weight[own]
        bad_news = None if batch.bad_news is None else take(batch.bad_news, own)
        part = Batch(take(batch.episodes, own), weight, batch.bfloat16, bad_news)
        return part, len(range(rank, episodes, processes)) / episodes

    @torch.no_grad()
    def finish(self, cells: Fleet) -> None:
        if self._tuning is not None:
            self._tuning.temper(self.network)
        self._tuning = None
        self._predictor = self.kind(self.network, self._sample(cells), self.seed, None)

    def init_state(self, cells: Fleet) -> State:
        return State(cells)

    def forecast(self, state: State, generator: torch.Generator) -> RulLaw:
        return self._assessment(state).law

    def curve(self, state: State, ahead: Tensor, levels: Tensor, generator: torch.Generator) -> Tensor:
        return band_through_quantiles(state.history, self.forecast(state, generator).quantile(levels), ahead, levels)

    def annotate(self, state: State) -> dict[str, list[str]]:
        assessment, references = self._assessment(state), self._predictor.references
        always = ["no_reference_cells"] if references is None else []
        notes = [" ".join(always + ["unfamiliar"] * flag) for flag in assessment.unfamiliar.tolist()]
        if references is None:
            return {"note": notes, "similar_cells": [""] * len(notes)}
        return {"note": notes, "similar_cells": _similar_cells(state.history, references, assessment.likeness)}

    def input_gains(self) -> dict[str, float]:
        return self._predictor.input_gains()

    def get_extra_state(self) -> dict[str, Any]:
        references = self._predictor.references
        return {} if references is None else {"references": stored_fleet.pack(references), **self._predictor.state()}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        references = stored_fleet.unpack(state["references"]) if state else None
        self._predictor = self.kind(self.network, references, self.seed, state)

    def _sample(self, cells: Fleet) -> Fleet:
        if len(cells) <= _MOST_REFERENCES:
            return cells
        order = torch.randperm(len(cells), generator=seeded(self.seed, "references"), device="cpu")
        return cells.select(order[:_MOST_REFERENCES].sort().values)

    @torch.no_grad()
    def _assessment(self, state: State) -> Assessment:
        if state.assessment is None:
            references, device = self._predictor.references, state.history.device
            if references is not None and references.device != device:  # `Module.to` moves only the weights
                self._predictor = self.kind(self.network, references.to(device), self.seed, self._predictor.state())
            state.assessment = self._predictor.assess(state.history)
        return state.assessment


def _similar_cells(cells: Fleet, references: Fleet, likeness: Tensor) -> list[str]:
    """For each cell, the references most like it, the nearest first. A cell that is a reference is not its own."""
    nearest = likeness.topk(min(_SIMILAR_CELLS + 1, len(references)))
    listed = []
    for name, indices, values in zip(cells.names, nearest.indices.tolist(), nearest.values.tolist(), strict=True):
        alike = [references.names[index] for index, value in zip(indices, values, strict=True) if value > 0]
        listed.append("; ".join([other for other in alike if other != name][:_SIMILAR_CELLS]))
    return listed
