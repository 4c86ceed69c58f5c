"""On a linear and Gaussian law, the filter must give the Kalman filter's answers, here from the dense joint normal."""

import math
from dataclasses import replace

import pytest
import torch
from torch import nn
from torch.distributions import MultivariateNormal, StudentT

from rulnet.fleet import Fleet
from rulnet.models.particle import Law, Particle, Range
from rulnet.models.particle.blocks import gather_blocks
from rulnet.numerics.random import seeded

AGE = torch.tensor([1, 2, 3, 5, 6, 7, 8, 11, 12, 13, 14, 15, 17, 18, 19, 20]).double()
KNOWN = {"slope": 0.012, "wander": 0.01, "noise": 0.025}
PLAIN = {"law": "test_line", "outlier_sigmas": None, "block_share": 0, "precision": "float64"}
SEEDS = range(24)


class Line(Law):
    name = "test_line"

    def ranges(self, typical):
        return {"slope": Range(-0.03, 0.05)}  # 0.01 + 0.02 free

    def curve(self, p, age):
        return 1 - p.slope * age


class Bowed(Line):
    """The line, less a square term that the fleet shares."""

    name = "test_bowed"

    def __init__(self):
        super().__init__()
        self.bow = nn.Parameter(torch.tensor(0.08))

    def curve(self, p, age):
        return super().curve(p, age) - self.bow * (age / 20) ** 2


def bowed_likelihood(slope, bow, wander, noise):
    return joint(slope, wander, noise)[0].log_prob(READINGS + bow * (AGE / 20) ** 2)


def joint(slope, wander, noise):
    walk = wander**2 * AGE.minimum(AGE[:, None])
    return MultivariateNormal(1 - slope[..., None] * AGE, walk + noise**2 * torch.eye(len(AGE))), walk


def exact(slope, wander, noise):
    """The mean and variance of the last health, and the log-likelihood."""
    law, walk = joint(slope, wander, noise)
    gain = torch.linalg.solve(walk + noise**2 * torch.eye(len(AGE)), walk[-1])
    return law.mean[..., -1] + (READINGS - law.mean) @ gain, walk[-1, -1] - gain @ walk[-1], law.log_prob(READINGS)


_SOURCE = joint(*torch.tensor([0.018, 0.012, 0.008]).double())[0]
READINGS = _SOURCE.mean + _SOURCE.scale_tril @ torch.randn(len(AGE), generator=seeded(0), dtype=torch.float64)
CELL = Fleet.from_series([AGE], [READINGS], 0.1)


def assert_within_error(runs, expected, sharpness):
    """Within four standard errors, which must themselves be small."""
    runs = torch.stack(runs).detach()
    error = runs.std(0) / math.sqrt(len(runs))
    assert ((runs.mean(0) - expected).abs() <= 4 * error).all(), (runs.mean(0), expected, error)
    assert (error < sharpness * expected.abs()).all(), (error, expected)


def test_the_bootstrap_filter_its_likelihood_and_the_gradient():
    values = torch.tensor(list(KNOWN.values()), dtype=torch.float64, requires_grad=True)
    mean, variance, likelihood = exact(*values)
    expected = torch.stack([mean, variance, likelihood, *torch.autograd.grad(likelihood, values)[0]])

    runs = []
    for seed in SEEDS:
        engine = replace(Particle(sampler="uc", ranges=KNOWN, particles=16_000, **PLAIN).filter(), seed=seed)
        engine.space.constants |= dict(zip(KNOWN, values, strict=True))
        cloud = engine.advance(engine.start(1), gather_blocks(CELL, CELL.cycle, None)).cloud
        health, weight = 1 + cloud.particles.state.mean[0][0], cloud.log_weight[0].exp()
        moments = [weight @ health, weight @ (health - weight @ health).square(), cloud.log_likelihood[0]]
        runs.append(torch.stack([*moments, *torch.autograd.grad(moments[-1], values)[0]]))
    assert_within_error(runs, expected.detach(), 0.04)


def test_with_known_parameters_resample_move_is_the_kalman_filter():
    model = Particle(ranges=KNOWN, particles=32, **PLAIN)
    cloud = model.posterior(model.init_state(CELL))
    state = cloud.particles.state
    found = torch.stack([1 + state.mean[0][0, 0], state.covariance[0][0, 0], cloud.log_likelihood[0]])
    torch.testing.assert_close(found, torch.stack(exact(*torch.tensor(list(KNOWN.values()), dtype=torch.float64))))


