"""Reference values, and simulators written from the papers' definitions, apart from the models' code."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from rulnet.fleet import Fleet

REFERENCE = json.loads(Path(__file__).with_name("reference.json").read_text())


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def case(name):
    return REFERENCE[name]["inputs"], REFERENCE[name]["expected"], REFERENCE[name]["tolerance"]


def fleet_of(healths, rests, threshold=-1e9, cycles=None):
    cycles = cycles or [np.arange(1.0, len(health) + 1) for health in healths]
    return Fleet.from_series(cycles, healths, threshold, rest_hours=rests)


def planned(fleet, rows):
    return replace(fleet, planned_rests=tensor(rows).expand(len(fleet), -1, -1))


def schedule(random, length, lengths=(12.0, 48.0, 192.0)):
    """Hours of rest before each reading, with 15 to 35 cycles between rests."""
    hours = np.zeros(length)
    at = random.integers(15, 36, length).cumsum()
    hours[at[at < length]] = random.choice(lengths, (at < length).sum())
    return hours


def jumping_cell(random, length, truth, paper=False):
    """Health and rests of a cell of the multi-phase model. A rest of 48 hours has the stated jumps."""
    hours, health = schedule(random, length), np.empty(length)
    drift = random.normal(truth["drift"], truth["drift_sd"])
    level, transient, noise = 2.0, 0.0, 0.0
    stored = random.normal(truth["break_in"], truth["break_in_sd"])
    for cycle in range(length):
        level -= random.normal(drift, truth["diffusion_sd"])
        if hours[cycle] and paper:
            level, transient = level + transient, 0.0
        transient *= np.exp(-truth["decay"])
        if hours[cycle]:
            size = (hours[cycle] / 48) ** truth["exponent"]
            level += noise - size * random.normal(truth["lasting"], truth["lasting_sd"])
            transient += size * random.normal(truth["transient"], truth["transient_sd"])
        noise = random.normal(0, truth["noise_sd"])
        health[cycle] = level + transient + stored * np.exp(-truth["break_in_decay"] * (cycle + 1)) + noise
    return health, hours


def relaxing_cell(random, length, truth, paper=False):
    """Health and rests of a cell of the relaxation model: its fade stands still during each recovery."""
    hours, health = schedule(random, length), np.empty(length)
    drift = random.normal(truth["drift"], truth["drift_sd"])
    level, left = 2.0, 0
    for cycle in range(length):
        if hours[cycle]:
            size = (hours[cycle] / 48) ** truth["exponent"]
            mean, variance = truth["gain"] * size, truth["variance"] * (1 if paper else size)
            left += max(round(random.normal(mean, variance**0.5)), 2 if paper else 0)
        if left:
            left -= 1
            health[cycle] = level + 0.01 * (left if paper else left + 1) + (0 if paper else truth["noise_sd"] * 5)
        else:
            level -= random.normal(drift, truth["diffusion_sd"])
            health[cycle] = level + random.normal(0, truth["noise_sd"])
    return health, hours


def simulated(cell, count, length, truth, seed, threshold=-1e9, paper=False):
    random = np.random.default_rng(seed)
    return fleet_of(*zip(*(cell(random, length, truth, paper) for _ in range(count)), strict=True), threshold)


def coverage(model, cells, seed):
    """The share of lives within their 90% interval, each forecast once, from a random cycle."""
    start = torch.randint(10, 100, (len(cells),), generator=torch.Generator().manual_seed(seed))
    crossed = cells.health <= cells.threshold[:, None]
    assert crossed.any(1).all()
    # The law is of a continuous crossing, which the next reading shows half a cycle later.
    truth = cells.cycle.gather(1, crossed.int().argmax(1, keepdim=True))[:, 0] - 0.5 - start
    assert (truth > 0).all()
    with torch.no_grad():
        law = model.forecast(cells.head(start), torch.Generator().manual_seed(seed))
    low, high = law.quantile(tensor([0.05, 0.95])).T
    return float(((low <= truth) & (truth <= high)).double().mean())
