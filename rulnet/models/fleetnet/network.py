"""The network: encode each snapshot, regress on the reference snapshots, and turn the result into quantiles.

It forecasts `log(RUL / age + FLOOR)`. The regression is Gaussian-process algebra on learned kernels, so learning from
reference cells is built in, whatever their number, and pretraining need only find what makes two histories alike.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from rulnet.models.fleetnet.episodes import Queries, References
from rulnet.models.fleetnet.features import FEATURES, Snapshots
from rulnet.models.fleetnet.peers import PEER_FEATURES, Peers, compare, gather_peers

FLOOR = 0.03
LEVELS = (0.005, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.98, 0.995)

_KERNELS, _PLACE, _BASIS, _SUMMARY, _RELATIVE = 3, 24, 12, 64, 13


def to_target(remaining: Tensor) -> Tensor:
    return (remaining + FLOOR).log()


def from_target(target: Tensor) -> Tensor:
    return (target.exp() - FLOOR).clamp_min(0)


class Points(NamedTuple):
    """Snapshots as each kernel sees them, [fleets, kernels, snapshots, ...]."""

    mean: Tensor
    amplitude: Tensor  # of the part that alike snapshots share
    own: Tensor  # spread of the part that only the same cell shares
    noise: Tensor
    by_condition: Tensor  # amplitude of the part that a named condition shares
    place: Tensor
    basis: Tensor


class Overview(NamedTuple):
    """The reference fleet as a whole, [fleets, 1, ...]."""

    summary: Tensor
    centre: Tensor  # of log life and the covariates; NaN where unknown
    spread: Tensor
    cells: Tensor


class Memory(NamedTuple):
    """All that forecasts need of the reference cells."""

    overview: Overview
    peers: Peers
    points: Points
    covariance: Tensor
    residual: Tensor
    condition: Tensor
    present: Tensor
    factors: tuple[Tensor, Tensor] | None = None

    def factorised(self) -> "Memory":
        """For many forecasts without gradients."""
        return self._replace(factors=torch.linalg.lu_factor(self.covariance))

    def solve(self, right: Tensor) -> Tensor:
        if self.factors is None:  # its gradient costs far less than a factorisation's
            return torch.linalg.solve(self.covariance, right)
        return torch.linalg.lu_solve(*self.factors, right)


class Output(NamedTuple):
    quantiles: Tensor  # [fleets, queries, LEVELS]
    means: Tensor  # [fleets, queries, 1 + kernels]: from the history alone, then by each kernel
    spreads: Tensor
    likeness: Tensor  # [fleets, queries, references], from 0 to 1


class Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm, self.up, self.down = nn.LayerNorm(width), nn.Linear(width, 2 * width), nn.Linear(2 * width, width)

    def forward(self, hidden: Tensor) -> Tensor:
        return hidden + self.down(functional.silu(self.up(self.norm(hidden))))


class Readout(nn.Linear):
    """A linear layer that stays in single precision under autocast."""

    def forward(self, hidden: Tensor) -> Tensor:
        with torch.autocast(hidden.device.type, enabled=False):
            return 0.25 * super().forward(_precise(hidden))


class Network(nn.Module):
    def __init__(self, width: int = 160) -> None:
        super().__init__()
        self.embed = nn.Linear(FEATURES, width)
        self.encoder = nn.Sequential(Block(width), Block(width))
        self.alone = Readout(width, 2)
        self.digest = nn.Sequential(nn.Linear(width + 4 + _RELATIVE, width), nn.SiLU())
        self.summarise = nn.Sequential(nn.Linear(width + 5, width), nn.SiLU(), nn.Linear(width, _SUMMARY))
        self.inform = nn.Linear(_SUMMARY + _RELATIVE + PEER_FEATURES, width)
        self.informed = nn.Sequential(Block(width), Block(width), nn.LayerNorm(width))
        self.to_points = Readout(width, _KERNELS * (5 + _PLACE + _BASIS))
        self.direct = nn.Linear(PEER_FEATURES + _RELATIVE, _KERNELS * (_PLACE + _BASIS), bias=False)
        self.relevance = Readout(_SUMMARY, _KERNELS * (_PLACE + _BASIS))
        self.gather = nn.Linear(_KERNELS * 8, width)
        self.decoder = nn.Sequential(Block(width), nn.LayerNorm(width))
        self.to_quantiles = Readout(width, _KERNELS + 1 + len(LEVELS))

    def remember(self, references: References) -> Memory:
        """Summarise the fleet, then place each reference snapshot in the kernels that this summary tunes."""
        snapshots, present = references.snapshots, references.present
        hidden, mean, spread = self.encode(snapshots)
        target, doubt = _complete(references, mean.detach(), spread.detach())

        same_cell = (references.cell[:, :, None] == references.cell[:, None]) & present[:, None] & present[:, :, None]
        weight = (present.to(mean) / same_cell.sum(-1).clamp_min(1))[..., None]  # each cell counts once
        cells = weight.sum(1, keepdim=True)
        traits = torch.cat([(snapshots.log_age + from_target(target).log1p())[..., None], snapshots.covariates], -1)
        known = weight * traits.isfinite()
        centre = (known * traits.nan_to_num()).sum(1, keepdim=True) / known.sum(1, keepdim=True)
        variance = (known * (traits - centre).nan_to_num() ** 2).sum(1, keepdim=True) / known.sum(1, keepdim=True)
        overview = Overview(cells, centre, variance.nan_to_num().sqrt(), cells)

        outcome = [target / 2, (target - mean.detach()), 3 * doubt, (traits - centre)[..., 0].nan_to_num() * 2]
        digest = self.digest(torch.cat([hidden, torch.stack(outcome, -1), _relative(snapshots, overview)], -1))
        pooled = (weight * digest).sum(1, keepdim=True) / cells.clamp_min(1)
        sizes = (overview.spread / overview.spread.new_tensor((0.1, 0.01, 3, 0.1))).asinh()
        summary = _precise(self.summarise(torch.cat([pooled, cells.log1p(), sizes], -1)))
        overview = overview._replace(summary=summary)

        with torch.autocast(present.device.type, enabled=False):
            peers, standing = gather_peers(
                snapshots, target, mean.detach(), present / (1 + (doubt / 0.2) ** 2), same_cell
            )
        _, points = self._place(snapshots, hidden, mean, overview, standing, present)
        with torch.autocast(present.device.type, enabled=False):
            covariance, _ = _covariance(points, points, references.condition, references.condition)
            # One cell's snapshots err together, the more so the closer in age, and so count as less than many cells.
            apart = (snapshots.log_age[:, :, None] - snapshots.log_age[:, None]).abs()[:, None]
            lasting = same_cell[:, None] / (1 + 0.7 * apart)
            covariance = covariance.addcmul(_outer(points.own, points.own), lasting)
            # The floor grows with the variance, so that single precision can factorise any covariance.
            floor = 1e-4 * covariance.diagonal(dim1=-2, dim2=-1) + 1e-5
            covariance += (same_cell * _outer(doubt, doubt))[:, None]
            covariance.diagonal(dim1=-2, dim2=-1).add_(points.noise**2 + floor)
            residual = (target[:, None] - points.mean) * present[:, None]
        return Memory(overview, peers, points, covariance, residual, references.condition, present)

    def forward(self, memory: Memory, queries: Queries) -> Output:
        """Each query is forecast on its own: nothing passes between them."""
        hidden, mean, spread = self.encode(queries.snapshots)
        with torch.autocast(hidden.device.type, enabled=False):
            standing = compare(memory.peers, queries.snapshots)
        hidden, points = self._place(queries.snapshots, hidden, mean, memory.overview, standing)
        with torch.autocast(hidden.device.type, enabled=False):
            cross, likeness = _covariance(points, memory.points, queries.condition, memory.condition)
            both = memory.solve(torch.cat([memory.residual[..., None], cross.mT], -1))
            solved, weights = both[..., 0], both[..., 1:].mT
            shift = (cross @ solved[..., None])[..., 0]
            shared = points.amplitude**2 + points.basis.square().sum(-1)
            shared = shared + (points.by_condition * (queries.condition >= 0)[:, None]) ** 2
            unexplained = (shared - (weights * cross).sum(-1)).clamp_min(0) + 1e-5
            means, spreads = points.mean + shift, (unexplained + points.own**2 + points.noise**2).sqrt()

            # How well the kernel fits the whole fleet, and the snapshots near this one.
            present = memory.present[:, None].to(cross)
            misfit = memory.residual * solved
            surprise = solved**2 * (memory.points.own**2 + memory.points.noise**2)
            values = torch.stack([memory.residual, memory.residual**2, surprise, present.expand_as(solved)], -1)
            sums = likeness.square().square() @ values
            local, square, local_surprise = (sums[..., :3] / (sums[..., 3:] + 1e-4)).unbind(-1)
            overall = (misfit.sum(-1, keepdim=True).clamp_min(0) + 2) / (present.sum(-1, keepdim=True) + 2)
            evidence = [
                ((means - means.mean(1, keepdim=True)) / spreads).asinh(),
                (shift / spreads).asinh(),
                ((local - shift) / spreads).asinh(),
                spreads.log() + 2,
                unexplained.log() / 2 + 2,
                overall.log().expand_as(means) * 2,
                (local_surprise + 0.05).log(),
                ((square - local**2).clamp_min(0) + 1e-3).log() / 2 + 2,
            ]

        # The decoder weighs the kernels, then moves, widens and skews the normal law that they give.
        raw = self.to_quantiles(self.decoder(hidden + self.gather(torch.cat(evidence, 1).mT)))
        trust, raw = raw[..., :_KERNELS].softmax(-1), raw[..., _KERNELS:]
        scale = ((trust * spreads.mT.log()).sum(-1, keepdim=True) + raw[..., :1]).exp()
        median = (trust * means.mT).sum(-1, keepdim=True) + scale * raw[..., 1:2]
        gaps = torch.special.ndtri(raw.new_tensor(LEVELS)).diff() * raw[..., 2:].clamp(-6, 4).exp()
        steps = functional.pad(gaps.cumsum(-1), (1, 0))
        quantiles = median + scale * (steps - steps[..., len(LEVELS) // 2, None])
        means, spreads = torch.cat([mean[..., None], means.mT], -1), torch.cat([spread[..., None], spreads.mT], -1)
        return Output(quantiles, means, spreads, likeness.detach().mean(1))

    def encode(self, snapshots: Snapshots) -> tuple[Tensor, Tensor, Tensor]:
        """The hidden state, and a normal law of the target from the history alone."""
        hidden = self.encoder(_precise(self.embed(snapshots.features)))
        hidden = functional.layer_norm(hidden, hidden.shape[-1:])
        mean, spread = self.alone(hidden).unbind(-1)
        return hidden, 4 * mean, (2 * spread - 0.7).exp()

    def _place(
        self,
        snapshots: Snapshots,
        hidden: Tensor,
        mean: Tensor,
        overview: Overview,
        standing: Tensor,
        present: Tensor | None = None,
    ) -> tuple[Tensor, Points]:
        relative = _relative(snapshots, overview)
        summary = overview.summary.expand(-1, hidden.shape[1], -1)
        hidden = self.informed(hidden + self.inform(torch.cat([summary, relative, standing], -1)))

        def by_kernel(values: Tensor) -> Tensor:
            return values.unflatten(-1, (_KERNELS, -1)).transpose(1, 2)

        raw = by_kernel(self.to_points(hidden))
        relevance = by_kernel(self.relevance(overview.summary)).clamp(-4, 3).exp()
        direct = 0.25 * by_kernel(_precise(self.direct(torch.cat([standing, relative], -1))))
        sizes = (2 * raw[..., 1:5] + raw.new_tensor((-1.3, -2.3, -3, -3))).clamp(-7, 1.5).exp()
        if present is not None:
            sizes = sizes * present[:, None, :, None]
        place, basis = ((raw[..., 5:] + direct) * relevance).split([_PLACE, _BASIS], -1)
        basis = basis * sizes[..., :1]
        amplitude, own, noise, by_condition = sizes.unbind(-1)
        return hidden, Points(mean[:, None] + 2 * raw[..., 0], amplitude, own, noise, by_condition, place, basis)


def _precise(values: Tensor) -> Tensor:
    return values.float() if values.dtype == torch.bfloat16 else values


def _complete(references: References, mean: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
    """Each snapshot's target and its uncertainty. A censored cell gets the life forecast at its last reading."""
    censored, final = references.final >= 0, references.final.clamp_min(0)
    log_age = references.snapshots.log_age
    stretch = (log_age.gather(1, final) - log_age).exp().where(censored, 0)
    mean, spread = mean.gather(1, final), spread.gather(1, final)
    low, middle, high = (to_target(references.survived + stretch * from_target(mean + k * spread)) for k in (-1, 0, 1))
    return middle, (high - low) / 2


