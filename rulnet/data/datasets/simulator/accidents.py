"""What befalls single cells, and which no other cell of the fleet foretells: collapses, slides and steps."""

import numpy as np

from rulnet.data.datasets.simulator.population import Array

_CHANCE = 0.045  # for each cell
_COLLAPSES, _SLIDES = 0.5, 0.15  # shares of the accidents; the others are steps
_FALLING_STEPS = 0.6  # share of the steps


def simulate_accidents(rng: np.random.Generator, share_of_life: Array) -> tuple[Array, np.ndarray]:
    """The loss to add at each reading, and [cells] the reading at which it begins, or -1.

    `share_of_life` [cells, readings] is each reading's age over the life that its cell would have had.
    """
    loss = np.zeros_like(share_of_life)
    onsets = np.full(len(loss), -1)
    for cell in np.flatnonzero(rng.random(len(loss)) < _CHANCE):
        since = (share_of_life[cell] - rng.uniform(0.05, 0.95)).clip(0)
        if since[-1] > 0:
            onsets[cell] = np.argmax(since > 0)
            loss[cell] = _accident(rng, since, np.arange(len(since)) - onsets[cell] + 1)
    return loss, onsets


def _accident(rng: np.random.Generator, since: Array, readings_since: Array) -> Array:
    kind = rng.random()
    if kind < _COLLAPSES + _SLIDES:
        # It would take a new cell to its threshold in this share of a life, and in three readings at least.
        duration = max(np.exp(rng.uniform(np.log(0.015), np.log(0.3))), 3 * np.diff(since).max())
        power = 1 if rng.random() < 0.6 else rng.uniform(0.8, 2)
        fall = (since / duration) ** power
        if kind < _COLLAPSES:
            return fall.clip(0, 3)
        return fall.clip(0, np.exp(rng.uniform(np.log(0.02), np.log(0.25))))  # a slide stops again
    size = np.exp(rng.uniform(np.log(0.02), np.log(0.6))) * (1 if rng.random() < _FALLING_STEPS else -1)
    return size * (readings_since > 0)
