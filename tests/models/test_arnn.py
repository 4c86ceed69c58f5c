import copy
from functools import partial
from typing import ClassVar
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import rulnet
from rulnet.data.tensors import to_fleet
from rulnet.errors import RulnetError
from rulnet.fleet import Fleet
from rulnet.models.recurrent import arnn
from rulnet.models.recurrent.levels import PHASES, levels_at, smoothed
from rulnet.models.recurrent.signals import Tracks
from rulnet.models.registry import build
from rulnet.numerics.random import seeded
from rulnet.optim import RecursiveLM
from rulnet.papers.liu2010 import trials
from tests.models.contract import LEVELS, THRESHOLD, ModelContract, simulated_table, training_table

SMALL = {"name": "arnn", "members": 5, "steps_per_life": 12, "draws": 40}


class TestContract(ModelContract):
    model: ClassVar = SMALL
    optimizer: ClassVar = {"name": "rlm", "steps": 8}
    monte_carlo_error = 0


class TestContractOfThePapersAdaptation(TestContract):
    model: ClassVar = SMALL | {"adaptation_rule": "continued", "adaptation_steps": None, "layers": [4]}


def prepared(**arguments):
    cells = to_fleet(rulnet.read(training_table(), threshold=THRESHOLD))
    model = build("arnn", {"members": 2, "steps_per_life": 8, "robust": False} | arguments).double()
    model.prepare(cells)
    return model, cells


def straight(lives, every=1.0, until=1.2):
    cycles = [np.arange(0, until * life, every) for life in lives]
    parts = ({"cell": f"c{i}", "cycle": c, "capacity_ah": 2 - 0.4 * c / lives[i]} for i, c in enumerate(cycles))
    return pd.concat(map(pd.DataFrame, parts))


@pytest.mark.parametrize("recurrent", [False, True])
@pytest.mark.parametrize(("layers", "hidden_depth"), [((6, 8, 4), 1), ((3,), 2), ((2, 3), 0)])
def test_the_analytic_jacobian_is_autograds(layers, hidden_depth, recurrent):
    model, cells = prepared(layers=layers, hidden_depth=hidden_depth, recurrent_jacobian=recurrent)
    batch = model.batch(cells, 0, seeded(0))
    hidden = batch.pick(model.hidden_states(batch.inputs))
    output, _ = model.network.respond(model.weights, batch.pick(batch.inputs), hidden if recurrent else hidden.detach())
    for errors, found in zip((output - batch.targets).T, model.linearize(batch), strict=True):
        (expected,) = torch.autograd.grad(errors.sum(), model.weights, retain_graph=True)
        torch.testing.assert_close(found.errors[:, 0], errors.detach(), rtol=0, atol=1e-12)
        torch.testing.assert_close(found.jacobian[:, 0], expected, rtol=0, atol=1e-12)


def test_the_papers_network_has_175_weights_and_is_an_elman_network():
    model, cells = prepared(slow_inputs=False)
    assert model.weights.shape == (2, 175)
    first, peer = model.network.matrices(model.weights.detach())[0][0], torch.nn.RNN(6, 6, batch_first=True).double()
    weights = {"weight_ih_l0": first[:6].T, "weight_hh_l0": first[6:12].T, "bias_ih_l0": first[12]}
    peer.load_state_dict(weights | {"bias_hh_l0": 0 * first[12]})
    inputs = model.batch(cells, 0, seeded(0)).inputs
    torch.testing.assert_close(model.hidden_states(inputs)[0, :, 1:], peer(inputs[0])[0][:, :-1])


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.lists(st.floats(0.5, 9), min_size=1, max_size=25), st.floats(1, 30))
def test_smoothing_is_the_end_of_a_fitted_line(gaps, window):
    cycle = np.cumsum(gaps)
    health = np.cos(3 * cycle)
    found = smoothed(Fleet.from_series([cycle], [health], -2.0), window)[0]
    for index, now in enumerate(cycle):
        near = (cycle <= now) & (cycle > now - window * (1 - 1e-9))
        expected = np.polyfit(cycle[near] - now, health[near], 1)[1] if near.sum() > 1 else health[index]
        assert float(found[index]) == pytest.approx(expected, abs=0.02)


