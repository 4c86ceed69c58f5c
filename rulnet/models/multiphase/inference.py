"""Likelihood and posteriors of a Wiener process that jumps at rests, as pure functions.

    wear(t) = Wiener process + sum over rests of (lasting - transient * exp(-decay * cycles since that rest))

The paper's lambda_1, lambda_2 and lambda_3 are `transient`, `decay` and `lasting`. A recovery of capacity has a
positive transient. Each phase starts from the reading before it, taken as exact, so only the drift and the
transients tie phases together. The work is two tridiagonal reductions, one over readings and one over phases.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from rulnet.fleet import Fleet
from rulnet.models.rests.pattern import Rests
from rulnet.models.wiener.inference import Evidence, Increments, Parameters
from rulnet.numerics.tridiagonal import logdet_and_gram

#: The vectors of a phase's Gram matrix: its steps in wear, in time and in the transient's shape, and the
#: indicators of its first and last steps.
WEAR, TIME, SHAPE, FIRST, LAST = range(5)


class Jumps(NamedTuple):
    """What a rest of typical length does: the paper's mu_1, sigma_1^2, mu_3, sigma_3^2 and lambda_2."""

    transient_mean: Tensor
    transient_var: Tensor
    lasting_mean: Tensor
    lasting_var: Tensor
    decay: Tensor

    def scaled(self, size: Tensor) -> "Jumps":
        """The jumps of rests that act `size` times as much."""
        transient_mean, transient_var, lasting_mean, lasting_var, decay = self
        return Jumps(size * transient_mean, size**2 * transient_var, size * lasting_mean, size**2 * lasting_var, decay)


@dataclass(frozen=True, eq=False)
class Phases:
    """All cells' phases, end to end. A cell's first phase follows no rest, and may have no step."""

    steps: Increments  # with a block for each phase, where `Increments` has one for each cell
    sizes: Tensor  # [cells] phases of each
    rested: Tensor  # [phases] bool: whether a rest opens the phase
    hours: Tensor  # [phases] of that rest
    origin: Tensor  # [phases] cycle of the first reading
    close: Tensor  # [phases] cycle of the last reading

    @classmethod
    def of(cls, cells: Fleet, rests: Rests) -> Self:
        opens = rests.before.clone()
        opens[:, 0] = True
        phase = opens.flatten().cumsum(0).view_as(opens) - 1
        origin, stepped = cells.cycle[opens], cells.mask[:, 1:]
        close = origin.scatter_reduce(0, phase.flatten(), cells.cycle.flatten(), "amax")
        steps, jumps = Increments.of(cells), rests.before[:, 1:][stepped]
        steps = replace(
            steps,
            sizes=phase[:, 1:][stepped].bincount(minlength=len(origin)),
            link=steps.link.masked_fill(jumps.roll(-1), 0.0),
            noise_weight=steps.noise_weight.masked_fill(jumps, 1.0),
        )
        return cls(steps, opens.sum(1), rests.before[opens], rests.hours[opens], origin, close)

    def select(self, cells: Tensor) -> Self:
        """The phases of the cells under this boolean mask."""
        kept = cells.repeat_interleave(self.sizes)
        rested, hours, origin, close = (values[kept] for values in (self.rested, self.hours, self.origin, self.close))
        return type(self)(self.steps.select(kept), self.sizes[cells], rested, hours, origin, close)

    def total(self, values: Tensor) -> Tensor:
        """[phases, ...] summed to [cells, ...]."""
        cell = (~self.rested).cumsum(0) - 1
        return values.new_zeros(len(self.sizes), *values.shape[1:]).index_add(0, cell, values)

    def local_times(self) -> tuple[Tensor, Tensor, Tensor]:
        """[steps] each step's start and end in cycles after its rest, both 0 without one, and whether it jumps."""
        origin, rested = self.steps.spread(self.origin), self.steps.spread(self.rested)
        start, end = (self.steps.start - origin) * rested, (self.steps.end - origin) * rested
        return start.clamp_min(0), end, start < 0

    def gram(self, elapsed: Tensor, wiener: Parameters, decay: Tensor, last: bool = False) -> tuple[Tensor, Tensor]:
        """Each phase's log det S, and the Gram matrix of WEAR ... FIRST, and of LAST if asked, under S^-1."""
        start, end, jumps = self.local_times()
        first = jumps.to(elapsed)
        vectors = [self.steps.wear, elapsed, first + (-decay * end).exp() - (-decay * start).exp(), first]  # eq. 20
        return self.steps.reduce(
            wiener.diffusion_var * elapsed, wiener.noise_var, vectors + [self.steps.link + 1] * last
        )


class State(NamedTuple):
    """The joint normal law, at the last reading, of its error in wear, the drift and the remaining transient."""

    mean: Tensor  # [cells, 3]
    covariance: Tensor  # [cells, 3, 3]


