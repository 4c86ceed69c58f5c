"""What a laboratory or the field adds to true fade: noise, drift, seasons, recoveries, tests, steps and dips."""

import numpy as np
from scipy.signal import lfilter

from rulnet.data.datasets.simulator.population import Array, Population, log_uniform


def simulate_disturbances(population: Population, loss: Array, per_life: float) -> Array:
    """[cells, readings] to add to health, in the unit of `loss`. A typical life has `per_life` readings."""
    rng = population.rng
    roughness = log_uniform(rng, 0.0004, 0.03) * (1 if per_life > 40 else 1.5)
    level = roughness * population.factor(0.4)
    level = level * np.where(rng.random(level.shape) < 0.03, 5, 1)  # a bad channel
    worn = 1 + rng.uniform(0, 1.5) * loss.clip(0, 1.5)

    total = log_uniform(rng, 0.15, 1) * level * rng.standard_normal(loss.shape)
    for _ in range(2):  # the room's temperature and the instrument drift
        memory = per_life * log_uniform(rng, 0.003, 0.3)
        shocks = _shared(population, rng.standard_normal(loss.shape)) * np.sqrt(-np.expm1(-2 / memory))
        total += log_uniform(rng, 0.1, 1.2) * level * _fading(shocks, memory)
    if rng.random() < 0.55:
        total += worn * _recoveries(population, loss.shape, per_life, roughness)
    if rng.random() < 0.3 and per_life > 40:
        total += _checkups(population, loss.shape, per_life)
    if rng.random() < 0.35:  # a move to another channel or chamber, which may last or pass
        moved = rng.random(loss.shape) < log_uniform(rng, 0.2, 5) / per_life
        steps = _shared(population, moved * rng.standard_t(3, loss.shape).clip(-6, 6))
        total += min(roughness * log_uniform(rng, 1, 8), 0.06) * _fading(steps, per_life * log_uniform(rng, 0.02, 3))
    if rng.random() < 0.45:  # cut-off discharges and missed charges
        dipped = rng.random(loss.shape) < log_uniform(rng, 0.002, 0.08) * population.factor(0.6)
        dipped[:, 1:] |= dipped[:, :-1] & (rng.random(dipped[:, 1:].shape) < 0.2)
        depth = log_uniform(rng, 0.02, 0.6) if per_life > 60 else log_uniform(rng, 0.01, 0.1)
        total[dipped] -= depth * rng.exponential(1, int(dipped.sum()))
    if rng.random() < 0.1 and per_life > 60:
        total += _rate_tests(population, loss.shape, per_life)
    if rng.random() < 0.08 and per_life > 20:
        total += _field(population, loss.shape, per_life)
    if rng.random() < 0.25:  # the first readings follow another protocol
        total[:, : rng.integers(1, 5 if per_life > 40 else 2)] += log_uniform(rng, 0.01, 0.2) * (
            rng.standard_normal() + 0.5 * population.trait()
        )
    if rng.random() < 0.12 and per_life > 60:  # formation cycles are slow, and so give more
        total[:, : rng.integers(2, 13)] += log_uniform(rng, 0.04, 0.5) * population.factor(0.1)
    return total


def _fading(shocks: Array, memory: float) -> Array:
    return lfilter([1.0], [1.0, -np.exp(-1 / memory)], shocks)


def _shared(population: Population, series: Array) -> Array:
    """Cells may share a chamber and a schedule, and so their `series`: all of them, or those of one condition."""
    kind = population.rng.random()
    if kind < 0.55:
        return series
    source = population.group % len(series) if kind < 0.85 else np.zeros_like(population.group)
    return series[source]


def _recoveries(population: Population, shape: tuple[int, ...], per_life: float, roughness: float) -> Array:
    """Capacity comes back after a rest. Most of the gain is soon lost again, and some of it lingers."""
    rng = population.rng
    apart = max(per_life / log_uniform(rng, 2, 40), 2)
    rests = _shared(population, (rng.random(shape) < 1 / apart) * rng.exponential(1, shape))
    gain = rests * min(roughness * log_uniform(rng, 1.5, 12), 0.1) * population.factor(0.3)
    lingering = rng.uniform(0, 0.5)
    memory = apart * log_uniform(rng, 0.05, 0.6)
    return (1 - lingering) * _fading(gain, memory) + lingering * _fading(gain, 5 * memory)


def _checkups(population: Population, shape: tuple[int, ...], per_life: float) -> Array:
    """A few readings at another rate at regular intervals, each followed by a recovery."""
    rng = population.rng
    period = (per_life / log_uniform(rng, 2, 20) * np.exp(0.2 * population.by_group())).clip(8).round()
    phase = np.arange(shape[1]) % period
    offset = log_uniform(rng, 0.01, 0.25) * (0.7 + population.by_group()) * (phase < rng.integers(1, 5))
    recovery = log_uniform(rng, 0.003, 0.08) * (phase == 0) * rng.normal(1, 0.6, shape)
    return offset + _fading(recovery, float(period.mean()) * log_uniform(rng, 0.03, 0.5))


def _rate_tests(population: Population, shape: tuple[int, ...], per_life: float) -> Array:
    """At regular intervals, a few readings at each of several rising rates. They may dip past the threshold."""
    rng = population.rng
    period = max(round(per_life / log_uniform(rng, 3, 25)), 20)
    rates = int(rng.integers(1, 7))
    readings_per_rate = rng.integers(1, min(period // (4 * rates), 5) + 2)
    rate = (np.arange(shape[1]) % period - period) // readings_per_rate + rates + 1
    depth = log_uniform(rng, 0.05, 0.7) * population.factor(0.15)
    return -depth * (rate.clip(0) / rates) ** rng.uniform(0.8, 2)


def _field(population: Population, shape: tuple[int, ...], per_life: float) -> Array:
    """Estimates from cells in service: they are noisy, and swing with the seasons."""
    rng = population.rng
    years = np.arange(shape[1]) / per_life * log_uniform(rng, 3, min(20, per_life / 4))
    start = _shared(population, rng.random((shape[0], 1)))
    swing = log_uniform(rng, 0.02, 0.2) * population.factor(0.2) * np.sin(2 * np.pi * (years + start))
    return swing + log_uniform(rng, 0.005, 0.1) * rng.standard_t(6, shape)
