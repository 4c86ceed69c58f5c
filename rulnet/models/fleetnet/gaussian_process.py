"""Gaussian processes whose kernel is fitted to the user's own references, and which so learn which inputs matter.

There is one process for each of a few ages, over the cells that were alive then. With each column z_j a standard
score, two cells have the covariance

    bias + sum_j w_j^2 z_j z_j' + a^2 / (1 + sum_j r_j^2 (z_j - z_j')^2).

The linear part extrapolates, as trees cannot. The weights w and r, which drift with age, maximise the marginal
likelihood under a prior that keeps most of them small, so that a useless column costs little.
"""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

from rulnet.models.fleetnet.regression import outer, similarity
from rulnet.numerics import linalg

_STEPS = 50
_RATE = 0.3
_MOMENTUM = (0.7, 0.95)
_MOST_CELLS = 200  # that the weights are fitted to, since the time grows with the cube of their number
_JITTER = 1e-3
_BIAS = 0.1  # the variance that all cells of one age share
_LIVES_PER_CELL = 2.5  # a cell's snapshots tell of one life, and together count as this many at most

#: The prior of each kind of log weight: its centre, its spread, and the spread of its drift over a life.
_LINEAR = (-2.0, 1.0, 0.7)
_RELEVANCE = (-2.0, 1.0, 0.4)
_NONLINEAR = (-0.5, 0.7, 0.5)
_NOISE = (-0.7, 1.0, 1.0)
_CROWD = 8  # columns, beyond which each is expected to matter less


class Sample(NamedTuple):
    """The reference cells at each age, as [ages, cells, ...]."""

    scores: Tensor  # [ages, cells, columns]; NaN where unknown
    outcome: Tensor  # a standard score too
    imputation_std: Tensor  # the spread of the outcome of a censored cell
    present: Tensor


class Kernel(NamedTuple):
    """At each age. The shapes broadcast against [ages, cells, columns]."""

    linear: Tensor  # w
    relevance: Tensor  # r
    nonlinear: Tensor  # a
    noise: Tensor

    @classmethod
    def of(cls, log_weights: Tensor, ages: int) -> Self:
        """From `log_weights` [(in mid-life, drift), weights], in the order of the fields."""
        progress = torch.linspace(-1, 1, ages, device=log_weights.device, dtype=log_weights.dtype)
        weights = (log_weights[0] + progress[:, None, None] * log_weights[1]).exp()
        columns = weights.shape[-1] // 2 - 1
        return cls(*weights.split([columns, columns, 1, 1], -1))

    def without(self, columns: Tensor) -> Self:
        """Blind to the columns under this mask."""
        return self._replace(linear=self.linear * ~columns, relevance=self.relevance * ~columns)

    def between(self, left: Tensor, right: Tensor) -> Tensor:
        """[ages, left, right] the covariance of different cells, from their scores."""
        left, right = left.nan_to_num(), right.nan_to_num()
        alike = similarity(left * self.relevance, right * self.relevance)
        return _BIAS + (left * self.linear**2) @ right.mT + self.nonlinear**2 * alike

    def own_variance(self, scores: Tensor) -> Tensor:
        """[ages, cells] of what a cell shares with no other: noise, and the effect of its unknown columns."""
        return self.noise[..., 0] ** 2 + (scores.isnan() * self.linear**2).sum(-1) + _JITTER

    def among(self, sample: Sample) -> Tensor:
        """[ages, cells, cells] the covariance of the outcomes. An absent cell is independent of all others."""
        shared = self.between(sample.scores, sample.scores) * outer(sample.present.to(self.noise))
        own = self.own_variance(sample.scores) + sample.imputation_std**2
        return shared + torch.diag_embed(own.where(sample.present, 1))


def fit_log_weights(sample: Sample) -> Tensor:
    """The log weights of greatest posterior density, by a fixed number of Adam's steps.

    They are written out because `torch.optim` imports the compiler, for which a forecast must not wait.
    """
    stride = math.ceil(sample.outcome.shape[1] / _MOST_CELLS)
    sample = Sample(*(values[:, ::stride] for values in sample))
    centre, spread = _prior(sample.scores)
    tempering = (_LIVES_PER_CELL * sample.present.any(0).sum() / sample.present.sum().clamp_min(1)).clamp_max(1)
    values = centre.clone()
    mean, square = torch.zeros_like(values), torch.zeros_like(values)
    for step in range(1, _STEPS + 1):
        gradient = tempering * likelihood_gradient(values, sample) - (values - centre) / spread**2
        mean.lerp_(gradient, 1 - _MOMENTUM[0])
        square.lerp_(gradient**2, 1 - _MOMENTUM[1])
        direction = mean / (1 - _MOMENTUM[0] ** step) / ((square / (1 - _MOMENTUM[1] ** step)).sqrt() + 1e-8)
        values += _RATE * (1 - step / (_STEPS + 1)) * direction
    return values


def _prior(scores: Tensor) -> tuple[Tensor, Tensor]:
    columns = scores.shape[-1]
    centre, spread, drift = scores.new_tensor([*[_LINEAR] * columns, *[_RELEVANCE] * columns, _NONLINEAR, _NOISE]).T
    centre[: 2 * columns] -= math.log(max(columns / _CROWD, 1)) / 2
    return torch.stack([centre, torch.zeros_like(centre)]), torch.stack([spread, drift])


def likelihood_gradient(log_weights: Tensor, sample: Sample) -> Tensor:
    """d log p / d theta = tr[(alpha alpha' - K^-1) dK / d theta] / 2, with alpha = K^-1 y."""
    # A forecast may run under `torch.inference_mode`, whose tensors autograd accepts only as copies.
    with torch.inference_mode(False), torch.enable_grad():
        log_weights = log_weights.clone().requires_grad_()
        covariance = Kernel.of(log_weights, len(sample.outcome)).among(Sample(*map(torch.clone, sample)))
        precision = linalg.inverse(covariance.detach())
        coefficients = (precision @ sample.outcome[..., None])[..., 0]
        # Given the factor as `grad_outputs`, autograd would import SymPy, which takes longer than this whole fit.
        trace = (covariance * ((outer(coefficients) - precision) / 2)).sum()
        return torch.autograd.grad(trace, log_weights)[0]


class Processes(NamedTuple):
    """The posterior at each age."""

    kernel: Kernel
    sample: Sample
    precision: Tensor
    coefficients: Tensor

    @classmethod
    def of(cls, kernel: Kernel, sample: Sample) -> Self:
        """The outcome of an absent cell must be 0."""
        precision = linalg.inverse(kernel.among(sample))
        return cls(kernel, sample, precision, (precision @ sample.outcome[..., None])[..., 0])

    def predict(self, scores: Tensor) -> Tensor:
        """[ages, queries] the mean of the outcome for `scores` [ages, queries, columns]."""
        return (self._cross(scores) @ self.coefficients[..., None])[..., 0]

    def held_out(self, scores: Tensor, cell: Tensor) -> Tensor:
        """[ages, queries] the mean for snapshots of the references numbered `cell`, each from the other cells alone.

        Without the cell c, the coefficients are alpha - P[c] alpha[c] / P[c, c], where P is the precision.
        """
        correction = self.coefficients / self.precision.diagonal(dim1=1, dim2=2)
        without = self.coefficients[:, None] - correction[..., None] * self.precision
        return (self._cross(scores) * without[:, cell]).sum(-1)

    def _cross(self, scores: Tensor) -> Tensor:
        return self.kernel.between(scores, self.sample.scores) * self.sample.present[:, None]
