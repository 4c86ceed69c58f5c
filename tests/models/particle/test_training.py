"""Learning the prior and the noise, and what is shown of a fit."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from rulnet.errors import RulnetError
from rulnet.fleet import Fleet
from rulnet.models.particle import Particle
from rulnet.models.particle.blocks import Grid, gather_blocks
from rulnet.numerics.random import seeded
from rulnet.training.loop import train

STEADY = {"pace": 0, "memory": 0, "wander": 0}


def slowing(cells, unit=1.0):
    """Lives of 60 cycles with a spread of 25%, a fade power of 0.6 and a noise of 0.004. Some are censored."""
    random = np.random.default_rng(0)
    lives = 60 * np.exp(0.25 * torch.special.ndtri((torch.arange(cells) + 0.5) / cells).numpy())
    cycles = [np.arange(2, min(1.1 * life, 70), 2) for life in lives]
    curves = [2 - 0.4 * (cycle / life) ** 0.6 for cycle, life in zip(cycles, lives, strict=True)]
    return Fleet.from_series(cycles, [unit * random.normal(curve, 0.004) for curve in curves], 1.6 * unit)


def test_training_finds_the_fleets_prior_and_noise():
    model = Particle(law="power", ranges=STEADY | {"drop": 0.4}, block_share=0, training_particles=64)
    learnt = train(model, slowing(32), optimizer={"name": "lbfgs", "steps": 3}).diagnostics()
    assert learnt["life_q50"] == pytest.approx(60, rel=0.12)
    assert np.log(learnt["life_q95"] / learnt["life_q05"]) / 3.29 == pytest.approx(0.25, rel=0.3)
    assert learnt["fade_power_q50"] == pytest.approx(0.6, rel=0.08)
    assert learnt["noise_q50"] == pytest.approx(0.004, rel=0.25)


def test_adam_raises_the_likelihood_too():
    likelihoods, cells = [], slowing(25)
    for steps in (0, 5):
        model = Particle(law="power", ranges=STEADY, block_share=0.5, training_particles=32, moves=1)
        train(model, cells, optimizer={"name": "adam", "steps": steps, "lr": 0.5})
        likelihoods.append(model.log_likelihood(cells).mean())
    assert likelihoods[1] > likelihoods[0] + 1


def test_typed_ranges_hold_through_training():
    model = Particle(
        law="power", ranges={"fade_power": [0.7, 0.8], "noise": 0.01}, particles=128, training_particles=32
    )
    cells = slowing(4)
    draws = train(model, cells, optimizer={"name": "lbfgs", "steps": 1}).estimates(model.init_state(cells), seeded(0))
    assert draws["fade_power"].min() >= 0.7 - 1e-6
    assert draws["noise"].unique().tolist() == pytest.approx([0.01])
    assert "fade_power_q50" not in model.diagnostics()


@pytest.mark.parametrize(("unit", "first"), [(1e-9, 0), (1e9, 0), (1, 45_000)])
def test_neither_the_unit_of_health_nor_counting_in_dates_matters(unit, first):
    medians = []
    for cells in (slowing(3), replace(slowing(3, unit), cycle=slowing(3).cycle + first)):
        model = Particle(particles=512)
        model.prepare(cells)
        medians.append(
            model.forecast(model.init_state(cells.head(cells.count // 2)), seeded(0)).quantile(torch.tensor([0.5]))
        )
    torch.testing.assert_close(*medians, rtol=0.15, atol=2)


def test_shards_add_up_and_batches_are_bounded():
    model, cells = Particle(law="power", training_particles=32, batch_cells=5), slowing(12)
    model.prepare(cells)
    batch = model.batch(cells, 0, seeded(0))
    assert len(batch.free) == 5
    for processes in (2, 7):
        shards = [model.shard(batch, rank, processes) for rank in range(processes)]
        torch.testing.assert_close(
            sum(weight * model.objective(part) for part, weight in shards), model.objective(batch)
        )
    assert Particle(particles=100_000).cells_per_chunk == 1


def test_training_needs_two_readings():
    with pytest.raises(RulnetError, match="at least two readings"):
        Particle().prepare(slowing(3).until(2))


def test_traces_show_the_sample_size_and_each_parameters_path():
    model, cells = Particle(law="power", ranges=STEADY, particles=256), slowing(3)
    model.prepare(cells)
    traces = model.traces(cells)
    assert set(traces) == {"effective_sample_size"} | {
        f"parameter_{x}" for x in ("start", "life", "fade_power", "noise")
    }
    assert all(trace.shape == cells.cycle.shape and trace.isfinite().all() for trace in traces.values())
    assert traces["parameter_fade_power"][:, -1].tolist() == pytest.approx([0.6] * 3, abs=0.08)


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.lists(st.integers(1, 80), min_size=1, max_size=3), st.floats(0.02, 1))
def test_blocks_are_medians(counts, share):
    random, grid = np.random.default_rng(counts), Grid(share, 5.0, 40.0)
    ages, healths = [random.uniform(0.1, 3, n).cumsum() for n in counts], [random.normal(size=n) for n in counts]
    cells = Fleet.from_series(ages, healths, 0)
    blocks = gather_blocks(cells, cells.cycle, grid)
    for row, (age, health) in enumerate(zip(ages, healths, strict=True)):
        place = grid.place(torch.tensor(age)).numpy()
        masks = [place == number for number in np.unique(place)]
        found = torch.stack(blocks[:3], 2)[row, : blocks.filled[row]]
        np.testing.assert_allclose(found, [[np.median(age[m]), np.median(health[m]), m.sum()] for m in masks])
