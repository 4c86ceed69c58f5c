"""One simulated laboratory's test: its cells, its schedule of readings, its threshold and what else it records."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rulnet.data.datasets.simulator.accidents import simulate_accidents
from rulnet.data.datasets.simulator.disturbances import simulate_disturbances
from rulnet.data.datasets.simulator.fade import AGES, simulate_fade
from rulnet.data.datasets.simulator.population import Array, Population, log_uniform
from rulnet.data.datasets.simulator.schedule import CHECKUP_CYCLES, simulate_kept, simulate_schedule
from rulnet.fleet import Fleet
from rulnet.fleet.outliers import repair_outliers

_MOST_READINGS = 3000
_USUAL_DEPTH = 0.2  # the share of its capacity that a cell has lost at a loss of 1


class SimulatedFleet(NamedTuple):
    """A fleet, and the truth about each of its cells."""

    cells: Fleet
    life: Tensor  # the end of life, which may lie beyond the record
    group: Tensor  # the number of its test condition, whether or not the record names that
    accident: Tensor  # the cycle at which it began to collapse or slide, or stepped; NaN if it never did


def simulate_fleet(rng: np.random.Generator, cells: int) -> SimulatedFleet:
    """A fleet unlike the last."""
    population = Population(rng, cells)
    depth = rng.uniform(0.12, 0.3) if rng.random() < 0.75 else log_uniform(rng, 0.04, 0.45)
    fade = _fade_to_depth(population, depth)
    start = log_uniform(rng, 0.01, 0.14) * population.trait().clip(-3, 3)  # in the unit of the loss
    relative = rng.random() < 0.25  # the threshold is a share of each cell's initial health
    allowed = np.ones_like(start) if relative else 1 + start
    smooth_life = _crossing(fade, allowed)
    pace = np.ones_like(smooth_life)
    if rng.random() < 0.3:  # lives are closer together than early fade suggests: a fast start is made up for later
        pace = (smooth_life / np.median(smooth_life)) ** rng.uniform(0.3, 1) * population.factor(0.1)
    smooth_life = smooth_life / pace

    typical = float(np.median(smooth_life))
    sparse = rng.random() < 0.35
    per_life = log_uniform(rng, 4, 50) if sparse else log_uniform(rng, 50, 2200)
    readings = int(min(per_life * min(1.25 * smooth_life.max() / typical, 6) * (1 + sparse) + 8, _MOST_READINGS))
    cycle = simulate_schedule(population, readings, sparse)
    age = cycle * typical / (per_life * (CHECKUP_CYCLES if sparse else 1))
    loss = np.stack([np.interp(row, AGES, curve) for row, curve in zip(age * pace, fade, strict=True)])
    sudden_loss, onset = simulate_accidents(rng, age / smooth_life)
    worn = (loss + sudden_loss).clip(-1, 3) - start - simulate_disturbances(population, loss, per_life)

    health, threshold = _as_health(population, worn, allowed - start, depth)
    kept = simulate_kept(population, (age < smooth_life).sum(1, keepdims=True), readings, sparse)
    fleet = _as_fleet(population, cycle, health, threshold, kept, np.log(smooth_life))
    beyond = torch.from_numpy(np.maximum(smooth_life[:, 0] / age[:, -1], 1.02) * cycle[:, -1])
    accident = torch.from_numpy(np.where(onset >= 0, cycle[np.arange(cells), onset], np.nan))
    life = fleet.life.where(fleet.life.isfinite(), beyond)
    return SimulatedFleet(fleet, life, torch.from_numpy(population.group), accident)


def _fade_to_depth(population: Population, depth: float) -> Array:
    """[cells, AGES] loss as a share of `depth`. A shallow threshold is mostly met before the knee, a deep one after."""
    rng = population.rng
    fade = simulate_fade(population)
    if rng.random() < 0.15:  # some conditions, or a second chemistry, age in another way altogether
        fade = np.where(population.by_group() > 0.3, simulate_fade(population), fade)
    return fade / (depth / _USUAL_DEPTH) ** rng.uniform(0.2, 1)


def _crossing(fade: Array, allowed: Array) -> Array:
    """[cells, 1] the age at which each loss first reaches what is `allowed`, or the last age tabulated."""
    highest = np.maximum.accumulate(fade, 1)
    return np.stack([np.interp(limit, row, AGES) for limit, row in zip(allowed, highest, strict=True)])


def _as_health(population: Population, worn: Array, worn_out: Array, depth: float) -> tuple[Array, Array]:
    """The readings [cells, readings] and the thresholds [cells], as a capacity or as a resistance."""
    rng = population.rng
    if rng.random() < 0.08:  # a resistance, which rises by a larger share and arrives negated
        depth = log_uniform(rng, 0.2, 1.5)
        health, threshold = -1 - depth * worn, -1 - depth * worn_out
    else:
        health, threshold = (1 - depth * worn).clip(0.01), 1 - depth * worn_out
    rating = np.exp(0.4 * population.by_group()) if rng.random() < 0.1 else 1.0
    return health * rating, (threshold * rating)[:, 0]


def _temperatures(population: Population, log_life: Array) -> Array:
    """[cells, 1] recorded or not, and telling or not."""
    rng = population.rng
    if rng.random() < 0.5:
        return np.full_like(log_life, np.nan)
    harshness = -population.group_mean(log_life - log_life.mean()) / (log_life.std() + 1e-6)
    link = rng.uniform(-0.7, 1)
    level = link * harshness + np.sqrt(1 - link**2) * population.by_group()
    level = level.round() if rng.random() < 0.6 else level + 0.1 * population.trait()
    return 30 + 10 * level * (rng.random() < 0.8)


def _as_fleet(
    population: Population, cycle: Array, health: Array, threshold: Array, kept: np.ndarray, log_life: Array
) -> Fleet:
    def tensor(values: Array) -> Tensor:
        return torch.from_numpy(values).expand(cycle.shape)

    named = population.rng.random() < 0.3
    unknown = tensor(np.full(1, np.nan))
    fleet = Fleet(
        names=tuple(str(number) for number in range(population.cells)),
        conditions=tuple(f"condition {group}" if named else "" for group in population.group),
        count=torch.full((population.cells,), cycle.shape[1], device="cpu"),
        threshold=torch.from_numpy(threshold),
        cycle=tensor(cycle),
        health=tensor(health),
        measured=tensor(health),
        gap_hours=unknown,
        rest_hours=unknown,
        temperature=tensor(_temperatures(population, log_life)),
        checkup=tensor(np.zeros(1, bool)),
    )
    if not kept.all():
        fleet = fleet.where(torch.from_numpy(kept))
    return replace(fleet, health=repair_outliers(fleet.cycle, fleet.measured, fleet.count))