def test_the_training_likelihood_its_gradient_and_the_posterior_against_quadrature():
    typed = {"wander": 0.01, "noise": 0.008, "pace": 0, "memory": 0}
    model = Particle(ranges=typed, particles=512, training_particles=128, **PLAIN)
    model.prepare(CELL)
    weights = [model.prior.mean, model.prior.whitening]

    free = torch.linspace(-3, 3, 1201).double()
    mean, _, given = exact(0.01 + 0.02 * free, 0.01, 0.008)
    mass = StudentT(8, weights[0], (-weights[1][0]).exp()).log_prob(free) + given + math.log(free[1] - free[0])
    likelihood, posterior = mass.logsumexp(0), mass.softmax(0)
    gradient = [value.sum() for value in torch.autograd.grad(likelihood, weights)]
    spread = (posterior @ free**2 - (posterior @ free) ** 2).sqrt()
    expected = torch.stack([likelihood, *gradient, 0.01 + 0.02 * posterior @ free, 0.02 * spread, posterior @ mean])

    runs = []
    for model.seed in SEEDS:
        (found,) = model._marginal(model.batch(CELL, 0, seeded(model.seed)))
        gradient = [value.sum() for value in torch.autograd.grad(found, weights)]
        draws = model.estimates(model.init_state(CELL), seeded(model.seed))
        runs.append(
            torch.stack([found, *gradient, draws["slope"].mean(), draws["slope"].std(), draws["health"].mean()])
        )
    assert_within_error(runs, expected.detach(), 0.02)


def test_the_public_likelihood_and_its_gradient_in_the_readings_against_quadrature():
    typed = {"slope": [-0.03, 0.05], "wander": 0.004, "noise": 0.008, "pace": 0, "memory": 0}
    model = Particle(ranges=typed, particles=256, **PLAIN)
    model.prepare(CELL)
    health, slopes = CELL.health.clone().requires_grad_(), torch.linspace(-0.03, 0.05, 1201).double()
    covariance = 0.004**2 * AGE.minimum(AGE[:, None]) + 0.008**2 * torch.eye(len(AGE))
    given = MultivariateNormal(1 - slopes[:, None] * AGE, covariance).log_prob(health)
    likelihood = given.logsumexp(0) - math.log(len(slopes))
    (gradient,) = torch.autograd.grad(likelihood, health)

    runs = []
    for model.seed in SEEDS[:12]:
        (found,) = model.log_likelihood(replace(CELL, health=health))
        runs.append(torch.cat([found[None], torch.autograd.grad(found, health)[0][0]]).detach())
    found, expected = torch.stack(runs), torch.cat([likelihood[None], gradient[0]]).detach()
    assert ((found.mean(0) - expected).abs() <= 4 * found.std(0) / len(runs) ** 0.5 + 1e-6).all()
    assert (found[:, 1:] - gradient).norm(dim=1).max() < 0.05 * gradient.norm()


def test_with_known_parameters_the_gradient_of_a_laws_weight_is_the_kalman_filters():
    model = Particle(ranges=KNOWN | {"pace": 0, "memory": 0}, training_particles=32, **PLAIN | {"law": Bowed.name})
    model.prepare(CELL)
    batch, bow = model.batch(CELL, 0, seeded(0)), model.law.bow
    for _ in ("where the filter ran", "away from there"):
        (found,) = model._marginal(batch)
        expected = bowed_likelihood(torch.tensor(KNOWN["slope"], dtype=torch.float64), bow, 0.01, 0.025)
        torch.testing.assert_close(found, expected)
        torch.testing.assert_close(torch.autograd.grad(found, bow), torch.autograd.grad(expected, bow))
        bow.data += 0.05


def test_the_gradient_of_a_laws_weight_across_resampling_and_moves_against_quadrature():
    typed = {"slope": [-0.03, 0.05], "wander": 0.004, "noise": 0.008, "pace": 0, "memory": 0}
    model = Particle(ranges=typed, training_particles=64, **PLAIN | {"law": Bowed.name})
    model.prepare(CELL)
    assert model.posterior(model.init_state(CELL)).replayed > 0

    slopes, bow = torch.linspace(-0.03, 0.05, 1201).double(), model.law.bow
    likelihood = bowed_likelihood(slopes, bow, 0.004, 0.008).logsumexp(0) - math.log(len(slopes))
    expected = torch.stack([likelihood, *torch.autograd.grad(likelihood, bow)])

    runs = []
    for seed in SEEDS[:12]:
        (found,) = model._marginal(model.batch(CELL, 0, seeded(seed)))
        runs.append(torch.stack([found, *torch.autograd.grad(found, bow)]))
    assert_within_error(runs, expected.detach(), 0.1)


@pytest.mark.parametrize("sampler", ["uc", "resample_move"])
def test_the_forecast_against_paths_simulated_a_cycle_at_a_time(sampler):
    model = Particle(sampler=sampler, ranges=KNOWN, particles=4000, paths=8000, **PLAIN)
    mean, variance, _ = exact(*torch.tensor(list(KNOWN.values())).double())
    normal = torch.randn(8000, 121, generator=seeded(1))
    paths = mean + variance.sqrt() * normal[:, :1] + (0.01 * normal[:, 1:] - 0.012).cumsum(1)
    levels, state = torch.tensor([0.05, 0.5, 0.95]).double(), model.init_state(CELL)

    lives = (paths <= 0.1).int().argmax(1) + 1.0
    torch.testing.assert_close(
        model.forecast(state, seeded(0)).quantile(levels)[0], lives.double().quantile(levels), atol=1, rtol=0
    )
    band = model.curve(state, torch.tensor([[30.0, 1.0]]).double(), levels, seeded(0))[0]
    torch.testing.assert_close(band, paths[:, [29, 0]].double().quantile(levels, dim=0).T, atol=0.005, rtol=0)
