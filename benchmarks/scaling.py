"""How time and memory grow with ten times the cells, or ten times the cycles."""

import json
import sys
import tempfile
import time
from pathlib import Path

import rulnet
from benchmarks import simulated
from benchmarks.harness import MAIN_MODELS, Ratio, Result, run

_AGED, _IN_SERVICE, _CYCLES = 12, 60, 200


def measure() -> Result:
    lines = [
        f"A fit on {_AGED} simulated cells of {2 * _CYCLES} cycles, then a forecast of {_IN_SERVICE} cells of {_CYCLES}, each size in a",
        "process of its own. Times leave out the imports; memory is the process's peak, imports included.",
        "Entries are the growth at ten times the cells / ten times the cycles.",
        "",
        "| Model | Fit time | Forecast time | Memory |",
        "|---|---|---|---|",
    ]
    worst = 0.0
    for model in MAIN_MODELS:
        base, *larger = (_costs(model, *size) for size in ((1, 1), (10, 1), (1, 10)))
        growth = [[cost[kind] / base[kind] for cost in larger] for kind in range(3)]
        worst = max(worst, *map(max, growth))
        lines.append(f"| {model} | " + " | ".join(f"{cells:.1f} / {cycles:.1f}" for cells, cycles in growth) + " |")
    return Result(
        [Ratio("linear", 10 / worst, "The steepest growth, against a tenfold one", 10 / 12)], "\n".join(lines)
    )


def _costs(model: str, cells: int, cycles: int) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        times = Path(folder) / "times.json"
        used = run(
            sys.executable, "-m", __name__, model, str(cells), str(cycles), times, folder=Path(__file__).parents[1]
        )
        return [*json.loads(times.read_text()), used.gigabytes]


def _time(model: str, cells: int, cycles: int) -> list[float]:
    aged = simulated.fleet(cells * _AGED, cycles * 2 * _CYCLES, aged=True)
    in_service = simulated.fleet(cells * _IN_SERVICE, cycles * _CYCLES, aged=False, seed=1)
    rulnet.fit(simulated.fleet(2, 20, aged=True), "wpme", threshold=simulated.THRESHOLD)  # pays for the lazy imports
    start = time.process_time()
    fitted = rulnet.fit(aged, model, threshold=simulated.THRESHOLD)
    between = time.process_time()
    fitted.predict(in_service).to_frame()
    return [between - start, time.process_time() - between]


if __name__ == "__main__":
    Path(sys.argv[4]).write_text(json.dumps(_time(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))))
