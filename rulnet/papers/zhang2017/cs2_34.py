"""Section 5.2: the cell CS2-34."""

from dataclasses import replace

import pandas as pd
import torch

from rulnet.data.cells import Cells
from rulnet.distributions import RulLaw
from rulnet.distributions.first_passage import FirstPassage
from rulnet.fleet import Fleet
from rulnet.models.rests.multiphase import Multiphase
from rulnet.numerics.random import seeded
from rulnet.papers.record import Record
from rulnet.papers.zhang2017.simulated import START
from rulnet.papers.zhang2017.symbols import Theta
from rulnet.training.loop import train

THRESHOLD, HORIZON = 0.8, 1500
PRINTED = Theta(-4.393e-4, 0.0032, -0.0354, -0.0158, 0.0181, 0.0089, 0.0812)
AROUND_A_REST = (568, 569)
_PLAIN = "plain Wiener"
#: About as many iterations of ECM as the paper reports, and the most that are run.
_PAPERS_ITERATIONS, _MOST_ITERATIONS = 10, 300
_SETTLED = 1e-8  # the gain in log-likelihood at which ECM stops


def papers_record(cells: Cells) -> Fleet:
    """CS2-34 without its first three cycles and its incomplete ones, renumbered. A pause of an hour is a rest."""
    table = cells.table[cells.table["cell"] == "CS2_34"].iloc[3:]
    table = table[~((table["end_voltage_v"] > 2.75) | (table["charge_end_current_a"] > 0.1))]
    pause = table["longest_pause_h"]
    rests = pause.where(pause >= 1, 0.0).tolist()
    return Fleet.from_series(
        [range(1, len(table) + 1)], [table["capacity_ah"].tolist()], -torch.inf, rest_hours=[rests]
    )


def fit(cell: Fleet, decay: float | None = None) -> Theta:
    """The maximum of the likelihood, by gradient, perhaps with the decay held."""
    model = Multiphase(form="paper")
    if decay is not None:
        model = PRINTED.mirrored()._replace(lambda2=decay).model(cell)
        free = [model.wiener.drift, model.wiener.log_variances, model.jump_means, model.log_jump_vars]
        model.climb(model.requires_grad_().batch(cell), free, iterations=200)
    else:
        train(model, cell, {"name": "lbfgs", "steps": 12})
    return Theta.of(model.requires_grad_(False)).mirrored()


def ecm(cell: Fleet, start: Theta | None, iterations: int) -> tuple[Theta, int]:
    """Where the paper's ECM ends, from `start` or else from the data's own scale, and after how many iterations."""
    if start is None:
        model = Multiphase(form="paper").requires_grad_(False)
        model.prepare(cell)
    else:
        model = start.mirrored().model(cell)
    phases = model.batch(cell)
    costs = [float(model.objective(phases))]
    for _ in range(iterations):
        model.fit_step(phases)
        costs.append(float(model.objective(phases)))
        if costs[-2] - costs[-1] < _SETTLED:
            break
    return Theta.of(model).mirrored(), len(costs) - 1


def log_likelihood(cell: Fleet, theta: Theta) -> float:
    model = theta.mirrored().model(cell)
    return -float(model.objective(model.batch(cell)))


def run(record: Record) -> None:
    record.section("CS2-34: parameters")
    cells = record.data("calce")
    if cells is None:
        return
    cell = papers_record(cells)
    life = int((cell.health[0] < THRESHOLD).nonzero()[0]) + 1
    record.say(
        f"Data: He et al. 2011, CALCE, University of Maryland. {int(cell.count)} complete cycles, with "
        f"{int((cell.rest_hours[0, 1:] > 0).sum())} rests. Capacity first falls below {THRESHOLD} Ah at cycle {life}."
    )
    fits = {"paper": PRINTED, "ours, lambda2 held": fit(cell, PRINTED.lambda2), "ours": fit(cell)}
    rows = [{"source": name} | each._asdict() | {"loglik": log_likelihood(cell, each)} for name, each in fits.items()]
    table = pd.DataFrame(rows)
    record.table("cs2_34", table, "Parameters, with the signs of a falling capacity")
    record.say(
        f"The printed values are not the maximum of this record's likelihood: ours lie "
        f"{table.loglik.iloc[-1] - table.loglik[0]:.1f} higher. The fit is fragile: on the cycles up to failure alone, "
        f"lambda2 is {fit(cell.until(life)).lambda2:.2f}."
    )
    _by_ecm(record, cell)
    _forecasts(record, cell, life, {"printed parameters": PRINTED, "our parameters": fits["ours"]})


