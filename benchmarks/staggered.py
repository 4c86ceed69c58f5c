"""fleetnet on 2,000 records with staggered starts, beside the same cells' whole records."""

import copy
import warnings

import numpy as np
import pandas as pd

import rulnet
from benchmarks import simulated
from benchmarks.harness import Ratio, Result, cpu_seconds

_CELLS, _CYCLES, _REFERENCES = 2000, 1000, 40
_MOST_LOST = 0.9  # of a record
_TARGET = 1 / 2
_REPEATS = 3


def measure() -> Result:
    aged = simulated.fleet(_REFERENCES, 2 * _CYCLES, aged=True)
    model = rulnet.fit(aged, threshold=simulated.THRESHOLD, validation_folds=0)
    whole = simulated.fleet(_CELLS, _CYCLES, aged=False, seed=1)
    starts = np.random.default_rng(0).uniform(0, _MOST_LOST * _CYCLES, _CELLS)
    staggered = whole[whole["cycle"] > starts.repeat(_CYCLES)]

    def forecast(table: pd.DataFrame) -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rulnet.RulnetWarning)
            copy.deepcopy(model).predict(table).to_frame()  # a copy has made no match yet

    ours, peer = cpu_seconds(lambda: forecast(staggered), lambda: forecast(whole), repeats=_REPEATS)
    return Result(
        [Ratio("whole_records", peer / ours, "fleetnet on records with staggered starts", _TARGET)],
        f"""
        The cells are simulated, with {_CYCLES:,} cycles each, of which a staggered record lacks up to {_MOST_LOST:.0%}.
        Both sides include matching the {_REFERENCES} references. They take {ours:.2g} s and {peer:.2g} s of CPU.
        """,
    )
