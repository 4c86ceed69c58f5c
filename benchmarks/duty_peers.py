"""BLAST-Lite's side of `benchmarks/duty.py`. It runs in an environment of its own, and speaks JSON."""

import json
import sys
import time

import numpy as np
from blast import models

_CHECKUPS, _DAYS_BETWEEN, _SAMPLES = 13, 45, 48


def one_test(name: str, heat: float, soc: float, depth: float, charge: float, discharge: float) -> list[dict]:
    """The check-ups of one cell. Its first cycle, or its first day at rest, repeats."""
    turn, hours = (depth / discharge, depth / discharge + depth / charge) if depth else (12, 24)
    times = np.union1d(np.linspace(0, turn, _SAMPLES), np.linspace(turn, hours, _SAMPLES))
    levels = np.interp(times, [0, turn, hours], [soc + depth / 2, soc - depth / 2, soc + depth / 2])
    profile = {"Time_s": 3600 * times, "SOC": levels, "Temperature_C": np.full(len(times), float(heat))}
    days, cell = _DAYS_BETWEEN * np.arange(_CHECKUPS), getattr(models, name)()
    cell.simulate_battery_life(
        profile, days[-1] / 365, threshold_capacity=0.7, is_constant_input=True, is_conserve_energy_throughput=False
    )
    clock = cell.stressors["t_days"]
    columns = {"days": clock, "cycle": cell.stressors["efc"], "capacity_ah": cell.outputs["q"]}
    return [{key: np.interp(day, clock, own) for key, own in columns.items()} for day in days[days <= clock[-1]]]


def ten_years(name: str, profile: dict[str, list[float]]) -> dict[str, float]:
    cell, start = getattr(models, name)(), time.process_time()
    arrays = {key: np.array(values, float) for key, values in profile.items()}
    cell.simulate_battery_life(arrays, threshold_time=10, is_conserve_energy_throughput=False)
    seconds = time.process_time() - start
    return {"soh": cell.outputs["q"][-1], "cycles": cell.stressors["efc"][-1], "seconds": seconds}


if __name__ == "__main__":
    task = json.load(sys.stdin)
    found = {
        name: {"test": [one_test(name, *each) for each in task["settings"]], **ten_years(name, task["profile"])}
        for name in task["models"]
    }
    json.dump(found, sys.stdout)
