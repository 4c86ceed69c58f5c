"""fleetnet as a `Model`: fine-tuning on the user's cells, keeping them as references, and forecasting."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from rulnet.distributions import RulLaw
from rulnet.fleet import Fleet
from rulnet.models.band import band_through_quantiles
from rulnet.models.base import Model
from rulnet.models.fleetnet import curves
from rulnet.models.fleetnet.episodes import Queries, combine, condition_codes
from rulnet.models.fleetnet.features import describe, is_erratic
from rulnet.models.fleetnet.law import to_law
from rulnet.models.fleetnet.loss import Batch, forecast_loss
from rulnet.models.fleetnet.network import LEVELS, Network
from rulnet.models.fleetnet.panel import Panel, consult_nobody, from_plain, to_plain
from rulnet.models.fleetnet.tuning import Tuning
from rulnet.models.fleetnet.weights import SHIPPED, load_weights
from rulnet.numerics.random import seeded

_MOST_REFERENCES = 400
_MOST_PANELS = 12  # thresholds whose panels are kept at hand
_SIMILAR_CELLS = 3
_FINE_TUNING = {"steps": 60, "lr": 7e-4, "clip_norm": 1.0}


class Findings(NamedTuple):
    law: RulLaw
    unfamiliar: Tensor
    likeness: Tensor  # [cells, reference cells]


@dataclass(eq=False)
class State:
    """Histories, and what the network made of them once it was asked."""

    history: Fleet
    findings: Findings | None = None

    def extend(self, readings: Fleet) -> "State":
        return State(self.history.extend(readings))


class FleetNet(Model):
    """A network pretrained on simulated fleets, which consults the training cells as references.

    `weights` are those to start from: "shipped", the path of a fleetnet checkpoint, or None for random ones.
    """

    name = "fleetnet"
    optimizers: ClassVar[Mapping[str, Mapping[str, Any]]] = {"adam": _FINE_TUNING, "muon": _FINE_TUNING}
    validation_folds = 3
    calibrate = False  # pretraining has taught it how far a few reference cells can be trusted
    works_untrained = True

    def __init__(self, weights: str | None = SHIPPED) -> None:
        super().__init__()
        self.network = Network()
        self.weights = weights
        self._tuning: Tuning | None = None
        self._references: Fleet | None = None
        self._panels: dict[int, Panel] = {}  # by the steps that the threshold is raised

    def initialise(self) -> None:
        if self.weights is not None:
            load_weights(self.network, self.weights)

    def prepare(self, cells: Fleet) -> None:
        self._tuning = Tuning(self.network, self._sample(cells), _first_age(cells), self.seed)

    def batch(self, cells: Fleet, step: int, generator: torch.Generator) -> Batch:
        assert self._tuning is not None
        return self._tuning.batch(generator, self.network.embed.weight.dtype)

    def objective(self, batch: Batch) -> Tensor:
        references, queries, remaining = batch.episodes
        with torch.autocast(remaining.device.type, torch.bfloat16, batch.bfloat16):
            output = self.network(self.network.remember(references), queries)
        return forecast_loss(output, remaining, batch.weight)

    def shard(self, batch: Batch, rank: int, processes: int) -> tuple[Batch, float]:
        """Whole episodes go to each process. One that is left without repeats the first, at no weight."""
        episodes = len(batch.episodes.remaining)
        own = slice(rank, None, processes) if rank < episodes else slice(1)
        weight = None if batch.weight is None else batch.weight[own]
        part = Batch(combine(lambda values: values[own], batch.episodes), weight, batch.bfloat16)
        return part, len(range(rank, episodes, processes)) / episodes

    @torch.no_grad()
    def finish(self, cells: Fleet) -> None:
        if self._tuning is not None:
            self._tuning.temper(self.network)
        self._tuning, self._references, self._panels = None, self._sample(cells), {}
        self._panel(0)

    def init_state(self, cells: Fleet) -> State:
        return State(cells)

    def forecast(self, state: State, generator: torch.Generator) -> RulLaw:
        return self._findings(state).law

    def curve(self, state: State, ahead: Tensor, levels: Tensor, generator: torch.Generator) -> Tensor:
        return band_through_quantiles(state.history, self.forecast(state, generator).quantile(levels), ahead, levels)

    def annotate(self, state: State) -> dict[str, list[str]]:
        _, unfamiliar, likeness = self._findings(state)
        names = () if self._references is None else self._references.names
        always = "" if names else "no_reference_cells"
        best = likeness.topk(min(_SIMILAR_CELLS, len(names)))
        return {
            "note": [f"{always} unfamiliar".strip() if flag else always for flag in unfamiliar.tolist()],
            "similar_cells": [
                "; ".join(names[index] for index, value in zip(*row, strict=True) if value > 0)
                for row in zip(best.indices.tolist(), best.values.tolist(), strict=True)
            ],
        }

    def get_extra_state(self) -> dict[str, Any]:
        if self._references is None:
            return {}
        return {"curves": curves.pack(self._references), "panel": to_plain(self._panels[0].contents)}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self._references, self._panels = None, {}
        if state:
            self._references = curves.unpack(state["curves"])
            self._panels[0] = Panel(self.network, from_plain(state["panel"]), len(self._references))

    def _sample(self, cells: Fleet) -> Fleet:
        """More cells than this would add to the time and the checkpoint, and little to the forecasts."""
        if len(cells) <= _MOST_REFERENCES:
            return cells
        order = torch.randperm(len(cells), generator=seeded(self.seed, "references"), device="cpu")
        return cells.select(order[:_MOST_REFERENCES].sort().values)

    def _panel(self, steps: int) -> Panel:
        assert self._references is not None
        if steps not in self._panels:
            if len(self._panels) >= _MOST_PANELS:
                del self._panels[next(key for key in self._panels if key)]
            cells = curves.with_raised_threshold(self._references, steps)
            generator = seeded(self.seed, "panel", device=cells.device)
            self._panels[steps] = Panel.build(self.network, cells, _first_age(self._references), generator)
        return self._panels[steps]

    @torch.no_grad()
    def _findings(self, state: State) -> Findings:
        if state.findings is None:
            state.findings = self._examine(state.history)
        return state.findings

    def _examine(self, cells: Fleet) -> Findings:
        if self._references is not None and self._references.device != cells.device:
            contents = combine(lambda values: values.to(cells.device), self._panels[0].contents)
            self._references = self._references.to(cells.device)
            self._panels = {0: Panel(self.network, contents, len(self._references))}
        references = self._references
        first_age = 1.0 if references is None else _first_age(references)
        snapshots = describe(cells, cells.count[:, None] - 1, first_age).map(lambda values: values[:, 0])
        known = () if references is None else references.conditions
        queries = Queries(snapshots, condition_codes(cells.conditions, known, cells.device))
        likeness = snapshots.log_age.new_zeros(len(cells), len(known))
        if references is None:
            law = to_law(consult_nobody(self.network, queries), snapshots.log_age)
            return Findings(law, is_erratic(snapshots), likeness)

        steps, sized = curves.threshold_steps(references, cells)
        snapshots.covariates[~sized, 0] = references.initial.abs().median().log().float()  # a size says nothing there
        quantiles, unfamiliar = likeness.new_empty(len(cells), len(LEVELS)), torch.empty_like(sized)
        for step in steps.unique().tolist():
            these = steps == step
            verdict = self._panel(step).consult(combine(lambda values, these=these: values[these], queries))
            quantiles[these], likeness[these], unfamiliar[these] = verdict
        return Findings(to_law(quantiles, snapshots.log_age), unfamiliar, likeness)


def _first_age(cells: Fleet) -> float:
    """What counts as one cycle in these cells' unit of age."""
    return float((cells.last_cycle - cells.cycle[:, 0]).median()) / 500 or 1.0
