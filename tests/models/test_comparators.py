import itertools
from typing import ClassVar

import numpy as np
import pytest
import torch
from scipy import stats

import rulnet
from rulnet.data.tensors import to_fleet
from rulnet.fleet import Fleet
from rulnet.models.recurrent.rnf import FuzzyRules
from rulnet.models.registry import build
from rulnet.numerics.random import seeded
from tests.models.contract import THRESHOLD, ModelContract, training_table


class TestRnnContract(ModelContract):
    model: ClassVar = {"name": "rnn", "members": 5, "steps_per_life": 12, "draws": 40}
    optimizer: ClassVar = {"name": "adam", "steps": 15}
    monte_carlo_error = 0


class TestRnfContract(TestRnnContract):
    model: ClassVar = {"name": "rnf", "members": 5, "steps_per_life": 12, "draws": 40}


class TestGprContract(ModelContract):
    model: ClassVar = {"name": "gpr", "points": 12}
    optimizer: ClassVar = {"name": "lbfgs", "steps": 1}
    monte_carlo_error = 0


class TestRvmContract(TestGprContract):
    model: ClassVar = {"name": "rvm", "points": 12, "iterations": 20}


class TestPolynomialContract(TestGprContract):
    model: ClassVar = {"name": "polynomial", "points": 12}


def one_cell(age, health, threshold=-1.0):
    """An unprepared model has unit scales, so these are also the model's own units."""
    return Fleet.from_series([age], [health], threshold)


def test_fuzzy_rules_are_the_normalised_sum_over_every_rule():
    rules, generator = FuzzyRules(inputs=4, premises=3), seeded(0)
    weights, inputs, hidden = (torch.randn(size, generator=generator).double() for size in (rules.size, 4, 3))
    slope, offset, feedback = weights[:9].view(3, 3)
    large = torch.sigmoid(slope * inputs[:3] + offset + feedback * hidden)
    words = itertools.product([False, True], repeat=3)
    strengths = torch.stack([large.where(torch.tensor(word), 1 - large).prod() for word in words])
    answers = weights[9:].view(8, 5) @ torch.cat([inputs, torch.ones(1)])
    output, memory = rules.respond(weights[None], inputs[None, None], hidden[None, None])
    torch.testing.assert_close(output[0, 0], strengths @ answers / strengths.sum())
    torch.testing.assert_close(memory[0, 0], large)


@torch.no_grad()
def test_polynomial_with_a_flat_prior_is_least_squares():
    model, age = build("polynomial"), np.linspace(0, 1, 15)
    model.log_spread.fill_(3.0)
    health, ahead = np.cos(2 * age), torch.tensor([[0.0, 0.5]]).double()
    mean, covariance = model.posterior(one_cell(age, health), ahead)
    coefficients, unscaled = np.polyfit(age, health, 2, cov="unscaled")
    future, noise = np.vander([1, 1.5], 3), np.exp(7 * np.tanh(-3 / 7))
    np.testing.assert_allclose(mean[0], future @ coefficients, atol=1e-3)
    np.testing.assert_allclose(covariance[0], noise**2 * future @ unscaled @ future.T, rtol=1e-2)


@pytest.mark.parametrize("name", ["gpr", "rvm", "polynomial"])
@torch.no_grad()
def test_the_objective_is_the_dense_gaussian_likelihood_whatever_the_padding(name):
    model, cells = build(name), to_fleet(rulnet.read(training_table(), threshold=THRESHOLD))
    model.prepare(cells)
    batch = model.summarise(cells.head(torch.tensor([3, 10, 24, 25, 50, 1])))
    assert batch.valid.sum(1).tolist() == [3, 10, 24, 24, 24, 1]
    total, noise = 0.0, np.exp(7 * np.tanh(-3 / 7))
    for age, health, valid, covariance in zip(*batch, model.covariance(batch.age, batch), strict=True):
        law = stats.multivariate_normal(-age[valid], covariance[valid][:, valid] + noise**2 * torch.eye(valid.sum()))
        total -= law.logpdf(health[valid]) + int(valid.sum()) * np.log(2 * np.pi) / 2
    assert float(model.objective(batch)) == pytest.approx(total / int(batch.valid.sum()))


@torch.no_grad()
def test_the_rvm_is_tippings_iteration_and_keeps_few_vectors():
    model, age = build("rvm", {"iterations": 200}), np.linspace(0, 2, 24)
    health = -age + 0.5 * np.exp(-10 * (age - 1) ** 2) + np.random.default_rng(0).normal(0, 0.03, 24)
    history = model.summarise(one_cell(age, health, -9.0))
    found = model.variances(history)[0].numpy()
    assert 1 <= (found > 1e-6).sum() <= 5

    model.iterations = 0
    basis, alpha = model.basis(history.age, history)[0].numpy(), 1 / model.variances(history)[0].numpy()
    beta = np.exp(7 * np.tanh(-3 / 7)) ** -2
    for _ in range(3):
        sigma = np.linalg.inv(np.diag(alpha) + beta * basis.T @ basis)
        alpha = (1 - alpha * sigma.diagonal()) / (beta * sigma @ basis.T @ (health + age)) ** 2
    model.iterations = 3
    np.testing.assert_allclose(model.variances(history)[0], 1 / alpha, rtol=1e-4, atol=1e-14)


@torch.no_grad()
def test_a_straight_lines_life_has_its_closed_form():
    model = build("polynomial", {"degree": 1, "paths": 20000})
    age = np.linspace(0, 0.4, 5)
    cell, ahead = one_cell(age, -age), torch.tensor([[0.4, 0.6, 0.9]]).double()
    mean, covariance = model.posterior(cell, ahead)
    expected = stats.norm.cdf(-1, mean[0], covariance[0].diagonal().sqrt())
    np.testing.assert_allclose(model.forecast(cell, seeded(0)).cdf(ahead)[0], expected, atol=0.01)


@pytest.mark.parametrize("name", ["rnn", "rnf", "gpr", "rvm", "polynomial"])
def test_each_runs_through_train_evaluate_and_predict(name, command):
    training_table().to_csv("aged.csv", index=False)
    training_table().query("cycle < 30").to_csv("young.csv", index=False)
    words = [f"model={name}", "data=files", "data.path=aged.csv", "data.threshold=1.6", "report=false"]
    words += ["optimizer.steps=1", *(["model.members=2"] if name in ("rnn", "rnf") else [])]
    command("train", *words, "hydra.run.dir=run")
    assert "crps" in command("evaluate", *words, "eval.folds=2")
    assert command("predict", "young.csv", "--checkpoint", "run/model.ckpt").count(" ok ") == 6
