"""An ensemble of small tanh networks whose first layer may see its own previous activations (eqs. 1 to 3)."""

import math
from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from typing import Protocol

import torch
from torch import Tensor

from rulnet.errors import RulnetError
from rulnet.models.settings import require_at_least
from rulnet.optim.recursion import Linearization


class Dynamics(Protocol):
    """The layout of a flat weight vector, and what is computed from it. It holds no weights itself.

    Weights are [networks, size], inputs [networks, rows, inputs] and hidden states [networks, rows, memory].
    """

    size: int
    memory: int

    def initial(self, members: int, generator: torch.Generator) -> Tensor:
        """Weights to start from."""

    def remember(self, weights: Tensor, inputs: Tensor, hidden: Tensor) -> Tensor:
        """The next hidden state."""

    def respond(self, weights: Tensor, inputs: Tensor, hidden: Tensor) -> tuple[Tensor, Tensor]:
        """The output [networks, rows] and the next hidden state."""


class Network:
    """The paper's `Dynamics`. The hidden state is the first layer's last `hidden_depth` activations, newest first.

    Each layer is a [fan-in + 1, width] matrix whose last row is the bias. The first layer's rows serve the inputs
    (V and W of eq. 2), then the hidden state (U).
    """

    def __init__(self, inputs: int, layers: Sequence[int], hidden_depth: int) -> None:
        if not layers or not all(isinstance(width, int) and width > 0 for width in layers):
            raise RulnetError(f"model.layers must list one or more widths, such as [6,8,4], not {list(layers)}.")
        require_at_least(0, hidden_depth=hidden_depth)
        self.inputs = inputs
        self.memory = layers[0] * hidden_depth
        self.shapes = [(fan_in + 1, width) for fan_in, width in pairwise([inputs + self.memory, *layers, 1])]
        self.bounds = [0, *accumulate(rows * width for rows, width in self.shapes)]
        self.size = self.bounds[-1]

    def matrices(self, weights: Tensor) -> list[Tensor]:
        """Each layer's view of `weights`."""
        spans = zip(pairwise(self.bounds), self.shapes, strict=True)
        return [weights[:, start:end].view(-1, *shape) for (start, end), shape in spans]

    def initial(self, members: int, generator: torch.Generator) -> Tensor:
        """Uniform within 1 / sqrt(fan-in)."""
        weights = 2 * torch.rand(members, self.size, generator=generator, device=generator.device) - 1
        for matrix in self.matrices(weights):
            matrix /= (matrix.shape[1] - 1) ** 0.5
        return weights

    def remember(self, weights: Tensor, inputs: Tensor, hidden: Tensor) -> Tensor:
        return self._shifted(self._first_layer(weights, inputs, hidden), hidden)

    def respond(self, weights: Tensor, inputs: Tensor, hidden: Tensor) -> tuple[Tensor, Tensor]:
        _, *middle, last = self.matrices(weights)
        signal = first = self._first_layer(weights, inputs, hidden)
        for matrix in middle:
            signal = _affine(matrix, signal).tanh()  # eq. 3
        return _affine(last, signal)[:, :, 0], self._shifted(first, hidden)

    def sensitivity(self, weights: Tensor, inputs: Tensor, hidden: Tensor, earlier: Tensor) -> Tensor:
        """One step of real-time recurrent learning: the next hidden state's derivative by the first layer's weights.

        It is [networks, rows, memory, first layer's weights], as is `earlier`, the derivative of `hidden`.
        """
        feedback = self.matrices(weights)[0][:, None, self.inputs : -1]
        seen = torch.cat([inputs, hidden, torch.ones_like(inputs[:, :, :1])], 2)
        total = feedback.mT @ earlier
        total.unflatten(3, self.shapes[0]).diagonal(dim1=2, dim2=4).add_(seen[:, :, :, None])
        total *= (1 - self._first_layer(weights, inputs, hidden).square())[:, :, :, None]
        return self._shifted(total, earlier)

    def linearize(
        self,
        weights: Tensor,
        inputs: Tensor,
        hidden: Tensor,
        targets: Tensor,
        error_limit: float = math.inf,
        sensitivity: Tensor | None = None,
    ) -> Iterator[Linearization]:
        """Each row's error and analytic Jacobian, at `weights` as they stand when that row is asked for.

        `hidden` counts as a constant unless its `sensitivity` is given. Each Jacobian overwrites the one before.
        """
        work = _Backpropagation(self, weights.detach())
        feedback = work.matrices[0][:, self.inputs : -1].mT
        seen = torch.cat([inputs, hidden, torch.ones_like(inputs[:, :, :1])], 2).detach().transpose(0, 1)
        rows = zip(seen[:, :, None], seen[..., None], targets.detach().T[..., None], strict=True)
        for row, (signal, column, target) in enumerate(rows):
            errors = work.forward(signal) - target
            delta = work.backward(column)
            if sensitivity is not None:
                work.jacobian[:, :, : self.bounds[1]] += delta @ feedback @ sensitivity[:, row]
            if error_limit < math.inf:
                errors.clamp_(-error_limit, error_limit)
            yield Linearization(errors, work.jacobian)

    def _first_layer(self, weights: Tensor, inputs: Tensor, hidden: Tensor) -> Tensor:
        first = weights[:, : self.bounds[1]].view(-1, *self.shapes[0])
        return _affine(first, torch.cat([inputs, hidden], 2)).tanh()  # eqs. 1 and 2

    def _shifted(self, newest: Tensor, older: Tensor) -> Tensor:
        return newest if newest.shape[2] == self.memory else torch.cat([newest, older], 2)[:, :, : self.memory]


