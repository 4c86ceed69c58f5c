"""What benchmarks share. Each is a module with a one-line docstring and `measure() -> Result`."""

import json
import math
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

_Found = TypeVar("_Found")

MAIN_MODELS = ("fleetnet", "wpme", "relaxation", "multiphase", "particle", "arnn")
#: `scripts/benchmark` sets these to 1. A user's shell does not.
_THREAD_LIMITS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


class Ratio(NamedTuple):
    """How many times as fast as `peer` we are at `task`. Below 1 is slower."""

    peer: str  # one word, for the closing line
    ratio: float
    task: str
    target: float | None = None  # the least ratio that we accept


@dataclass(frozen=True)
class Result:
    ratios: Sequence[Ratio]
    method: str  # Markdown: what each side did, and any further figures


class Usage(NamedTuple):
    wall: float
    cpu: float
    gigabytes: float


class Times(NamedTuple):
    wall: float
    cpu: float

    def __str__(self) -> str:
        return f"{self.wall:.2g} s ({self.cpu:.2g} s of CPU)"


def least_times(*tasks: Callable[[], object], repeats: int = 5) -> list[Times]:
    """The least times of each task. They take turns, so that a busy machine slows all alike."""
    best = [Times(math.inf, math.inf)] * len(tasks)
    for _ in range(repeats):
        for index, task in enumerate(tasks):
            wall, cpu = time.perf_counter(), time.process_time()
            task()
            wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
            best[index] = Times(min(best[index].wall, wall), min(best[index].cpu, cpu))
    return best


def cpu_seconds(*tasks: Callable[[], object], repeats: int = 5) -> list[float]:
    return [times.cpu for times in least_times(*tasks, repeats=repeats)]


@contextmanager
def default_threads() -> Iterator[None]:
    """Within this block, commands, Arrow and torch use as many threads as they would for a user."""
    import pyarrow as pa
    import torch

    limits = {name: os.environ.pop(name) for name in _THREAD_LIMITS if name in os.environ}
    arrow_threads, torch_threads = pa.cpu_count(), torch.get_num_threads()
    pa.set_cpu_count(os.cpu_count() or 1)
    torch.set_num_threads(os.cpu_count() or 1)  # rulnet's reader takes as many
    try:
        yield
    finally:
        pa.set_cpu_count(arrow_threads)
        torch.set_num_threads(torch_threads)
        os.environ.update(limits)


def in_new_process(task: Callable[[], _Found]) -> _Found:
    """A BLAS that is first loaded within `default_threads` keeps its threads, so parts must share no process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(task).result()


# A forked child starts with its parent's peak memory, so a small process in between does the measuring.
_MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
code = subprocess.call(sys.argv[1:], stdout=subprocess.DEVNULL)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(time.perf_counter() - start, used.ru_utime + used.ru_stime, used.ru_maxrss)
sys.exit(code)
"""


def run(*words: str | Path, folder: str | Path | None = None) -> Usage:
    """Time and peak memory of a command."""
    command = [sys.executable, "-c", _MEASURE, *map(str, words)]
    done = subprocess.run(command, cwd=folder or tempfile.gettempdir(), capture_output=True, text=True, check=False)
    if done.returncode:
        raise SystemExit(f"{' '.join(command[3:])} failed:\n{done.stderr[-2000:]}")
    wall, cpu, peak = map(float, done.stdout.split())
    return Usage(wall, cpu, peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024))


def _call(*words: str | Path, given: str = "") -> str:
    done = subprocess.run(words, input=given, capture_output=True, text=True, check=False)
    if done.returncode:
        raise SystemExit(f"{' '.join(map(str, words))} failed:\n{done.stderr[-2000:]}")
    return done.stdout


def ask_peers(script: str, packages: Sequence[str], task: Any) -> Any:
    """What benchmarks/`script`.py answers to `task`, both as JSON, in an environment that has only these `packages`."""
    environment = Path(__file__).parent.parent / ".benchmarks" / script
    python, stamp = environment / "bin" / "python", environment / " ".join(packages)
    if not stamp.exists():
        print(f"Installing {' and '.join(packages)} into {environment}.", file=sys.stderr)
        _call(sys.executable, "-m", "venv", "--clear", environment)
        _call(python, "-m", "pip", "install", *packages)
        stamp.touch()
    # -P keeps this folder's modules from hiding the peers' own imports.
    return json.loads(_call(python, "-P", Path(__file__).with_name(f"{script}.py"), given=json.dumps(task)))


def hardware() -> str:
    import platform

    import torch

    info = Path("/proc/cpuinfo")
    models = [line for line in info.read_text().splitlines() if line.startswith("model name")] if info.exists() else []
    processor = models[0].partition(":")[2].strip() if models else platform.processor()
    return f"{os.cpu_count()} cores ({processor}), no GPU used, Python {platform.python_version()}, torch {torch.__version__}"
