"""Correcting the filter's forecast by the errors that it made on the training cells.

No law fits a real fleet exactly, and the likelihood of the readings does not say which way a misfit will move the end
of life. A kernel ridge regression therefore learns the log of the true over the forecast time to the crossing, from
what the filter believed at the time. Far from all that it has seen, it returns 0 and so leaves the filter alone.
"""

import copy
from collections.abc import Collection
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

#: Fewer failed cells cannot tell a misfit of the law from chance.
FEWEST_LIVES = 8
#: Times are compared on the scale log(time + floor), with this share of a typical life as the floor.
_FLOOR_SHARE = 0.1
#: A median beyond so many typical lives, "never" included, counts as lying there.
_FURTHEST_LIVES = 8.0
_LARGEST_ERROR = 1.0  # on that scale
_MOST_STRETCH = 3.0
_LEAST_SPREAD = 0.05  # of a descriptor, so that a uniform fleet does not magnify noise
_FURTHEST_SCORE = 4.0
#: The kernel's length, as a root mean square of the descriptors' standard scores.
_KERNEL_LENGTH = 1.0
#: The noise variances on trial, as multiples of the kernel's.
_RIDGES = (0.15, 0.5, 1.5)
#: The mean gain on cells that are left out must exceed so many of its standard errors.
_STANDARD_ERRORS = 1.5


class Outlook(NamedTuple):
    """What the filter holds and expects where some forecasts start."""

    age: Tensor  # [forecasts]
    beliefs: Tensor  # [forecasts, beliefs] the posterior means of the parameters and of the pace, and the stresses
    crossings: Tensor  # [forecasts, paths] the time until each path meets the threshold


class Hindcasts(NamedTuple):
    """Forecasts along the training cells' lives, beside what came."""

    outlook: Outlook
    cell: Tensor  # [forecasts] the index of its cell
    remaining: Tensor  # [forecasts] the true time to the crossing; only a lower bound where censored
    censored: Tensor  # [forecasts]
    weight: Tensor  # [forecasts] the cycles of life that each stands for


