"""The Wiener likelihood and its gradient, beside statsmodels."""

import warnings

import numpy as np
import torch
from statsmodels.tsa.statespace.structural import UnobservedComponents

import rulnet
from benchmarks.harness import Ratio, Result, cpu_seconds
from rulnet.data.tensors import to_fleet
from rulnet.models.wiener.inference import Increments, Parameters
from rulnet.models.wiener.wpme import Wpme


def measure() -> Result:
    fleet = to_fleet(rulnet.read(name="severson"))
    model = Wpme(time_scale="linear")
    mean, drift_var, diffusion_var, noise_var = 2e-4, 1e-8, 1e-6, 2e-7
    model.set_prior(Parameters(*torch.tensor([mean, drift_var, diffusion_var, noise_var], dtype=torch.float64)))
    # statsmodels takes readings as evenly spaced.
    series = [row[:count] for row, count in zip(fleet.health.numpy(), fleet.count.tolist(), strict=True)]
    steps = Increments.of(rulnet.Fleet.from_series([np.arange(len(row)) for row in series], series, 0.89))

    peers = [UnobservedComponents(-row[1:], level="local linear deterministic trend") for row in series]
    for peer, row in zip(peers, series, strict=True):
        covariance = np.array([[noise_var + diffusion_var + drift_var, drift_var], [drift_var, drift_var]])
        peer.ssm.initialize_known(np.array([mean - row[0], mean]), covariance)
        peer.ssm.loglikelihood_burn, peer.ssm.tolerance = 0, 0
    variances = np.array([noise_var, diffusion_var])

    def ours() -> float:
        model.zero_grad()
        total = -len(series) * model.objective(steps)
        total.backward()
        return total.item()

    def theirs() -> float:
        for peer in peers:
            peer.score(variances)
        return sum(peer.loglike(variances) for peer in peers)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        difference = abs(ours() / theirs() - 1)
        if difference > 1e-8:
            raise SystemExit(f"The two likelihoods differ by {difference:.1e}, so their speeds cannot be compared.")
        for peer in peers:
            peer.ssm.tolerance = 1e-19  # its default, which lets it switch to the steady state
        own, peer_time = cpu_seconds(lambda: [ours() for _ in range(10)], theirs, repeats=9)
    return Result(
        [Ratio("statsmodels", 10 * peer_time / own, "Wiener likelihood and gradient", 25)],
        f"""
        The {len(fleet)} Severson cells ({int(fleet.count.sum()):,} readings), in float64. rulnet takes {100 * own:.1f} ms for the value
        and its gradient in four parameters. `UnobservedComponents` takes {1000 * peer_time:.0f} ms for `loglike` and `score` in two.
        The values agree to {max(difference, 1e-16):.0e}. Building either side's arrays is not timed.
        """,
    )
