"""A mixture of multivariate Student's t distributions, one mixture for each cell."""

from typing import NamedTuple

import torch
from torch import Tensor

DEGREES_OF_FREEDOM = 8


def lower_triangular(entries: Tensor) -> Tensor:
    """[..., size, size] from unconstrained entries, whose diagonal holds the logarithm of the result's."""
    return entries.tril(-1) + entries.diagonal(dim1=-2, dim2=-1).clamp(-10, 10).exp().diag_embed()


def inverse(triangular: Tensor) -> Tensor:
    """Of lower triangular matrices, [..., size, size]."""
    identity = torch.eye(triangular.shape[-1], dtype=triangular.dtype, device=triangular.device)
    return torch.linalg.solve_triangular(triangular, identity, upper=False)


def log_determinant(triangular: Tensor) -> Tensor:
    """[...] of triangular matrices with a positive diagonal."""
    return triangular.diagonal(dim1=-2, dim2=-1).log().sum(-1)


class Mixture(NamedTuple):
    """The first axis of each field has one entry for each cell, or a single one that all cells share."""

    log_share: Tensor  # [cells, groups], normalised
    mean: Tensor  # [cells, groups, parameters]
    whitening: Tensor  # [cells, groups, parameters, parameters] the inverse of the scale's Cholesky factor

    def take(self, rows: Tensor) -> "Mixture":
        """The mixtures of the cells at these indices."""
        return Mixture(*(values if len(values) == 1 else values[rows] for values in self))

    def log_density(self, points: Tensor) -> Tensor:
        """[cells, particles], up to a constant, at `points` [cells, parameters, particles]."""
        # One product for all groups, whose rows are stacked.
        stacked = self.whitening.flatten(1, 2).expand(len(points), -1, -1)
        centre = (self.whitening @ self.mean[..., None]).flatten(1, 2)
        white = torch.baddbmm(-centre, stacked, points.double()).unflatten(1, self.mean.shape[1:])
        power = (DEGREES_OF_FREEDOM + points.shape[1]) / 2
        height = (self.log_share + log_determinant(self.whitening))[..., None]
        return (height - power * (white.square().sum(2) / DEGREES_OF_FREEDOM).log1p()).logsumexp(1)

    def sample(self, particles: int, generator: torch.Generator) -> Tensor:
        """[cells, parameters, particles] draws. All cells share the noise, and each group gets its share of draws."""
        size, like = self.mean.shape[2], self.mean
        shape = (size + DEGREES_OF_FREEDOM, particles)
        normal = torch.randn(shape, generator=generator, device=like.device, dtype=like.dtype)
        white = normal[:size] / normal[size:].square().mean(0).sqrt()
        draws = self.mean[..., None] + inverse(self.whitening) @ white
        if self.log_share.shape[1] == 1:
            return draws[:, 0]
        offset = torch.rand((), generator=generator, device=like.device, dtype=like.dtype)
        levels = (torch.arange(particles, device=like.device) + offset) / particles
        group = (self.log_share.exp().cumsum(1)[:, :-1, None] < levels).sum(1)
        return draws.take_along_dim(group[:, None, None], 1)[:, 0]

    def variance(self) -> Tensor:
        """[cells, parameters] within the groups and between them."""
        share = self.log_share.exp()[..., None]
        within = inverse(self.whitening).square().sum(3) * DEGREES_OF_FREEDOM / (DEGREES_OF_FREEDOM - 2)
        apart = self.mean - (share * self.mean).sum(1, keepdim=True)
        return (share * (within + apart.square())).sum(1)