class Correction(nn.Module):
    """Stretches each cell's future by the error that the filter made on training cells that looked alike."""

    life: Tensor  # the fleet's typical one
    centre: Tensor  # [descriptors], as is `spread`
    spread: Tensor
    scores: Tensor  # [hindcasts, descriptors]; none if there is nothing to correct
    coefficients: Tensor  # [hindcasts]

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("life", torch.ones((), dtype=torch.float64))
        for name in ("centre", "spread", "coefficients"):
            self.register_buffer(name, torch.zeros(0, dtype=torch.float64))
        self.register_buffer("scores", torch.zeros(0, 0, dtype=torch.float64))
        self._fitted: _Regression | None = None  # only until the model is saved

    @property
    def is_active(self) -> bool:
        """Whether training found an error worth correcting."""
        return bool(len(self.coefficients))

    @property
    def cells(self) -> set[str]:
        """The training cells whose errors it holds. A correction from a checkpoint no longer knows them."""
        return set() if self._fitted is None else set(self._fitted.names)

    def forget(self) -> None:
        """Drop what an earlier fit learnt."""
        self._fitted = None
        self.scores, self.coefficients = self.scores[:0], self.coefficients[:0]

    def fit(self, hindcasts: Hindcasts, names: tuple[str, ...], life: Tensor) -> None:
        """Learn from the `hindcasts` of the cells with these `names`, if that clearly helps a cell that is left out."""
        self.life = life.clone()
        descriptors = self._describe(hindcasts.outlook)
        self.centre = descriptors.mean(0)
        self.spread = descriptors.std(0).clamp_min(_LEAST_SPREAD)
        scores = self._standardised(descriptors)

        forecast = self._floored(self._median(hindcasts.outlook))
        errors = (self._floored(self._completed(hindcasts)) / forecast).log().clamp(-_LARGEST_ERROR, _LARGEST_ERROR)
        weight = hindcasts.weight / hindcasts.weight.mean()
        owners = [names[cell] for cell in hindcasts.cell.tolist()]
        tried = [_Regression(scores, errors, ridge / weight, owners) for ridge in _RIDGES]
        # Times its forecast, an error on the log scale is about one in cycles.
        gains = [_assured_gain(each, hindcasts.cell, weight * forecast) for each in tried]
        if max(gains) > 0:
            self._adopt(tried[gains.index(max(gains))])

    def without(self, names: Collection[str]) -> Self:
        """The correction that the other training cells alone would give."""
        assert self._fitted is not None
        other = copy.deepcopy(self)
        other._adopt(self._fitted.without(names))
        return other

    def stretch(self, outlook: Outlook) -> Tensor:
        """[forecasts] the factor on each one's times."""
        error = _kernel(self._standardised(self._describe(outlook)), self.scores) @ self.coefficients
        median = self._median(outlook)
        corrected = median + self._floored(median) * error.expm1()
        return (corrected / median).nan_to_num(1.0).clamp(1 / _MOST_STRETCH, _MOST_STRETCH)

    def _adopt(self, regression: "_Regression") -> None:
        self._fitted = regression
        self.scores = regression.scores
        self.coefficients = regression.precision() @ regression.errors

    def _floored(self, time: Tensor) -> Tensor:
        return time + _FLOOR_SHARE * self.life

    def _median(self, outlook: Outlook) -> Tensor:
        return outlook.crossings.median(1).values.clamp_max(_FURTHEST_LIVES * self.life)

    def _describe(self, outlook: Outlook) -> Tensor:
        """[forecasts, descriptors] the logs of the age, the remaining life and the whole life, then the beliefs."""
        median = self._median(outlook)
        times = self._floored(torch.stack([outlook.age, median, outlook.age + median], 1))
        return torch.cat([times.log(), outlook.beliefs], 1)

    def _standardised(self, descriptors: Tensor) -> Tensor:
        return ((descriptors - self.centre) / self.spread).nan_to_num(0.0).clamp(-_FURTHEST_SCORE, _FURTHEST_SCORE)

    def _completed(self, hindcasts: Hindcasts) -> Tensor:
        """[forecasts] the true times. A censored one is the median of the paths that last as long as the cell has."""
        crossings = hindcasts.outlook.crossings.clamp_max(_FURTHEST_LIVES * self.life)
        lasting = crossings.where(crossings > hindcasts.remaining[:, None], torch.nan)
        expected = lasting.nanmedian(1).values.nan_to_num(0.0).maximum(hindcasts.remaining)
        return expected.where(hindcasts.censored, hindcasts.remaining)


class _Regression(NamedTuple):
    """A kernel ridge regression of the hindcasts' errors."""

    scores: Tensor  # [hindcasts, descriptors]
    errors: Tensor  # [hindcasts]
    noise_var: Tensor  # [hindcasts]
    names: list[str]  # of each one's cell

    def precision(self) -> Tensor:
        """[hindcasts, hindcasts] the inverse of the kernel with its noise."""
        return torch.cholesky_inverse(torch.linalg.cholesky(_kernel(self.scores, self.scores) + self.noise_var.diag()))

    def left_out_residuals(self, cell: Tensor) -> Tensor:
        """[hindcasts] each error less what the other cells predict of it: solve(P[own, own], (P errors)[own])."""
        precision = self.precision()
        same_cell = cell[:, None] == cell
        return torch.linalg.solve(precision * same_cell, precision @ self.errors)

    def without(self, names: Collection[str]) -> "_Regression":
        kept = [row for row, name in enumerate(self.names) if name not in names]
        owners = [self.names[row] for row in kept]
        return _Regression(self.scores[kept], self.errors[kept], self.noise_var[kept], owners)


def _kernel(scores: Tensor, others: Tensor) -> Tensor:
    distances = torch.cdist(scores, others, compute_mode="donot_use_mm_for_euclid_dist")
    return (-distances.square() / (2 * scores.shape[1] * _KERNEL_LENGTH**2)).exp()


def _assured_gain(regression: _Regression, cell: Tensor, importance: Tensor) -> float:
    """A lower bound on how far the regression lowers the absolute error of a cell that it has not seen."""
    gains = importance * (regression.errors.abs() - regression.left_out_residuals(cell).abs())
    by_cell = (cell.unique()[:, None] == cell).to(gains) @ gains
    return float(by_cell.mean() - _STANDARD_ERRORS * by_cell.std() / len(by_cell) ** 0.5)
