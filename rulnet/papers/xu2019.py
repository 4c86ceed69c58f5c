"""Xu et al. 2019, Energies 12, 1685: the useful time that rests regenerate, on NASA's cells."""

from dataclasses import replace
from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor

from rulnet.data.cells import Cells
from rulnet.data.tensors import to_fleet
from rulnet.distributions import RulLaw
from rulnet.fleet import Fleet
from rulnet.models.rests.relaxation import Relaxation
from rulnet.models.rests.relaxation.recoveries import Recoveries
from rulnet.numerics.random import seeded
from rulnet.papers.record import Record
from rulnet.training.loop import train

THRESHOLD = 1.4
TEST_CELL = "B0005"
SHORTEST_REST_S = 3e4
LONGEST_REST_S = 8e5  # not in the paper, whose Table 2 comes out only without the three longer rests
HORIZON = 500
FIRST_SCORED = 70  # the paper states no window

LEAK, CAUSAL, DRAWN = "rests up to the true failure (leak)", "true schedule, causal rule", "no schedule"
BASELINE = "baseline, rests ignored"
_STYLES = {LEAK: "C0", CAUSAL: "C2--", DRAWN: "C1", BASELINE: "C3"}


class Errors(NamedTuple):
    """[starts] of the forecasts from each cycle before failure."""

    absolute: Tensor  # eq. 36
    squared: Tensor  # eq. 37

    @property
    def mape(self) -> Tensor:
        """Eq. 38: despite its name, a mean absolute error in cycles, from each start to failure."""
        return _mean_onwards(self.absolute)

    @property
    def rmse(self) -> Tensor:
        return _mean_onwards(self.squared).sqrt()  # eq. 39


def _mean_onwards(values: Tensor) -> Tensor:
    return (values.flip(0).cumsum(0) / torch.ones_like(values).cumsum(0)).flip(0)


def papers_fleet(cells: Cells) -> Fleet:
    """Whole, uncleaned records, in which a rest is the whole of any long gap between the starts of discharges."""
    fleet = to_fleet(cells, replace(cells.options, threshold=None))
    rest_hours = fleet.gap_hours.where(3600 * fleet.gap_hours >= SHORTEST_REST_S, 0.0)
    return replace(fleet, health=fleet.measured, rest_hours=rest_hours)


def fit(training: Fleet, paths: int = 4000) -> tuple[Relaxation, Recoveries]:
    """The paper's estimates, and every recovery of the training cells."""
    model = Relaxation(form="paper", paths=paths)
    train(model, training, {"name": "closed_form", "steps": 1}).requires_grad_(False)
    found = model.batch(training).recoveries
    model.fit_recoveries(found.select(3600 * found.hours < LONGEST_REST_S))
    return model, found


def estimates(model: Relaxation) -> dict[str, float]:
    """Under the paper's symbols, signs and units."""
    prior, (gain, exponent, variance, _) = model.prior, model.useful_time
    values = {
        "mu_lambda": -prior.drift_mean,
        "sigma_lambda^2": prior.drift_var,
        "sigma_B^2": prior.diffusion_var,
        "sigma_r^2": variance,
        "a": gain / (3600 * model.pattern.typical_hours) ** exponent,
        "b": exponent,
    }
    return {name: float(value) for name, value in values.items()}


def run(record: Record) -> None:
    record.section("Xu et al. 2019: regenerated useful time")
    cells = record.data("nasa")
    if cells is None:
        return
    record.say("Data: Saha and Goebel 2007, NASA Ames. The model learns from B0006, B0007 and B0018.")
    fleet = papers_fleet(cells)
    tested = torch.tensor([name == TEST_CELL for name in fleet.names])
    model, found = fit(fleet.select(~tested), paths=200 if record.quick else 4000)
    baseline, _ = fit(replace(fleet.select(~tested), rest_hours=0 * fleet.rest_hours[~tested]))
    _parameters(record, model, fleet, found)
    _forecasts(record, model, baseline, fleet.select(tested))


