"""A reading at a time, and readings that are missing or wild."""

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode

from rulnet.fleet import Fleet
from rulnet.models.particle import Particle
from rulnet.numerics.random import seeded

SAMPLERS = ["resample_move", "uc", "ae", "ks", "tempered_ks"]
TYPED = {"start": [1.98, 2.02], "drop": 0.4, "life": [60, 200], "fade_power": [0.8, 1.2], "wander": 1e-3, "noise": 3e-3}
LEVELS = torch.tensor([0.05, 0.5, 0.95]).double()


def readings(count, life=100, seed=0):
    return 2 - 0.4 * np.arange(1, count + 1) / life + np.random.default_rng(seed).normal(0, 0.003, count)


def fleet(*series):
    return Fleet.from_series([np.arange(1, len(row) + 1) for row in series], series, 1.6)


def typed(sampler, **settings):
    return Particle(**{"law": "power", "ranges": TYPED, "sampler": sampler, "particles": 512, "paths": 256} | settings)


def quantiles(model, state):
    return model.forecast(state, seeded(0)).quantile(LEVELS)


class Work(TorchFunctionMode):
    """Counts the entries of every tensor that is made."""

    entries = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        self.entries += result.numel() if isinstance(result, torch.Tensor) else 0
        return result


@pytest.mark.parametrize("blocks", [False, True])
@pytest.mark.parametrize("sampler", SAMPLERS)
def test_neither_splitting_a_history_nor_its_neighbours_change_a_forecast(sampler, blocks):
    cells, model = fleet(readings(40), readings(25, 80, 1), readings(33, 130, 2)), typed(sampler, particles=128)
    if blocks:
        model.prepare(cells)
    whole = quantiles(model, model.init_state(cells))
    done = torch.tensor([1, 7, 3])
    state = model.init_state(cells.head(done))
    for count in ([2, 7, 20], [19, 25, 20], [40, 25, 33]):
        quantiles(model, state)
        state, done = model.update(state, cells.head(torch.tensor(count)).since(done)), torch.tensor(count)
    assert torch.equal(quantiles(model, state), whole)
    assert torch.equal(quantiles(model, model.init_state(cells.select([1]))), whole[1:2])


@pytest.mark.parametrize("sampler", ["uc", "ae", "ks"])
def test_a_reading_costs_no_more_after_a_long_history(sampler):
    cells, costs = fleet(readings(420, 600)), []
    model = typed(sampler, particles=64, ranges=TYPED | {"life": [400, 900]})
    for age in (20, 400):
        state, each = model.init_state(cells.until(age)), []
        for count in torch.arange(age, age + 10).split(1):
            reading = cells.head(count + 1).since(count)
            with Work() as work:
                state = model.update(state, reading)
            each.append(work.entries)
        costs.append(min(each))
    assert costs[1] == costs[0]


def test_moves_stay_linear_in_a_history_that_never_stops_surprising():
    wave = 2 + 0.02 * np.sin(np.arange(150) / 2) * (1 + np.arange(150) / 30)
    model = typed("resample_move", particles=32, moves=1, outlier_sigmas=None, resample_below=0.9)
    replays = float(model.posterior(model.init_state(fleet(wave))).replayed) / 150
    assert 25 < replays <= 30


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_a_missing_reading_skips_the_update(sampler):
    health, model = readings(30), typed(sampler, particles=128)
    known = ~np.isin(np.arange(30), [0, 11, 12])
    holed, short = fleet(np.where(known, health, np.nan)), fleet(health).where(torch.tensor(known)[None])
    assert torch.equal(quantiles(model, model.init_state(holed)), quantiles(model, model.init_state(short)))
    assert all(trace.isfinite().all() for trace in model.traces(holed).values())


def test_time_passes_over_missing_readings():
    model, health = typed("resample_move"), readings(50)
    before, after = (quantiles(model, model.init_state(fleet(row))) for row in (health, np.r_[health, [np.nan] * 20]))
    assert float(before[0, 1] - after[0, 1]) == pytest.approx(20, abs=2)


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_outliers_and_recoveries_never_collapse_the_weights(sampler):
    clean = readings(60)
    since = np.arange(60) - 30
    spikes = [clean + size * (since == 0) for size in (0.012, 0.02, -0.5, 1e6, -1e30)]
    recovery, step = clean + 0.06 * (since >= 0) * 0.8 ** since.clip(0), clean + 0.05 * (since >= 0)
    cells, model = fleet(clean, *spikes, recovery, step), typed(sampler)
    assert (model.traces(cells)["effective_sample_size"] >= 0.099 * 512).all()

    state = model.init_state(cells)
    assert model.posterior(state).log_weight.isfinite().all()
    health = model.estimates(state, seeded(0))["health"].mean(1)
    assert health.tolist() == pytest.approx([1.76] * 7 + [1.81], abs=0.012)
    median = quantiles(model, state)[:, 1]
    assert median[1:6].tolist() == pytest.approx([float(median[0])] * 5, rel=0.25)


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_without_the_guard_weights_still_never_turn_nan(sampler):
    model, health = typed(sampler, outlier_sigmas=None, particles=64), readings(12)
    health[5] = 1e30
    state = model.init_state(fleet(health))
    assert float(model.posterior(state).log_weight.exp().sum()) == pytest.approx(1, abs=1e-4)
    assert not quantiles(model, state).isnan().any()


def test_paths_that_outlast_the_horizon_or_never_fall_are_censored():
    cell = fleet(readings(5))
    short, flat = typed("uc", horizon=30), typed("uc", ranges=TYPED | {"drop": 0, "wander": 0})
    for model in (short, flat):
        assert float(model.forecast(model.init_state(cell), seeded(0)).never()) > 0.99


def test_one_bad_early_reading_does_not_make_a_cell_noisy_for_life():
    spoilt = fleet(readings(40) - 0.05 * (np.arange(40) == 1))
    ranges = {name: value for name, value in TYPED.items() if name != "wander"} | {"pace": 0, "memory": 0}
    model = typed("resample_move", ranges=ranges, block_share=0)
    model.prepare(fleet(readings(110)))  # the wander keeps its broad prior, with a heavy tail
    low, _, high = quantiles(model, model.init_state(spoilt))[0].tolist()
    assert high - low < 40
