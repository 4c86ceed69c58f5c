"""The likelihood of lives that are known in part, and its maximum, for any batch of problems at once.

In the precision 1 / spread and the coefficients divided by the spread, each z is linear and the log likelihood is
concave, unless cells entered late. So Newton's method finds the maximum, and gradients pass through its steps.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from rulnet.lifetimes.families import Family
from rulnet.lifetimes.observed import Observed

_MOST_STEPS = 60
_MOST_HALVINGS = 40
_CONVERGED = 1e-12  # the gain in log likelihood that a further step promises
_ROUNDING = 1e-9  # a step may lose so much log likelihood and still be taken
_RIDGE = 1e-14  # keeps the information invertible where every cell's curvature has underflowed


class Maximum(NamedTuple):
    """Of the likelihood of `log life = design @ coefficients + spread * (z - offset)`."""

    log_likelihood: Tensor  # [...]
    spread: Tensor  # [...]
    coefficients: Tensor  # [..., terms]
    slope: Tensor  # [..., rows] the log likelihood's derivative in each row's z
    #: [..., 1 + terms, 1 + terms] in the log precision, and in the coefficients' distance from these, over the spread.
    information: Tensor
    #: [...] Laplace's integral of the likelihood, flat in the log spread and the coefficients, but for a constant.
    log_evidence: Tensor

    @property
    def log_spread_variance(self) -> Tensor:
        return torch.linalg.inv(self.information)[..., 0, 0]


def maximise(
    family: Family, lives: Observed, offset: Tensor | float = 0.0, basis: Tensor | None = None, least_scatter: float = 0
) -> Maximum:
    """The maximum over the spread and the coefficients.

    Args:
        family: The law of z.
        lives: With a design of full rank. There may be no terms.
        offset: [..., rows] what is added to each z.
        basis: [..., rows, more] further terms, whose coefficients are normal beforehand, as wide as the spread.
        least_scatter: Counts as one more residual of log life, so that a few equal lives still leave some doubt.
    """
    basis = lives.design[..., :0] if basis is None else basis
    shape = torch.broadcast_shapes(lives.log_age.shape, basis.shape[:-1])
    terms, more = lives.design.shape[-1], basis.shape[-1]
    # Starting from least squares, with no |z - offset| above 1, nothing overflows.
    start = torch.linalg.inv(lives.design.mT @ lives.design) @ (lives.design.mT @ lives.log_age[..., None])
    residual = (lives.log_age - (lives.design @ start)[..., 0]).expand(shape)
    unit = residual.abs().amax(-1, keepdim=True).clamp_min(least_scatter)
    parts = ((residual / unit)[..., None], -lives.design.expand(*shape, terms), -basis.expand(*shape, more))
    penalties = ((least_scatter / unit).square(), unit.new_zeros(*shape[:-1], terms), unit.new_ones(*shape[:-1], more))

    problem = _Problem(family, lives, torch.cat(parts, -1), offset, lives.width / unit, torch.cat(penalties, -1))
    point = problem.climb()
    spread = unit[..., 0] / point[..., 0]
    log_likelihood = problem.value(point) - lives.exact_failures * unit[..., 0].log()
    # Raising the precision by a share, with the coefficients held, moves a point along itself.
    change = torch.cat([point[..., None], _identity(point)[:, 1:].expand(*point.shape, -1)], -1)
    information = change.mT @ problem.derivatives(point)[1] @ change
    return Maximum(
        log_likelihood=log_likelihood,
        spread=spread,
        coefficients=torch.nn.functional.pad(start[..., 0], (0, more)) + spread[..., None] * point[..., 1:],
        slope=problem.rows(point).slope,
        information=information,
        log_evidence=log_likelihood + terms * spread.log() - torch.linalg.slogdet(information)[1] / 2,
    )


class _Rows(NamedTuple):
    """Each row's log likelihood, and its derivatives in z and in the width w of the row's interval, [z - w, z]."""

    value: Tensor
    slope: Tensor
    curvature: Tensor
    by_width: tuple[Tensor, Tensor, Tensor] | None = None  # in w, in w and z, and twice in w


def _between(family: Family, z: Tensor, width: Tensor) -> _Rows:
    """Of lives that ended between `z - width` and `z`."""
    ends = torch.stack([z - width, z])
    ended, lasted = (family.terms(ends, torch.full_like(z, state, dtype=torch.bool)) for state in (True, False))
    value = lasted.value[0] + (-(lasted.value[1] - lasted.value[0]).expm1()).log()
    lower, upper = (ended.value - value).exp()  # the density at each end, over the chance of the interval
    slope, lower_slope, upper_slope = upper - lower, lower * ended.slope[0], upper * ended.slope[1]
    by_width = (lower, lower_slope - lower * slope, -lower_slope - lower.square())
    return _Rows(value, slope, upper_slope - lower_slope - slope.square(), by_width)


class _Problem(NamedTuple):
    """The log likelihood at `z = columns @ point + offset`, where the first entry of a point is the precision."""

    family: Family
    lives: Observed
    columns: Tensor
    offset: Tensor | float
    width: Tensor  # of each row's interval, at a precision of 1
    penalty: Tensor  # on half the square of each entry of a point

    def rows(self, point: Tensor) -> _Rows:
        z, count = (self.columns @ point[..., None])[..., 0] + self.offset, self.lives.cells
        plain = self.family.terms(z, self.lives.failed)
        if not (is_interval := self.lives.width > 0).any():
            return _Rows(count * plain.value, count * plain.slope, count * plain.curvature)
        *own, by_width = _between(
            self.family, z.where(is_interval, 0.0), (point[..., :1] * self.width).where(is_interval, 1.0)
        )
        assert by_width is not None
        value, slope, curvature = (
            count * each.where(is_interval, other) for each, other in zip(own, plain, strict=True)
        )
        first, mixed, second = (count * is_interval * each for each in by_width)
        return _Rows(value, slope, curvature, (first, mixed, second))

    def value(self, point: Tensor) -> Tensor:
        jacobian = self.lives.exact_failures * point[..., 0].log()
        return self.rows(point).value.sum(-1) + jacobian - (self.penalty * point.square()).sum(-1) / 2

    def derivatives(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient, and the observed information; or where that is no guide uphill, its part without late entry."""
        rows, precision, first = self.rows(point), point[..., :1], _identity(point)[0]
        pull = first * self.lives.exact_failures[..., None] / precision
        gradient = (rows.slope[..., None, :] @ self.columns)[..., 0, :] + pull - self.penalty * point
        fixed = torch.diag_embed(pull / precision + self.penalty + _RIDGE)
        if rows.by_width is not None:
            slope, mixed, curvature = (self.width * each for each in rows.by_width)
            gradient = gradient + first * slope.sum(-1, keepdim=True)
            across = first[:, None] * (mixed[..., None, :] @ self.columns)
            fixed = (
                fixed - across - across.mT - torch.diag_embed(first * (self.width * curvature).sum(-1, keepdim=True))
            )

        def information_of(curvature: Tensor) -> Tensor:
            return fixed - self.columns.mT @ (curvature[..., None] * self.columns)

        information = information_of(rows.curvature)
        if (is_entry := self.lives.cells < 0).any():
            is_peaked = torch.linalg.cholesky_ex(information).info[..., None, None] == 0
            information = information.where(is_peaked, information_of(rows.curvature.where(~is_entry, 0.0)))
        return gradient, information

    def climb(self) -> Tensor:
        """The highest point, by Newton steps that are halved until they gain."""
        point = torch.zeros_like(self.penalty)
        point[..., 0] = 1
        value = self.value(point)
        for _ in range(_MOST_STEPS):
            gradient, information = self.derivatives(point)
            step = torch.cholesky_solve(gradient[..., None], torch.linalg.cholesky_ex(information).L)[..., 0]
            converged = not ((gradient * step).sum(-1) >= _CONVERGED).any()
            for _ in range(_MOST_HALVINGS):
                reached = self.value(point + step)
                gains = reached >= value - _ROUNDING  # false for the NaN of a negative precision
                if (gains | step.isnan().any(-1)).all():
                    break
                step = step.where(gains[..., None], step / 2)
            point = (point + step).where(gains[..., None], point)
            value = reached.where(gains, value)
            if converged:
                break
        return point


def _identity(point: Tensor) -> Tensor:
    return torch.eye(point.shape[-1], dtype=point.dtype, device=point.device)
