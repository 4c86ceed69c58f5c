"""A tracker's update and forecast, beside those of release `61b96f6`."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import simulated
from benchmarks.harness import Ratio, Result

_RELEASE, _TARGET = "61b96f6", 3
_HISTORY, _UPDATES, _TURNS = 500, 40, 7
_ANSWERS = "quantile", "to_frame"
#: Each side runs this, which follows the manual of both.
_SIDE = """
import sys, time, warnings
from pathlib import Path
import pandas as pd, rulnet
warnings.simplefilter("ignore")
name, threshold, history, answer = sys.argv[1:]
if not Path(name).exists():
    rulnet.fit("aged.csv", threshold=threshold, validation_folds=0).save(name)
cell = pd.read_csv("cell.csv")
tracker = rulnet.load(name).track(cell[: int(history)])
tracker.forecast()
for _, cycle, capacity in cell[int(history) :].itertuples(index=False):
    start = time.process_time()
    forecast = tracker.update(cycle, capacity).forecast()
    life = forecast.quantile([0.05, 0.5, 0.95])[0, 1] if answer == "quantile" else forecast.to_frame()["rul_q50"][0]
    print(time.process_time() - start, life)
"""


def measure() -> Result:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        simulated.fleet(40, 1200, aged=True).to_csv(folder / "aged.csv", index=False)
        simulated.fleet(1, 600, aged=False, seed=1)[: _HISTORY + _UPDATES].to_csv(folder / "cell.csv", index=False)
        source = f"git+{Path(__file__).parent.parent.as_uri()}@{_RELEASE}"
        install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", folder / "release"]
        subprocess.run([*install, source], check=True, capture_output=True)
        sides = {"then.ckpt": {"PYTHONPATH": str(folder / "release")}, "now.ckpt": {}}
        turns = np.array(
            [[[_side(folder, *side, answer) for side in sides.items()] for answer in _ANSWERS] for _ in range(_TURNS)]
        )
    (then, now), (then_table, now_table) = np.median(turns[..., 0], axis=-1).min(0)
    lives = turns[0, 0, :, -1, 1]
    return Result(
        [
            Ratio("release", then / now, f"A tracker's update and forecast, against `{_RELEASE}`", _TARGET),
            Ratio("release_table", then_table / now_table, "The same, with the whole row of `to_frame`"),
        ],
        f"""
        Each side trains its default model on 40 simulated cells, and follows one more from reading {_HISTORY}. A step is
        `update`, `forecast` and three quantiles. The sides take {_TURNS} turns of {_UPDATES} steps, and the least median
        counts: {1000 * now:.1f} ms, and {1000 * then:.1f} ms for the release. With `to_frame`, which adds the notes and the
        cell's state, a step takes {1000 * now_table:.1f} ms and {1000 * then_table:.1f} ms. The last median RULs are
        {lives[1]:.0f} and {lives[0]:.0f} cycles.
        """,
    )


def _side(folder: Path, checkpoint: str, settings: dict[str, str], answer: str) -> np.ndarray:
    """[steps, (CPU seconds, median RUL)]."""
    words = [sys.executable, "-c", _SIDE, checkpoint, str(simulated.THRESHOLD), str(_HISTORY), answer]
    done = subprocess.run(words, cwd=folder, env=os.environ | settings, stdout=subprocess.PIPE, text=True, check=True)
    return np.loadtxt(done.stdout.splitlines())
