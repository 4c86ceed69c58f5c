"""Zhang et al. (2017)'s approximate first-passage density of a Wiener process that jumps at known rests."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from rulnet.distributions.law import RulLaw, per_cell
from rulnet.distributions.tabulated import Tabulated
from rulnet.numerics.special import normal_cdf, normal_log_pdf

_NODES = 256  # in each phase


@dataclass(frozen=True, eq=False)
class PhasedPassage(RulLaw):
    """The passage of a signal that rises by `drift` a cycle to a threshold `distance` away.

    Each of the `rests` adds `lasting - transient * exp(-decay * cycles since)`, with both parts normal. The paper's
    mu, sigma_B^2, lambda_1, lambda_2 and lambda_3 are `drift`, `diffusion_var`, `transient`, `decay` and `lasting`.
    `remaining` is what is left of earlier transients, which lets the law start in the middle of a phase.

    `pdf` is the paper's approximation. It ignores earlier crossings, jumps across the threshold and transients that
    outlast their phase, so it may dip below zero and its `mass` is not 1. The cdf is scaled to make up for that.
    """

    distance: Tensor  # [cells]; the next five broadcast against it
    drift: Tensor
    diffusion_var: Tensor
    decay: Tensor
    remaining_mean: Tensor
    remaining_var: Tensor
    rests: Tensor  # [cells, rests] cycles from now, rising and inf-padded; the next four broadcast against it
    transient_mean: Tensor
    transient_var: Tensor
    lasting_mean: Tensor
    lasting_var: Tensor

    def pdf(self, cycles: Tensor) -> Tensor:
        cycles = per_cell(cycles, self.distance).contiguous()
        phase = torch.searchsorted(self.rests.contiguous(), cycles)
        since = cycles - self._starts.gather(1, phase)
        return self._density(phase, since.where(since > 0, 1.0)).where(since > 0, 0.0)

    @property
    def mass(self) -> Tensor:
        """[cells] the integral of `pdf`."""
        return self._integral[1][:, -1]

    def cdf(self, cycles: Tensor) -> Tensor:
        return self._table.cdf(cycles)

    def quantile(self, levels: Tensor) -> Tensor:
        return self._table.quantile(levels)

    def never(self) -> Tensor:
        return self._table.never()

    def _column(self, values: Tensor) -> Tensor:
        return values.expand_as(self.distance)[:, None]

    def _by_phase(self, values: Tensor) -> Tensor:
        """[cells, phases] from one value for each rest, with 0 for the present phase."""
        return torch.nn.functional.pad(values.expand_as(self.rests), (1, 0))

    @cached_property
    def _starts(self) -> Tensor:
        return self._by_phase(self.rests)

    @cached_property
    def _before(self) -> tuple[Tensor, Tensor]:
        """[cells, phases] mean and variance of the distance just before each phase, heedless of crossings (eq. 12)."""
        start = self._starts.nan_to_num(posinf=0.0)
        lasting_mean, lasting_var = self._by_phase(self.lasting_mean), self._by_phase(self.lasting_var)
        mean = self._column(self.distance - self.remaining_mean) - self._column(self.drift) * start
        var = self._column(self.remaining_var) + self._column(self.diffusion_var) * start
        return mean - lasting_mean.cumsum(1) + lasting_mean, var + lasting_var.cumsum(1) - lasting_var

    def _density(self, phase: Tensor, since: Tensor) -> Tensor:
        drift, diffusion_var, decay = map(self._column, (self.drift, self.diffusion_var, self.decay))
        left = torch.exp(-decay * since)
        tangent = left * (1 + decay * since)

        # The present phase: Lemma 1, averaged over the remaining transient.
        distance, mean, var = map(self._column, (self.distance, self.remaining_mean, self.remaining_var))
        gap = distance - drift * since - mean * (1 - left)
        gap_var = diffusion_var * since + var * (1 - left) ** 2
        present = _normal(gap, gap_var) * (distance - (1 - tangent) * (mean + var * (1 - left) * gap / gap_var))

        # Later phases: eq. 17, with its last integral, over the distance before the rest, in closed form too.
        before, before_var = (values.gather(1, phase) for values in self._before)
        before_var = before_var.where(phase > 0, 1.0)
        transient, transient_var, lasting, lasting_var = (
            self._by_phase(values).gather(1, phase)
            for values in (self.transient_mean, self.transient_var, self.lasting_mean, self.lasting_var)
        )
        gap = before - drift * since + transient * left - lasting
        added_var = lasting_var + transient_var * left**2 + diffusion_var * since
        gap_var = before_var + added_var
        shared = (before_var + lasting_var + transient_var * left * tangent) / gap_var
        spread = (before_var * added_var / gap_var).sqrt()
        alive = (before - before_var * gap / gap_var) / spread
        slope = before - lasting + transient * tangent - shared * gap
        edge = before_var * (1 - shared) / spread * _normal(alive, torch.ones_like(alive))
        later = _normal(gap, gap_var) * (slope * normal_cdf(alive) + edge)
        return present.where(phase == 0, later) / since

    @cached_property
    def _integral(self) -> tuple[Tensor, Tensor]:
        """Cycles, and the integral of `pdf` up to each, phase by phase."""
        drift = self._column(self.drift).abs().clamp_min(1e-100)
        before, before_var = self._before
        far = before + self._by_phase(self.lasting_mean.abs() + 6 * self.lasting_var.sqrt()) + 6 * before_var.sqrt()
        far = far.clamp_min(0) + self._column(self.remaining_mean).abs()
        longest = 2 * far / drift + 30 * self._column(self.diffusion_var) / drift**2 + 5 / self._column(self.decay)
        ends = torch.nn.functional.pad(self.rests, (0, 1), value=torch.inf)
        length = (ends - self._starts).minimum(longest).nan_to_num(0.0)[..., None]
        # Squares crowd the nodes at a phase's start, where the density grows like one over a square root.
        edge = torch.linspace(0, 1, _NODES + 1, dtype=drift.dtype, device=drift.device)
        since = length * ((edge[1:] + edge[:-1]) / 2) ** 2
        phase = torch.arange(length.shape[1], device=drift.device)[:, None].expand_as(since)
        density = self._density(phase.flatten(1), since.where(since > 0, 1.0).flatten(1)).view_as(since)
        parts = torch.nn.functional.pad(density * length * (edge**2).diff(), (1, 0))
        return (self._starts[..., None] + length * edge**2).flatten(1), parts.flatten(1).cumsum(1)

    @cached_property
    def _table(self) -> Tabulated:
        cycles, levels = self._integral
        total = levels.amax(1, keepdim=True).clamp_min(1e-300)
        # With a drift towards the threshold, every path crosses some time after the last rest.
        levels = levels / total.where(self._column(self.drift) > 0, total.clamp_min(1))
        alive = self._column(self.distance) > 0
        return Tabulated(cycles.where(alive, 0), levels.where(alive, 1))


def _normal(value: Tensor, var: Tensor) -> Tensor:
    return normal_log_pdf(value, 0.0, var).exp()
