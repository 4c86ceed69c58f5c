"""Likelihood and posteriors of a Wiener process that jumps at rests, as pure functions.

    wear(t) = Wiener process + sum over rests of (lasting - transient * exp(-decay * cycles since that rest))

The paper's lambda_1, lambda_2 and lambda_3 are `transient`, `decay` and `lasting`. A recovery of capacity has a
positive transient. The storage before the first cycle is a rest too, with a transient of its own, the `break_in`.

Each phase starts from the reading before it, taken as exact, so only the drift and the transients tie phases
together. The work is two tridiagonal reductions, one over readings and one over phases.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from rulnet.fleet import Fleet
from rulnet.models.rests.pattern import Rests
from rulnet.models.wiener.inference import Evidence, Increments, Parameters
from rulnet.numerics.tridiagonal import logdet_and_gram

#: The vectors of a phase's Gram matrix: its steps in wear, in time and in the transient's shape, the indicator
#: of its first step, its steps in the break-in's shape, and the indicator of its last step.
WEAR, TIME, SHAPE, FIRST, BREAK_IN, LAST = range(6)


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


class BreakIn(NamedTuple):
    """The transient that a cell brings from storage: normal at cycle 0, and dying away at its own rate."""

    mean: Tensor
    var: Tensor
    decay: Tensor

    def left(self, cycle: Tensor) -> Tensor:
        return (-self.decay * cycle.clamp_min(0)).exp()


class Process(NamedTuple):
    """All of the model's parameters. The fields of `jumps` are scalars or [phases]."""

    wiener: Parameters
    jumps: Jumps
    break_in: BreakIn | None = None
    #: Whether a transient goes on decaying after the next rest (eq. 3), or freezes there (eq. 20).
    overlap: bool = False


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

    def gram(self, elapsed: Tensor, process: Process, last: bool = False) -> tuple[Tensor, Tensor]:
        """Each phase's log det S, and the Gram matrix under S^-1 of WEAR to BREAK_IN, and of LAST if asked."""
        (wiener, (*_, decay), break_in, _), steps = process, self.steps
        start, end, jumps = self.local_times()
        first = jumps.to(elapsed)
        shape = first + (-decay * end).exp() - (-decay * start).exp()  # eq. 20
        settled = break_in.left(steps.start) - break_in.left(steps.end) if break_in else torch.zeros_like(first)
        vectors = [steps.wear, elapsed, shape, first, settled] + [steps.link + 1] * last
        return steps.reduce(wiener.diffusion_var * elapsed, wiener.noise_var, vectors)


class State(NamedTuple):
    """The joint normal law of the last reading's error in wear, the drift, and the remaining transient and break-in."""

    mean: Tensor  # [cells, 4]
    covariance: Tensor  # [cells, 4, 4]


class _Reduced(NamedTuple):
    """Residuals are linear in the unknowns (1, drift, break-in's normal score, transient, previous transient)."""

    weights: Tensor  # [phases, 5, 5] from the unknowns to a residual in WEAR to BREAK_IN
    gram: Tensor  # [phases, vectors, vectors] with the lasting jump integrated out
    chain: Tensor  # [cells, 3 + probes, 3 + probes] the Gram matrix under the transients' posterior covariance
    score: Tensor  # [cells, 3] the break-in's precision-weighted terms in the first three unknowns
    evidence: Evidence


