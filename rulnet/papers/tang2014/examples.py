"""The numerical examples: Remark 2 and section 5.1."""

from collections.abc import Callable

import pandas as pd
import torch
from torch import Tensor

from rulnet.distributions.first_passage import FirstPassage, UntruncatedPassage
from rulnet.fleet import Fleet
from rulnet.models.wiener.estimation import em_step, own_mle
from rulnet.models.wiener.inference import Evidence, Increments, Parameters, evidence
from rulnet.numerics.random import seeded
from rulnet.numerics.search import minimise
from rulnet.papers.record import Record

_TRUTH = (3e-3, 4e-8, 1e-5, 2e-5)
_WRONG_PRIOR = (1e-3, 9e-8, 3e-5, 1e-5)
_PATHS, _READINGS, _HOURS_APART = 5, 24, 2.5
_PRINTED_TABLE_1 = {
    "two-step": (2.8735e-3, 1.6847e-7, 1.0467e-5, 1.8566e-5, 416.48),
    "Peng-Tseng": (2.8750e-3, -6.9337e-8, 1.3679e-5, 1.4693e-5, 414.50),
    "Peng-Tseng, restricted": (2.8747e-3, 0.0, 1.2749e-5, 1.5704e-5, 414.39),
}


def _tensor(values: object) -> Tensor:
    return torch.tensor(values, dtype=torch.float64)


def _steps(times: Tensor, paths: Tensor) -> tuple[Increments, Tensor]:
    """The increments of rising `paths`, and their lengths."""
    steps = Increments.of(Fleet.from_series([times] * len(paths), list(-paths), 0.0), first_reading_exact=True)
    return steps, steps.end - steps.start


def remark_2(record: Record) -> None:
    record.section("Remark 2: one path's maximum likelihood")
    steps, elapsed = _steps(_tensor([0, 0.8, 2, 4.2, 5, 7.5, 8.9]), _tensor([[0, 0.9, 1.6, 4.7, 4.3, 5.6, 5.4]]))
    fit = own_mle(steps, elapsed)
    likelihood = evidence(steps, elapsed, fit.diffusion_var, fit.noise_var).log_likelihood(fit.drift_mean)
    table = {
        "quantity": ["log-likelihood", "drift", "diffusion variance", "noise variance"],
        "paper": ["7.5002", "0.63424", "0.32989", "0.16090"],
        "ours": [f"{value.item():.5f}" for value in (likelihood, fit.drift_mean, fit.diffusion_var, fit.noise_var)],
    }
    record.table("remark2", pd.DataFrame(table), "The paper prints the log-likelihood without its sign.")


def figure_2(record: Record) -> None:
    record.section("Figure 2: truncating the distance to the threshold")
    truncated = FirstPassage(*_tensor([1, 2, 1, 0.01, 0.09, 0])[:, None])
    laws: dict[str, FirstPassage | UntruncatedPassage] = {
        "truncated": truncated,
        "untruncated": UntruncatedPassage(truncated),
    }
    life = torch.linspace(0.01, 7, 400, dtype=torch.float64)
    with record.figure("figure2", "Figure 2. Density and cdf of the life, with and without truncation.", 1, 2) as axes:
        for name, law in laws.items():
            axes[0].plot(life, law.pdf(life)[0], label=name)
            axes[1].plot(life, law.cdf(life)[0], label=name)
        axes[0].set(xlabel="life", ylabel="density")
        axes[1].set(xlabel="life", ylabel="cdf")
        axes[0].legend()
    masses = [law.cdf(_tensor(torch.inf)).item() for law in laws.values()]
    table = pd.DataFrame({"distance": list(laws), "paper": ["1", "below 1"], "ours": masses})
    record.table("figure2", table, "Total probability. Ours uses eq. 13 as corrected in docs/models/wpme.md.")


def _simulated(record: Record, fleets: int) -> tuple[Tensor, Tensor]:
    """Times, and the paths of so many fleets of five."""
    drift_mean, drift_var, diffusion_var, noise_var = _TRUTH
    generator = seeded(record.seed, "tang2014")
    draws = torch.stack(
        [torch.randn(_PATHS, 2 * _READINGS + 1, generator=generator, dtype=torch.float64) for _ in range(fleets)]
    )
    drift, wander, noise = draws.flatten(0, 1).split([1, _READINGS, _READINGS], 1)
    moves = (drift_mean + drift_var**0.5 * drift) * _HOURS_APART + (diffusion_var * _HOURS_APART) ** 0.5 * wander
    paths = torch.nn.functional.pad(moves.cumsum(1) + noise_var**0.5 * noise, (1, 0))
    return _HOURS_APART * torch.arange(_READINGS + 1, dtype=torch.float64), paths


