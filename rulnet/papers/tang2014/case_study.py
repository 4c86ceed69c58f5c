"""Section 5.2: NASA's B0006, with its recoveries removed."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from rulnet.data.tensors import to_fleet
from rulnet.distributions.first_passage import FirstPassage
from rulnet.fleet import Fleet
from rulnet.models.wiener.estimation import two_step
from rulnet.models.wiener.inference import Increments, Parameters
from rulnet.models.wiener.recoveries import fit_recovery_law
from rulnet.models.wiener.wpme import Wpme
from rulnet.papers.record import Record

_TESTED = "B0006"
_PRINTED_PRIOR = (6.30e-3, 3.92e-6, 4.51e-5, 2.55e-5)
_PRIORS = {"right": (_PRINTED_PRIOR, 10), "wrong": ((2.10e-3, 9.8e-7, *_PRINTED_PRIOR[2:]), 5)}  # with each one's L_it
_UPDATES = {"heuristic": "tab:blue", "bayes": "tab:orange", "mle": "tab:green"}
_FIRST_START, _HORIZON = 11, 500


def fit_recovery(capacity: np.ndarray, gap_hours: np.ndarray) -> tuple[tuple[float, float, float], np.ndarray]:
    """The eta, beta1 and beta2 of one cell's whole record, and what each step regained.

    A rest is the gap's excess over the cell's median gap, in seconds and at least 1.
    """
    rest = torch.tensor(np.maximum(3600 * (gap_hours - np.median(gap_hours)), 1))
    health = torch.tensor(capacity)
    law = fit_recovery_law(health[:-1], health[1:], torch.ones_like(rest), rest)
    return (float(law.retention), float(law.most), float(law.rest_scale)), law.regained(rest).numpy()


def without_recoveries(cells: Fleet) -> Fleet:
    healths = []
    for capacity, gaps, count in zip(
        cells.measured.numpy(), cells.gap_hours.numpy(), cells.count.tolist(), strict=True
    ):
        regained = fit_recovery(capacity[:count], gaps[1:count])[1]
        healths.append(capacity[:count] - np.append(0, regained.cumsum()))
    cycles = [cycle[: len(health)] for cycle, health in zip(cells.cycle, healths, strict=True)]
    return replace(Fleet.from_series(cycles, healths, cells.threshold, cells.rule), names=cells.names)


def fitted_prior(cells: Fleet) -> Parameters:
    """The two-step estimate on the whole records of all but the tested cell."""
    steps = Increments.of(cells.select([i for i, name in enumerate(cells.names) if name != _TESTED]), True)
    return two_step(steps, steps.end - steps.start)


def run(record: Record) -> None:
    record.section("Figures 6-10: NASA's B0006 with its recoveries removed (data: Saha and Goebel 2007)")
    cells = record.data("nasa", eol_window=1)
    if cells is None:
        return
    measured = to_fleet(cells)
    fleet, tested = without_recoveries(measured), measured.names.index(_TESTED)
    life = float(fleet.life[tested])
    _figure_6(record, measured, fleet)
    rows = [("paper", *_PRINTED_PRIOR), ("ours", *map(float, fitted_prior(fleet)))]
    record.table(
        "prior",
        pd.DataFrame(rows, columns=["source", *Parameters._fields]),
        "The prior from B0005, B0007 and B0018, as capacity lost. The paper only cites its way of removing "
        "recoveries, so ours is a reconstruction, and agrees only roughly. The transformed B0006 fails at cycle "
        f"{life:g}, the real one at {measured.life[tested]:g}. What follows uses the paper's prior.",
    )

    starts = torch.arange(_FIRST_START, life, dtype=torch.float64)
    histories = fleet.select([tested] * len(starts)).until(starts)
    laws = {(prior, update): _law(histories, prior, update) for prior in _PRIORS for update in _UPDATES}
    errors = {key: _errors(law, life - starts) for key, law in laws.items()}
    for densities, squares, rival in ((7, 8, "bayes"), (9, 10, "mle")):
        _densities(record, densities, laws, ("heuristic", rival), starts, life)
        caption = f"Figure {squares}. Mean squared error of the RUL (eq. 34), up to a horizon of {_HORIZON} cycles."
        with record.figure(f"figure{squares}", caption, 1, 2) as axes:
            for axis, prior in zip(axes, _PRIORS, strict=True):
                for update in ("heuristic", rival):
                    axis.plot(starts, errors[prior, update][1], color=_UPDATES[update], label=update)
                axis.set(title=f"{prior} prior", xlabel="cycle", ylabel="MSE, cycles squared", yscale="log")
            axes[0].legend()
    _verdicts(record, errors, life)


def _law(histories: Fleet, prior: str, update: str) -> FirstPassage:
    values, interval = _PRIORS[prior]
    model = Wpme("linear", update, interval, distance="reading", first_reading_exact=True)
    model.set_prior(Parameters(*torch.tensor(values, dtype=torch.float64)))
    with torch.no_grad():
        return model.passage(histories)


def _errors(law: FirstPassage, truth: Tensor) -> tuple[Tensor, Tensor]:
    """The mean's absolute error and the mean squared error, given failure within the horizon."""
    edges = torch.linspace(0, _HORIZON, 2 * _HORIZON + 1, dtype=torch.float64)
    chance = law.cdf(edges).diff()  # the density is unbounded at 0, so bins and not points
    chance, error = chance / chance.sum(1, keepdim=True), (edges[1:] + edges[:-1]) / 2 - truth[:, None]
    return (chance * error).sum(1).abs(), (chance * error**2).sum(1)


