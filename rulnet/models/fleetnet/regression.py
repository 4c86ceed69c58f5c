"""Gaussian-process regression of the target on the reference snapshots, under kernels that the network has shaped.

Tensors are [fleets, kernels, snapshots, ...]. For snapshots i and j of different cells, the covariance is

    k(i, j) = (a_i a_j + u_i . u_j) / (1 + |p_i - p_j|^2) + v_i . v_j + c_i c_j [same named condition]

with amplitude a, position p, the halves u and v of the basis, and the condition's amplitude c.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from rulnet.numerics import linalg

_OWN_DECAY = 0.7  # of the correlation between one cell's errors, for each unit of log age between them
# The diagonal gains this share of itself and this much, so that single precision can factorise any covariance.
_RELATIVE_JITTER = 1e-4
_JITTER = 1e-5
_BAND_ROWS = 96  # narrower bands would skip more zeros, in products that are less efficient
EVIDENCE = 8  # numbers that each kernel tells the decoder


class KernelPoints(NamedTuple):
    """Snapshots as each kernel sees them."""

    mean: Tensor  # of the prior
    amplitude: Tensor  # of the part that alike snapshots share
    own: Tensor  # spread of the part that only the same cell shares
    noise: Tensor
    by_condition: Tensor  # amplitude of the part that a named condition shares
    position: Tensor
    basis: Tensor


class Columns(NamedTuple):
    """Snapshots as the right side of a covariance, which forecasts from the same references share."""

    position: Tensor  # as `_lifted` gives it
    local: Tensor
    overall: Tensor
    conditions: Tensor  # the codes that they have

    @classmethod
    def of(cls, points: KernelPoints, condition: Tensor) -> Self:
        conditions = torch.arange(int(condition.max()) + 1, device=condition.device)
        return cls(_lifted(points.position), *_loadings(points, condition, conditions), conditions)

    def covariance(self, points: KernelPoints, condition: Tensor) -> tuple[Tensor, Tensor]:
        """k(i, j) for each of the `points` i and each column j, and its rational quadratic factor."""
        local, overall = _loadings(points, condition, self.conditions)
        alike = _similarity_to_lifted(points.position, self.position)
        return (overall @ self.overall.mT).addcmul_(alike, local @ self.local.mT), alike


class Differences(NamedTuple):
    """The linear map y -> y - slope * y[anchor], from the targets to what was really observed of them."""

    anchor: Tensor  # [fleets, snapshots]
    slope: Tensor  # [fleets, snapshots]

    def apply(self, values: Tensor) -> Tensor:
        """The map, along the third axis of `values` [fleets, kernels, snapshots, columns]."""
        return values - self.slope[:, None, :, None] * values.gather(2, self._index(values))

    def apply_transposed(self, values: Tensor) -> Tensor:
        return values.scatter_add(2, self._index(values), -self.slope[:, None, :, None] * values)

    def _index(self, like: Tensor) -> Tensor:
        return self.anchor[:, None, :, None].expand_as(like)


class Factors(NamedTuple):
    """What many forecasts from one posterior share."""

    coefficients: Tensor  # K^-1 r
    #: Bands of the rows of W, where W' W = K^-1. W is about triangular, and each band ends where its zeros begin.
    whitener: tuple[Tensor, ...]

    def explained(self, cross: Tensor) -> Tensor:
        """k' K^-1 k = |W k|^2 for each row k of `cross`."""
        norms = [torch.linalg.vector_norm(cross[..., : band.shape[-1]] @ band.mT, dim=-1) for band in self.whitener]
        return torch.stack(norms).square().sum(0)


def _without_last_zeros(band: Tensor) -> Tensor:
    """`band` [..., columns] up to its last column that is not zero throughout."""
    used = (band != 0).flatten(0, -2).any(0).nonzero()
    return band[..., : int(used[-1]) + 1 if len(used) else 1].contiguous()


class Posterior(NamedTuple):
    """The processes, conditioned on the reference snapshots."""

    points: KernelPoints
    columns: Columns
    present: Tensor  # [fleets, snapshots]
    residual: Tensor  # of the targets from the prior mean
    covariance: Tensor  # of what was observed
    differences: Differences
    factors: Factors | None = None

    def factorised(self) -> Self:
        """For many forecasts without gradients. W loses half as many digits to rounding as a stored inverse would."""
        factor, faults = torch.linalg.cholesky_ex(self.covariance.double())
        if faults.any():
            return self
        identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
        whitener = torch.linalg.solve_triangular(factor, identity, upper=False)
        whitener = self.differences.apply_transposed(whitener.mT).mT.to(self.covariance)
        coefficients = (whitener.mT @ (whitener @ self.residual[..., None]))[..., 0]
        bands = tuple(_without_last_zeros(band) for band in whitener.split(_BAND_ROWS, -2))
        return self._replace(factors=Factors(coefficients, bands))

    def regress(self, cross: Tensor) -> tuple[Tensor, Tensor]:
        """K^-1 r, and k' K^-1 k for each row k of `cross` [fleets, kernels, queries, snapshots]."""
        if self.factors is not None:
            return self.factors.coefficients, self.factors.explained(cross)
        solved = self.solve(torch.cat([self.residual[..., None], cross.mT], -1))
        return solved[..., 0], (solved[..., 1:].mT * cross).sum(-1)

    def solve(self, right: Tensor) -> Tensor:
        """The targets' precision matrix times `right` [fleets, kernels, snapshots, columns]."""
        # The gradient of a plain solve costs far less than a factorisation's.
        return self.differences.apply_transposed(linalg.solve(self.covariance, self.differences.apply(right)))