def test_the_running_minimum_hides_a_recovery_and_forgets_a_dip():
    health = np.ones(40)
    health[5], health[10] = 1.1, 0.9
    cells, ages = Fleet.from_series([np.arange(40.0)], [health], 0.5), torch.arange(40 * PHASES)[None].double() / PHASES
    level = levels_at(cells, ages, 1.0, running_minimum=True)[0, ::PHASES]
    assert level[[5, 10, 15, 20]].tolist() == pytest.approx([1, 0.9, 0.9, 1])


def test_a_forecast_sees_the_inputs_that_training_saw():
    model, cells = prepared(step=8.0, draws=0)
    history, _ = model.signals.read(cells.select([0]).until(1 + 5 * 8), 100)
    torch.testing.assert_close(history.inputs[0], model.samples.tracks.inputs[0, :6])
    torch.testing.assert_close(history.targets[0, :5], model.samples.tracks.targets[0, :5])


@pytest.mark.parametrize("shuffle", [True, False])
def test_members_train_on_real_samples_of_all_but_their_held_out_cells(shuffle):
    model, cells = prepared(members=5, shuffle=shuffle)
    samples = model.samples
    assert (samples.held_out.sum(0) == 1).all()
    seen = torch.cat([model.batch(cells, step, seeded(step)).targets for step in range(25)], 1)
    for targets, held_out in zip(seen, samples.held_out, strict=True):
        allowed = samples.tracks.targets[samples.tracks.valid & ~held_out.repeat_interleave(PHASES)[:, None]]
        assert torch.isin(targets, allowed).all()
        assert shuffle or torch.isin(allowed, targets).all()


@pytest.mark.parametrize("processes", [2, 30])
def test_shards_add_up_to_the_batch(processes):
    model, cells = prepared()
    batch = model.batch(cells, 0, seeded(0))
    shards = [model.shard(batch, rank, processes) for rank in range(processes)]
    torch.testing.assert_close(sum(model.objective(part) * weight for part, weight in shards), model.objective(batch))


def test_adaptation_is_the_optimizer_run_on_the_cells_own_steps():
    model, cells = prepared(adaptation=0.01, adaptation_steps=4)
    history, _ = model.signals.read(cells.select([0, 1]).head(torch.tensor([70, 25])), 100)
    assert history.valid.sum(1).tolist() == [7, 3]
    with torch.no_grad():
        hidden = model.hidden_states(history.inputs.expand(2, -1, -1, -1), history.valid)
        found = model.weights_for(history, hidden)
    for cell, steps in enumerate([(2, 3, 4, 5), (4, 5)]):
        weights = torch.nn.Parameter(model.weights.detach().clone())
        variance = 0.01 * (100 / len(cells)) ** 0.5
        optimizer = RecursiveLM([weights], ensemble=True, forgetting=1, damping=0, initial_variance=variance)
        for step in steps:
            inputs = history.inputs[cell, step].expand(2, 1, -1)
            output, _ = model.network.respond(weights, inputs, hidden[:, cell, step, None])
            optimizer.step(partial(torch.sub, output, history.targets[cell, step]))
        torch.testing.assert_close(found[:, cell], weights.detach())