def _relative(snapshots: Snapshots, overview: Overview) -> Tensor:
    """[fleets, snapshots, _RELATIVE] age and covariates against the reference fleet's; 0 where either is unknown."""
    apart = torch.cat([snapshots.log_age[..., None], snapshots.covariates], -1) - overview.centre
    known = apart.isfinite()
    standard = (apart / (overview.spread + apart.new_tensor((0.05, 0.002, 1, 0.03)))).asinh()
    typical = to_target((-apart[..., :1]).clamp_max(12).expm1().clamp_min(0))  # if it lived as long as the others
    plain = (apart / apart.new_tensor((1, 0.03, 10, 0.5))).asinh()
    return torch.cat([standard, plain, typical / 2, known], -1).nan_to_num(0.0).clamp(-6, 6)


def _outer(left: Tensor, right: Tensor) -> Tensor:
    return left[..., :, None] @ right[..., None, :]


def _covariance(left: Points, right: Points, left_condition: Tensor, right_condition: Tensor) -> tuple[Tensor, Tensor]:
    """The covariance between different cells' snapshots, and its rational quadratic factor."""
    one, two = left.place, right.place  # extended, so that one product gives 1 + the squared distance
    one = torch.cat([-2 * one, one.square().sum(-1, keepdim=True) + 1, torch.ones_like(one[..., :1])], -1)
    two = torch.cat([two, torch.ones_like(two[..., :1]), two.square().sum(-1, keepdim=True)], -1)
    likeness = (one @ two.mT).reciprocal()
    local, overall = [], []  # half of the basis makes a regression among alike snapshots, and half among all
    for points, condition in ((left, left_condition), (right, right_condition)):
        named = condition[:, None, :, None] == torch.arange(int(right_condition.max()) + 1, device=one.device)
        local.append(torch.cat([points.amplitude[..., None], points.basis[..., : _BASIS // 2]], -1))
        overall.append(torch.cat([points.basis[..., _BASIS // 2 :], named * points.by_condition[..., None]], -1))
    return (overall[0] @ overall[1].mT).addcmul(likeness, local[0] @ local[1].mT), likeness
