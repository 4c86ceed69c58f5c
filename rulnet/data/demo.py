"""The simulated demo fleet, and two simulated tests."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd

from rulnet.data.cells import Cells
from rulnet.data.options import DataOptions
from rulnet.data.reading import read
from rulnet.stresses import STRESSES

RATED_AH = 2.0
_AGED, _IN_SERVICE = 18, 6
_C_RATE_EXPONENT = 0.5  # life falls as this power of the charge rate
_C_RATES = (0.5, 1.3)  # the charger's range
_NEW_OHM = 0.045
_RESISTANCE_GROWTH = 0.4  # by the end of life, as a share of the new cell's resistance

_MEDIAN_LIFE_AT_25_C = {"A": 1600, "B": 1050}  # cycles, by supplier
_ACTIVATION_KELVIN = 4642  # 0.4 eV over Boltzmann's constant
_TEST_TEMPERATURES = (35, 45, 55)
_CELLS_PER_SETTING = 6
_CHECKUP_CYCLES = 25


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


def demo_test(until: int = 500, seed: int = 0) -> pd.DataFrame:
    """A simulated qualification test of 36 cells from two suppliers, at 35, 45 and 55 °C.

    At 25 °C the median life to 80% would be 1,600 cycles for supplier A and 1,050 for B. Life follows Arrhenius' law
    with 0.4 eV, and scatters by 10%. A cell has a check-up every 25 cycles, and leaves the test at 75%.

    Args:
        until: The cycle that the test has reached. At the default, about half of the cells have failed.
        seed: Chooses the cells.

    Returns:
        A table of `cell, cycle, capacity_ah, rated_ah, temperature_c, supplier`.
    """
    tables = []
    settings = itertools.product(_MEDIAN_LIFE_AT_25_C, _TEST_TEMPERATURES, range(1, _CELLS_PER_SETTING + 1))
    for index, (supplier, temperature, number) in enumerate(settings):
        random = np.random.default_rng([seed, index])
        slowing = np.exp(_ACTIVATION_KELVIN * (1 / (temperature + 273.15) - 1 / 298.15))
        life = _MEDIAN_LIFE_AT_25_C[supplier] * slowing * random.lognormal(0, 0.1)
        cycle = np.arange(0, until + 1, _CHECKUP_CYCLES)
        early = random.uniform(0.5, 0.6)
        fade = 0.2 * (early * (cycle / life) ** 0.6 + (1 - early) * (cycle / life) ** random.uniform(2, 2.5))
        health = 1 - fade + random.normal(0, 8e-4, len(cycle))
        columns = {
            "cell": f"{supplier}{temperature}_{number}",
            "cycle": cycle,
            "capacity_ah": (RATED_AH * health).round(4),
            "rated_ah": RATED_AH,
            "temperature_c": temperature,
            "supplier": supplier,
        }
        tables.append(pd.DataFrame(columns)[health > 0.75])
    return pd.concat(tables, ignore_index=True)


def demo_ageing_test(seed: int = 0) -> Cells:
    """A simulated designed test of 54 cells for `model=duty`: 18 months of storage or of cycling, two at each setting.

    Calendar loss follows the root of time with 0.35 eV, and is greatest near 80% charge. Cycle loss is least near
    25 °C, and grows with the depth and the rates. Cells scatter by 4%, and have a check-up every 45 days.
    """
    stored = [(heat, soc, 0, 0, 0) for heat in (10, 25, 45) for soc in (0.2, 0.5, 0.8, 1.0)]
    swings = [
        (0.5, 1.0, 0.3, 0.3),
        (0.5, 0.7, 1.0, 0.5),
        (0.3, 0.4, 0.5, 1.0),
        (0.7, 0.4, 0.2, 0.2),
        (0.8, 0.2, 0.5, 0.5),
    ]
    cycled = [(heat, *swing) for heat in (10, 25, 45) for swing in swings]
    random, days, tables = np.random.default_rng(seed), np.arange(13) * 45, []
    for number, (heat, soc, depth, charge, discharge) in enumerate(np.repeat(stored + cycled, 2, 0)):
        cycle = days * 24 / (1 / charge + 1 / discharge) if depth else 0 * days
        calendar = 1.5e-3 * np.exp(4062 * (1 / 298.15 - 1 / (heat + 273.15)) + 0.3 - 1.4 * (soc - 0.8) ** 2)
        cycling = 5e-5 * (0.4 + depth) * (0.8 + 0.4 * charge + 0.1 * discharge) * (1 + ((heat - 25) / 25) ** 2)
        loss = (calendar * days**0.5 + cycling * cycle**0.9) * random.lognormal(0, 0.04)
        columns = {
            "cell": f"{'cycled' if depth else 'stored'}_{number + 1:02d}",
            "days": days,
            "cycle": cycle.round(1),
            "capacity_ah": (RATED_AH * (random.normal(1, 0.003) - loss + random.normal(0, 8e-4, len(days)))).round(4),
            "rated_ah": RATED_AH,
        }
        tables.append(pd.DataFrame(columns | dict(zip(STRESSES, (heat, soc, depth, charge, discharge), strict=True))))
    cells = read(pd.concat(tables, ignore_index=True), DataOptions(threshold="80%"))
    return replace(cells, notes=("These cells are simulated.", *cells.notes), simulated=True)
