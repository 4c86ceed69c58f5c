"""Windows of histories, against slices taken one by one."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import rulnet
from rulnet import Fleet, Windows
from rulnet.numerics.random import seeded

#: The first fails at cycle 30, and the second is censored at cycle 10.
CYCLES = [np.arange(0, 41.0), np.array([0, 1, 2, 10.0])]
CELLS = Fleet.from_series(CYCLES, [2 - cycle / 60 for cycle in CYCLES], 1.5)


@given(st.integers(1, 9), st.none() | st.integers(1, 12), st.integers(0, 9))
def test_a_step_is_the_mean_of_its_readings_and_knows_none_that_came_later(steps, readings, seed):
    signal = torch.randn(CELLS.cycle.shape, generator=seeded(seed), dtype=torch.float64)
    cells = replace(
        CELLS,
        signals={"a": signal.where(signal > -0.5, torch.nan)},
        covariates={"b": torch.tensor([3.0, 4.0]).double()},
        covariates_stated_at={"b": torch.tensor([15.0, 0.0]).double()},
    )
    drawn = Windows.draw(cells, 6, steps, seeded(seed), readings)
    cut = cells.select(drawn.cell).until(drawn.now)
    latest = Windows.latest(cut, steps, readings)
    for name in ("now", "cycle", "health", "signals", "covariates"):
        torch.testing.assert_close(getattr(drawn, name), getattr(latest, name), equal_nan=True)
    for found, row, count in zip(drawn.signals[..., 0], cut.signals["a"], cut.count, strict=True):
        own = row[:count][-(readings or count) :]
        edges = [step * len(own) // steps for step in range(steps + 1)]
        expected = [own[edges[step] : max(edges[step + 1], edges[step] + 1)].nanmean() for step in range(steps)]
        torch.testing.assert_close(found, torch.stack(expected), equal_nan=True)


def test_every_cycle_of_a_life_is_as_likely_and_no_window_ends_after_it():
    drawn = Windows.draw(CELLS, 4000, 2, seeded(0))
    assert torch.equal(drawn.now + drawn.remaining, torch.tensor([30.0, 10.0]).double()[drawn.cell])
    assert torch.equal(drawn.censored, drawn.cell == 1)
    assert drawn.remaining.min() == 1
    assert (drawn.cell == 1).double().mean() == pytest.approx(10 / 40, abs=0.02)
    assert (drawn.now[drawn.cell == 1] == 2).double().mean() == pytest.approx(8 / 10, abs=0.04)


def test_single_readings_teach_nothing():
    with pytest.raises(rulnet.RulnetError, match="nothing to learn from"):
        Windows.draw(CELLS.until(0), 4, 2, seeded(0))
