"""A CPU-bound sweep on two joblib workers, beside one single-threaded worker."""

import tempfile

from benchmarks.harness import Ratio, Result, run

_SWEEP = ("rulnet", "evaluate", "-m", "model=arnn", "data=demo", "seed=0,1,2,3,4,5,6,7", "launcher=joblib")


def measure() -> Result:
    with tempfile.TemporaryDirectory() as folder:
        one, two = (run(*_SWEEP, f"workers={workers}", folder=folder).wall for workers in (1, 2))
    return Result(
        [Ratio("one_worker", one / two, "A sweep on two workers", 1.6)],
        f"""
        `{" ".join(_SWEEP)}` takes {one:.0f} s with
        `workers=1` and {two:.0f} s with `workers=2`. These are wall times, start-up included, so they need an idle machine.
        """,
    )