def test_continued_adaptation_is_trainings_own_optimizer_going_on():
    model, cells = prepared(adaptation_rule="continued", adaptation_steps=None)
    optimizer = RecursiveLM(model.parameters(), ensemble=True, forgetting=0.97, damping=0.1, initial_variance=10)
    optimizer.step(partial(model.linearize, model.batch(cells, 0, seeded(0))))
    history, _ = model.signals.read(cells.select([0, 1, 2]).head(torch.tensor([70, 25, 1])), 100)
    with torch.no_grad():
        hidden = model.hidden_states(history.inputs.expand(2, -1, -1, -1), history.valid)
        found = model.weights_for(history, hidden)
    for cell, steps in enumerate([range(6), (4, 5), ()]):
        going_on = copy.deepcopy(optimizer)
        (weights,) = going_on.param_groups[0]["params"]
        for step in steps:
            inputs = history.inputs[cell, step].expand(2, 1, -1)
            output, _ = model.network.respond(weights, inputs, hidden[:, cell, step, None])
            going_on.step(partial(torch.sub, output, history.targets[cell, step]))
        torch.testing.assert_close(found[:, cell], weights.detach())


def test_one_run_of_the_continued_recursion_serves_a_cell_at_several_ages(monkeypatch):
    model, cells = prepared(adaptation_rule="continued", adaptation_steps=None)
    RecursiveLM(model.parameters(), ensemble=True).step(partial(model.linearize, model.batch(cells, 0, seeded(0))))
    inputs = torch.randn(8, model.signals.width, generator=seeded(0), dtype=torch.float64)
    hidden = torch.randn(2, 8, model.network.memory, generator=seeded(1), dtype=torch.float64)
    targets = torch.randn(8, generator=seeded(2), dtype=torch.float64)
    # Histories end together, so a younger copy is rolled to the right. The last differs in one target.
    late = torch.tensor([3, 0, 5, 3, 2])
    order = (torch.arange(8) - late[:, None]) % 8
    history = Tracks(inputs[order], targets[order], torch.arange(8) >= late[:, None])
    history.targets[-1, 4] += 1
    hidden = hidden[:, order]
    alone = [model.weights_for(Tracks(*(x[[cell]] for x in history)), hidden[:, [cell]]) for cell in range(5)]

    counted = Mock(wraps=arnn.update)
    monkeypatch.setattr(arnn, "update", counted)
    assert torch.equal(model.weights_for(history, hidden), torch.cat(alone, 1))
    assert counted.call_count == 7 + 5


def test_with_no_recursion_to_go_on_with_a_fresh_one_starts():
    fit = partial(rulnet.fit, training_table(), optimizer={"name": "adam", "steps": 1}, threshold=THRESHOLD)
    with pytest.warns(rulnet.RulnetWarning, match="optimizer=rlm"):
        continued = fit(SMALL | {"adaptation_rule": "continued"})
    young = straight([95], until=0.6)
    assert continued.predict(young).quantile(0.5) == fit(SMALL).predict(young).quantile(0.5)


def test_a_cell_slower_than_any_training_cell_is_followed_and_noted():
    forecaster = rulnet.fit(straight([80, 90, 100, 110]), SMALL, threshold=THRESHOLD)
    table = forecaster.predict(straight([95, 150], until=0.6)).to_frame()
    assert table.note.tolist() == ["", "unfamiliar"]
    forecaster.model.adaptation = 0.0
    assert forecaster.predict(straight([150], until=0.6)).quantile(0.5) < table.rul_q50[1] < 61


def test_paths_that_never_cross_are_censored_not_dropped():
    forecaster = rulnet.fit(training_table(), {"name": "arnn", "members": 4, "draws": 0}, threshold=THRESHOLD)
    with torch.no_grad():
        forecaster.model.weights[0, -1] = -1e4  # this member gains capacity
    forecast = forecaster.predict(straight([100], until=0.5))
    assert forecast.cdf(np.inf) == 0.75
    assert np.isfinite(forecast.quantile([0.75, 0.76]))[0].tolist() == [True, False]


