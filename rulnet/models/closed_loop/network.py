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
        weights = weights.detach()
        matrices = self.matrices(weights)
        backward = [matrix[:, :-1].mT for matrix in matrices]
        jacobian = torch.empty_like(weights)
        blocks = self.matrices(jacobian)
        # Activations are written in front of a constant 1, so that no layer treats its bias apart.
        seen = [weights.new_ones(len(weights), 1, rows) for rows, _ in self.shapes]
        active, columns = [signal[:, :, :-1] for signal in seen], [signal.mT for signal in seen]
        last, one = len(matrices) - 1, weights.new_ones(len(weights), 1, 1)
        rows = zip(torch.cat([inputs, hidden], 2).detach().split(1, 1), targets.split(1, 1), strict=True)
        for row, (signal, target) in enumerate(rows):
            active[0].copy_(signal)
            slopes = []
            for layer in range(last):
                activation = torch.bmm(seen[layer], matrices[layer]).tanh_()
                active[layer + 1].copy_(activation)
                slopes.append(torch.addcmul(one, activation, activation, value=-1))
            errors = torch.bmm(seen[last], matrices[last])[:, 0] - target
            blocks[last].copy_(columns[last])
            delta = one
            for layer in reversed(range(last)):
                delta = torch.bmm(delta, backward[layer + 1]).mul_(slopes[layer])
                torch.mul(columns[layer], delta, out=blocks[layer])
            if sensitivity is not None:
                through_hidden = torch.bmm(delta, backward[0][:, :, self.inputs :])
                jacobian[:, : self.bounds[1]] += torch.bmm(through_hidden, sensitivity[:, row])[:, 0]
            yield Linearization(errors.clamp_(-error_limit, error_limit), jacobian[:, None])

    def _first_layer(self, weights: Tensor, inputs: Tensor, hidden: Tensor) -> Tensor:
        first = weights[:, : self.bounds[1]].view(-1, *self.shapes[0])
        return _affine(first, torch.cat([inputs, hidden], 2)).tanh()  # eqs. 1 and 2

    def _shifted(self, newest: Tensor, older: Tensor) -> Tensor:
        return newest if newest.shape[2] == self.memory else torch.cat([newest, older], 2)[:, :, : self.memory]


def _affine(matrix: Tensor, signal: Tensor) -> Tensor:
    return torch.baddbmm(matrix[:, -1:], signal, matrix[:, :-1])
