import copy
import io

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from rulnet.errors import RulnetError
from rulnet.models.recurrent.network import Network
from rulnet.numerics.random import seeded
from rulnet.optim import Linearization, RecursiveLM
from rulnet.optim.recursion import Recursion, Settings, update


def normal(*shape, seed=0, dtype=torch.float64):
    return torch.randn(shape, generator=seeded(seed, *shape), dtype=dtype)


def small_network(outputs=1, dtype=torch.float64):
    network = nn.Sequential(nn.Linear(2, 5), nn.Tanh(), nn.Linear(5, outputs)).to(dtype)
    size = sum(p.numel() for p in network.parameters())
    nn.utils.vector_to_parameters(0.5 * normal(size, dtype=dtype), network.parameters())
    return network


def flat(network):
    return nn.utils.parameters_to_vector(network.parameters()).detach()


class DirectSolve:
    """The recursion as it is defined: H is kept, and solved with at every sample."""

    def __init__(self, weights, options):
        self.weights, self.options, self.number = weights.clone(), options, 0
        self.hessian = torch.eye(len(weights), dtype=torch.float64) / options.initial_variance
        self.damping, self.last = options.damping, None

    def learn(self, errors, jacobian):
        options, size, loss = self.options, len(self.weights), float(errors.square().sum())
        if self.last is not None and options.damping:
            factor = options.damping_factor if loss > self.last else 1 / options.damping_factor
            least, most = options.damping / options.damping_range, options.damping * options.damping_range
            self.damping = min(max(self.damping * factor, least), most)
        self.hessian = options.forgetting * self.hessian + jacobian.T @ jacobian
        self.hessian[self.number % size, self.number % size] += size * self.damping
        self.weights -= torch.linalg.solve(self.hessian, jacobian.T @ errors)
        self.number, self.last = self.number + 1, loss