def test_mean_path_puts_the_median_where_the_mean_path_crosses():
    arguments = {"name": "arnn", "members": 5, "draws": 0, "steps_per_life": 12}
    forecaster = rulnet.fit(training_table(), arguments, threshold=THRESHOLD, optimizer={"name": "rlm", "steps": 1})
    young = to_fleet(rulnet.read(straight([100], until=0.3), threshold=THRESHOLD))
    ahead, each_member = torch.arange(0, 150, 0.01).double()[None], torch.tensor([0.1, 0.3, 0.5, 0.7, 0.9]).double()
    mean = forecaster.model.curve(young, ahead, each_member, seeded(0))[0].mean(1)
    forecaster.model.mean_path = True
    median = forecaster.model.forecast(young, seeded(0)).quantile(each_member[2])
    # The two agree exactly at whole steps; in between, the middle path may change places with another.
    step = float(forecaster.model.signals.step)
    assert float(median) == pytest.approx(float(ahead[0, mean <= THRESHOLD][0]), abs=step / 100)


def test_the_units_of_age_and_health_do_not_matter():
    def forecast(age, health):
        def scaled(table):
            return pd.DataFrame({"cell": table.cell, "age": table.cycle * age, "wear": table.capacity_ah * health})

        options = {"cycle_column": "age", "health_column": "wear", "threshold": THRESHOLD * health}
        forecaster = rulnet.fit(scaled(training_table().query("cycle % 4 == 1")), SMALL, eol_window=1, **options)
        return forecaster.predict(scaled(simulated_table([90], 1).query("cycle % 4 == 1 and cycle < 40")))

    np.testing.assert_allclose(forecast(400, 1000).quantile(LEVELS) / 100, forecast(4, 1).quantile(LEVELS), rtol=1e-3)


def test_temperature_tells_young_cells_apart_and_may_be_missing():
    table = straight([200, 100, 210, 105, 190, 95], every=4)
    table["temperature_c"] = np.where(table.cell.isin(["c0", "c2", "c4"]), 25, 45)
    new = pd.DataFrame({"cell": list("abc"), "cycle": 0, "capacity_ah": 2.0, "temperature_c": [25, None, 45]})
    cool, unknown, hot = rulnet.fit(table, SMALL, threshold=THRESHOLD).predict(new).quantile(0.5)
    assert (cool, hot) == pytest.approx((200, 100), rel=0.1)
    assert hot < unknown < cool + 10


def test_young_training_cells_still_give_a_finite_life():
    forecaster = rulnet.fit(straight([950, 1000, 1050], until=0.1), SMALL, threshold=THRESHOLD)
    assert forecaster.predict(straight([1000], until=0.1)).quantile(0.5) == pytest.approx(900, rel=0.2)


def test_forecasts_of_simulated_cells_are_within_ten_percent():
    def rows(trial):
        return trials.forecasts(rulnet.fit(trial.training, {"name": "arnn", "members": 15}), trial)

    assert trials.scores(pd.concat(map(rows, trials.simulated(seed=2010, fleets=3))), 200)["within_10%"] >= 0.9


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"members": 0}, "model.members"),
        ({"layers": []}, "model.layers"),
        ({"layers": [6, 0]}, "model.layers"),
        ({"depth": -1}, "model.depth"),
        ({"hidden_depth": None}, "model.hidden_depth"),
        ({"output": "fades"}, "Did you mean 'fade'"),
        ({"adaptation_rule": "continue"}, "Did you mean 'continued'"),
        ({"step": 0}, "model.step"),
        ({"step": 500}, "longer than every training record"),
        ({"layers": [200, 200]}, r"would need [\d,.]+ GB"),
    ],
)
def test_bad_settings_are_named(arguments, message):
    with pytest.raises(RulnetError, match=message):
        rulnet.fit(straight([90, 100], until=0.9), {"name": "arnn"} | arguments, threshold=THRESHOLD)


@pytest.mark.parametrize("model", ["arnn", "gpr"])
@pytest.mark.parametrize("table", [straight([90, 100]).query("cycle == 0"), straight([90]).assign(capacity_ah=2.0)])
def test_cells_with_nothing_to_teach_are_refused(model, table):
    with pytest.raises(RulnetError, match="training cell"):
        rulnet.fit(table, model, threshold=THRESHOLD)