def offline_estimates(steps: Increments, elapsed: Tensor) -> dict[str, Tensor]:
    """Each method's four parameters and log-likelihood, [fleets, 5], for fleets of five paths read at the same times.

    With equal times, Peng and Tseng's estimate too has a closed form at a given ratio of the variances.
    """
    fleets = len(steps.sizes) // _PATHS

    def each(values: Tensor) -> Tensor:
        return values.repeat_interleave(_PATHS)

    def mean(values: Tensor) -> Tensor:
        return values.view(fleets, _PATHS).mean(1)

    def two_step(seen: Evidence) -> tuple[Tensor, Tensor]:
        own = seen.own_drift
        return mean((own - each(mean(own))) ** 2), mean(seen.misfit(own)) / _READINGS

    def peng_tseng(seen: Evidence) -> tuple[Tensor, Tensor]:
        scatter, diffusion_var = two_step(seen)
        diffusion_var = diffusion_var * _READINGS / (_READINGS - 1)
        return scatter - diffusion_var / mean(seen.information), diffusion_var

    def restricted(seen: Evidence) -> tuple[Tensor, Tensor]:
        drift_var, diffusion_var = peng_tseng(seen)
        common = mean(seen.misfit(each(mean(seen.own_drift)))) / _READINGS
        return drift_var.clamp_min(0), diffusion_var.where(drift_var > 0, common)

    def estimate(variances: Callable[[Evidence], tuple[Tensor, Tensor]]) -> Tensor:
        def at(log_ratio: Tensor) -> Tensor:
            unit = evidence(steps, elapsed, _tensor(1.0), each(log_ratio.exp()))
            drift_mean, (drift_var, diffusion_var) = mean(unit.own_drift), variances(unit)
            noise_var = diffusion_var * log_ratio.exp()
            seen = evidence(steps, elapsed, each(diffusion_var), each(noise_var))
            given = (seen.own_drift,) if variances is two_step else (each(drift_mean), each(drift_var))
            return torch.stack(
                [drift_mean, drift_var, diffusion_var, noise_var, _PATHS * mean(seen.log_likelihood(*given))], 1
            )

        reach = torch.full((fleets,), 12.0, dtype=torch.float64)
        return at(minimise(lambda log_ratio: -at(log_ratio)[:, -1], -reach, reach))

    return dict(zip(_PRINTED_TABLE_1, map(estimate, (two_step, peng_tseng, restricted)), strict=True))


def table_1(record: Record) -> None:
    record.section("Table 1: the two-step estimate against Peng and Tseng's (simulated)")
    fleets = 20 if record.quick else 1000
    found = offline_estimates(*_steps(*_simulated(record, fleets)))
    rows: list[tuple[object, ...]] = [("truth", "", *_TRUTH, None)]
    for method, printed in _PRINTED_TABLE_1.items():
        rows.append((method, "paper", *printed))
        rows.append((method, "ours, one fleet", *found[method][0].tolist()))
        rows.append((method, f"ours, mean of {fleets}", *found[method].mean(0).tolist()))
    columns = ["method", "source", *Parameters._fields, "log_likelihood"]
    record.table(
        "table1",
        pd.DataFrame(rows, columns=columns),
        f"The paper's paths are not public, so the digits cannot match. It gives no length either: {_READINGS} "
        "readings on each of five paths gives a log-likelihood of its size.",
    )
    error = {method: (values[:, 1] - _TRUTH[1]).square().mean().sqrt().item() for method, values in found.items()}
    negative = (found["Peng-Tseng"][:, 1] < 0).double().mean()
    own, rival = error["two-step"], error["Peng-Tseng, restricted"]
    record.say(
        f"Peng and Tseng's drift variance is negative in {negative:.0%} of the "
        "fleets, and the two-step one never, as the paper says. Its claim of closer estimates "
        f"{'holds' if own < rival else 'does not reproduce'} for that variance: "
        f"the root mean squared error is {own:.2g}, against {rival:.2g} for the "
        "restricted estimate, since the scatter of fitted drifts includes their own error. The two-step "
        "log-likelihood fits five drifts, so its being higher shows nothing."
    )


def figure_4(record: Record) -> None:
    record.section("Figure 4: EM approaches a path's own maximum likelihood (simulated)")
    times, paths = _simulated(record, 1)
    steps, elapsed = _steps(times, paths[[2, 2]])
    history = [Parameters(*_tensor([_TRUTH, _WRONG_PRIOR]).T)]
    for _ in range(10 if record.quick else 100):
        history.append(em_step(steps, elapsed, history[-1]))
    course = torch.stack([torch.stack(parameters) for parameters in history])  # [iterations, parameters, priors]
    limit = torch.stack(own_mle(steps, elapsed))[:, 0]
    with record.figure("figure4", "Figure 4. EM on the third simulated path, from two priors.", 2, 2) as axes:
        for index, (axis, name) in enumerate(zip(axes.flat, Parameters._fields, strict=True)):
            axis.plot(course[:, index, 0], label="from the true values")
            axis.plot(course[:, index, 1], "k:", label="from wrong values")
            axis.axhline(limit[index], color="tab:red", linestyle="--", label="maximum likelihood")
            axis.set(xlabel="iteration", ylabel=name)
        axes[0, 0].legend()
    table = {
        "parameter": Parameters._fields,
        "from_true": course[-1, :, 0],
        "from_wrong": course[-1, :, 1],
        "mle": limit,
    }
    record.table(
        "figure4",
        pd.DataFrame(table),
        f"After {len(history) - 1} iterations. The paper has both runs converge. They do, but the error falls only as "
        "one over the iteration, while the drift's variance, and with it the interval, collapses.",
    )