class _Backpropagation:
    """The output and its Jacobian for one sample of each network.

    The tensors are so small that the cost lies in the number of calls. So every buffer and view is made once.
    """

    def __init__(self, network: Network, weights: Tensor) -> None:
        networks = len(weights)
        self.matrices = network.matrices(weights)
        self.transposed = [matrix[:, :-1].mT for matrix in self.matrices]
        self.jacobian = weights.new_empty(networks, 1, network.size)
        self.blocks = network.matrices(self.jacobian[:, 0])
        # The tanh layers lie side by side. A constant 1 follows each, so that no layer treats its bias apart.
        sizes = [rows for rows, _ in network.shapes[1:]]
        self.signals = weights.new_ones(networks, 1, sum(sizes))
        self.seen = self.signals.split(sizes, 2)
        self.columns = [signal.mT for signal in self.seen]
        self.activations = [signal[:, :, :-1] for signal in self.seen]
        self.all_slopes = torch.empty_like(self.signals)
        self.slopes = [slope[:, :, :-1] for slope in self.all_slopes.split(sizes, 2)]
        self.one = weights.new_ones(())

    def forward(self, signal: Tensor) -> Tensor:
        """The output [networks, 1], for the first layer's `signal` [networks, 1, fan-in + 1]."""
        for layer, activation in enumerate(self.activations):
            activation.copy_(torch.bmm(signal, self.matrices[layer]).tanh_())
            signal = self.seen[layer]
        return torch.bmm(signal, self.matrices[-1]).squeeze(2)

    def backward(self, column: Tensor) -> Tensor:
        """Fill `jacobian`, given the last signal as a `column`. Returns the derivative by the first layer's sums."""
        torch.addcmul(self.one, self.signals, self.signals, value=-1, out=self.all_slopes)
        self.blocks[-1].copy_(self.columns[-1])
        delta = self.transposed[-1] * self.slopes[-1]
        for layer in range(len(self.slopes) - 1, 0, -1):
            torch.mul(self.columns[layer - 1], delta, out=self.blocks[layer])
            delta = torch.bmm(delta, self.transposed[layer]).mul_(self.slopes[layer - 1])
        torch.mul(column, delta, out=self.blocks[0])
        return delta


def _affine(matrix: Tensor, signal: Tensor) -> Tensor:
    return torch.baddbmm(matrix[:, -1:], signal, matrix[:, :-1])
