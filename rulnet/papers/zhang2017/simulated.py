"""Section 5.1: the lifetime's density, and ECM, on simulated paths."""

from dataclasses import replace

import pandas as pd
import torch
from torch import Tensor

from rulnet.distributions import Empirical
from rulnet.distributions.first_passage import FirstPassage
from rulnet.distributions.phased import PhasedPassage
from rulnet.fleet import Fleet
from rulnet.models.rests.future import FutureRests
from rulnet.models.rests.multiphase.inference import Process
from rulnet.models.rests.multiphase.passage import Paths, simulate_lives
from rulnet.models.rests.pattern import RestPattern
from rulnet.models.wiener.time_scale import Linear
from rulnet.numerics.random import seeded
from rulnet.papers.record import Record
from rulnet.papers.zhang2017.symbols import Theta

THRESHOLD, PHASE, RESTS = 60.0, 1000, 10
# The paper prints mu1 = -5 and lambda2 = -0.02, but its Table 2 and its figures have them positive.
FIXED = Theta(0.01, 0.1, 5, 1, 0, 0, 0.02)
RANDOM = Theta(0.01, 0.1, 5, 0, 3, 1, 0.02)
START = Theta(1, 5, 1, 4, 0.1, 10, 0.1)
PRINTED = {
    2: Theta(0.0205, 0.149, 4.541, -0.289, 2.898, 1.491, 0.0204),
    5: Theta(0.0148, 0.072, 4.516, -0.214, 2.720, 1.428, 0.0210),
    10: Theta(0.0101, 0.095, 4.987, 0.261, 2.789, 1.342, 0.0196),
}
_SETTLED, _MOST_ITERATIONS = 1e-4, 300


def paths(theta: Theta, count: int, generator: torch.Generator) -> Fleet:
    """Paths of eq. 3, mirrored to fall from the threshold's value towards 0."""
    cycle = torch.arange((RESTS + 1) * PHASE, dtype=torch.float64)
    rests = cycle[PHASE::PHASE, None]

    def normal(mean: float, spread: float, size: int) -> Tensor:
        return mean + spread * torch.randn(count, size, generator=generator, dtype=torch.float64)

    after = (cycle >= rests).double()
    wear = (normal(theta.mu, theta.sigma_b, len(cycle)) * (cycle > 0)).cumsum(1)
    wear += normal(theta.mu3, theta.sigma3, RESTS) @ after
    wear -= normal(theta.mu1, theta.sigma1, RESTS) @ (after * (-theta.lambda2 * (cycle - rests) * after).exp())
    rested = (cycle == rests).any(0)
    return Fleet.from_series([cycle] * count, list(THRESHOLD - wear), -torch.inf, rest_hours=[rested] * count)


def _laws(theta: Theta, count: int, generator: torch.Generator) -> tuple[Empirical, PhasedPassage, FirstPassage]:
    """The lifetime by simulation, by the paper's closed form, and by a Wiener process that ignores rests."""
    rests = PHASE * torch.arange(1, 21, dtype=torch.float64)[None]
    new = Fleet.from_series([[0]], [[THRESHOLD]], 0.0)
    new = replace(new, planned_rests=torch.stack([rests, torch.ones_like(rests)], 2))
    (drift, zero, diffusion_var, _), jumps, distance = theta.wiener, theta.jumps, new.health[0]

    start = Paths(*(value.expand(count) for value in (distance, drift, zero, zero, zero)))
    future = FutureRests(new, RestPattern(), count, generator)
    lives = simulate_lives(start, Process(theta.wiener, jumps, overlap=True), lambda _: jumps, Linear(), future)
    closed = PhasedPassage(distance, drift, diffusion_var, jumps.decay, zero, zero, rests, *jumps[:4])
    return Empirical(lives[None]), closed, FirstPassage.known_distance(distance, drift, zero, diffusion_var)


