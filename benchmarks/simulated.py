"""Plain simulated fleets of any size, for measuring speed."""

import numpy as np
import pandas as pd

THRESHOLD = 1.6


def fleet(cells: int, cycles: int, aged: bool, seed: int = 0) -> pd.DataFrame:
    """So many readings of each 2 Ah cell. Most `aged` cells pass 1.6 Ah within them; the others are about halfway."""
    random, cycle = np.random.default_rng(seed), np.arange(1, cycles + 1)
    life = cycles * (0.85 if aged else 1.7) * random.lognormal(0, 0.12, (cells, 1))
    fade = 0.4 * (0.5 * (cycle / life) ** 0.7 + 0.5 * (cycle / life) ** 2.5)
    capacity = (2 - fade + random.normal(0, 0.002, fade.shape)).round(5)
    names = pd.Categorical.from_codes(np.arange(cells).repeat(cycles), [f"cell_{number}" for number in range(cells)])
    return pd.DataFrame({"cell": names, "cycle": np.tile(cycle, cells), "capacity_ah": capacity.ravel()})


def with_signals(table: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """With a column for each of the `names`, which rises as the capacity falls and has noise of its own."""
    random, lost = np.random.default_rng(0), 2 - table["capacity_ah"]
    return table.assign(**{name: lost + random.normal(0, 0.02, len(table)) for name in names})
