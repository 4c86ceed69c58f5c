"""When a laboratory reads its cells: at every cycle or only at check-ups, and not always without a break."""

import numpy as np

from rulnet.data.datasets.simulator.population import Array, Population, log_uniform

CHECKUP_CYCLES = 100  # between two check-ups, as a rule


def simulate_schedule(population: Population, readings: int, sparse: bool) -> Array:
    """[cells, readings] cycles: each one, or only check-ups, which may be irregular."""
    rng = population.rng
    steps = np.ones((population.cells, readings))
    if not sparse:
        if rng.random() < 0.15:
            steps += rng.random(steps.shape) < 0.05  # lost readings
        return steps.cumsum(1) + rng.choice([-1, 0, 0, 0, 1])
    steps *= CHECKUP_CYCLES
    if rng.random() < 0.35:  # they go by the calendar, and conditions differ in their pace
        steps *= np.exp(rng.uniform(0.1, 0.6) * population.by_group())
        steps *= np.linspace(1, rng.uniform(0.6, 1.1), readings)
    if rng.random() < 0.3:  # the first few come sooner
        steps[:, : rng.integers(2, 7)] *= rng.uniform(0.2, 0.5)
    if rng.random() < 0.35:
        steps *= np.exp(log_uniform(rng, 0.02, 0.4) * rng.standard_normal(steps.shape))
    steps = steps.clip(1)
    if rng.random() < 0.85:
        steps[:, 0] = rng.integers(0, 3)
    return steps.round().cumsum(1)


def simulate_kept(population: Population, readings_in_life: Array, readings: int, sparse: bool) -> np.ndarray:
    """[cells, readings] true for a reading that is on record. `readings_in_life` is [cells, 1]."""
    rng = population.rng
    position = np.arange(readings)
    kept = np.ones((population.cells, readings), bool)

    def some_cells() -> np.ndarray:
        return rng.random(readings_in_life.shape) < rng.uniform(0.1, 0.7)

    def shares(low: float, high: float) -> Array:
        return readings_in_life * rng.uniform(low, high, readings_in_life.shape)

    if rng.random() < 0.08 and not sparse:  # some cells have only check-ups
        every = max(round(float(np.median(readings_in_life)) / log_uniform(rng, 6, 40)), 2)
        kept &= ~some_cells() | (position % every == 0)
    if rng.random() < 0.1:  # a file is missing
        start = shares(0.05, 0.7)
        kept &= ~(some_cells() & (position > start) & (position < start + shares(0.02, 0.35)))
    if rng.random() < 0.05:  # some records begin in mid-life
        kept &= ~some_cells() | (position >= np.floor(shares(0, 0.6)))
    kept[:, -1] = True
    return kept