@pytest.mark.parametrize(("outputs", "forgetting"), [(1, 0.999), (1, 0.99), (3, 0.995)])
def test_training_a_module_matches_the_direct_solve(outputs, forgetting):
    network, twin = small_network(outputs), small_network(outputs)
    optimizer = RecursiveLM(network.parameters(), forgetting=forgetting)
    direct = DirectSolve(flat(twin), Settings(forgetting=forgetting))
    for x in normal(1000 // outputs, 2):
        optimizer.step(lambda x=x: network(x) - x.prod().sin())
        nn.utils.vector_to_parameters(direct.weights.clone(), twin.parameters())
        errors = twin(x) - x.prod().sin()
        rows = [torch.autograd.grad(error, list(twin.parameters()), retain_graph=True) for error in errors]
        direct.learn(errors.detach(), torch.stack([nn.utils.parameters_to_vector(row) for row in rows]))
    torch.testing.assert_close(flat(network), direct.weights, rtol=0, atol=1e-10)
    torch.testing.assert_close(optimizer.inverse_hessian(), direct.hessian.inverse(), rtol=0, atol=1e-10)
    assert optimizer.diagnostics()["damping"] == pytest.approx(direct.damping)
    assert optimizer.diagnostics()["trace"] == pytest.approx(float(direct.hessian.inverse().trace()))


@settings(derandomize=True, deadline=None, max_examples=25)
@given(
    size=st.integers(1, 9),
    outputs=st.integers(1, 3),
    capacity=st.sampled_from([1, 3, 16, 200]),
    options=st.builds(
        Settings,
        forgetting=st.floats(0.9, 1),
        damping=st.sampled_from([0.0, 0.01, 1.0]),
        damping_factor=st.floats(1, 2),
        initial_variance=st.floats(0.01, 1000),
    ),
)
def test_each_member_matches_the_direct_solve_however_many_downdates_wait(size, outputs, capacity, options):
    weights = normal(2, size)
    direct = [DirectSolve(row, options) for row in weights]
    recursion = Recursion.start(weights, options, capacity)
    for jacobian, errors in zip(normal(40, 2, outputs, size), normal(40, 2, outputs), strict=True):
        update(weights, recursion, Linearization(errors, jacobian), options)
        for member, solver in enumerate(direct):
            solver.learn(errors[member], jacobian[member])
    torch.testing.assert_close(weights, torch.stack([solver.weights for solver in direct]), rtol=1e-8, atol=1e-8)


def test_undamped_on_a_linear_model_it_is_ridge_regression():
    x, y, weights = normal(30, 4), normal(30), nn.Parameter(torch.zeros(4, dtype=torch.float64))
    optimizer = RecursiveLM([weights], forgetting=1, damping=0, initial_variance=5)
    loss = optimizer.step(lambda: (x[part] @ weights - y[part] for part in torch.arange(30).split(7)))
    torch.testing.assert_close(weights.detach(), torch.linalg.solve(x.T @ x + torch.eye(4).double() / 5, x.T @ y))
    assert loss > 0


def test_the_analytic_path_trains_an_ensemble_as_autograd_does():
    network = Network(3, (4, 3), hidden_depth=1)
    inputs, hidden, targets = normal(2, 40, 3), normal(2, 40, 4), normal(2, 40)
    fast, slow = (nn.Parameter(network.initial(2, seeded(0)).double()) for _ in range(2))
    RecursiveLM([fast], ensemble=True).step(lambda: network.linearize(fast, inputs, hidden, targets))
    rows = zip(inputs.split(1, 1), hidden.split(1, 1), targets.split(1, 1), strict=True)
    RecursiveLM([slow], ensemble=True).step(lambda: (network.respond(slow, x, h)[0] - y for x, h, y in rows))
    torch.testing.assert_close(fast, slow, rtol=0, atol=1e-10)


@pytest.mark.slow
def test_a_hundred_thousand_steps_in_float32_stay_positive_definite():
    """The paper's network, on inputs that repeat and so leave most directions unexcited."""
    network = Network(6, (6, 8, 4), hidden_depth=1)
    weights = nn.Parameter(network.initial(1, seeded(0)))
    level = torch.linspace(-1, 1, 5000)[None, :, None]
    inputs, hidden = level + 0.01 * torch.arange(6), (level * torch.arange(6)).tanh()
    order = torch.randperm(5000, generator=seeded(0))
    inputs, hidden, targets = inputs[:, order], hidden[:, order], level[:, order, 0] ** 2
    optimizer = RecursiveLM([weights], ensemble=True)
    for _ in range(20):
        optimizer.step(lambda: network.linearize(weights, inputs, hidden, targets))
        matrix = optimizer.inverse_hessian()[0]
        assert torch.linalg.eigvalsh(matrix.double())[0] > 0
        assert (matrix - matrix.T).abs().max() < 1e-5 * matrix.abs().max()
    assert optimizer.diagnostics()["error"] < 0.01


@pytest.mark.parametrize("pause", [0, 3, 21])
def test_a_resumed_run_is_the_unbroken_one(pause):
    def teach(network, optimizer, samples):
        for x in samples:
            optimizer.step(lambda x=x: network(x) - x.sum())

    samples, network = normal(50, 2, dtype=torch.float32), small_network(dtype=torch.float32)
    optimizer = RecursiveLM(network.parameters(), forgetting=0.97)
    teach(network, optimizer, samples[:pause])
    file, paused = io.BytesIO(), copy.deepcopy(network)
    torch.save(optimizer.state_dict(), file)
    teach(network, optimizer, samples[pause:])
    saved = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    for _ in range(2):  # the first resumption must leave `saved` as it was
        resumed = copy.deepcopy(paused)
        other = RecursiveLM(resumed.parameters())
        other.load_state_dict(saved)
        teach(resumed, other, samples[pause:])
        assert torch.equal(flat(resumed), flat(network))


def test_a_missing_target_teaches_nothing_and_harms_nothing():
    network = small_network()
    optimizer, before, x = RecursiveLM(network.parameters()), flat(network), normal(2)
    optimizer.step(lambda: network(x) - torch.nan)
    assert torch.equal(flat(network), before)
    for _ in range(30):
        optimizer.step(lambda: network(x) - 1)
    assert network(x).item() == pytest.approx(1, abs=0.05)


def test_frozen_and_unused_parameters_stay_as_they_are():
    network, unused, x = small_network(), nn.Parameter(torch.ones(2, dtype=torch.float64)), normal(2)
    frozen, before = network[0].weight.requires_grad_(False), copy.deepcopy(network)
    RecursiveLM([*network.parameters(), unused]).step(lambda: network(x) - 1)
    assert torch.equal(frozen, before[0].weight)
    assert unused.tolist() == [1, 1]
    assert not torch.equal(network[2].weight, before[2].weight)


def test_a_large_network_is_refused_with_the_memory_that_it_needs():
    with pytest.raises(RulnetError, match=r"need 80.0 GB for 1 x 100,000 x 100,000"):
        RecursiveLM(nn.Linear(999, 100).parameters())


@pytest.mark.parametrize(
    "options",
    [
        {"forgetting": 0},
        {"forgetting": 1.1},
        {"damping": -1},
        {"damping_range": 0.5},
        {"damping": "high"},
        {"damping_factor": 0.5},
        {"initial_variance": 0},
        {"max_memory_gb": "lots"},
        {"ensemble": True},
    ],
)
def test_bad_settings_are_named(options):
    with pytest.raises(RulnetError, match=next(iter(options))):
        RecursiveLM(small_network().parameters(), **options)


def test_misuse_is_explained():
    network, x = small_network(), normal(2)
    with pytest.raises(RulnetError, match="single group"):
        RecursiveLM([{"params": layer.parameters()} for layer in network[::2]])
    optimizer = RecursiveLM(network.parameters())
    for closure in (lambda: network(x).detach(), lambda: None, lambda: 0.5, None):
        with pytest.raises(RulnetError, match="must return the errors"):
            optimizer.step(closure)
    with pytest.raises(RulnetError, match=r"Jacobian \[1, outputs, 21\]"):
        optimizer.step(lambda: Linearization(normal(1, 1), normal(1, 1, 3)))