def _parameters(record: Record, model: Relaxation, fleet: Fleet, found: Recoveries) -> None:
    record.section("Tables 1 and 2, Figures 3, 5 and 7: the fit")
    ours = estimates(model)
    printed = dict(zip(ours, (-0.0063, 2.6877e-6, 2.9348e-5, 4.9055, 0.0139, 0.5184), strict=True))
    both = pd.DataFrame([{"source": "paper"} | printed, {"source": "ours"} | ours])
    record.table("table1", both.iloc[:, :4], "Table 1: the fade without its recoveries")
    record.table("table2", both.iloc[:, [0, 4, 5, 6]], "Table 2: the useful time of a rest of r seconds, a * r^b")
    seconds = 3600 * found.hours
    used = seconds < LONGEST_REST_S
    record.say(
        "Two choices that the paper does not state bring these close. The drifts' variance divides by the number of "
        f"cells (eq. 8), not by one less (eq. 9). And Table 2 omits the {int((~used).sum())} rests above "
        f"{LONGEST_REST_S:g} s, which leaves {int(used.sum())}."
    )

    fade, _ = model.split(fleet)
    with record.figure("figure3", "Figure 3: the records, and the same without their recoveries", 1, 2) as axes:
        for axis, shown, label in zip(axes, (fleet, fade), ("cycle", "cycles outside recoveries"), strict=True):
            health = shown.health - shown.health[:, :1] + fleet.health[:, :1]
            for cell, name in enumerate(shown.names):
                axis.plot(shown.cycle[cell, shown.mask[cell]], health[cell, shown.mask[cell]], label=name)
            axis.set(xlabel=label, ylabel="capacity (Ah)")
        axes[0].legend()

    for number, caption in ((5, "useful time against the length of the rest"), (7, "the fitted power")):
        with record.figure(f"figure{number}", f"Figure {number}: {caption}") as axis:
            axis.scatter(seconds[used], found.cycles[used], s=16, label="recoveries")
            if number == 5:
                axis.scatter(seconds[~used], found.cycles[~used], marker="x", color="C3", label="left out of the fit")
            else:
                rest = torch.linspace(SHORTEST_REST_S, float(seconds[used].max()), 100)
                axis.plot(rest, ours["a"] * rest ** ours["b"], "C1", label="ours")
                axis.plot(rest, printed["a"] * rest ** printed["b"], "k--", linewidth=1, label="paper")
            axis.set(xlabel="rest (s)", ylabel="regenerated useful time (cycles)")
            axis.legend()


def _moments(law: RulLaw) -> tuple[Tensor, Tensor]:
    """Mean and variance, given a failure within the horizon. Without one, neither exists."""
    edges = torch.arange(0, HORIZON + 0.1, 0.25, dtype=torch.float64)
    mass, middles = law.cdf(edges).diff(dim=1), edges[1:] - 0.125
    mass = mass / mass.sum(1, keepdim=True)
    mean = mass @ middles
    return mean, mass @ middles**2 - mean**2


