"""`python -m benchmarks.simulator FILE.png` draws simulated fleets beside the twelve public ones."""

import sys

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import rulnet
from rulnet.data.datasets.named import SETS
from rulnet.data.datasets.simulator import simulate_fleet
from rulnet.data.tensors import to_fleet

_CELLS = 24
_COLUMNS = 6
_SIMULATED = 18


def draw(axes: Axes, cells: rulnet.Fleet, title: str) -> None:
    """Each cell's margin above its threshold, as a share of the fleet's usual first one."""
    cells = cells.select(range(0, len(cells), max(len(cells) // _CELLS, 1)))
    margin = cells.health - cells.threshold[:, None]
    for cycle, own in zip(cells.cycle, margin / margin[:, 0].median(), strict=True):
        axes.plot(cycle, own, linewidth=0.6)
    axes.axhline(0, color="black")
    axes.set(title=title, xlim=(0, 1.3 * float(cells.end_cycle.quantile(0.9))), ylim=(-0.3, 1.35))


def main(path: str) -> None:
    fleets = {name: to_fleet(rulnet.read(name=name)) for name in SETS}
    for seed in range(_SIMULATED):
        fleets[f"simulated, seed {seed}"] = simulate_fleet(np.random.default_rng(seed), _CELLS).cells
    figure = Figure(figsize=(24, 15), layout="constrained")
    for axes, (title, cells) in zip(
        figure.subplots(len(fleets) // _COLUMNS, _COLUMNS).flat, fleets.items(), strict=True
    ):
        draw(axes, cells, title)
    figure.savefig(path, dpi=70)


if __name__ == "__main__":
    main(*sys.argv[1:])