class _Reduced(NamedTuple):
    evidence: Evidence
    chain: Tensor  # [cells, vectors, vectors] the Gram matrix under the transients' posterior covariance
    gram: Tensor  # [phases, vectors, vectors] with the lasting jump integrated out
    weights: Tensor  # [phases, 4, 4] from (1, drift, transient, previous transient) to a residual in WEAR ... FIRST


def _reduce(
    phases: Phases, logdet: Tensor, gram: Tensor, jumps: Jumps, overlap: bool, probes: list[Tensor]
) -> _Reduced:
    """Integrate out the jumps. Here a phase's transient is all that decays in it, older transients included."""
    rested = phases.rested
    zero, one = torch.zeros_like(logdet), torch.ones_like(logdet)
    # A first phase gets a standard normal transient that touches nothing.
    transient_mean, transient_var = jumps.transient_mean * rested, jumps.transient_var.where(rested, 1.0)
    follows = rested & rested.roll(1) & overlap
    left = (-jumps.decay * (phases.close - phases.origin)).exp().roll(1) * follows
    carried = (-jumps.decay * (phases.origin - phases.origin.roll(1)) * follows).exp() * follows

    gain = 1 + jumps.lasting_var * gram[:, FIRST, FIRST]
    gram = gram - (jumps.lasting_var / gain)[:, None, None] * gram[:, FIRST, :, None] * gram[:, FIRST, None, :]

    rows = [one, zero, zero, zero, zero, -one, zero, zero, zero, zero, one, zero, -jumps.lasting_mean * one, zero, zero]
    weights = torch.stack([*rows, -left], 1).unflatten(1, (4, 4))
    fresh = torch.stack([-transient_mean, zero, one, -carried], 1)
    energy = weights.mT @ gram[:, :LAST, :LAST] @ weights
    energy = energy + fresh[:, :, None] * fresh[:, None, :] / transient_var[:, None, None]

    # Rolling wraps round to a first phase, whose terms in a previous transient are all zero.
    following = energy[:, 3].roll(-1, 0)
    vectors = torch.stack([*(energy[:, 2, :2] + following[:, :2]).T, *probes])
    chain_logdet, chain = logdet_and_gram(energy[:, 2, 2] + following[:, 3], following[:, 2], vectors, phases.sizes)
    net = phases.total(energy[:, :2, :2]) - chain[:, :2, :2]
    logdet = phases.total(logdet + gain.log() + transient_var.log()) + chain_logdet
    seen = Evidence(phases.total(phases.steps.sizes), logdet, net[:, 1, 1], -net[:, 0, 1], net[:, 0, 0])
    return _Reduced(seen, chain, gram, weights)


def log_likelihood(phases: Phases, elapsed: Tensor, wiener: Parameters, jumps: Jumps, overlap: bool) -> Tensor:
    """[cells] with the drift and every jump integrated out. The fields of `jumps` are scalars or [phases].

    With `overlap` a transient goes on decaying after the next rest (eq. 3); without, it freezes there (eq. 20).
    """
    seen = _reduce(phases, *phases.gram(elapsed, wiener, jumps.decay), jumps, overlap, []).evidence
    return seen.log_likelihood(wiener.drift_mean, wiener.drift_var)


def last_state(phases: Phases, elapsed: Tensor, wiener: Parameters, jumps: Jumps, overlap: bool) -> State:
    """What a Kalman filter would end with."""
    last = ~phases.rested.roll(-1)
    probes = [last.to(elapsed), (last & phases.rested).roll(-1).to(elapsed)]
    seen, chain, gram, weights = _reduce(
        phases, *phases.gram(elapsed, wiener, jumps.decay, True), jumps, overlap, probes
    )
    drift, drift_var = seen.posterior(wiener.drift_mean, wiener.drift_var)

    # The posterior of (1, drift, transient, previous transient); the last two are linear in the drift.
    zero, one = torch.zeros_like(drift), torch.ones_like(drift)
    slope = torch.cat([torch.stack([zero, one], 1), -chain[:, 1, 2:]], 1)
    mean = torch.cat([torch.stack([one, zero], 1), -chain[:, 0, 2:]], 1) + slope * drift[:, None]
    covariance = torch.nn.functional.pad(chain[:, 2:, 2:], (2, 0, 2, 0))
    covariance = covariance + drift_var[:, None, None] * slope[:, :, None] * slope[:, None, :]

    gram, noise_var = gram[last], wiener.noise_var
    left = ((-jumps.decay * (phases.close - phases.origin)).exp() * phases.rested)[last]
    error = noise_var * (gram[:, LAST, None, :LAST] @ weights[last])[:, 0]
    wanted = torch.stack([error, torch.stack([zero, one, zero, zero], 1), torch.stack([zero, zero, left, zero], 1)], 1)
    own_var = (noise_var * (1 - noise_var * gram[:, LAST, LAST])).clamp_min(0)
    own = torch.stack([own_var, zero, zero], 1).diag_embed()
    return State((wanted @ mean[..., None])[..., 0], wanted @ covariance @ wanted.mT + own)
