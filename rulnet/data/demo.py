"""The simulated demo fleet."""

import numpy as np
import pandas as pd

from rulnet.data.cells import Cells
from rulnet.data.options import DataOptions

RATED_AH = 2.0
_AGED, _IN_SERVICE = 18, 6
_C_RATE_EXPONENT = 0.5  # life falls as this power of the charge rate
_C_RATES = (0.5, 1.3)  # the charger's range
_NEW_OHM = 0.045
_RESISTANCE_GROWTH = 0.4  # by the end of life, as a share of the new cell's resistance


def demo_cells(seed: int = 0) -> Cells:
    """24 simulated 2 Ah cells at two temperatures: 18 `aged` past 80%, and 6 `in_service` part of the way there.

    Fade is a square root plus a knee. Shutdowns bring a passing recovery, and a few discharges are cut short.
    Two inputs foretell the lives: a faster `charge_c_rate` shortens one, and `resistance_ohm` climbs with the share of
    it that is spent, well before the knee shows in the capacity.
    """
    random = np.random.default_rng(seed)
    input_noise = np.random.default_rng([seed, 1])
    tables = []
    for number in range(_AGED + _IN_SERVICE):
        temperature = (25.0, 40.0)[number % 2]
        longevity = random.lognormal(0, 0.16)
        life = (620 if temperature == 25 else 380) * longevity
        share = 1.12 if number < _AGED else 0.3 + 0.12 * (number - _AGED)
        cycle = np.arange(1, int(share * life))
        age = cycle / life
        early = random.uniform(0.35, 0.55)
        fade = 0.22 * (early * age**0.6 + (1 - early) * age ** random.uniform(2.5, 4))

        rest = np.where(random.random(len(cycle)) < 0.012, random.uniform(24, 240, len(cycle)), 0.0)
        recovery = np.convolve(0.0009 * np.sqrt(rest), np.exp(-np.arange(40) / 6))[: len(cycle)]
        wander = random.normal(0, 1.5e-4, len(cycle)).cumsum() + random.normal(0, 8e-4, len(cycle))
        dip = np.where(random.random(len(cycle)) < 0.004, 0.88, 1.0)
        hours = (3.5 + rest).cumsum()
        charge_c_rate = (longevity * input_noise.lognormal(0, 0.04)) ** (-1 / _C_RATE_EXPONENT)
        new_ohm = _NEW_OHM * input_noise.normal(1, 0.03)
        resistance = new_ohm * (1 + _RESISTANCE_GROWTH * age) * input_noise.normal(1, 0.003, len(cycle))
        name = f"aged_{number + 1:02d}" if number < _AGED else f"in_service_{number - _AGED + 1}"
        columns = {
            "cell": name,
            "cycle": cycle,
            "capacity_ah": (RATED_AH * (random.normal(1.02, 0.006) - fade + recovery + wander) * dip).round(4),
            "start_time": pd.Timestamp("2025-01-06") + pd.to_timedelta((60 * hours).round(), "min"),
            "temperature_c": temperature,
            "rated_ah": RATED_AH,
            "condition": f"{temperature:.0f}C",
            "resistance_ohm": resistance.round(6),
            "charge_c_rate": float(np.clip(round(charge_c_rate, 1), *_C_RATES)),
        }
        tables.append(pd.DataFrame(columns))
    table = pd.concat(tables, ignore_index=True)
    table["cell"] = pd.Categorical(table["cell"], categories=table["cell"].unique())
    return Cells(table, options=DataOptions(threshold="80%"), notes=("These cells are simulated.",), simulated=True)
