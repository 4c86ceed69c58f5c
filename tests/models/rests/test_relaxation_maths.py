"""Elimination, the useful time and the convolution, against reference values and plain loops."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import dawsn
from scipy.stats import truncnorm

from rulnet.distributions.first_passage import FirstPassage
from rulnet.distributions.regenerated import Regenerated, remaining_moments, remaining_quantile
from rulnet.models.rests.pattern import RestPattern
from rulnet.models.rests.relaxation import Relaxation
from rulnet.models.rests.relaxation.model import Present
from rulnet.models.rests.relaxation.recoveries import Recoveries, eliminate
from rulnet.models.rests.relaxation.useful_time import fit_useful_time
from rulnet.models.wiener.inference import Parameters
from tests.models.rests.shared import case, fleet_of, tensor


def split(healths, rests, paper):
    cells = fleet_of(healths, rests)
    return eliminate(cells, RestPattern().find(cells), paper)


@pytest.mark.parametrize("name", ["xu.remaining_recovery_pos", "xu.remaining_recovery_neg"])
def test_what_is_left_of_a_recovery(name):
    inputs, expected, _ = case(name)
    mean, variance = remaining_moments(tensor(inputs["g_minus_used"]), tensor(inputs["var_r"]))
    assert {"mean": float(mean), "var": float(variance)} == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("mean", [8.0, 0.0, -12.0, -200.0])
def test_quantiles_of_a_recovery_however_overdue(mean):
    levels = [0.01, 0.5, 0.99]
    found = remaining_quantile(tensor(mean), tensor(4.0), tensor(levels))
    np.testing.assert_allclose(found, truncnorm(-mean / 2, np.inf, mean, 2).ppf(levels), rtol=1e-3)


def test_fit_of_the_useful_time():
    inputs, expected, _ = case("xu.rut_fit")
    index = torch.arange(len(inputs["rut"]))
    found = Recoveries(index, index, tensor(inputs["rut"]), index < 0, tensor(inputs["rest_s"]), index)
    a, b, var_r = map(float, fit_useful_time(found, found.hours, constant=True)[:3])
    assert {"a": a, "b": b, "var_r": var_r} == pytest.approx(expected, rel=1e-5)


def test_posterior_of_the_drift():
    inputs, expected, _ = case("xu.posterior")
    model = Relaxation(form="paper").requires_grad_(False)
    model.wiener.set_prior(Parameters(*tensor([-inputs["m0"], inputs["v0"], inputs["var_b"], 0])))
    cells = fleet_of([[2.0, 1.9, 2 + inputs["x_minus_x0"]]], [[0, 0, 0]], cycles=[[0, 7, inputs["t"]]])
    law = model.present(cells).base
    found = {"drift_mean": -float(law.drift_mean), "drift_var": float(law.drift_var)}
    assert found == pytest.approx(expected, rel=1e-8)


def test_total_remaining_life():
    p, expected, tolerance = case("xu.total_rul")
    base = FirstPassage.known_distance(*tensor([[p[key]] for key in ("distance", "drift_mean", "drift_var", "var_b")]))
    now, *later = (p["a"] * rest ** p["b"] for rest in (p["current_rest_s"], *p["future_rests_s"]))
    law = Regenerated(base, *tensor([[now - p["cycles_used"]], [p["var_r"]], [sum(later)], [2 * p["var_r"]]]))
    np.testing.assert_allclose(law.pdf(tensor(p["l"]))[0], expected["pdf"], **tolerance)
    np.testing.assert_allclose(law.cdf(tensor(p["l"]))[0], expected["cdf"], **tolerance)
    root = np.sqrt(2 * p["drift_var"])
    principal_mean = 2 * p["distance"] / root * dawsn(p["drift_mean"] / root)  # of the passage without rests
    np.testing.assert_allclose(principal_mean + law.added_mean, expected["mean"], **tolerance)
    np.testing.assert_allclose(law.quantile(tensor(expected["cdf"]))[0], p["l"], rtol=2e-3)


@pytest.mark.parametrize("present", [(0.0, 0.0), (-3.0, 4.0)])
@pytest.mark.parametrize("future", [(0.0, 0.0), (1.0, 9.0)])
def test_convolution_matches_sampling_with_any_part_absent(present, future):
    generator = torch.Generator().manual_seed(0)
    base = FirstPassage.known_distance(*tensor([[1.0], [0.2], [0.01], [0.05]]))
    law = Regenerated(base, *tensor([*present, *future])[:, None])
    lives = base.sample(20_000, generator)[0].numpy() + np.random.default_rng(0).normal(
        future[0], future[1] ** 0.5, 20_000
    )
    if present[1]:
        lives += truncnorm(1.5, np.inf, -3, 2).rvs(20_000, random_state=1)
    cycles = tensor([0.0, 3.0, 6.0, 12.0, 1e9])
    np.testing.assert_allclose(law.cdf(cycles)[0], (lives[:, None] <= cycles.numpy()).mean(0), atol=0.012)
    np.testing.assert_allclose(law.cdf(law.quantile(tensor([0.2, 0.5, 0.9])))[0], [0.2, 0.5, 0.9], atol=3e-3)


def test_elimination():
    inputs, expected, _ = case("xu.elimination")
    gap = np.array(inputs["gap_s"])
    fade, found = split([inputs["capacity"]], [gap * (gap >= inputs["min_rest_s"])], paper=True)
    assert found.start.tolist() == expected["start_index_from_0"]
    assert found.hours.tolist() == expected["rest_s"]
    assert (found.cycles + found.unfinished).tolist() == expected["rut"]
    np.testing.assert_allclose(fade.health[0].diff(), expected["kept_increments"], atol=1e-12)
    assert float(fade.health[0, -1]) == 1.94  # within a recovery, the distance counts from before the rest


def by_loop(health, rests, paper):
    kept, recoveries, i = [], [], 1
    level = health[0]
    while i < len(health):
        j = next((j for j in range(i, len(health)) if health[j] <= health[i - 1]), len(health)) if rests[i] else i
        if rests[i] and (j > i or not paper):
            cycles = min(j + paper, len(health)) - i
            recoveries.append((i, cycles, j == len(health), rests[i] if paper else sum(rests[i : j + 1])))
        if j < len(health):
            level = health[j]
            kept += [health[j] - health[i - 1]] * (j == i or not paper)
        i = j + 1
    return kept, level, recoveries


@settings(derandomize=True, max_examples=80, deadline=None)
@given(
    st.lists(
        st.lists(st.tuples(st.integers(0, 6), st.integers(0, 2)), min_size=1, max_size=50), min_size=1, max_size=3
    ),
    st.booleans(),
)
def test_elimination_matches_a_plain_loop(records, paper):
    healths, rests = zip(*(zip(*record, strict=True) for record in records), strict=True)
    fade, found = split(healths, rests, paper)
    for cell, (health, rest) in enumerate(zip(healths, rests, strict=True)):
        kept, level, recoveries = by_loop(health, rest, paper)
        mine, count = found.select(found.cell == cell), int(fade.count[cell])
        columns = mine.start, mine.cycles, mine.unfinished, mine.total(mine.hours)
        assert list(zip(*(column.tolist() for column in columns), strict=True)) == recoveries
        assert fade.health[cell, :count].diff().tolist() == kept
        assert fade.cycle[cell, :count].tolist() == list(range(1, count + 1))
        assert fade.health[cell, -1] == level


def test_a_rest_counts_only_if_those_before_it_let_the_cell_live_that_long():
    model = Relaxation(form="paper").requires_grad_(False)
    model.gain.fill_(5.0)
    present = Present(None, tensor([0.0]), tensor([0.0]))
    cycles = tensor([[18.0, 24.0, 31.0, 32.0]])
    assert model.expected(present, tensor([20.0]), cycles, torch.ones_like(cycles)).tolist() == [[1, 1, 0, 0]]