class Prediction(NamedTuple):
    """Each kernel's normal law of the target, as [fleets, kernels, queries]."""

    mean: Tensor
    spread: Tensor
    similarity: Tensor  # [fleets, kernels, queries, references], from 0 to 1
    evidence: Tensor  # [fleets, queries, EVIDENCE * kernels] how far each kernel deserves trust


def outer(values: Tensor) -> Tensor:
    return values[..., :, None] @ values[..., None, :]


def similarity(left: Tensor, right: Tensor) -> Tensor:
    """The rational quadratic kernel 1 / (1 + |left - right|^2) of two sets of positions, by one matrix product."""
    return _similarity_to_lifted(left, _lifted(right))


def _lifted(right: Tensor) -> Tensor:
    return torch.cat([right, torch.ones_like(right[..., :1]), right.square().sum(-1, keepdim=True)], -1)


def _similarity_to_lifted(left: Tensor, lifted: Tensor) -> Tensor:
    left = torch.cat([-2 * left, left.square().sum(-1, keepdim=True) + 1, torch.ones_like(left[..., :1])], -1)
    return (left @ lifted.mT).reciprocal_()


def _loadings(points: KernelPoints, condition: Tensor, conditions: Tensor) -> tuple[Tensor, Tensor]:
    """The vectors of a regression among alike snapshots, and those of a regression among all."""
    local_basis, overall_basis = points.basis.chunk(2, -1)
    local = torch.cat([points.amplitude[..., None], local_basis], -1)
    by_condition = (condition[:, None, :, None] == conditions) * points.by_condition[..., None]
    return local, torch.cat([overall_basis, by_condition], -1)


def reference_covariance(
    points: KernelPoints, columns: Columns, condition: Tensor, log_age: Tensor, same_cell: Tensor
) -> Tensor:
    """The covariance of the reference snapshots' targets.

    One cell's snapshots err together, the more so the closer in age, and so count for less than as many cells would.
    """
    covariance, _ = columns.covariance(points, condition)
    apart = (log_age[:, :, None] - log_age[:, None]).abs()
    covariance = covariance.addcmul(outer(points.own), (same_cell / (1 + _OWN_DECAY * apart))[:, None])
    diagonal = covariance.diagonal(dim1=-2, dim2=-1)
    diagonal.add_(points.noise**2 + _RELATIVE_JITTER * diagonal + _JITTER)
    return covariance


def predict(posterior: Posterior, points: KernelPoints, condition: Tensor) -> Prediction:
    """mean = m + k' K^-1 r and variance = k(x, x) - k' K^-1 k, plus the query's own part and noise."""
    cross, alike = posterior.columns.covariance(points, condition)
    coefficients, explained = posterior.regress(cross)
    shift = (coefficients[..., None, :] @ cross.mT)[..., 0, :]
    mean = points.mean + shift

    by_condition = points.by_condition * (condition >= 0)[:, None]
    shared_variance = points.amplitude**2 + points.basis.square().sum(-1) + by_condition**2
    unexplained = (shared_variance - explained).clamp_min(0) + _JITTER
    spread = (unexplained + points.own**2 + points.noise**2).sqrt()

    near_residual, near_variance, near_surprise = _among_the_nearest(posterior, coefficients, alike)
    evidence = [
        ((mean - mean.mean(1, keepdim=True)) / spread).asinh(),
        (shift / spread).asinh(),
        ((near_residual - shift) / spread).asinh(),
        spread.log() + 2,
        unexplained.log() / 2 + 2,
        _misfit(posterior, coefficients).log().expand_as(mean) * 2,
        (near_surprise + 0.05).log(),
        (near_variance + 1e-3).log() / 2 + 2,
    ]
    return Prediction(mean, spread, alike, torch.cat(evidence, 1).mT)


def _misfit(posterior: Posterior, coefficients: Tensor, prior_count: int = 2) -> Tensor:
    """[fleets, kernels, 1] r' K^-1 r for each snapshot, which is about 1 where the kernel suits the fleet."""
    total = (posterior.residual * coefficients).sum(-1, keepdim=True).clamp_min(0)
    return (total + prior_count) / (posterior.present[:, None].sum(-1, keepdim=True) + prior_count)


def _among_the_nearest(posterior: Posterior, coefficients: Tensor, alike: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The mean and the variance of the residuals near each query, and how much those references surprised."""
    residual, points = posterior.residual, posterior.points
    surprise = coefficients**2 * (points.own**2 + points.noise**2)
    present = posterior.present[:, None].to(residual).expand_as(residual)
    sums = alike.square().square_() @ torch.stack([residual, residual**2, surprise, present], -2).mT
    mean, mean_square, mean_surprise = (sums[..., :-1] / (sums[..., -1:] + 1e-4)).unbind(-1)
    return mean, (mean_square - mean**2).clamp_min(0), mean_surprise
