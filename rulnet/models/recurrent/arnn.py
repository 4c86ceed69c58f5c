"""The adaptive recurrent neural network of Liu, Saxena, Goebel, Saha and Wang (2010)."""

import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from rulnet.errors import RulnetWarning, unknown
from rulnet.fleet import Fleet
from rulnet.models.recurrent.closed_loop import ClosedLoop
from rulnet.models.recurrent.continued import KeptRecursion
from rulnet.models.recurrent.network import Network
from rulnet.models.recurrent.rnn import GRADIENT_DESCENT
from rulnet.models.recurrent.samples import Batch
from rulnet.models.recurrent.signals import Signals, Tracks
from rulnet.models.settings import require_at_least
from rulnet.optim.recursion import Continued, Linearization, Recursion, Settings, update

_LARGE_FLEET = 100  # cells
_ADAPTATION_RULES = ("fresh", "continued")


class _Steps(NamedTuple):
    """What one cell teaches the networks."""

    inputs: Tensor  # [steps, inputs]
    hidden: Tensor  # [members, steps, memory]
    targets: Tensor  # [steps]

    def begins_with(self, other: "_Steps") -> bool:
        steps = len(other.targets)
        return (
            self.targets[:steps].equal(other.targets)
            and self.inputs[:steps].equal(other.inputs)
            and self.hidden[:, :steps].equal(other.hidden)
        )


