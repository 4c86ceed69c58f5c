"""Draws of the loss to come, under a duty that repeats."""

from typing import NamedTuple

import torch
from torch import Tensor

from rulnet.models.duty.inference import TAILS, CellFit, Posterior
from rulnet.models.duty.law import Own
from rulnet.models.duty.segments import Histories, Segments, Timeline

#: Doubt about a further loss is a factor where that loss is well above this, and a sum where it is well below.
_SMALL_LOSS = 0.003
_LARGEST_LOG = 12.0
#: Past the tested ages, check-ups drift off the curve by a random walk: so many times the noise for each factor of e.
_DRIFT = 5.0


class Paths(NamedTuple):
    """From each cell's last reading on. The losses are shares of its first reading, and count from that."""

    clocks: Tensor  # [cells, moments, (days, full cycles)] since the cell was new
    loss: Tensor  # [cells, moments, draws]
    noise: Tensor  # [cells, moments, draws] what a reading adds
    calendar_share: Tensor  # [cells, moments] of the wear


def draw_paths(
    posterior: Posterior,
    cells: Histories,
    fit: CellFit,
    duty: Segments,
    laps: Tensor,
    draws: int,
    generator: torch.Generator,
) -> Paths:
    """The paths at so many `laps` [cells, moments] of each cell's `duty`. All cells share their random numbers.

    The log of the further loss is taken as linear in the shared weights. Their posterior is normal only in that
    sense: where a test cannot tell two causes apart, it is their sum that it has measured. Every draw has heavy
    tails, since the variances were learnt from few cells.
    """
    law, read = posterior.law, cells.loss.shape[1]
    timeline = Timeline.ahead(cells.segments, duty, laps)
    found = law.losses(law.weights, fit.own, law.see(timeline))
    given = posterior.conditional(cells, fit, found.value[:, :read], found.by_own[:, :read])

    def normals(rows: int) -> Tensor:
        half = torch.randn(rows, (draws + 1) // 2, generator=generator, dtype=laps.dtype, device=laps.device)
        return torch.cat([half, -half], 1)[:, :draws]

    def student(rows: int) -> Tensor:
        return normals(rows) / normals(TAILS).square().mean(0).sqrt()

    noise = posterior.log_noise.exp() * student(1)[0]
    own = torch.linalg.cholesky(given.variance) @ student(fit.own.shape[1])  # [cells, own weights, draws]
    shared = torch.linalg.solve_triangular(posterior.factor.T, normals(len(posterior.factor)), upper=True)
    shared = torch.cat([shared, normals(found.by_remainder.shape[-1])]) / normals(TAILS).square().mean(0).sqrt()

    # A cell's own weights make up for whatever a draw of the shared ones would change in its history.
    by_shared = torch.cat([found.by_weights, found.by_remainder], -1)
    by_shared = by_shared[:, read - 1 :] - found.by_own[:, read - 1 :] @ (given.pull @ by_shared[:, :read])
    by_own = found.by_own[:, read - 1 :]
    now = by_shared[:, :1] @ shared + by_own[:, :1] @ own

    by_kind = Own(*(by_own[:, 1:] - by_own[:, :1]).split(law.own_sizes, -1))
    of_kind = Own(*own.split(law.own_sizes, 1))
    further = (found.by_bin[:, read:] - found.by_bin[:, read - 1, None]).clamp_min(0)
    expected = further.sum(-1, keepdim=True)
    by_shared, recovery = by_shared[:, 1:] - by_shared[:, :1], slice(sum(law.sizes[:-1]), sum(law.sizes))
    recovered = by_shared[..., recovery] @ shared[recovery]  # a sum, however small the further loss
    doubt = (by_shared @ shared - recovered + by_kind.slopes @ of_kind.slopes) / (expected + _SMALL_LOSS)
    paces = law.log_paces(own.mT).mT.clamp(-_LARGEST_LOG, _LARGEST_LOG).exp()
    loss = doubt.clamp(-_LARGEST_LOG, _LARGEST_LOG).exp() * (further @ paces) + _SMALL_LOSS * doubt
    loss += found.value[:, read:, None] - expected + now + recovered + by_kind.recovery @ of_kind.recovery

    wear = found.wear[:, read:]
    share = (wear[..., 0] / wear.sum(-1)).nan_to_num(1.0)
    clocks = timeline.total(timeline.segments.lengths)[:, read:]
    overdue = (clocks / law.longest).amax(-1, keepdim=True).clamp_min(1).log()
    return Paths(clocks, loss, noise * (1 + _DRIFT**2 * overdue).sqrt(), share)


def first_passage(loss: Tensor, limit: Tensor, clock: Tensor) -> Tensor:
    """[cells, draws] the `clock` [cells, moments] at which each path of `loss` reaches `limit`; inf if none does."""
    past = loss >= limit[:, None]
    after = past.byte().argmax(1, keepdim=True)
    before = (after - 1).clamp_min(0)
    low, high = loss.gather(1, before)[:, 0], loss.gather(1, after)[:, 0]
    share = ((limit - low) / (high - low)).nan_to_num(0.0).clamp(0, 1)
    return clock.gather(1, before[:, 0]).lerp(clock.gather(1, after[:, 0]), share).where(past.any(1), torch.inf)