def _forecasts(record: Record, model: Relaxation, baseline: Relaxation, cell: Fleet) -> None:
    record.section(f"Figures 8 to 10: {TEST_CELL} at {THRESHOLD} Ah")
    life = int((cell.health[0] < THRESHOLD).nonzero()[0]) + 1
    starts = torch.arange(1, life)
    cell = replace(cell, threshold=torch.full_like(cell.threshold, THRESHOLD))
    histories, truth = cell.select([0] * len(starts)).head(starts), life - starts

    present = model.present(histories)
    base_mean, base_var = _moments(present.base)
    rested = cell.rest_hours[0] > 0
    ahead, hours = cell.cycle[0, rested] - starts[:, None], cell.rest_hours[0, rested].expand(len(starts), -1)
    ahead, order = ahead.where(ahead > 0, torch.inf).sort(dim=1)
    hours = hours.gather(1, order)
    counted = {LEAK: ahead <= truth[:, None], CAUSAL: model.expected(present, base_mean, ahead, hours)}
    convolved = {way: model.convolved(present, hours, mask) for way, mask in counted.items()}
    moments = {way: (base_mean + law.added_mean, base_var + law.added_var) for way, law in convolved.items()}
    others = {DRAWN: model.forecast(histories, seeded(record.seed)), BASELINE: baseline.present(histories).base}
    moments |= {way: _moments(law) for way, law in others.items()}
    errors = {way: Errors((mean - truth).abs(), (mean - truth) ** 2 + var) for way, (mean, var) in moments.items()}

    _densities(record, {**convolved, **others}, life)
    _error_curves(record, errors, starts)
    scored = starts >= FIRST_SCORED
    printed = {LEAK: (1.01, 3.78, "< 2"), BASELINE: (3.14, 22.32, "25")}
    rows = [
        {"future rests": way, "MAPE": float(each.mape[scored].mean()), "RMSE": float(each.rmse[scored].mean())}
        | {"largest error": float(each.absolute[scored].max()), "whole-life error": float(each.absolute.mean())}
        | dict(zip(("paper MAPE", "paper RMSE", "paper largest"), printed.get(way, (None,) * 3), strict=True))
        for way, each in errors.items()
    ]
    table = pd.DataFrame(rows)
    caption = f"Errors of the mean, in cycles, from cycles {FIRST_SCORED} to {life - 1}; whole-life from cycle 1"
    record.table("errors", table, caption)
    leak, causal, drawn, plain = table.set_index("future rests").loc[[LEAK, CAUSAL, DRAWN, BASELINE]].to_dict("records")
    record.say(
        "The paper counts the rests that come before the failure, which takes the answer as an input; only this "
        f"reproduction can do that. Its MAPE of {leak['MAPE']:.2f} becomes {causal['MAPE']:.2f} when the forecast "
        f"decides which scheduled rests count, and {drawn['MAPE']:.2f} with rests drawn from the pattern so far, "
        f"against the baseline's {plain['MAPE']:.2f}. The largest error, printed as below 2, is "
        f"{leak['largest error']:.1f} here. Over the whole life the mean error is {leak['whole-life error']:.1f} with "
        f"the leak and {plain['whole-life error']:.1f} for the baseline. Moments are conditional on failing within "
        f"{HORIZON} cycles."
    )


def _densities(record: Record, laws: dict[str, RulLaw], life: int) -> None:
    edges = torch.arange(0, 121, 2, dtype=torch.float64)
    densities = {way: law.cdf(edges).diff(dim=1) / 2 for way, law in laws.items()}
    with record.figure("figure8", "Figure 8: densities of the remaining life; the true one is dashed", 2, 3) as axes:
        for axis, start in zip(axes.flat, range(FIRST_SCORED, life, 10), strict=False):
            for way, density in densities.items():
                axis.plot(edges[1:] - 1, density[start - 1], _STYLES[way], label=way)
            axis.axvline(life - start, color="k", linestyle="--", linewidth=1)
            axis.set(
                title=f"from cycle {start}", xlabel="remaining cycles", xlim=(0, min(120, 2 * (life - start) + 20))
            )
        axes[0, 0].figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)


def _error_curves(record: Record, errors: dict[str, Errors], starts: Tensor) -> None:
    scored = starts >= FIRST_SCORED
    for number, caption, panels in (
        (9, "the error from each cycle", {"absolute": "absolute error (cycles)", "squared": "mean squared error"}),
        (10, "the errors averaged from each cycle to failure", {"mape": "MAPE (cycles)", "rmse": "RMSE (cycles)"}),
    ):
        with record.figure(f"figure{number}", f"Figure {number}: {caption}", 1, 2) as axes:
            for axis, (field, label) in zip(axes, panels.items(), strict=True):
                for way, each in errors.items():
                    axis.plot(starts[scored], getattr(each, field)[scored], _STYLES[way], label=way)
                axis.set(xlabel="cycle", ylabel=label, yscale="log" if field == "squared" else "linear")
            axes[0].figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
