"""`scripts/benchmark gpu`: every model on a GPU, checked against the CPU and timed. It needs no data."""

import math
import platform
import sys
import tempfile
import time
import traceback
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import torch
from lightning.pytorch.callbacks import Callback

import rulnet
from benchmarks.simulated import THRESHOLD, fleet
from rulnet.models.registry import Choice, build, built_in_names
from rulnet.numerics.devices import checked_device
from rulnet.training.loop import train
from rulnet.training.settings import Hardware
from rulnet.training.sources import StreamSource

_Result = TypeVar("_Result")

AGED_CELLS, YOUNG_CELLS, CYCLES = 16, 64, 200
#: Each device has its own random numbers, so forecasts differ as those of two seeds do. The limits are on the mean
#: gap between quartiles, as a share of the width of the CPU's 90% interval.
SAME_WEIGHTS_LIMIT, OWN_FIT_LIMIT = 0.1, 0.25
#: Pretraining has the same batches on every device, so its first objective differs only by rounding.
OBJECTIVE_LIMIT = 1e-3
PRETRAINING_STEPS = 28  # two rounds of the sizes of fleet
_LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95]


class Row(NamedTuple):
    figures: Sequence[float]
    faults: Sequence[str]


def main(device: str = "cuda") -> None:
    """Print both tables. The exit status is 1 if any check fails."""
    checked_device(device)
    warnings.simplefilter("ignore", rulnet.RulnetWarning)
    gpu = torch.cuda.get_device_name(device) if device != "cpu" else "No GPU"
    print(
        f"{gpu}, Python {platform.python_version()}, torch {torch.__version__}, CPU threads: {torch.get_num_threads()}."
    )
    print(
        f"Each model learns from {AGED_CELLS} simulated cells of {CYCLES} cycles without validation, and forecasts {YOUNG_CELLS}."
    )
    print("Times are seconds on the clock. A gap is from the CPU's quartiles, as a share of its 90% interval.")
    aged, young = fleet(AGED_CELLS, CYCLES, aged=True), fleet(YOUNG_CELLS, CYCLES // 2, aged=False, seed=1)

    _head("Model", "Fit, CPU", "Fit, GPU", "Forecast, CPU", "Forecast, GPU", "Gap, same weights", "Gap, own fit")
    passed = [_shown(name, partial(check_model, name, aged, young, device)) for name in built_in_names()]
    _head("Pretraining", "Step, CPU", "Step, GPU", "Step, GPU with prefetch", "Gap of the first objective")
    passed.append(_shown("fleetnet", partial(check_pretraining, device)))
    print(f"\n{sum(passed)} of {len(passed)} passed.")
    if not all(passed):
        sys.exit(1)


def check_model(model: Choice, aged: pd.DataFrame, young: pd.DataFrame, device: str) -> Row:
    """Fit on each device, and forecast with each checkpoint on the other."""

    def fit(where: str) -> rulnet.Forecaster:
        return rulnet.fit(aged, model, threshold=THRESHOLD, validation_folds=0, device=where)

    def forecast(forecaster: rulnet.Forecaster) -> np.ndarray:
        return forecaster.predict(young).quantile(_LEVELS)

    first_fit = fit(device)  # untimed, since it pays for imports and for loading kernels
    first_forecast = forecast(first_fit)
    on_cpu, cpu_fit_seconds = _timed(partial(fit, "cpu"))
    expected, cpu_forecast_seconds = _timed(partial(forecast, on_cpu))
    on_device, fit_seconds = _timed(partial(fit, device))
    repeated, forecast_seconds = _timed(partial(forecast, on_device))
    same_weights = gap(forecast(_moved(on_cpu, device)), expected)
    own_fit = gap(forecast(_moved(on_device, "cpu")), expected)

    checks = {
        "the same weights forecast otherwise": same_weights <= SAME_WEIGHTS_LIMIT,
        "its fit differs": own_fit <= OWN_FIT_LIMIT,
        "the seed does not repeat": np.array_equal(repeated, first_forecast),
    }
    figures = (cpu_fit_seconds, fit_seconds, cpu_forecast_seconds, forecast_seconds, same_weights, own_fit)
    return Row(figures, [fault for fault, holds in checks.items() if not holds])


def gap(found: np.ndarray, expected: np.ndarray) -> float:
    """The mean distance of the quartiles, in widths of the expected 90% interval. NaN if a forecast is missing.

    Lives are cut at ten times the record, so that two forecasts of "never" agree.
    """
    found, expected = np.minimum(found, 10 * CYCLES), np.minimum(expected, 10 * CYCLES)
    width = np.maximum(expected[:, -1:] - expected[:, :1], 1)
    return float((abs(found - expected)[:, 1:-1] / width).mean())


def check_pretraining(device: str) -> Row:
    """A few steps in float32: on the CPU, and on the device without and with prefetching."""
    runs = [Hardware("cpu"), Hardware(device, prefetch=False), Hardware(device, prefetch=True)]
    on_cpu, inline, ahead = records = [_Steps() for _ in runs]
    for hardware, record in zip(runs, records, strict=True):
        stream = StreamSource(reuse=8, bfloat16=False)
        model = build("fleetnet", {"weights": None})
        train(model, stream, {"name": "muon", "steps": PRETRAINING_STEPS}, hardware, callbacks=[record])
    objective_gap = abs(float(inline.objectives[0]) / float(on_cpu.objectives[0]) - 1)
    checks = {
        "the objective differs": objective_gap <= OBJECTIVE_LIMIT,
        "the seed does not repeat": torch.equal(torch.stack(inline.objectives), torch.stack(ahead.objectives)),
    }
    figures = (*(record.seconds_per_step for record in records), objective_gap)
    return Row(figures, [fault for fault, holds in checks.items() if not holds])


class _Steps(Callback):
    """Keeps each step's objective, and times the steps after the first."""

    def __init__(self) -> None:
        self.objectives: list[torch.Tensor] = []
        self.began = self.seconds_per_step = math.nan

    def on_train_batch_end(self, trainer: Any, module: Any, outputs: Any, *_: Any) -> None:
        self.objectives.append(outputs["objective"])
        if len(self.objectives) == 1:
            self.began = _now()
        elif trainer.is_last_batch:
            self.seconds_per_step = (_now() - self.began) / (len(self.objectives) - 1)


def _moved(forecaster: rulnet.Forecaster, device: str) -> rulnet.Forecaster:
    with tempfile.TemporaryDirectory() as folder:
        forecaster.save(Path(folder) / "model.ckpt")
        return rulnet.load(Path(folder) / "model.ckpt", device)


def _now() -> float:
    """The time once the GPU has finished what it was given."""
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return time.perf_counter()


def _timed(task: Callable[[], _Result]) -> tuple[_Result, float]:
    began = _now()
    result = task()
    return result, _now() - began


def _head(*names: str) -> None:
    print(f"\n| {' | '.join(names)} | Verdict |\n{'|---' * (len(names) + 1)}|")


def _shown(name: str, check: Callable[[], Row]) -> bool:
    """Print a check's row, and say whether it passed. One model's error does not hide the others' results."""
    try:
        row = check()
    except Exception as error:
        traceback.print_exc()
        row = Row((), [f"{type(error).__name__}, whose traceback is above"])
    verdict = f"FAILED: {'; '.join(row.faults)}" if row.faults else "ok"
    print("|", " | ".join([name, *(f"{figure:.3g}" for figure in row.figures), verdict]), "|", flush=True)
    return not row.faults
