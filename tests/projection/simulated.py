"""A cell that follows the textbook law exactly, and small tests of it."""

import numpy as np
import pandas as pd

import rulnet

STORED = [(0, heat, soc, 0) for heat in (25, 35, 45) for soc in (0.3, 0.9)]
CYCLED = [(4, heat, 0.5, depth) for heat in (25, 35, 45) for depth in (0.4, 1.0)]


def duty(days, cycles_a_day, temperature_c, soc_mean=0.5, depth=0.8):
    days = np.asarray(days, float)
    stresses = {"temperature_c": temperature_c, "soc_mean": soc_mean, "depth_of_discharge": depth * (cycles_a_day > 0)}
    return pd.DataFrame({"days": days, "cycles": days * cycles_a_day, **stresses})


def true_losses(segments):
    """Calendar and cycle loss at the end of each segment."""
    warmth = np.exp(-0.35 / 8.617e-5 * (1 / (segments.temperature_c + 273.15) - 1 / 298.15))
    calendar = 0.0015 * warmth * np.exp(segments.soc_mean - 0.5)
    cycling = 3e-5 * np.sqrt(warmth) * (0.4 + segments.depth_of_discharge)
    return np.sqrt((calendar**2 * segments.days).cumsum().to_numpy()), (cycling * segments.cycles).cumsum().to_numpy()


def true_soh(segments):
    return 1 - sum(true_losses(segments))


def history(name, segments, pace=1.0, seed=0):
    rows = pd.concat([segments.head(1).assign(days=0.0, cycles=0.0), segments], ignore_index=True)
    capacity = 5 * (1 - (1 - true_soh(rows)) * pace + np.random.default_rng(seed).normal(0, 0.001, len(rows)))
    return rows.assign(cell=name, days=rows.days.cumsum(), cycle=rows.pop("cycles").cumsum(), capacity_ah=capacity)


def ageing_test(settings=STORED + CYCLED):
    paces = np.random.default_rng(0).lognormal(0, 0.03, 2 * len(settings))
    cells = (history(f"c{n}", duty([60] * 9, *settings[n // 2]), pace, n) for n, pace in enumerate(paces))
    return pd.concat(cells, ignore_index=True)


def fit(test, **options):
    options = {"threshold": "80%", "rated_ah": 5} | options
    return rulnet.fit(test, {"name": "duty", "draws": 400}, optimizer={"name": "em", "steps": 4}, **options)
