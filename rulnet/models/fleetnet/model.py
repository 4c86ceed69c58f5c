"""fleetnet as a `Model`: fine-tuning on the user's cells, keeping them as references, and forecasting."""

from collections.abc import Hashable, Mapping
from contextlib import nullcontext
from copy import copy
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from rulnet.distributions import RulLaw
from rulnet.fleet import Fleet
from rulnet.models.band import band_through_quantiles
from rulnet.models.base import Model
from rulnet.models.fleetnet import stored_fleet, tuning
from rulnet.models.fleetnet.cache import MOST_ENTRIES
from rulnet.models.fleetnet.loss import Batch, bad_news_loss, forecast_loss
from rulnet.models.fleetnet.network import Network
from rulnet.models.fleetnet.predictor import Assessment, Predictor
from rulnet.models.fleetnet.tensor_trees import combine, take
from rulnet.models.fleetnet.views import View, counted_from_new
from rulnet.models.fleetnet.weights import SHIPPED, load_weights
from rulnet.numerics.random import seeded

_SIMILAR_CELLS = 3
_FINE_TUNING = {"steps": 60, "lr": 7e-4, "clip_norm": 1.0}


@dataclass(eq=False)
class State:
    """Histories, and what the network made of them once it was asked."""

    history: Fleet
    assessment: Assessment | None = None


class FleetNet(Model):
    """A network pretrained on simulated fleets and conditioned on the training cells, its references.

    Args:
        weights: those to start from: "shipped", the path of a fleetnet checkpoint, or None for random ones.
    """

    name = "fleetnet"
    optimizers: ClassVar[Mapping[str, Mapping[str, Any]]] = {"adam": _FINE_TUNING, "muon": _FINE_TUNING}
    validation_folds = 3
    calibrate = False  # pretraining has taught it how far a few reference cells can be trusted
    most_cells = 400  # more would add to the time and the checkpoint, and little to the forecasts
    is_pretrained = True
    works_untrained = True
    thread_safe = True
    reads = ("signals", "covariates", "voltage_curves", "expected_life")
    matches_at_once = MOST_ENTRIES // 2  # threads may still be at work on the round before

    def __init__(self, weights: str | None = SHIPPED) -> None:
        super().__init__()
        self.weights = weights
        self.network = Network()
        self._tuning: tuning.Tuning | None = None
        self.predictor = Predictor(self.network, None, self.seed)

    def initialise(self) -> None:
        if self.weights is not None:
            load_weights(self.network, self.weights)

    def prepare(self, cells: Fleet) -> None:
        generator = seeded(self.seed, "tuning", device=cells.device)
        self._tuning = tuning.Tuning(self.network, cells, generator)

    def keeps_steps(self) -> bool:
        return self._tuning is None or self._tuning.undone_share < 1

    def batch(self, cells: Fleet, step: int, generator: torch.Generator) -> Batch:
        assert self._tuning is not None
        return self._tuning.batch(generator, self.network.embed.weight.dtype)

    def objective(self, batch: Batch) -> Tensor:
        references, queries, remaining = batch.episodes
        if batch.bad_news is not None:
            queries = combine(lambda *parts: torch.cat(parts, 1), queries, batch.bad_news)
        with torch.autocast(remaining.device.type, torch.bfloat16) if batch.bfloat16 else nullcontext():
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
        self.predictor = Predictor(self.network, copy(cells), self.seed)  # as in `_assessment`

    def init_state(self, cells: Fleet) -> State:
        return State(cells)

    @torch.no_grad()
    def matches(self, cells: Fleet) -> list[Hashable]:
        """The view of the references that each cell needs."""
        predictor, needed = self._on(cells.device), [View()] * len(cells)
        if predictor.references is not None:
            for view, these in predictor.views(counted_from_new(cells, predictor.references)).items():
                for index in these.nonzero()[:, 0].tolist():
                    needed[index] = view
        return list(needed)

    @torch.no_grad()
    def match_ahead(self) -> None:
        self.predictor.match_as_they_are()

    def forecast(self, state: State, generator: torch.Generator) -> RulLaw:
        return self._assessment(state).law

    @torch.no_grad()
    def curve(self, state: State, ahead: Tensor, levels: Tensor, generator: torch.Generator) -> Tensor:
        """The references' courses, as far as they have ended; and else a cubic from the cell's own level and slope."""
        cells, assessment = state.history, self._assessment(state)
        law, support = assessment.law, assessment.support
        cubic = band_through_quantiles(cells, law.quantile(levels), ahead, levels)
        if not support.lives.any():
            return cubic
        followed = self.predictor.courses(cells).band(cells, law, ahead, levels)
        weight = support.ended.to(cubic)[:, None, None]
        return cubic.lerp(followed, weight).where(cubic > cells.threshold[:, None, None], cubic).sort(dim=2).values

    def annotate(self, state: State) -> dict[str, list[str]]:
        assessment, references = self._assessment(state), self.predictor.references
        always = ["no_reference_cells"] if references is None else []
        notes = [" ".join(always + ["unfamiliar"] * flag) for flag in assessment.unfamiliar.tolist()]
        if references is None:
            return {"note": notes, "similar_cells": [""] * len(notes)}
        return {"note": notes, "similar_cells": _similar_cells(state.history, references, assessment.similarity)}

    @torch.no_grad()
    def input_gains(self) -> dict[str, float]:
        return dict(self.predictor.input_gains)

    def get_extra_state(self) -> dict[str, Any]:
        references = self.predictor.references
        return {} if references is None else {"references": stored_fleet.pack(references)}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        references = stored_fleet.unpack(state["references"]) if state else None
        self.predictor = Predictor(self.network, references, self.seed)

    @torch.inference_mode()
    def _assessment(self, state: State) -> Assessment:
        if state.assessment is None:
            cells = copy(state.history)  # what it caches in this mode could take no part in a gradient
            state.assessment = self._on(cells.device).assess(cells)
        return state.assessment

    def _on(self, device: torch.device) -> Predictor:
        references = self.predictor.references
        if references is not None and references.device != device:  # `Module.to` moves only the weights
            self.predictor = Predictor(self.network, references.to(device), self.seed)
        return self.predictor


def _similar_cells(cells: Fleet, references: Fleet, similarity: Tensor) -> list[str]:
    """For each cell, the references most like it, the nearest first. A cell that is a reference is not its own."""
    nearest = similarity.topk(min(_SIMILAR_CELLS + 1, len(references)))
    listed = []
    for name, indices, values in zip(cells.names, nearest.indices.tolist(), nearest.values.tolist(), strict=True):
        alike = [references.names[index] for index, value in zip(indices, values, strict=True) if value > 0]
        listed.append("; ".join([other for other in alike if other != name][:_SIMILAR_CELLS]))
    return listed