def _by_ecm(record: Record, cell: Fleet) -> None:
    starts = {"the data's scale": None, "the printed values": PRINTED, "section 5.1's start": START.mirrored()}
    rows = []
    for name, start in starts.items():
        for most in (_PAPERS_ITERATIONS,) if record.quick else (_PAPERS_ITERATIONS, _MOST_ITERATIONS):
            theta, iterations = ecm(cell, start, most)
            found = theta._asdict() | {"loglik": log_likelihood(cell, theta)}
            rows.append({"from": name, "iterations": iterations} | found)
    caption = (
        f"The same by the paper's ECM: after {_PAPERS_ITERATIONS} iterations, and settled or at {_MOST_ITERATIONS}"
    )
    record.table("cs2_34_ecm", pd.DataFrame(rows), caption)


def _laws(cell: Fleet, starts: torch.Tensor, fits: dict[str, Theta], paths: int, seed: int) -> dict[str, RulLaw]:
    """Forecasts from these cycles that know the whole record's schedule, but not which rests precede the failure."""
    rested = cell.rest_hours[0] > 0
    rests = torch.stack([cell.cycle[0, rested], cell.rest_hours[0, rested]], 1)
    plan = torch.cat([rests, rests.new_tensor([[torch.inf, 0]])])[None]
    known = replace(cell, threshold=torch.full_like(cell.threshold, THRESHOLD), planned_rests=plan)
    histories = known.select([0] * len(starts)).head(starts)
    ahead = rests[:, 0] - starts[:, None]

    models = {name: theta.mirrored().model(cell, paths) for name, theta in fits.items()}
    laws = {f"{name}, simulated": model.forecast(histories, seeded(seed)) for name, model in models.items()}
    name, model = next(iter(models.items()))
    ahead = ahead.where(ahead > 0, torch.inf).sort(dim=1).values
    laws[f"{name}, closed form"] = model.density(model.state(histories), ahead)
    wear = -cell.health[0].diff()
    distance = histories.health[:, -1] - THRESHOLD
    return laws | {_PLAIN: FirstPassage.known_distance(distance, wear.mean(), 0 * distance, wear.var(correction=0))}


def _forecasts(record: Record, cell: Fleet, life: int, fits: dict[str, Theta]) -> None:
    record.section(f"Figures 5 and 6: CS2-34 at {THRESHOLD} Ah")
    record.say(
        "As in the paper, every model here was fitted on this cell's whole record and knows its schedule, so these "
        f"are not held-out forecasts. Means and squared errors count a life beyond {HORIZON} cycles as {HORIZON}. "
        "The simulation freezes a transient at the next rest, as the likelihood does; the closed form lets it finish."
    )
    starts = torch.arange(1, life, 100 if record.quick else 3)
    levels, truth = (torch.arange(400, dtype=torch.float64) + 0.5) / 400, life - starts
    rows = []
    with record.figure("figure5", "Figure 5: the mean remaining life, and its mean squared error", 1, 2) as axes:
        for name, law in _laws(cell, starts, fits, 2000, record.seed).items():
            lives = law.quantile(levels).clamp_max(HORIZON)
            mean, squared = lives.mean(1), ((lives - truth[:, None]) ** 2).mean(1)
            axes[0].plot(starts, mean, linewidth=1, label=name)
            axes[1].semilogy(starts, squared, linewidth=1)
            absolute = float((mean - truth).abs().mean())
            rows.append({"forecast": name, "absolute error": absolute, "RMSE": float(squared.mean().sqrt())})
        axes[0].plot(starts, truth, "k--", linewidth=1, label="true")
        axes[0].set(xlabel="cycle", ylabel="remaining cycles")
        axes[1].set(xlabel="cycle", ylabel="mean squared error")
        axes[0].legend(fontsize="small")
    record.table("errors", pd.DataFrame(rows), "Errors over the whole life, in cycles")

    starts, edges = torch.tensor(AROUND_A_REST), torch.arange(0, 201, 2, dtype=torch.float64)
    laws = _laws(cell, starts, fits, 2000 if record.quick else 100_000, record.seed)
    caption = "Figure 6: densities just before and just after a rest; the true remaining life is dashed"
    with record.figure("figure6", caption, 1, 2, sharey=True) as axes:
        for index, (axis, start) in enumerate(zip(axes, AROUND_A_REST, strict=True)):
            for name, law in laws.items():
                axis.plot(edges[1:] - 1, law.cdf(edges)[index].diff() / 2, linewidth=1, label=name)
            axis.axvline(life - start, color="k", linestyle="--", linewidth=1)
            axis.set(title=f"from cycle {start}", xlabel="remaining cycles", ylabel="density")
        axes[1].legend(fontsize="small")
    medians = {name: law.quantile(edges.new_tensor([0.5]))[:, 0].tolist() for name, law in laws.items()}
    medians["true"] = (life - starts).tolist()
    table = pd.DataFrame(medians, [f"from cycle {start}" for start in AROUND_A_REST]).T.reset_index(names="forecast")
    record.table("around_a_rest", table, "Median remaining life on both sides of that rest")
