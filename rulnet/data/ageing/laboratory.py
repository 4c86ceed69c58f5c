"""One simulated laboratory's test: its cells, its schedule of readings, its threshold and what else it records."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from rulnet.data.ageing.disturbances import simulate_disturbances
from rulnet.data.ageing.fade import AGES, simulate_fade
from rulnet.data.ageing.population import Array, Population, log_uniform
from rulnet.fleet import Fleet
from rulnet.fleet.outliers import repair_outliers

_MOST_READINGS = 3000


def simulate_fleet(rng: np.random.Generator, cells: int) -> tuple[Fleet, Tensor]:
    """A fleet unlike the last, and each cell's true end of life, which may lie beyond its record."""
    population = Population(rng, cells)
    fade = simulate_fade(population)
    if rng.random() < 0.15:  # some conditions, or a second chemistry, age in another way altogether
        fade = np.where(population.by_group() > 0.3, simulate_fade(population), fade)
    depth = rng.uniform(0.12, 0.3) if rng.random() < 0.7 else log_uniform(rng, 0.04, 0.45)
    start = log_uniform(rng, 0.01, 0.14) * population.trait().clip(-3, 3)  # in the unit of the loss
    relative = rng.random() < 0.25  # the threshold is a share of each cell's initial health
    allowed = np.ones_like(start) if relative else 1 + start
    smooth_life = _crossing(fade, allowed)
    pace = np.ones_like(smooth_life)
    if rng.random() < 0.3:  # lives are closer together than early fade suggests: a fast start is made up for later
        pace = (smooth_life / np.median(smooth_life)) ** rng.uniform(0.3, 1) * population.factor(0.1)
    smooth_life = smooth_life / pace

    typical = float(np.median(smooth_life))
    sparse = rng.random() < 0.3
    per_life = log_uniform(rng, 5, 60) if sparse else log_uniform(rng, 60, 2000)
    width = int(min(per_life * min(1.25 * smooth_life.max() / typical, 6) + 8, _MOST_READINGS))
    cycle = _schedule(population, width, sparse)
    age = cycle * typical / (per_life * np.median(np.diff(cycle)))
    if rng.random() < 0.06:  # the record begins well into the test
        late = rng.uniform(0.02, 0.4) * np.quantile(smooth_life, 0.1)
        cycle, age = cycle + np.round(late * cycle[0, -1] / age[0, -1]), age + late
    loss = np.stack([np.interp(row, AGES, curve) for row, curve in zip(age * pace, fade, strict=True)])
    worn = loss.clip(-1, 3) - start - simulate_disturbances(population, loss, per_life)

    if rng.random() < 0.08:  # a resistance, which rises by a larger share and arrives negated
        depth = log_uniform(rng, 0.2, 1.5)
        health, threshold = -1 - depth * worn, -1 - depth * (allowed - start)
    else:
        health, threshold = (1 - depth * worn).clip(0.01), 1 - depth * (allowed - start)
    rating = np.exp(0.4 * population.by_group()) if rng.random() < 0.1 else 1.0

    fleet = _as_fleet(population, cycle, health * rating, (threshold * rating)[:, 0], np.log(smooth_life))
    beyond = np.maximum(smooth_life[:, 0] / age[:, -1], 1.02) * cycle[:, -1]
    return fleet, fleet.life.where(fleet.life.isfinite(), torch.from_numpy(beyond))


def _crossing(fade: Array, allowed: Array) -> Array:
    """[cells, 1] the age at which each loss first reaches what is `allowed`, or the last age tabulated."""
    highest = np.maximum.accumulate(fade, 1)
    return np.stack([np.interp(limit, row, AGES) for limit, row in zip(allowed, highest, strict=True)])


def _schedule(population: Population, width: int, sparse: bool) -> Array:
    """[cells, readings] cycles: each one, or only check-ups, which may be irregular."""
    rng = population.rng
    steps = np.ones((population.cells, width))
    if not sparse:
        if rng.random() < 0.15:
            steps += rng.random(steps.shape) < 0.05  # lost readings
        return steps.cumsum(1) + rng.choice([-1, 0, 0, 0, 1])
    steps *= 100
    if rng.random() < 0.25:
        steps *= np.exp(0.3 * population.by_group())
    if rng.random() < 0.3:
        steps *= np.exp(log_uniform(rng, 0.03, 0.5) * rng.standard_normal(steps.shape))
    if rng.random() < 0.75:
        steps[:, 0] = rng.integers(0, 3)
    return steps.round().cumsum(1)


def _as_fleet(population: Population, cycle: Array, health: Array, threshold: Array, log_life: Array) -> Fleet:
    """Temperature, hours per cycle and the condition's name are each recorded or not, and telling or not."""
    rng, cells = population.rng, population.cells
    harshness = -population.group_mean(log_life - log_life.mean()) / (log_life.std() + 1e-6)

    def covariate(chance: float, spread: float) -> Array:
        if rng.random() > chance:
            return np.full((cells, 1), np.nan)
        link = rng.uniform(-0.7, 1)
        value = link * harshness + np.sqrt(1 - link**2) * population.by_group()
        value = value.round() if rng.random() < 0.6 else value + 0.1 * population.trait()
        return spread * value * (rng.random() < 0.8)

    def tensor(values: Array) -> Tensor:
        return torch.from_numpy(values).expand(cycle.shape)

    named = rng.random() < 0.3
    hours = np.exp(1 - covariate(0.45, log_uniform(rng, 0.1, 0.6)) + 0.01 * population.trait())
    fleet = Fleet(
        names=tuple(str(number) for number in range(cells)),
        conditions=tuple(f"condition {group}" if named else "" for group in population.group),
        count=torch.full((cells,), cycle.shape[1], device="cpu"),
        threshold=torch.from_numpy(threshold),
        cycle=tensor(cycle),
        health=tensor(health),
        measured=tensor(health),
        gap_hours=tensor(hours * np.diff(cycle, prepend=np.nan)),
        rest_hours=tensor(0 * hours),
        temperature=tensor(30 + covariate(0.5, 10)),
        checkup=torch.zeros(cycle.shape, dtype=torch.bool, device="cpu"),
    )
    return replace(fleet, health=repair_outliers(fleet.cycle, fleet.measured, fleet.count))