class Arnn(ClosedLoop):
    """Recurrent networks trained by recursive Levenberg-Marquardt, which go on learning from the cell at hand.

    Args:
        members: networks in the ensemble; the paper's 50 runs.
        layers: widths of the tanh layers.
        depth: L, the earlier outputs fed back beside the present one.
        hidden_depth: the earlier activations of the first layer fed back; 1 is eq. 2, 0 is none.
        output: `fade` predicts the next step's loss of health from the last ones; `level` the next health.
        slow_inputs: also show age, the loss so far, and the fade over the last steps and over the whole history.
        running_minimum: hide the recoveries after rests.
        steps_per_life: steps in the mean training record, unless the readings are sparser than that.
        step: a step in cycles, in place of that rule. Sparser readings are interpolated.
        shuffle: train on samples in random order, not along one cell after another.
        robust: limit the pull of large errors, and the size of the residuals that are drawn.
        recurrent_jacobian: let RLM differentiate through the hidden state (real-time recurrent learning).
        adaptation: alpha_N of the fresh recursion that adapts a copy of the weights to each cell; 0 for no adaptation.
            Weights from n < 100 training cells are trusted less: it is then multiplied by sqrt(100 / n).
        adaptation_steps: how many of the cell's latest steps it learns from; None for all.
        draws: paths for each member, with held-out residuals added at each step. 0 gives one path without.
        mean_path: shift the paths together so that their median is their mean, the paper's point forecast.
        adaptation_rule: `fresh` starts an undamped recursion for each cell. `continued` is the paper's: training's
            own recursion goes on, with its matrix, forgetting and damping. Only `rlm` leaves one.
    """

    name = "arnn"
    optimizers: ClassVar[Mapping[str, Mapping[str, Any]]] = {
        "rlm": {
            "steps": 20,
            "forgetting": 0.999,
            "damping": 0.002,
            "damping_factor": 1.15,
            "damping_range": 2.0,
            "initial_variance": 1.0,
            "max_memory_gb": 2.0,
        },
        "adam": GRADIENT_DESCENT,
    }
    reads: Collection[str] = ("signals", "covariates")
    network: Network
    training_cells: Tensor

    def __init__(
        self,
        members: int = 50,
        layers: Sequence[int] = (6, 8, 4),
        depth: int = 4,
        hidden_depth: int = 1,
        output: str = "fade",
        slow_inputs: bool = True,
        running_minimum: bool = True,
        steps_per_life: int = 14,
        step: float | None = None,
        shuffle: bool = True,
        robust: bool = True,
        recurrent_jacobian: bool = False,
        adaptation: float = 0.003,
        adaptation_steps: int | None = 12,
        draws: int = 8,
        mean_path: bool = False,
        adaptation_rule: str = "fresh",
    ) -> None:
        require_at_least(0, adaptation=adaptation, adaptation_steps=adaptation_steps or 0)
        if adaptation_rule not in _ADAPTATION_RULES:
            raise unknown("model.adaptation_rule", adaptation_rule, _ADAPTATION_RULES)
        signals = Signals(depth, output, slow_inputs, running_minimum, steps_per_life, step, user_inputs=True)
        network = Network(signals.width, layers, hidden_depth)
        super().__init__(
            network,
            signals,
            members=members,
            draws=draws,
            shuffle=shuffle,
            robust=robust,
            mean_path=mean_path,
        )
        self.layers, self.hidden_depth = layers, hidden_depth
        self.recurrent_jacobian = recurrent_jacobian and hidden_depth > 0
        self.adaptation, self.adaptation_steps = adaptation, adaptation_steps
        self.recursion = KeptRecursion() if adaptation_rule == "continued" and adaptation else None
        self.register_buffer("training_cells", torch.tensor(_LARGE_FLEET))

    def prepare(self, cells: Fleet) -> None:
        super().prepare(cells)
        self.training_cells = cells.count.new_tensor(len(cells))

    def finish(self, cells: Fleet) -> None:
        if self.recursion is not None and not self.recursion.samples:
            warnings.warn(
                "model.adaptation_rule=continued goes on with the recursion of optimizer=rlm, which has not run, so "
                "each cell starts a fresh one. Use that optimizer, or say model.adaptation_rule=fresh.",
                RulnetWarning,
                stacklevel=2,
            )
        super().finish(cells)

    def fit_network_to_inputs(self) -> None:
        self.network = Network(self.signals.width, self.layers, self.hidden_depth)
        if self.weights.shape[1] != self.network.size:
            self.weights = nn.Parameter(self.weights.new_zeros(self.members, self.network.size))

    def load_state_dict(self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False) -> Any:
        loaded = super().load_state_dict(state_dict, strict, assign)
        self.fit_network_to_inputs()
        return loaded

    @torch.no_grad()
    def linearize(self, batch: Batch) -> Iterable[Linearization]:
        """One sample for each member at a time. The hidden states are those of the weights at the batch's start."""
        hidden = self.hidden_states(batch.inputs)
        sensitivity = self._sensitivities(batch, hidden) if self.recurrent_jacobian else None
        inputs, limit = batch.pick(batch.inputs), float(self.error_limit)
        samples = self.network.linearize(self.weights, inputs, batch.pick(hidden), batch.targets, limit, sensitivity)
        return samples if self.recursion is None else Continued(samples, self.recursion.keep)

    def weights_for(self, history: Tracks, hidden: Tensor) -> Tensor:
        """A copy of the weights for each cell, after the recursion has run on over that cell's latest steps."""
        trained = super().weights_for(history, hidden)
        steps = history.valid.shape[1] - 1  # the last step has no target yet
        if self.adaptation_steps is not None:
            steps = min(steps, self.adaptation_steps)
        if not self.adaptation or not steps:
            return trained
        latest = slice(-steps - 1, -1)
        history, hidden = Tracks(*(values[:, latest] for values in history)), hidden[:, :, latest]
        if self.recursion is None or not self.recursion.samples:
            return self._adapted_afresh(trained, history, hidden)
        each = zip(history.inputs, hidden.unbind(1), history.targets, history.valid, strict=True)
        cells = [_Steps(inputs[valid], states[:, valid], targets[valid]) for inputs, states, targets, valid in each]
        return self._continued(self.recursion, cells)

    def _continued(self, kept: KeptRecursion, cells: Sequence[_Steps]) -> Tensor:
        """[members, cells, weights] after each cell's steps. Cells take turns, since each needs its own matrices.

        Forecasts of one cell from several ages share a turn, if the longer history passes through the shorter ones.
        """
        adapted = self.weights.detach()[:, None].repeat(1, len(cells), 1)
        lengths = [len(cell.targets) for cell in cells]
        waiting = sorted(range(len(cells)), key=lengths.__getitem__)
        while waiting:
            longest = cells[waiting.pop()]
            served = [number for number, cell in enumerate(cells) if cell is longest or longest.begins_with(cell)]
            waiting = [number for number in waiting if number not in served]
            for taken, weights in enumerate(self._weights_along(kept, longest), 1):
                for number in served:
                    if lengths[number] == taken:
                        adapted[:, number] = weights
        return adapted

    def _weights_along(self, kept: KeptRecursion, cell: _Steps) -> Iterator[Tensor]:
        """[members, weights] after each of the steps. Each overwrites the one before."""
        weights = self.weights.detach().clone()
        recursion = kept.resumed(weights)
        inputs = cell.inputs.expand(self.members, -1, -1)
        targets = cell.targets.expand(self.members, -1)
        for sample in self.network.linearize(weights, inputs, cell.hidden, targets, float(self.error_limit)):
            update(weights, recursion, sample, kept.settings)
            yield weights

    def _adapted_afresh(self, trained: Tensor, history: Tracks, hidden: Tensor) -> Tensor:
        inputs, targets, valid = (torch.cat([values] * self.members) for values in history)
        hidden, limit = hidden.flatten(0, 1), float(self.error_limit)
        weights = trained.flatten(0, 1).clone()
        variance = self.adaptation * max(_LARGE_FLEET / int(self.training_cells), 1) ** 0.5
        # Undamped and unforgetting, so that a step before a cell's first reading changes nothing at all.
        settings = Settings(forgetting=1.0, damping=0.0, initial_variance=variance)
        recursion = Recursion.start(weights, settings, capacity=valid.shape[1])
        for step, sample in enumerate(self.network.linearize(weights, inputs, hidden, targets, limit)):
            sample.jacobian.mul_(valid[:, step, None, None])
            update(weights, recursion, sample, settings)
        return weights.view_as(trained)

    def _sensitivities(self, batch: Batch, hidden: Tensor) -> Tensor:
        """The derivative of each sample's hidden state by the first layer's weights."""
        shape = (self.network.memory, self.network.bounds[1])
        carried, picked = hidden.new_zeros(*hidden.shape[:2], *shape), hidden.new_zeros(*batch.step.shape, *shape)
        for step in range(1, hidden.shape[2]):
            before = batch.inputs[:, :, step - 1], hidden[:, :, step - 1]
            carried = self.network.sensitivity(self.weights, *before, carried)
            member, sample = (batch.step == step).nonzero(as_tuple=True)
            picked[member, sample] = carried[member, batch.track[member, sample]]
        return picked
