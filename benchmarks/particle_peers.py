"""The peers' side of the particle benchmark. It runs in their own environment: JSON in, JSON out."""

import json
import sys
import time
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import particles
from progpy import PrognosticsModel
from progpy.predictors import MonteCarlo
from progpy.state_estimators import ParticleFilter
from progpy.uncertain_data import UnweightedSamples

TASK = json.load(sys.stdin)
READINGS, RANGES, COUNT = TASK["readings"], TASK["ranges"], TASK["particles"]
PARAMETERS = ["start", "fade_rate", "knee", "knee_rate"]
STATES = ["q1", "q2", *PARAMETERS]
RANDOM = np.random.default_rng(0)
# The peers draw from NumPy's global generator. ProgPy's estimate can move by 0.05 Ah with its draws.
np.random.seed(0)  # noqa: NPY002


def prior() -> dict[str, np.ndarray]:
    drawn = {name: RANDOM.uniform(*RANGES[name], COUNT) for name in PARAMETERS}
    return {"q1": np.ones(COUNT), "q2": np.ones(COUNT)} | drawn


class Bootstrap(particles.FeynmanKac):
    """Written straight in NumPy, which is faster than the package's distribution objects."""

    def M0(self, count: int) -> np.ndarray:
        return self.M(0, np.stack(list(prior().values())).T)

    def M(self, step: int, x: np.ndarray) -> np.ndarray:
        x[:, 0] = x[:, 0] * np.exp(x[:, 3]) + RANGES["fade_noise"] * RANDOM.standard_normal(COUNT)
        x[:, 1] = x[:, 1] * np.exp(x[:, 5]) + RANGES["knee_noise"] * RANDOM.standard_normal(COUNT)
        return x

    def logG(self, step: int, before: np.ndarray, x: np.ndarray) -> np.ndarray:
        error = (READINGS[step] - x[:, 2] * x[:, 0] - x[:, 4] * x[:, 1]) / RANGES["noise"]
        return -0.5 * error**2 - np.log(RANGES["noise"] * np.sqrt(2 * np.pi))


class Cell(PrognosticsModel):
    is_vectorized = True
    inputs: ClassVar = []
    states: ClassVar = STATES
    outputs: ClassVar = ["capacity"]
    events: ClassVar = ["failure"]

    def next_state(self, x: Any, u: Any, dt: float) -> Any:
        x["q1"] = x["q1"] * np.exp(x["fade_rate"])
        x["q2"] = x["q2"] * np.exp(x["knee_rate"])
        return x

    def output(self, x: Any) -> Any:
        return self.OutputContainer({"capacity": x["start"] * x["q1"] + x["knee"] * x["q2"]})

    def threshold_met(self, x: Any) -> dict[str, bool]:
        return {"failure": x["start"] * x["q1"] + x["knee"] * x["q2"] <= TASK["threshold"]}


def samples(columns: dict[str, Any]) -> UnweightedSamples:
    return UnweightedSamples([dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)])


def cell() -> Cell:
    return Cell(process_noise=dict.fromkeys(STATES, 0.0) | {"q1": RANGES["fade_noise"], "q2": RANGES["knee_noise"]})


def particles_filter() -> Callable[[], float]:
    def run() -> float:
        smc = particles.SMC(Bootstrap(len(READINGS)), N=COUNT, resampling="systematic", ESSrmin=0.5, collect="off")
        smc.run()
        return float(smc.W @ (smc.X[:, 2] * smc.X[:, 0] + smc.X[:, 4] * smc.X[:, 1]))

    run()  # compiles its resampler
    return run


def progpy_filter() -> Callable[[], float]:
    model = cell()
    estimator = ParticleFilter(model, samples(prior()), measurement_noise={"capacity": RANGES["noise"]}, t0=0, dt=1)

    def run() -> float:
        for cycle, reading in enumerate(READINGS, 1):
            estimator.estimate(cycle, {}, {"capacity": reading})
        return float(np.mean(model.output(estimator.particles)["capacity"]))

    return run


def progpy_forward() -> Callable[[], float]:
    predictor, start = MonteCarlo(cell()), samples(TASK["start"])

    def run() -> float:
        found = predictor.predict(start, dt=1, save_freq=1e9, horizon=TASK["horizon"]).time_of_event.key("failure")
        return float(np.mean([TASK["horizon"] if life is None else life for life in found]))

    return run


def timed(prepare: Callable[[], Callable[[], float]], repeats: int) -> tuple[float, float]:
    """The least CPU time, and the mean answer. Setting up is not timed."""
    seconds, answers = [], []
    for _ in range(repeats):
        run, start = prepare(), time.process_time()
        answers.append(run())
        seconds.append(time.process_time() - start)
    return min(seconds), float(np.mean(answers))


repeats = {particles_filter: 8, progpy_filter: 2, progpy_forward: 1}
print(json.dumps({task.__name__: timed(task, count) for task, count in repeats.items()}))
