"""Pretraining of any model that makes its own batches: simulated cells take the place of the training cells."""

import numpy as np
import torch

from rulnet.data.datasets.simulator import simulate_fleet
from rulnet.fleet import Fleet

_LABORATORIES, _CELLS_OF_EACH = 16, 4


def mixed_fleet(seed: int, number: int) -> Fleet:
    """The cells of several laboratories, each with its own kind of cell, schedule and threshold."""
    rng = np.random.default_rng([seed, number])
    fleets = [simulate_fleet(rng, _CELLS_OF_EACH).cells for _ in range(_LABORATORIES)]
    cycle, health, measured, temperature = (
        [row[:count] for fleet in fleets for row, count in zip(getattr(fleet, name), fleet.count, strict=True)]
        for name in ("cycle", "health", "measured", "temperature")
    )
    threshold = torch.cat([fleet.threshold for fleet in fleets])
    return Fleet.from_series(cycle, health, threshold, measured=measured, temperature=temperature)
