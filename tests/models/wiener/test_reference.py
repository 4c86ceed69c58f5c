"""Values computed apart from this code, by quadrature, dense algebra and Nelder-Mead."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

import rulnet
from rulnet.data.tensors import to_fleet
from rulnet.distributions.first_passage import FirstPassage
from rulnet.models.wiener import updates
from rulnet.models.wiener.estimation import em_step, own_mle, two_step
from rulnet.models.wiener.inference import Increments, Parameters, evidence, last_error
from rulnet.papers.tang2014 import case_study

CASES = json.loads(Path(__file__).with_name("reference.json").read_text())
NAMES = ("m0", "v0", "var_b", "var_e")


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def check(case, **found):
    assert found.keys() == CASES[case]["expected"].keys()
    for name, value in found.items():
        value = np.asarray(value).squeeze()
        np.testing.assert_allclose(value, CASES[case]["expected"][name], err_msg=name, **CASES[case]["tolerance"])


def paths(case):
    given = CASES[case]["inputs"]
    times, levels = (given[key] if isinstance(given["t"][0], list) else [given[key]] for key in "ty")
    fleet = rulnet.Fleet.from_series(times, [-tensor(row) for row in levels], 0.0)
    steps = Increments.of(fleet, given["first_reading_exact"])
    return steps, steps.end - steps.start


def prior(case):
    return Parameters(*tensor([CASES[case]["inputs"][name] for name in NAMES]))


@pytest.mark.parametrize("case", [name for name in CASES if name.startswith("wiener.")])
def test_known_distance_law(case):
    given = CASES[case]["inputs"]
    law = FirstPassage.known_distance(*tensor([[given[k]] for k in ("distance", "drift_mean", "drift_var", "var_b")]))
    times, capped = tensor(given["l"]), law.capped_mean(given["horizon"], points=400_000)
    check(case, pdf=law.pdf(times), cdf=law.cdf(times), total_mass=1 - law.never(), mean_of_min_L_horizon=capped)


@pytest.mark.parametrize("case", [name for name in CASES if name.startswith("tang.rul_")])
def test_truncated_distance_law(case):
    given = CASES[case]["inputs"]
    keys = ("distance_mean", "distance_var", "drift_mean", "drift_var", "var_b", "cov_distance_drift")
    law = FirstPassage(*tensor([[given[key]] for key in keys]))
    check(case, pdf=law.pdf(tensor(given["l"])), cdf=law.cdf(tensor(given["l"])))


def test_own_mle():
    steps, elapsed = paths("tang.remark2_mle")
    fit = own_mle(steps, elapsed)
    loglik = evidence(steps, elapsed, *fit[2:]).log_likelihood(fit.drift_mean)
    check("tang.remark2_mle", loglik=loglik, drift=fit.drift_mean, var_b=fit.diffusion_var, var_e=fit.noise_var)


@pytest.mark.parametrize("case", ["tang.likelihood_posterior_P11_1", "tang.likelihood_posterior_P11_2"])
def test_likelihood_and_posterior(case):
    (steps, elapsed), start = paths(case), prior(case)
    seen, adapted = evidence(steps, elapsed, *start[2:]), updates.bayes(steps, elapsed, start)
    posterior = adapted.parameters
    error, variance, covariance = last_error(adapted)
    check(
        case,
        loglik_drift_fixed_at_m0=seen.log_likelihood(start.drift_mean),
        loglik_marginal=seen.log_likelihood(*start[:2]),
        drift_mean=posterior.drift_mean,
        drift_var=posterior.drift_var,
        state_mean=CASES[case]["inputs"]["y"][-1] - error,
        state_var=variance,
        state_drift_cov=-covariance,
    )


def test_two_step():
    steps, elapsed = paths("tang.two_step_mle")
    fit = two_step(steps, elapsed)
    seen = evidence(steps, elapsed, *fit[2:])
    found = dict(zip(("m0", "v0_divisor_N", "var_b", "var_e"), fit, strict=True))
    check("tang.two_step_mle", drifts=seen.own_drift, loglik=seen.log_likelihood(seen.own_drift).sum(), **found)


def test_em_step():
    case = "tang.em_one_step"
    check(case, **dict(zip(NAMES, em_step(*paths(case), prior(case)), strict=True)))


def test_em_on_the_drift_alone():
    case = "tang.em_drift_only"
    found = updates.bayes(*paths(case), prior(case), tensor(CASES[case]["inputs"]["iterations"])).parameters
    check(case, m0=found.drift_mean, v0=found.drift_var)


def test_prior_from_the_nasa_cells(real_data):
    cells = to_fleet(rulnet.read(name="nasa").without(["B0006"]))
    recoveries = [
        case_study.fit_recovery(cells.measured[i, :count].numpy(), cells.gap_hours[i, 1:count].numpy())[0]
        for i, count in enumerate(cells.count)
    ]
    fit = case_study.fitted_prior(case_study.without_recoveries(cells))
    check("case.tang_prior", eta_beta1_beta2=recoveries, **dict(zip(NAMES, (-fit[0], *fit[1:]), strict=True)))
