"""Likelihood and posteriors of a Wiener process read with error (Tang et al. 2014), as pure functions.

    wear(t) = wear(0) + drift * t + sqrt(diffusion_var) * B(t) + noise

The paper's lambda is `drift`, sigma_B^2 is `diffusion_var` and sigma_epsilon^2 is `noise_var`.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from rulnet.fleet import Fleet
from rulnet.numerics.tridiagonal import logdet_and_gram


class Parameters(NamedTuple):
    """The paper's Phi. Each is a scalar or [cells]."""

    drift_mean: Tensor
    drift_var: Tensor
    diffusion_var: Tensor
    noise_var: Tensor


@dataclass(frozen=True, eq=False)
class Increments:
    """All cells' steps from one reading to the next, end to end."""

    start: Tensor  # [steps] cycle
    end: Tensor  # [steps] cycle
    wear: Tensor  # [steps]
    sizes: Tensor  # [cells] steps of each
    link: Tensor  # [steps] P's off-diagonal: -1, or 0 in a cell's last step
    noise_weight: Tensor  # [steps] P's diagonal: how many noisy readings the step has
    stresses: Tensor | None = None  # [cells, stresses] for a model whose drift depends on some

    @classmethod
    def of(cls, cells: Fleet, first_reading_exact: bool = False) -> Self:
        sizes = (cells.count - 1).clamp_min(0)
        later = cells.mask.index_fill(1, sizes.new_zeros(1), False).flatten().nonzero()[:, 0]
        cycle, health, earlier = cells.cycle.flatten(), cells.health.flatten(), later - 1
        last = sizes.cumsum(0)[sizes > 0] - 1
        link = cycle.new_full(later.shape, -1).index_fill_(0, last, 0)
        noise_weight = torch.full_like(link, 2).index_fill_(0, last + 1 - sizes[sizes > 0], 2 - first_reading_exact)
        wear = health.index_select(0, earlier) - health.index_select(0, later)
        return cls(cycle.index_select(0, earlier), cycle.index_select(0, later), wear, sizes, link, noise_weight)

    def select(self, cells: Tensor) -> Self:
        """The steps of the cells under this boolean mask."""
        kept = self.spread(cells)
        start, end, wear = self.start[kept], self.end[kept], self.wear[kept]
        stresses = None if self.stresses is None else self.stresses[cells]
        return type(self)(start, end, wear, self.sizes[cells], self.link[kept], self.noise_weight[kept], stresses)

    def spread(self, values: Tensor) -> Tensor:
        """A scalar as it is, or [cells] values as [steps]."""
        return values.repeat_interleave(self.sizes) if values.ndim else values

    def reduce(
        self, diffusion: Tensor, noise_var: Tensor, vectors: list[Tensor], often: bool = False
    ) -> tuple[Tensor, Tensor]:
        """log det S and the Gram matrix of `vectors` under S^-1, for S = diag(diffusion) + noise_var P (eq. 15)."""
        noise = self.spread(noise_var)
        diagonal = diffusion.addcmul(noise, self.noise_weight)
        return logdet_and_gram(diagonal, noise * self.link, torch.stack(vectors), self.sizes, often)


def dealt(sizes: Tensor, rank: int, processes: int) -> tuple[Tensor, float]:
    """The mask of one process's cells, and their share. A process left without any takes all, at no weight."""
    mine = torch.arange(len(sizes), device=sizes.device) % processes == rank
    return (mine, int(mine.sum()) / len(sizes)) if rank < len(sizes) else (~mine, 0.0)


class Evidence(NamedTuple):
    """All that a cell's readings say about its drift, for given variances. Each is [cells]."""

    steps: Tensor
    logdet: Tensor
    information: Tensor  # dt' S^-1 dt
    score: Tensor  # dt' S^-1 dy
    energy: Tensor  # dy' S^-1 dy

    @property
    def own_drift(self) -> Tensor:
        """Eq. 19; 0 for a cell with one reading."""
        return self.score / self.information.clamp_min(1e-300)

    def misfit(self, drift: Tensor) -> Tensor:
        """r' S^-1 r for r = dy - drift * dt."""
        return (self.energy - drift * (2 * self.score - drift * self.information)).clamp_min(0)

    def log_likelihood(self, drift_mean: Tensor, drift_var: Tensor | float = 0.0) -> Tensor:
        """With the drift integrated out (Remark 1); a `drift_var` of 0 gives eq. 16."""
        gain = 1 + drift_var * self.information
        explained = drift_var * (self.score - drift_mean * self.information) ** 2 / gain
        constant = self.steps.double() * math.log(2 * math.pi)
        return -(constant + self.logdet + gain.log() + self.misfit(drift_mean) - explained) / 2

    def posterior(self, drift_mean: Tensor, drift_var: Tensor, times: Tensor | float = 1.0) -> tuple[Tensor, Tensor]:
        """Eq. 25. Counting the readings several `times` equals that many EM steps on the drift alone."""
        gain = 1 + times * drift_var * self.information
        return (drift_mean + times * drift_var * self.score) / gain, drift_var / gain


def evidence(
    steps: Increments, elapsed: Tensor, diffusion_var: Tensor, noise_var: Tensor, often: bool = False
) -> Evidence:
    """`elapsed` [steps] is each step's length on the process's clock. A search says that it will ask `often`."""
    logdet, gram = steps.reduce(steps.spread(diffusion_var) * elapsed, noise_var, [elapsed, steps.wear], often)
    return Evidence(steps.sizes, logdet, gram[:, 0, 0], gram[:, 0, 1], gram[:, 1, 1])


class Adapted(NamedTuple):
    """What each cell's own readings make of the parameters."""

    parameters: Parameters  # each [cells], with the drift given the readings
    last_step: Tensor  # [cells, 3] e' S^-1 (e, dt, dy) at these variances, where e marks the cell's last step


def evidence_and_last_step(
    steps: Increments, elapsed: Tensor, diffusion_var: Tensor, noise_var: Tensor
) -> tuple[Evidence, Tensor]:
    """The `evidence`, and from the same reduction `Adapted.last_step`."""
    vectors = [steps.link + 1, elapsed, steps.wear]
    logdet, gram = steps.reduce(steps.spread(diffusion_var) * elapsed, noise_var, vectors)
    return Evidence(steps.sizes, logdet, gram[:, 1, 1], gram[:, 1, 2], gram[:, 2, 2]), gram[:, 0]


def last_error(adapted: Adapted) -> tuple[Tensor, Tensor, Tensor]:
    """The last reading's error in wear: its mean, its variance and its covariance with the drift, each [cells].

    This is what a Kalman filter ends with.
    """
    drift, drift_var, _, noise_var = adapted.parameters
    own, by_drift, by_wear = (noise_var * column for column in adapted.last_step.unbind(1))
    variance = (noise_var * (1 - own)).clamp_min(0) + by_drift**2 * drift_var
    return by_wear - by_drift * drift, variance, -by_drift * drift_var
