"""Training the recurrent ensemble by recursive Levenberg-Marquardt."""

from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor, nn

from benchmarks.harness import Ratio, Result, cpu_seconds
from rulnet.models.recurrent.network import Network
from rulnet.optim import RecursiveLM
from rulnet.optim.recursion import PENDING_ROWS, Settings

MEMBERS, INPUTS, LAYERS, SAMPLES = 50, 6, (6, 8, 4), 400


def plain_rlm(start: Tensor, inputs: Tensor, targets: Tensor) -> Callable[[], Tensor]:
    """One network as one would write it from the paper: autograd for the Jacobian, and eq. 6 as printed."""
    settings, size = Settings(), len(start)
    widths = [INPUTS + LAYERS[0], *LAYERS, 1]
    *hidden, _ = (module for pair in pairwise(widths) for module in (nn.Linear(*pair), nn.Tanh()))
    network = nn.Sequential(*hidden)
    parameters = list(network.parameters())
    weighting = torch.diag(torch.tensor([1, 1 / (size * settings.damping)]))

    # torch lays a layer's weights out transposed. Both sides must damp the same weight at each sample.
    matrices = Network(INPUTS, LAYERS, 1).matrices(torch.arange(size)[None])
    order = torch.cat([part for matrix in matrices for part in (matrix[0, :-1].T.flatten(), matrix[0, -1])])
    position = order.argsort().tolist()

    def train() -> Tensor:
        nn.utils.vector_to_parameters(start[order], parameters)
        inverse = settings.initial_variance * torch.eye(size)
        for number, (sample, target) in enumerate(zip(inputs, targets, strict=True)):
            error = network(sample)[0] - target
            gradient = torch.cat([part.flatten() for part in torch.autograd.grad(error, parameters)])
            with torch.no_grad():
                both = torch.zeros(size, 2)
                both[:, 0], both[position[number % size], 1] = gradient, 1
                gain = inverse @ both
                inverse = inverse - gain @ torch.linalg.solve(settings.forgetting * weighting + both.T @ gain, gain.T)
                inverse /= settings.forgetting
                change = (inverse @ gradient * error).split([parameter.numel() for parameter in parameters])
                for parameter, part in zip(parameters, change, strict=True):
                    parameter -= part.view_as(parameter)
        return network(inputs).detach()[:, 0]

    return train


def batched_rlm(network: Network, start: Tensor, seen: Tensor, targets: Tensor) -> Callable[[], Tensor]:
    """The same for all members at once, with `torch.func` for the Jacobians. It returns their weights."""
    settings, (members, size) = Settings(), start.shape
    weighting = settings.forgetting * torch.diag(torch.tensor([1, 1 / (size * settings.damping)]))

    def output(weights: Tensor, sample: Tensor) -> Tensor:
        *hidden, last = (matrix[0] for matrix in network.matrices(weights[None]))
        for matrix in hidden:
            sample = (sample @ matrix[:-1] + matrix[-1]).tanh()
        return (sample @ last[:-1] + last[-1])[0]

    linearized = torch.func.vmap(torch.func.grad_and_value(output))

    def train() -> Tensor:
        weights, inverse = start.clone(), settings.initial_variance * torch.eye(size).repeat(members, 1, 1)
        for number in range(targets.shape[1]):
            gradient, response = linearized(weights, seen[:, number])
            both = torch.zeros(members, size, 2)
            both[:, :, 0], both[:, number % size, 1] = gradient, 1
            gain = inverse @ both
            correction = torch.linalg.solve(weighting + both.mT @ gain, gain.mT)
            inverse.baddbmm_(gain, correction, beta=1 / settings.forgetting, alpha=-1 / settings.forgetting)
            weights -= (inverse @ gradient[..., None])[..., 0] * (response - targets[:, number])[:, None]
        return weights

    return train


def products_with_r(weights: Tensor, samples: int, generator: torch.Generator) -> Callable[[], None]:
    """The products with the whole of R that `Recursion` makes for `weights` [members, q], with its arguments."""
    (members, size), forgetting = weights.shape, Settings().forgetting
    matrix, gradient = torch.eye(size).repeat(members, 1, 1), weights[:, None].clone()
    pending = 1e-3 * torch.randn(members, PENDING_ROWS, size, generator=generator)
    period = PENDING_ROWS // 2  # a sample takes one row for its damping, and one for its gradient

    def products() -> None:
        for number in range(period, samples):  # until the pending rows first fill up, R is never formed
            if number % period == 0:
                # The scale matters to the time: with beta=1, the BLAS takes another path.
                scale = forgetting ** -(period + 1 if number == period else period)
                matrix.baddbmm_(pending.mT, pending, beta=scale, alpha=-scale)
            torch.bmm(gradient, matrix)

    return products


def measure() -> Result:
    torch.set_num_threads(1)
    generator, network = torch.Generator().manual_seed(0), Network(INPUTS, LAYERS, 1)
    start, size = network.initial(MEMBERS, generator), network.size
    seen = torch.randn(MEMBERS, SAMPLES, INPUTS + LAYERS[0], generator=generator)
    inputs, hidden, targets = seen[:, :, :INPUTS], seen[:, :, INPUTS:], seen[:, :, 0].sin()

    def ensemble(**settings: float) -> Tensor:
        weights = nn.Parameter(start.clone())
        optimizer = RecursiveLM([weights], ensemble=True, **settings)
        optimizer.step(lambda: network.linearize(weights, inputs, hidden, targets))
        return weights.detach()

    products = products_with_r(start, SAMPLES, generator)
    plain = plain_rlm(start[0], seen[0], targets[0])
    batched = batched_rlm(network, start, seen, targets)
    outputs = network.respond(ensemble(damping_factor=1), inputs, hidden)[0]
    others = (plain(), network.respond(batched(), inputs, hidden)[0][0])
    apart = max(float((outputs[0] - other).abs().max()) for other in others)
    if not apart < 1e-2:
        raise SystemExit(f"The implementations disagree by {apart}, so their times cannot be compared.")
    ours, single, together, unavoidable = cpu_seconds(ensemble, plain, batched, products, repeats=5)
    task = "Recursive Levenberg-Marquardt, against our own"
    return Result(
        [
            Ratio("torch_func", together / ours, f"{task} batched baseline"),
            Ratio("autograd", MEMBERS * single / ours, f"{task} unbatched baseline", 25),
            Ratio("products", unavoidable / ours, "The same, against its unavoidable matrix products alone", 0.55),
        ],
        f"""
        The paper's network ({size} weights) learns {SAMPLES} samples in float32 on one thread. rulnet trains
        {MEMBERS} members as one batch, at {MEMBERS * SAMPLES / ours:,.0f} member updates a second. We wrote both baselines,
        with the paper's eq. 6 as printed. One trains all members with `torch.func`, at {MEMBERS * SAMPLES / together:,.0f}; the other
        trains one with autograd, at {SAMPLES / single:,.0f}. With the damping fixed, the first member's trained outputs agree to
        {apart:.0e}. The unavoidable products are R times the gradient, and the downdates of R. Their ratio is the share of
        rulnet's time that they take.
        """,
    )