def lifetimes(record: Record) -> None:
    record.section("Zhang et al. 2017, Figures 2 and 3: simulated lifetimes")
    cases, count = {"fixed jumps": FIXED, "random jumps": RANDOM}, 5000 if record.quick else 1_000_000
    with record.figure("figure2", "Figure 2: simulated paths, rising and mirrored", 2, 2) as axes:
        for (rising, falling), (name, theta) in zip(axes.T, cases.items(), strict=True):
            shown = paths(theta, 3, seeded(record.seed, name))
            for axis, values, limit in ((rising, THRESHOLD - shown.health, THRESHOLD), (falling, shown.health, 0)):
                axis.plot(shown.cycle.T[:7000], values.T[:7000], linewidth=0.7)
                axis.axhline(limit, color="k", linestyle="--", linewidth=1)
                axis.set(title=name, xlabel="time", ylabel="degradation" if limit else "margin")

    rows, edges = [], torch.arange(3000, 9001, 20, dtype=torch.float64)
    fine = torch.arange(3000.5, 9000, 5, dtype=torch.float64)
    with record.figure("figure3", f"Figure 3: the lifetime's density, against {count:,} simulated lives", 1, 2) as axes:
        for axis, (name, theta) in zip(axes, cases.items(), strict=True):
            simulated, closed, plain = _laws(theta, count, seeded(record.seed, "lives", name))
            truth = simulated.cdf(edges)[0]
            axis.stairs(truth.diff() / 20, edges, fill=True, alpha=0.4, label="simulation")
            axis.plot(fine, closed.pdf(fine)[0], "C3", linewidth=1, label="closed form")
            axis.plot(fine, plain.pdf(fine)[0], "C2:", label="plain Wiener")
            axis.set(title=name, xlabel="lifetime", ylabel="density", ylim=(0, 1.5 * float(truth.diff().max()) / 20))
            rows.append(
                {"case": name, "mean life": float(simulated.lives.mean()), "closed form's mass": float(closed.mass)}
                | {"closed form": float((closed.mass * closed.cdf(edges)[0] - truth).abs().max())}
                | {"scaled to 1": float((closed.cdf(edges)[0] - truth).abs().max())}
                | {"plain Wiener": float((plain.cdf(edges)[0] - truth).abs().max())}
            )
        axes[0].legend()
    record.table("lifetimes", pd.DataFrame(rows), "The last three columns are the largest error in the cdf")


def ecm(cells: Fleet, settled: float = _SETTLED) -> list[Theta]:
    """Every iterate from the paper's starting values, until no parameter moves by more than `settled`."""
    model = START.model(cells)
    phases, iterates = model.batch(cells), [START]
    while len(iterates) <= _MOST_ITERATIONS:
        model.fit_step(phases)
        iterates.append(Theta.of(model))
        if max(abs(new - old) for new, old in zip(*iterates[-2:], strict=True)) < settled:
            break
    return iterates


def estimation(record: Record) -> None:
    record.section("Table 2 and Figure 4: ECM on simulated paths")
    replicates, settled = (2, 1e-2) if record.quick else (10, _SETTLED)
    rows = [{"paths": None, "source": "true"} | RANDOM._asdict()]
    for count, printed in PRINTED.items():
        samples = (paths(RANDOM, count, seeded(record.seed, count, replicate)) for replicate in range(replicates))
        runs = [ecm(sample, settled) for sample in samples]
        fits = pd.DataFrame([iterates[-1] for iterates in runs])
        for source, values in (("paper", printed._asdict()), ("our mean", fits.mean()), ("our SD", fits.std())):
            rows.append({"paths": count, "source": source} | dict(values))
    table = pd.DataFrame(rows).astype({"paths": "Int64"})
    record.table("table2", table, f"Table 2: {replicates} replicates; each path has {RESTS} rests, {PHASE} steps apart")
    distance = abs(printed.sigma_b - RANDOM.sigma_b) / fits["sigma_b"].std()
    iterations = pd.Series([len(iterates) - 1 for iterates in runs]).median()
    record.say(
        f"With {count} paths the printed sigma_b lies {distance:.0f} of our standard deviations from the truth, and "
        f"ECM takes {iterations:.0f} iterations to settle to {settled:g}, where the paper reports about 10."
    )

    caption = "Figure 4: ECM from the paper's starting values, on 10 paths; the truth is dashed"
    with record.figure("figure4", caption, 2, 4) as axes:
        for axis, name, values, true in zip(axes.flat, Theta._fields, zip(*runs[0], strict=True), RANDOM, strict=False):
            axis.plot(values, ".-", markersize=3)
            axis.axhline(true, color="k", linestyle="--", linewidth=1)
            axis.set(title=name, xlabel="iteration")
        axes.flat[-1].set_visible(False)
