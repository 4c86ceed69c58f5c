"""The multi-phase likelihood, ECM and first passage, against reference values and dense algebra."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from rulnet.distributions.first_passage import FirstPassage
from rulnet.distributions.phased import PhasedPassage
from rulnet.models.rests.future import FutureRests
from rulnet.models.rests.multiphase import Multiphase
from rulnet.models.rests.multiphase.ecm import expect, jump_step
from rulnet.models.rests.multiphase.inference import BreakIn, Jumps, Phases, Process, last_state, log_likelihood
from rulnet.models.rests.multiphase.passage import Paths, simulate_lives
from rulnet.models.rests.pattern import RestPattern
from rulnet.models.wiener.inference import Parameters
from rulnet.models.wiener.time_scale import Linear, Power
from rulnet.training.loop import train
from tests.models.rests.shared import case, fleet_of, planned, tensor


def from_paper(p):
    wiener = Parameters(*tensor([p["mu"], 0, p["sigma_b"] ** 2, 0]))
    return wiener, Jumps(*tensor([p["mu1"], p["sigma1"] ** 2, p["mu3"], p["sigma3"] ** 2, p["lambda2"]]))


def to_paper(model):
    p = model.diagnostics()
    means = {"mu": "drift_mean", "mu1": "transient_mean", "mu3": "lasting_mean", "lambda2": "decay"}
    spreads = {"sigma_b": "diffusion_var", "sigma1": "transient_var", "sigma3": "lasting_var"}
    return {key: p[name] for key, name in means.items()} | {key: p[name] ** 0.5 for key, name in spreads.items()}


def phases_of(cells):
    phases = Phases.of(cells, RestPattern().find(cells))
    return phases, phases.steps.end - phases.steps.start


@pytest.fixture
def record():
    inputs = case("zhang.likelihood")[0]
    rests = np.zeros(len(inputs["x"]))
    rests[inputs["first_index_after_each_rest"]] = 1
    return fleet_of([-np.array(inputs["x"])], [rests]), *from_paper(inputs["params"])


@pytest.mark.parametrize(("overlap", "key"), [(False, "loglik_per_phase"), (True, "loglik_overlapping_transients")])
def test_likelihood(record, overlap, key):
    found = log_likelihood(*phases_of(record[0]), Process(*record[1:], overlap=overlap))
    assert float(found) == pytest.approx(case("zhang.likelihood")[1][key], rel=1e-9)


def test_e_step(record):
    _, expected, tolerance = case("zhang.e_step")
    mean, covariance, _ = expect(*phases_of(record[0]), *record[1:])
    np.testing.assert_allclose(mean[1:], expected["mean_lambda1_lambda3"], **tolerance)
    np.testing.assert_allclose(covariance[1:], expected["cov"], **tolerance)


def test_one_ecm_step(record):
    cells, wiener, jumps = record
    expected = case("zhang.ecm_one_step")[1]
    model = Multiphase(form="paper")
    model.prepare(cells)
    model.wiener.set_prior(wiener)
    model.set_jumps(jumps)
    model.fit_step(model.batch(cells))
    assert to_paper(model) == pytest.approx(expected, rel=1e-5)

    phases, elapsed = phases_of(cells)
    by_gradient = jump_step(phases, jumps, lambda each: log_likelihood(phases, elapsed, Process(wiener, each)))
    np.testing.assert_allclose(by_gradient[:4], from_paper(expected)[1][:4], rtol=1e-5)


def test_gradient_and_ecm_reach_the_maximum(record):
    cells, expected = record[0], dict(case("zhang.mle")[1])
    best = expected.pop("loglik")
    by_gradient = train(Multiphase(form="paper"), cells, {"name": "lbfgs", "steps": 12})
    assert to_paper(by_gradient) == pytest.approx(expected, rel=1e-4)

    model = Multiphase(form="paper")
    model.prepare(cells)
    phases, path = model.batch(cells), []
    for _ in range(100):
        model.fit_step(phases)
        path.append(-float(model.objective(phases).detach()))
    assert np.diff(path).min() > -1e-10
    assert path[-1] == pytest.approx(best, abs=0.05)

    # On six rests ECM needs some 900 iterations for four digits, so the maximum is checked as its fixed point.
    assert -float(by_gradient.objective(phases).detach()) == pytest.approx(best, abs=1e-7)
    reached = to_paper(by_gradient)
    by_gradient.fit_step(phases)
    assert to_paper(by_gradient) == pytest.approx(reached, rel=1e-5)


def dense(cycle, rested, size, wiener, jumps, break_in, overlap):
    """Mean and covariance of (wear since the first reading, last error, drift, remaining transient and break-in)."""
    count, starts = len(cycle), np.flatnonzero(rested)
    columns = [(np.r_[cycle - cycle[0], 0, 1, 0], wiener.drift_mean, wiener.drift_var)]
    index = np.arange(count)
    for k in range(count):
        if k:
            columns.append((np.r_[index >= k, 0, 0, 0], 0, wiener.diffusion_var * (cycle[k] - cycle[k - 1])))
        seen = 1.0 * (index >= k if k + 1 in starts else index == k)
        columns.append((np.r_[seen - seen[0], k == count - 1, 0, 0], 0, wiener.noise_var))
    for k, following in zip(starts, [*starts[1:], count], strict=False):
        time = cycle if overlap else np.minimum(cycle, cycle[following - 1])
        left = np.exp(-float(jumps.decay) * np.maximum(time - cycle[k], 0)) * (index >= k)
        remains = left[-1] * (overlap or following == count)
        columns.append((size[k] * np.r_[-left, 0, 0, remains], jumps.transient_mean, jumps.transient_var))
        columns.append((size[k] * np.r_[index >= k, 0, 0, 0], jumps.lasting_mean, jumps.lasting_var))
    columns = [(np.r_[column, 0], *law) for column, *law in columns]
    left = np.exp(-float(break_in.decay) * cycle)
    columns.append((np.r_[left[0] - left, 0, 0, 0, left[-1]], break_in.mean, break_in.var))
    design, mean, variance = (np.array(values, float) for values in zip(*columns, strict=True))
    return (mean @ design)[1:], ((design.T * variance) @ design)[1:, 1:]


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.lists(st.lists(st.booleans(), max_size=12), min_size=1, max_size=3), st.booleans(), st.integers(0, 99))
def test_likelihood_and_state_match_a_dense_gaussian(patterns, overlap, seed):
    random = np.random.default_rng(seed)
    wiener, jumps = Parameters(*tensor([0.3, 0.05, 0.2, 0.1])), Jumps(*tensor([1.0, 0.5, -0.2, 0.3, 0.4]))
    break_in = BreakIn(*tensor([0.7, 0.6, 0.15]))
    hours = [np.r_[0, pattern] * random.uniform(0.5, 2, len(pattern) + 1) for pattern in [*patterns, [True]]]
    cycles = [random.uniform(0.2, 3, len(row)).cumsum() for row in hours]
    healths = [random.normal(size=len(row)) for row in hours]
    phases, elapsed = phases_of(fleet_of(healths, hours, cycles=cycles))
    sized = jumps.scaled(phases.hours.where(phases.rested, 1.0))
    likelihood = log_likelihood(phases, elapsed, Process(wiener, sized, break_in, overlap))
    state = last_state(phases, elapsed, Process(wiener, sized, break_in, overlap))
    for cell, (cycle, health, size) in enumerate(zip(cycles, healths, hours, strict=True)):
        mean, covariance = dense(cycle, size > 0, size, wiener, jumps, break_in, overlap)
        wear, seen = health[0] - health[1:], covariance[:-4, :-4]
        expected = multivariate_normal(mean[:-4], seen).logpdf(wear) if len(wear) else 0
        gain = covariance[-4:, :-4] @ np.linalg.inv(seen)
        np.testing.assert_allclose(likelihood[cell], expected, atol=1e-9)
        np.testing.assert_allclose(state.mean[cell], mean[-4:] + gain @ (wear - mean[:-4]), atol=1e-9)
        np.testing.assert_allclose(
            state.covariance[cell], covariance[-4:, -4:] - gain @ covariance[:-4, -4:], atol=1e-9
        )


def closed_form(distance, params, rests, remaining=(0.0, 0.0)):
    wiener, (*laws, decay) = from_paper(params)
    return PhasedPassage(
        tensor([distance]), wiener.drift_mean, wiener.diffusion_var, decay, *tensor(remaining), tensor([rests]), *laws
    )


@pytest.mark.parametrize("name", ["zhang.approx_pdf", "zhang.approx_pdf_nonzero_mu3"])
def test_closed_form_density(name):
    inputs, expected, tolerance = case(name)
    law = closed_form(inputs["distance"], inputs["params"], inputs["rests"])
    np.testing.assert_allclose(law.pdf(tensor(inputs["t"]))[0], expected["pdf"], **tolerance)


def test_density_from_the_middle_of_a_phase():
    inputs, expected, tolerance = case("zhang.current_phase_pdf")
    params = inputs | {"mu1": 0, "mu3": 0, "sigma1": 1, "sigma3": 1}
    remaining = inputs["remaining_transient_mean"], inputs["remaining_transient_var"]
    law = closed_form(inputs["distance"], params, [math.inf], remaining)
    np.testing.assert_allclose(law.pdf(tensor(inputs["l"]))[0], expected["pdf"], **tolerance)


def simulate(distance, params, rests, count, transient=0.0, clock=None):
    wiener, jumps = from_paper(params)
    generator = torch.Generator().manual_seed(0)
    cells = planned(fleet_of([[0.0]], [[0.0]], cycles=[[0.0]]), [[cycle, 1.0] for cycle in rests])
    paths = Paths(*(tensor([value]).repeat(count) for value in (distance, params["mu"], transient, 0.0, 0.0)))
    future = FutureRests(cells, RestPattern(), count, generator)
    with torch.no_grad():
        return simulate_lives(paths, Process(wiener, jumps, overlap=True), lambda _: jumps, clock or Linear(), future)


@pytest.mark.parametrize(("name", "mass"), [("fixed", 1.016), ("random", 1.020), ("cs2", 1.041), ("cs2near", 1.053)])
def test_simulated_first_passage(name, mass):
    inputs, expected, tolerance = case(f"zhang.first_passage_mc_{name}")
    rests = (inputs["first_rest"] + inputs["rest_period"] * np.arange(40)).tolist()
    lives = simulate(inputs["distance"], inputs["params"], rests, 200_000)
    cdf = (lives[:, None] <= tensor(inputs["t"])).double().mean(0)
    np.testing.assert_allclose(cdf, expected["cdf"], atol=tolerance["cdf_atol"], rtol=0)
    assert float(lives.mean()) == pytest.approx(expected["mean"], abs=tolerance["mean_atol"])

    approximate = closed_form(inputs["distance"], inputs["params"], rests)
    assert float(approximate.mass) == pytest.approx(mass, abs=0.002)
    assert float(approximate.never()) == 0


@pytest.mark.parametrize("drift", [0.5, -0.1])
def test_without_jumps_the_simulation_is_the_exact_law_on_a_bent_clock(drift):
    params = {"mu": drift, "sigma_b": 0.7, "mu1": 0, "mu3": 0, "sigma1": 0, "sigma3": 0, "lambda2": 0.3}
    clock = Power().requires_grad_(False)
    clock.bend.fill_(0.4)
    lives = simulate(2.0, params, [1.0, 2.5], 40_000, clock=clock)
    law = clock.in_cycles(FirstPassage.known_distance(*tensor([[2.0], [drift], [0.0], [0.49]])), tensor([0.0]))
    cycles = tensor([0.8, 2.0, 3.0, 6.0, 1e6])
    np.testing.assert_allclose((lives[:, None] <= cycles).double().mean(0), law.cdf(cycles)[0], atol=0.01)


def test_simulation_and_closed_form_agree_from_the_middle_of_a_phase():
    params = {"mu": 0.01, "sigma_b": 0.03, "mu1": 0.5, "mu3": -0.1, "sigma1": 0.1, "sigma3": 0.05, "lambda2": 0.2}
    lives = simulate(1.3, params, [40.0, 80.0, 120.0], 20_000, transient=0.6)
    cycles = tensor([30.0, 60.0, 100.0, 150.0])
    law = closed_form(1.3, params, [40.0, 80.0, 120.0], (0.6, 0.0))
    np.testing.assert_allclose((lives[:, None] <= cycles).double().mean(0), law.cdf(cycles)[0], atol=0.04)
