"""The particle filter and its forward simulation, beside `particles` and ProgPy."""

import numpy as np
import torch

from benchmarks.harness import Ratio, Result, ask_peers, cpu_seconds
from rulnet.models.particle import simulation
from rulnet.numerics.random import seeded
from rulnet.papers.hu2015.one_cell import TRUTH
from rulnet.papers.hu2015.setting import HORIZON, THRESHOLD, paper_filter, ranges, simulate

# `particles` holds NumPy below 2, so the peers cannot share rulnet's environment.
_PEERS = ("particles==0.4", "progpy==1.9.0")
_PARTICLES, _PEER_PATHS, _START = 10_000, 1000, 50


@torch.no_grad()
def measure() -> Result:
    cell = simulate(np.array([list(TRUTH.values())]), np.random.default_rng(0)).cells
    # Under the wide priors, UC's few survivors lose the cell, and no two runs would agree on an answer.
    typed, steps = ranges("well defined"), int(cell.count)
    single, double = (
        paper_filter(0, sampler="uc", ranges=typed, particles=_PARTICLES, paths=_PARTICLES, precision=precision)
        for precision in ("float32", "float64")
    )
    young = double.init_state(cell.until(_START))

    def forward() -> torch.Tensor:
        paths = double.futures(young, seeded(0))
        return simulation.crossings(paths, cell.threshold, young.closest, HORIZON, stride=0).ceil().clamp(1, HORIZON)

    paths, chosen = double.futures(young, seeded(0)), slice(None, None, _PARTICLES // _PEER_PATHS)
    start = dict(zip(("q1", "q2"), paths.state, strict=True)) | {name: getattr(paths.p, name) for name in TRUTH}
    task = {"readings": cell.health[0].tolist(), "ranges": typed, "particles": _PARTICLES, "horizon": HORIZON}
    task |= {"threshold": THRESHOLD, "start": {name: values[chosen].tolist() for name, values in start.items()}}

    own, peers = [], []
    for _ in range(4):  # in turns, so that a busy machine slows both sides alike
        peers.append(ask_peers("particle_peers", _PEERS, task))
        own.append(cpu_seconds(lambda: single.init_state(cell), lambda: double.init_state(cell), forward, repeats=8))
    filtering, filtering_double, simulating = np.min(own, 0)
    seconds, answers = ({name: min(run[name] for run in peers)[at] for name in peers[0]} for at in (0, 1))

    health, life = float(double.estimates(double.init_state(cell), seeded(0))["health"].mean()), float(forward().mean())
    apart = max(abs(answers[name] - health) for name in ("particles_filter", "progpy_filter"))
    if apart > 0.03 or abs(answers["progpy_forward"] / life - 1) > 0.02:
        raise SystemExit(f"The answers differ, so the speeds cannot be compared: {health}, {life} and {answers}.")

    def rate(time: float, work: float = steps * _PARTICLES) -> str:
        return f"{work / time / 1e6:.3g}"

    per_path = seconds["progpy_forward"] / _PEER_PATHS
    return Result(
        [
            Ratio("particles", seconds["particles_filter"] / filtering_double, "Particle filter, both in float64", 1.2),
            Ratio("progpy_filter", seconds["progpy_filter"] / filtering_double, "Particle filter, both in float64", 10),
            Ratio("progpy_forward", per_path * _PARTICLES / simulating, "Simulation to the threshold", 200),
        ],
        f"""
        One simulated cell of Hu et al. 2015 ({steps} readings), with their double exponential and well defined prior,
        unchanged parameters, {_PARTICLES:,} particles and no outlier guard. Rates are millions of particle-steps a
        second.

        | Filter | Precision | Resampling | Rate |
        |---|---|---|---|
        | rulnet, as in the ratios | float64 | systematic, when the effective size is below half | {rate(filtering_double)} |
        | rulnet, by default | float32 | the same | {rate(filtering)} |
        | `particles` 0.4 | float64 | the same | {rate(seconds["particles_filter"])} |
        | ProgPy 1.9, vectorised | float64 | residual, at every step | {rate(seconds["progpy_filter"])} |

        The final estimates of capacity agree to {apart:.1g} Ah. Forward simulation goes a cycle at a time, from the
        same particles at cycle {_START}. rulnet takes {_PARTICLES:,} paths in float64, at a rate of
        {rate(simulating, life * _PARTICLES)}. ProgPy's `MonteCarlo` takes {_PEER_PATHS:,} of them one by one in
        float64, at {rate(per_path, life)}; the ratio is per path. The mean RULs are {life:.1f} and
        {answers["progpy_forward"]:.1f} cycles. The peers run in an environment of their own. Their set-up is not timed.
        """,
    )
