"""How the cells of one fleet differ: by test condition, along a few hidden causes, and by chance."""

import math

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


class Population:
    """The source of every trait that varies within a fleet.

    All traits load on the same few hidden causes, with loadings drawn anew for each fleet. An early sign, such as
    the initial capacity, may thus foretell a late knee, but only the fleet's other cells can show how.
    """

    def __init__(self, rng: np.random.Generator, cells: int) -> None:
        self.rng, self.cells = rng, cells
        self.groups = 1 if rng.random() < 0.25 else round(log_uniform(rng, 2, 24))
        self.group = rng.choice(self.groups, cells, p=rng.dirichlet(np.full(self.groups, 3.0)))
        self._within = 1.0 if self.groups == 1 else log_uniform(rng, 0.15, 1.0)
        self._chance = rng.uniform(0.2, 1.0)
        self._causes = np.hstack([self._draw() for _ in range(rng.integers(1, 5))])

    def _draw(self) -> Array:
        between = self.rng.standard_t(6, self.groups)[self.group] * math.sqrt(1 - self._within**2)
        return 0.85 * (between + self._within * self.rng.standard_t(6, self.cells)).clip(-4, 4)[:, None]

    def trait(self) -> Array:
        """[cells, 1] values of about unit variance."""
        loading = self.rng.standard_normal((self._causes.shape[1], 1))
        shared = self._causes @ (loading / np.linalg.norm(loading))
        return math.sqrt(1 - self._chance**2) * shared + self._chance * self._draw()

    def factor(self, spread: float) -> Array:
        """[cells, 1] positive multipliers, whose logarithms spread by about `spread`."""
        return np.exp(spread * self.rng.uniform(0.3, 1.5) * self.trait())

    def by_group(self) -> Array:
        """[cells, 1] standard normal values, equal within a test condition."""
        return self.rng.standard_normal(self.groups)[self.group, None]

    def group_mean(self, values: Array) -> Array:
        """[cells, 1] the mean of `values` [cells, 1] over each cell's test condition."""
        sums = np.bincount(self.group, values[:, 0], self.groups)
        return (sums / np.bincount(self.group, minlength=self.groups).clip(1))[self.group, None]
