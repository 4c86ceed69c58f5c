"""A simulated stand-in for the Gen 2 cells of Liu et al. (2010), whose measurements are not public."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from rulnet.data import reading
from rulnet.data.cells import Cells
from rulnet.data.options import DataOptions

#: Resistance as a multiple of a new cell's. The paper ends life at 70% of the rated capacity; this stands for that.
THRESHOLD = 1.6
WEEKS_BETWEEN_CHECKS = 4
_GROWTH = {25: 0.27, 45: 0.6}  # by week 72, at each temperature
_LAST_WEEK = 100


def simulate(temperatures: Sequence[int], random: np.random.Generator, prefix: str = "sim") -> tuple[Cells, pd.Series]:
    """One cell for each temperature (25 or 45), and the week in which its noise-free resistance meets `THRESHOLD`.

    R_E + R_CT = r0 (1 + g (0.35 sqrt(x) + 0.65 x^1.8)) with x = week / 72. Cells differ by 2% in r0 and 8% in g,
    and each four-weekly check has a noise of 0.005.
    """
    checks, fine = np.arange(0, _LAST_WEEK + 1, WEEKS_BETWEEN_CHECKS), np.linspace(0, 600, 6001)
    tables, lives = [], {}
    for number, temperature in enumerate(temperatures, 1):
        name = f"{prefix}{number}"
        new, growth = random.normal(1, 0.02), _GROWTH[temperature] * random.normal(1, 0.08)
        resistance = new * (1 + growth * _shape(checks)) + random.normal(0, 0.005, len(checks))
        columns = {"cell": name, "week": checks, "resistance": resistance, "temperature_c": temperature}
        tables.append(pd.DataFrame(columns))
        lives[name] = float(np.interp(THRESHOLD, new * (1 + growth * _shape(fine)), fine))
    options = DataOptions(THRESHOLD, cycle_column="week", health_column="resistance", direction="rising", eol_window=1)
    return replace(reading.read(pd.concat(tables), options), simulated=True), pd.Series(lives)


def _shape(weeks: ArrayLike) -> np.ndarray:
    x = np.asarray(weeks) / 72
    return 0.35 * np.sqrt(x) + 0.65 * x**1.8
