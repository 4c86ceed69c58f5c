"""The likelihood of censored lives, and its maximum, for any batch of problems at once.

In the precision 1 / spread and the coefficients divided by the spread, each z is linear and the log likelihood is
concave. So Newton's method finds the one maximum, and gradients pass through its steps to the lives.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from rulnet.lifetimes.families import Family

_MOST_STEPS = 60
_MOST_HALVINGS = 40
_CONVERGED = 1e-12  # the gain in log likelihood that a further step promises
_ROUNDING = 1e-9  # a step may lose so much log likelihood and still be taken
_RIDGE = 1e-14  # keeps the information invertible where every cell's curvature has underflowed


class Maximum(NamedTuple):
    """Of the likelihood of `response = design @ coefficients + spread * (z - offset)`."""

    log_likelihood: Tensor  # [...]
    spread: Tensor  # [...]
    coefficients: Tensor  # [..., terms]
    slope: Tensor  # [..., cells] the log likelihood's derivative in each cell's z
    log_spread_variance: Tensor  # [...] from the observed information


def log_likelihood(family: Family, z: Tensor, precision: Tensor, failed: Tensor) -> Tensor:
    """[...] the log likelihood of log lives whose standardised values are `z` [..., cells]."""
    return family.terms(z, failed).value.sum(-1) + failed.sum(-1) * precision.log()


def maximise(family: Family, response: Tensor, design: Tensor, offset: Tensor, failed: Tensor) -> Maximum:
    """The maximum over the spread and the coefficients.

    Args:
        family: The law of z.
        response: [..., cells] log lives, or for censored cells log ages.
        design: [..., cells, terms] of full rank. There may be no terms.
        offset: [..., cells] what is added to each z.
        failed: [..., cells] false for a censored cell.
    """
    design = design.expand(*response.shape, design.shape[-1])
    # Starting from least squares, with no |z - offset| above 1, nothing overflows.
    least_squares = torch.linalg.solve(design.mT @ design, design.mT @ response[..., None])
    residual = response - (design @ least_squares)[..., 0]
    unit = residual.abs().amax(-1, keepdim=True)
    columns = torch.cat([(residual / unit)[..., None], -design], -1)

    problem = _Concave(family, columns, offset, failed)
    point = problem.climb()
    spread = unit[..., 0] / point[..., 0]
    information = problem.derivatives(point)[1]
    return Maximum(
        log_likelihood=problem.value(point) - failed.sum(-1) * unit[..., 0].log(),
        spread=spread,
        coefficients=least_squares[..., 0] + spread[..., None] * point[..., 1:],
        slope=family.terms(problem.z(point), failed).slope,
        log_spread_variance=torch.linalg.inv(information)[..., 0, 0] / point[..., 0].square(),
    )


class _Concave(NamedTuple):
    """The log likelihood at `z = columns @ point + offset`, where the first entry of a point is the precision."""

    family: Family
    columns: Tensor
    offset: Tensor
    failed: Tensor

    def z(self, point: Tensor) -> Tensor:
        return (self.columns * point[..., None, :]).sum(-1) + self.offset

    def value(self, point: Tensor) -> Tensor:
        return log_likelihood(self.family, self.z(point), point[..., 0], self.failed)

    def derivatives(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient, and the observed information."""
        terms = self.family.terms(self.z(point), self.failed)
        identity = torch.eye(point.shape[-1], dtype=point.dtype, device=point.device)
        precision = point[..., :1]
        pull = identity[0] * self.failed.sum(-1, keepdim=True) / precision
        gradient = (terms.slope[..., None] * self.columns).sum(-2) + pull
        information = torch.diag_embed(pull / precision) - self.columns.mT @ (terms.curvature[..., None] * self.columns)
        return gradient, information + _RIDGE * identity

    def climb(self) -> Tensor:
        """The highest point, by Newton steps that are halved until they gain."""
        point = torch.zeros_like(self.columns[..., 0, :])
        point[..., 0] = 1
        value = self.value(point)
        for _ in range(_MOST_STEPS):
            gradient, information = self.derivatives(point)
            step = torch.linalg.solve(information, gradient)
            converged = bool(((gradient * step).sum(-1) < _CONVERGED).all())
            for _ in range(_MOST_HALVINGS):
                reached = self.value(point + step)
                gains = reached >= value - _ROUNDING  # false for the NaN of a negative precision
                if gains.all():
                    break
                step = step.where(gains[..., None], step / 2)
            point = (point + step).where(gains[..., None], point)
            value = reached.where(gains, value)
            if converged:
                break
        return point
