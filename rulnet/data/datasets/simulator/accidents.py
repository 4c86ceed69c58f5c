"""What befalls single cells, and which no other cell of the fleet foretells: collapses, slides and steps."""

import numpy as np

from rulnet.data.datasets.simulator.population import Array, log_uniform

_CHANCE = 0.045  # for each cell
_COLLAPSES, _SLIDES = 0.5, 0.15  # shares of the accidents; the others are steps
_FALLING_STEPS = 0.6  # share of the steps
#: The share of fleets whose cells are moved to other channels or chambers, and the chance of that for each cell.
_MOVED_FLEETS, _MOVED_CELLS = 0.06, 0.5


def simulate_accidents(rng: np.random.Generator, share_of_life: Array) -> tuple[Array, np.ndarray]:
    """The loss to add at each reading, and [cells] the reading at which it begins, or -1.

    `share_of_life` [cells, readings] is each reading's age over the life that its cell would have had.
    """
    loss = np.zeros_like(share_of_life)
    onsets = np.full(len(loss), -1)
    is_moved = (rng.random(len(loss)) < _MOVED_CELLS) & (rng.random() < _MOVED_FLEETS)
    for cell in np.flatnonzero((rng.random(len(loss)) < _CHANCE) | is_moved):
        since = (share_of_life[cell] - rng.uniform(0.05, 0.95)).clip(0)
        if since[-1] > 0:
            onsets[cell] = np.argmax(since > 0)
            loss[cell] = _step(rng, since, 0.3) if is_moved[cell] else _accident(rng, since)
    return loss, onsets


def _accident(rng: np.random.Generator, since: Array) -> Array:
    kind = rng.random()
    if kind < _COLLAPSES + _SLIDES:
        # It would take a new cell to its threshold in this share of a life, and in three readings at least.
        duration = max(log_uniform(rng, 0.015, 0.3), 3 * np.diff(since).max())
        power = 1 if rng.random() < 0.6 else rng.uniform(0.8, 2)
        fall = (since / duration) ** power
        if kind < _COLLAPSES:
            return fall.clip(0, 3)
        return fall.clip(0, log_uniform(rng, 0.02, 0.25))  # a slide stops again
    return _step(rng, since, 0.6)


def _step(rng: np.random.Generator, since: Array, largest: float) -> Array:
    return log_uniform(rng, 0.02, largest) * (1 if rng.random() < _FALLING_STEPS else -1) * (since > 0).astype(float)