def _reduce(phases: Phases, elapsed: Tensor, process: Process, probes: list[Tensor]) -> _Reduced:
    """Integrate out all but the drift. A phase's transient is all that decays in it, older transients included."""
    logdet, gram = phases.gram(elapsed, process, last=bool(probes))
    rested, jumps = phases.rested, process.jumps
    zero, one = torch.zeros_like(logdet), torch.ones_like(logdet)
    # A first phase gets a standard normal transient that touches nothing.
    transient_mean, transient_var = jumps.transient_mean * rested, jumps.transient_var.where(rested, 1.0)
    follows = rested & rested.roll(1) & process.overlap
    left = (-jumps.decay * (phases.close - phases.origin)).exp().roll(1) * follows
    carried = (-jumps.decay * (phases.origin - phases.origin.roll(1)) * follows).exp() * follows

    gain = 1 + jumps.lasting_var * gram[:, FIRST, FIRST]
    gram = gram - (jumps.lasting_var / gain)[:, None, None] * gram[:, FIRST, :, None] * gram[:, FIRST, None, :]

    weights = gram.new_zeros(len(gram), 5, 5)
    weights[:, WEAR, 0], weights[:, TIME, 1], weights[:, SHAPE, 3] = 1, -1, 1
    weights[:, FIRST, 0], weights[:, FIRST, 4] = -jumps.lasting_mean, -left
    if process.break_in:
        weights[:, BREAK_IN, 0], weights[:, BREAK_IN, 2] = -process.break_in.mean, -process.break_in.var.sqrt()
    fresh = torch.stack([-transient_mean, zero, zero, one, -carried], 1)
    energy = weights.mT @ gram[:, :LAST, :LAST] @ weights
    energy = energy + fresh[:, :, None] * fresh[:, None, :] / transient_var[:, None, None]

    # Rolling wraps round to a first phase, whose terms in a previous transient are all zero.
    following = energy[:, 4].roll(-1, 0)
    vectors = torch.stack([*(energy[:, 3, :3] + following[:, :3]).T, *probes])
    chain_logdet, chain = logdet_and_gram(energy[:, 3, 3] + following[:, 4], following[:, 3], vectors, phases.sizes)
    net = phases.total(energy[:, :3, :3]) - chain[:, :3, :3]
    score = net[:, 2] + net.new_tensor([0, 0, 1])
    net = net - score[:, :, None] * score[:, None, :] / score[:, 2, None, None]
    logdet = phases.total(logdet + gain.log() + transient_var.log()) + chain_logdet + score[:, 2].log()
    seen = Evidence(phases.total(phases.steps.sizes), logdet, net[:, 1, 1], -net[:, 0, 1], net[:, 0, 0])
    return _Reduced(weights, gram, chain, score, seen)


def log_likelihood(phases: Phases, elapsed: Tensor, process: Process) -> Tensor:
    """[cells] with the drift and every jump integrated out. `elapsed` [steps] is time on the process's clock."""
    seen = _reduce(phases, elapsed, process, []).evidence
    return seen.log_likelihood(process.wiener.drift_mean, process.wiener.drift_var)


def last_state(phases: Phases, elapsed: Tensor, process: Process, tempering: float = 1.0) -> State:
    """What a Kalman filter would end with. The drift's likelihood is raised to the power `tempering`."""
    wiener, jumps, break_in, _ = process
    last = ~phases.rested.roll(-1)
    probes = [last.to(elapsed), (last & phases.rested).roll(-1).to(elapsed)]
    weights, gram, chain, score, seen = _reduce(phases, elapsed, process, probes)

    # The posterior of the unknowns, each given those before it.
    drift, drift_var = seen.posterior(wiener.drift_mean, wiener.drift_var, tempering)
    zero, one = torch.zeros_like(drift), torch.ones_like(drift)
    mean, covariance = torch.stack([one, drift], 1), torch.stack([zero, drift_var], 1).diag_embed()
    precision = score[:, 2, None, None]
    for slope, own in ((-score[:, None, :2] / precision, 1 / precision), (-chain[:, 3:, :3], chain[:, 3:, 3:])):
        shared = slope @ covariance
        mean = torch.cat([mean, (slope @ mean[..., None])[..., 0]], 1)
        rows = torch.cat([covariance, shared.mT], 2), torch.cat([shared, own + shared @ slope.mT], 2)
        covariance = torch.cat(rows, 1)

    gram, noise_var = gram[last], wiener.noise_var
    wanted = mean.new_zeros(len(mean), 4, 5)
    wanted[:, 0] = noise_var * (gram[:, LAST, None, :LAST] @ weights[last])[:, 0]
    wanted[:, 1, 1] = 1
    wanted[:, 2, 3] = ((-jumps.decay * (phases.close - phases.origin)).exp() * phases.rested)[last]
    if break_in:
        wanted[:, 3] = -weights[last, BREAK_IN] * break_in.left(phases.close[last, None])
    own_var = (noise_var * (1 - noise_var * gram[:, LAST, LAST])).clamp_min(0)
    own = torch.stack([own_var, zero, zero, zero], 1).diag_embed()
    return State((wanted @ mean[..., None])[..., 0], wanted @ covariance @ wanted.mT + own)
