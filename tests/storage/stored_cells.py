"""The simulated cells from which the stored files were made. The histories are a file, so they rest on no simulator."""

from pathlib import Path

import numpy as np
import pandas as pd

FOLDER = Path(__file__).with_name("checkpoints")


def histories(kind):
    """`aged` (24 cells that fail), `censored` (the same, stopped early) or `young`."""
    table = pd.read_csv(FOLDER / "histories.csv.gz")
    young = table.cell.str.startswith("new")
    return {"aged": table[~young], "censored": table[~young & (table.cycle <= 55)], "young": table[young]}[kind]


def with_inputs(table):
    """With a signal, a covariate that goes with the early fade, and one of text."""
    by_cell = table.groupby("cell").capacity_ah
    return table.assign(
        resistance_ohm=(3 - table.capacity_ah) / 20,
        charge_rate=by_cell.transform(lambda capacity: 20 * (capacity.iloc[:5].mean() - capacity.iloc[:30].mean())),
        supplier=np.where(by_cell.ngroup() % 2, "Süd", "north"),
    )


def voltage_curves(table):
    """A discharge of every tenth cycle."""
    share = np.linspace(0, 1, 12)
    points = table[table.cycle % 10 == 1].merge(pd.DataFrame({"share": share}), how="cross")
    points = points.assign(voltage_v=3.4 - 0.2 * points.share, capacity_ah=points.capacity_ah * points.share)
    return points[["cell", "cycle", "voltage_v", "capacity_ah"]]


def earlier_fleet():
    """What the stored tables forecast: the young cells at cycle 20, one named as a number, and a failed cell."""
    young = histories("young").query("cycle <= 20")
    young = young.assign(cell=young.cell.replace({young.cell.min(): "007"}))
    return pd.concat([young, histories("aged").query("cell == 'cell00'")])
