"""How time and memory grow with ten times the cells, the cycles or the signals."""

import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import rulnet
from benchmarks import simulated
from benchmarks.harness import MAIN_MODELS, Ratio, Result, run
from rulnet.models.registry import build

#: A fleet of 20 lives or fewer would be no fair base, since fleetnet skips its fine-tuning there.
_AGED, _IN_SERVICE, _CYCLES = 30, 60, 200
_SIGNALS = 3


def measure() -> Result:
    lines = [
        f"A fit on {_AGED} simulated cells of {2 * _CYCLES} cycles, then a forecast of {_IN_SERVICE} cells of {_CYCLES}, each size in a",
        "process of its own. Times leave out the imports; memory is the process's peak, imports included.",
        f"Entries are the growth at ten times the cells / the cycles / the signals. The last goes from {_SIGNALS} to {10 * _SIGNALS}, for the",
        "models that read signals.",
        "",
        "| Model | Fit time | Forecast time | Memory |",
        "|---|---|---|---|",
    ]
    worst = 0.0
    for model in MAIN_MODELS:
        base = _costs(model)
        growth = [_costs(model, cells=10) / base, _costs(model, cycles=10) / base]
        if "signals" in build(model, {}).reads:
            growth.append(_costs(model, signals=10 * _SIGNALS) / _costs(model, signals=_SIGNALS))
        worst = max(worst, float(np.max(growth)))
        entries = (" / ".join(f"{factor:.1f}" for factor in cost) for cost in np.transpose(growth))
        lines.append(f"| {model} | {' | '.join(entries)} |")
    return Result(
        [Ratio("linear", 10 / worst, "The steepest growth, against a tenfold one", 10 / 12)], "\n".join(lines)
    )


def _costs(model: str, cells: int = 1, cycles: int = 1, signals: int = 0) -> np.ndarray:
    """The fit's seconds, the forecast's and the peak memory, for these multiples of the cells and the cycles."""
    with tempfile.TemporaryDirectory() as folder:
        times = Path(folder) / "times.json"
        size = map(str, (cells, cycles, signals))
        used = run(sys.executable, "-m", __name__, times, model, *size, folder=Path(__file__).parents[1])
        return np.array([*json.loads(times.read_text()), used.gigabytes])


def _time(model: str, cells: int, cycles: int, signals: int) -> list[float]:
    aged = simulated.fleet(cells * _AGED, cycles * 2 * _CYCLES, aged=True)
    in_service = simulated.fleet(cells * _IN_SERVICE, cycles * _CYCLES, aged=False, seed=1)
    names = [f"signal_{number}" for number in range(signals)]
    aged, in_service = (simulated.with_signals(table, names) for table in (aged, in_service))
    rulnet.fit(simulated.fleet(2, 20, aged=True), "wpme", threshold=simulated.THRESHOLD)  # pays for the lazy imports
    start = time.process_time()
    fitted = rulnet.fit(aged, model, threshold=simulated.THRESHOLD, signals=names)
    between = time.process_time()
    fitted.predict(in_service).to_frame()
    return [between - start, time.process_time() - between]


if __name__ == "__main__":
    Path(sys.argv[1]).write_text(json.dumps(_time(sys.argv[2], *map(int, sys.argv[3:]))))
