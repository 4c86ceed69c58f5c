"""The paper's simulated cells (Tables 1 and 2) and its priors (Tables 3 and 4)."""

from typing import Any, NamedTuple

import numpy as np

from rulnet.fleet import Fleet, LifeRule
from rulnet.models.particle import Particle

THRESHOLD = 0.7172
HORIZON = 300
PARAMETERS = ("start", "fade_rate", "knee", "knee_rate")  # p1 to p4
NOISE = {"fade_noise": 1e-4, "knee_noise": 1e-3, "noise": 1e-3}
# Table 1 misprints p2's lower end as -0.0097, which would give lives from 22 cycles. Table 4 has it right.
POPULATION = ((0.88, 0.92), (-9.7e-4, -8e-4), (-4e-4, -1e-4), (0.03, 0.06))
PRIORS = {
    "very uncertain": ((0.75, 1.3), (-1.5e-3, 0), (-1.5e-3, 0), (0.01, 0.17)),
    "intermediate": ((0.85, 1.2), (-1e-3, 0), (-1e-3, 0), (0.03, 0.13)),
    "well defined": ((0.85, 0.92), (-9.7e-4, -8e-4), (-4e-4, -1e-4), (0.03, 0.06)),
}


class Simulation(NamedTuple):
    cells: Fleet  # each read up to the cycle at which its true capacity reaches the threshold
    terms: np.ndarray  # [cells, cycles, 2] p1 q1 and p3 q2, from cycle 1


def simulate(parameters: np.ndarray, random: np.random.Generator) -> Simulation:
    """One cell for each row of p1 to p4."""
    state, terms = np.ones((len(parameters), 2)), []
    for _ in range(HORIZON):
        shock = random.normal(0, [NOISE["fade_noise"], NOISE["knee_noise"]], state.shape)
        state = state * np.exp(parameters[:, [1, 3]]) + shock  # eq. 21
        terms.append(parameters[:, [0, 2]] * state)  # eq. 22
    stacked = np.stack(terms, 1)
    capacity = stacked.sum(2)
    lives = (capacity <= THRESHOLD).argmax(1) + 1
    readings = capacity + random.normal(0, NOISE["noise"], capacity.shape)  # eq. 23
    cycles = [np.arange(1, life + 1) for life in lives]
    healths = [row[:life] for row, life in zip(readings, lives, strict=True)]
    return Simulation(Fleet.from_series(cycles, healths, THRESHOLD, LifeRule(window=1, interpolate=False)), stacked)


def population(cells: int, seed: int) -> Fleet:
    random = np.random.default_rng(seed)
    low, high = np.transpose(POPULATION)
    return simulate(random.uniform(low, high, (cells, len(low))), random).cells


def ranges(prior: str = "intermediate") -> dict[str, Any]:
    return {name: list(ends) for name, ends in zip(PARAMETERS, PRIORS[prior], strict=True)} | NOISE


def paper_filter(seed: int, **settings: Any) -> Particle:
    """A filter on the paper's law. The paper's own samplers trust every reading, as there."""
    own = {"law": "double_exponential", "ranges": ranges(), "horizon": HORIZON, "paths": 500}
    plain = {"outlier_sigmas": None} if "sampler" in settings else {}
    arguments: dict[str, Any] = own | plain | settings
    model = Particle(**arguments)
    model.seed = seed
    return model