def _figure_6(record: Record, measured: Fleet, fleet: Fleet) -> None:
    with record.figure(
        "figure6", "Figures 5 and 6. The measured capacities, and the same without recoveries.", 1, 2, sharey=True
    ) as axes:
        for axis, cells, title in zip(
            axes, (measured, fleet.until_failure()), ("measured", "recoveries removed"), strict=True
        ):
            for name, cycle, capacity in zip(cells.names, cells.cycle, cells.measured, strict=True):
                axis.plot(cycle, capacity, label=name)
            axis.axhline(float(cells.threshold[0]), color="black", linestyle="--", linewidth=1)
            axis.set(title=title, xlabel="cycle", ylabel="capacity, Ah")
        axes[0].legend()


def _densities(
    record: Record,
    number: int,
    laws: dict[tuple[str, str], FirstPassage],
    updates: tuple[str, str],
    starts: Tensor,
    life: float,
) -> None:
    rul = torch.linspace(0.2, 110, 440, dtype=torch.float64)
    caption = (
        f"Figure {number}. RUL densities from every fifth cycle, each scaled to the taller one; dots are the truth."
    )
    with record.figure(f"figure{number}", caption, 1, 2, sharey=True) as axes:
        for axis, prior in zip(axes, _PRIORS, strict=True):
            densities = torch.stack([laws[prior, update].pdf(rul) for update in updates])
            densities = 4.5 * densities / densities.amax((0, 2), keepdim=True)
            for update, density in zip(updates, densities, strict=True):
                lines = axis.plot((starts[:, None] + density)[4::5].T, rul, color=_UPDATES[update], linewidth=1)
                lines[0].set_label(update)
            axis.plot(starts[4::5], life - starts[4::5], "ko", markersize=4)
            axis.set(title=f"{prior} prior", xlabel="cycle", ylabel="RUL, cycles")
        axes[0].legend()


def _verdicts(record: Record, errors: dict[tuple[str, str], tuple[Tensor, Tensor]], life: float) -> None:
    rows = [(*key, float(absolute.mean()), float(squared.mean())) for key, (absolute, squared) in errors.items()]
    table = pd.DataFrame(rows, columns=["prior", "update", "mae", "mse"])
    record.table(
        "errors",
        table,
        f"Means over cycles {_FIRST_START}-{life - 1:g}, given failure within {_HORIZON} cycles. The paper draws these "
        "and prints no values. It states no horizon, without which eq. 34 is infinite.",
    )
    found = table.set_index(["prior", "update"])
    claims = [
        {"the paper claims": f"the heuristic beats {rival} with the {prior} prior"}
        | {
            f"by {name}": "reproduces" if column[prior, "heuristic"] < column[prior, rival] else "does not reproduce"
            for name, column in found.items()
        }
        for rival in ("bayes", "mle")
        for prior in _PRIORS
    ]
    record.table("claims", pd.DataFrame(claims))
