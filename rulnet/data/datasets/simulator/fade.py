"""The true loss of health, before any instrument reads it."""

import numpy as np

from rulnet.data.datasets.simulator.population import Array, Population, log_uniform

#: Ages at which fade is tabulated. A typical cell of the fleet reaches its threshold near 1.
AGES = np.concatenate([[0.0], np.geomspace(2e-4, 0.1, 50)[:-1], np.geomspace(0.1, 40, 240)])


def simulate_fade(population: Population) -> Array:
    """[cells, AGES] loss, as a share of the typical distance from new to the threshold."""
    rng = population.rng
    variety = log_uniform(rng, 0.04, 0.6)  # of the curves' shapes
    age = AGES * population.factor(log_uniform(rng, 0.05, 0.75))
    if rng.random() < 0.15:  # one condition is far harsher than the rest
        age = age * np.where(population.group[:, None] == 0, log_uniform(rng, 2, 12), 1)
    if rng.random() < 0.05:
        return _with_changing_rate(population, _in_storage(population, age), most_shared=0.05, most_own=0.05)
    if rng.random() < 0.45:
        return _with_changing_rate(population, _power_law_then_knee(population, age, variety), most_shared=0.22)
    return _with_changing_rate(population, _many_mechanisms(population, age, variety), most_shared=0.3)


def _in_storage(population: Population, age: Array) -> Array:
    """With little or no cycling, loss goes nearly as the root of time, and has no knee."""
    rng = population.rng
    steady = rng.uniform(0, 0.5) * (rng.random() < 0.5)
    return (1 - steady) * age ** (rng.uniform(0.45, 0.6) * population.factor(0.05)) + steady * age


def _power_law_then_knee(population: Population, age: Array, variety: float) -> Array:
    """The commonest course: a film grows as a power of age, until too little lithium or electrolyte is left."""
    rng = population.rng
    power = (rng.uniform(0.35, 1.1) * population.factor(variety / 3)).clip(0.25, 1.4)
    steady = rng.uniform(0, 0.6) * population.factor(variety / 2).clip(0, 1.5)
    loss = (1 - steady) * age**power + steady * age
    if rng.random() < 0.3:
        loss -= rng.uniform(0.03, 0.3) * population.factor(variety) * np.expm1(-age / log_uniform(rng, 0.01, 0.15))
    before_knee = log_uniform(rng, 0.15, 2.2)  # the loss at the knee, which may lie past the threshold
    onset = min(before_knee, 1) ** 0.25 * max(before_knee, 1) ** 1.5 * 0.8 * population.factor(0.05 + variety / 2)
    bend = _ramp(age / onset - 1, log_uniform(rng, 0.05, 0.3)) ** rng.uniform(1, 2.2)
    return min(before_knee, 1) * loss + log_uniform(rng, 0.6, 5) * population.factor(variety) * (bend - bend[:, :1])


def _many_mechanisms(population: Population, age: Array, variety: float) -> Array:
    rng = population.rng
    present = rng.random(4) < (0.65, 0.5, 0.75, 0.75)
    present[2] |= not (present[0] or present[3])
    shares = rng.dirichlet((1.0, 0.6, 1.0, 1.6)) * present + (0, 0, 0.01, 0)
    film, settling, linear, knee = (share * population.factor(variety) for share in shares / shares.sum())

    # The film on the anode grows as about the square root of age; a first loss may also settle and stop.
    loss = film * age ** (rng.uniform(0.35, 0.85) * population.factor(variety / 4)).clip(0.2, 1.1)
    loss -= settling.clip(0, 0.7) * np.expm1(-age / (log_uniform(rng, 0.02, 0.4) * population.factor(variety)))
    loss += linear * age + knee * _knee(population, age * population.factor(variety / 2), variety)
    if rng.random() < 0.45:  # a late collapse, which only some cells meet before their threshold
        onset = log_uniform(rng, 0.6, 2.5) * population.factor(0.35)
        loss += log_uniform(rng, 1, 6) * _ramp(age / onset - 1, log_uniform(rng, 0.02, 0.2))
    if rng.random() < 0.45:  # capacity first rises, as the electrodes wet and the anode's overhang gives back lithium
        rise = log_uniform(rng, 0.005, 0.15) * population.factor(0.2 + variety)
        clock = age if rng.random() < 0.5 else AGES
        loss += rise * np.expm1(-clock / (log_uniform(rng, 0.003, 0.12) * population.factor(0.2 + variety)))
    if rng.random() < 0.2:  # fade slows again after its steepest part
        ceiling = rng.uniform(1.3, 3)
        loss = 0.85 * ceiling * np.tanh(loss / ceiling) + 0.15 * loss
    return loss


def _ramp(x: Array, width: float | Array) -> Array:
    return width * np.logaddexp(0, x / width)


def _knee(population: Population, age: Array, variety: float) -> Array:
    """Accelerating loss, which is 0 at age 0 and 1 at age 1."""
    rng, sharpness = population.rng, population.factor(variety / 2)
    kind = rng.random()
    if kind < 0.3:
        return age ** (1 + log_uniform(rng, 0.6, 6) * sharpness).clip(1, 12)
    if kind < 0.55:
        rate = (log_uniform(rng, 1.5, 9) * sharpness).clip(0.5, 15)
        return np.expm1((rate * age).clip(0, 30)) / np.expm1(rate)
    onset, width = rng.uniform(0.25, 0.9), log_uniform(rng, 0.03, 0.25) * sharpness
    power = rng.uniform(1, 2) if rng.random() < 0.5 else 1
    start, end = (_ramp(np.array(edge - onset), width) ** power for edge in (0, 1))
    return (_ramp(age - onset, width) ** power - start) / (end - start)


def _with_changing_rate(population: Population, loss: Array, most_shared: float, most_own: float = 0.28) -> Array:
    """The rate of fade wanders: for each cell, for each condition and for the whole fleet."""
    rng = population.rng
    clock = np.log(AGES[1:] + log_uniform(rng, 0.05, 1))

    def waves(rows: int) -> Array:
        frequency = np.exp(rng.uniform(0, 3, 8))[:, None]
        basis = np.sin(frequency * clock + rng.uniform(0, 2 * np.pi, (8, 1))) / np.sqrt(frequency)
        return rng.standard_normal((rows, 8)) @ basis

    own = log_uniform(rng, 0.02, most_own) * waves(population.cells)
    shared = log_uniform(rng, 0.015, most_own) * waves(population.groups)[population.group]
    rate = np.exp(own + shared + log_uniform(rng, 0.02, most_shared) * waves(1))
    return np.pad((np.diff(loss.clip(-1, 20)) * rate).cumsum(1), ((0, 0), (1, 0)))
