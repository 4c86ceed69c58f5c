"""A cell's whole life from its inputs and history, by regression on the references at the same age."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import torch
from torch import Tensor

from rulnet.fleet import Fleet
from rulnet.models.fleetnet.features import feature_group, in_cycles
from rulnet.models.fleetnet.gaussian_process import Kernel, Processes, Sample, fit_log_weights
from rulnet.models.fleetnet.pace import typical_length
from rulnet.models.fleetnet.snapshots import LOG_SIZE, TEMPERATURE, Snapshots
from rulnet.models.fleetnet.target import log_life
from rulnet.models.fleetnet.tensor_trees import take
from rulnet.numerics.windows import interpolate

#: The ages at which the references are compared, as shares of their median life.
_AGES = tuple((0.18 + 0.035 * step) ** 2 for step in range(28))
_FITTED_AGES = slice(None, None, 3)  # those that the kernel is fitted at
#: The features that are regressed on beside the inputs: in each group, these positions.
_HISTORY = {
    "standing": [0, 2, 3],
    "past_levels": [1, 2, 3],
    "early_changes": [1, 2, 3, 4],
    "bin_fades": [1, 3],
    "bends": [0, 2],
    "roughness": [0, 4],
    "power_law": [2, 4],
}
_FADE_WINDOWS = [0, 2, 4, 5]
#: The least spreads of the first three columns: the log of the size, the temperature and the log of the age.
_LEAST_SPREADS = (0.002, 2.0, 0.5)
_LEAST_SPREAD_AT_AGE = 0.1  # of a column's spread over all ages
_NORMAL_DISTANCE = 1.64  # spreads from the median, within which nine in ten normal draws lie
_OUTLYING = 8  # spreads, beyond which a value counts no further towards the mean
_LINEAR_SCORES = 2.5  # a standard score is damped beyond this
_PRIOR_SPREAD, _PRIOR_CELLS = 0.15, 2  # of log life, for an age that few references reached


class Scale(NamedTuple):
    """The mean and the spread at each age, as [ages, 1, ...]. The spread is inf for what never varied."""

    mean: Tensor
    spread: Tensor


class TrainingData(NamedTuple):
    """The references at each age, and the kernel that was fitted to them."""

    log_ages: Tensor
    columns: Scale
    lives: Scale  # of their logs
    sample: Sample
    log_weights: Tensor

    @classmethod
    def of(cls, ages: Tensor, columns: Tensor, log_lives: Tensor, imputation_std: Tensor, alive: Tensor) -> Self:
        """From `columns` [ages, cells, columns], each cell's log life and its `imputation_std`.

        `alive` is [ages, cells].
        """
        log_ages = ages.clamp_min(1e-30).log().to(columns)
        scale = _column_scale(columns.where(alive[..., None], torch.nan))
        lives = log_lives.where(alive, torch.nan)
        count = alive.sum(1, keepdim=True)
        mean = lives.nanmean(1, keepdim=True).where(count > 0, log_ages[:, None])
        squares = (lives - mean).square().nansum(1, keepdim=True) + _PRIOR_CELLS * _PRIOR_SPREAD**2
        spread = (squares / (count + _PRIOR_CELLS - 1)).sqrt()
        sample = Sample(
            _scores(columns, scale), ((lives - mean) / spread).nan_to_num(0.0), imputation_std / spread, alive
        )
        return cls(log_ages, scale, Scale(mean, spread), sample, fit_log_weights(take(sample, _FITTED_AGES)))


class _AtAge(NamedTuple):
    """The snapshots that are forecast in part at one age, and what the references give there."""

    these: Tensor  # indices of the snapshots
    weight: Tensor  # of linear interpolation between their two nearest ages
    scores: Tensor
    processes: Processes
    lives: Scale


class LifeRegression:
    """Regresses the log of the life. `columns` are [snapshots, columns], as `regressors` gives them."""

    def __init__(self, train_data: TrainingData) -> None:
        self.train_data = train_data
        self.processes = Processes.of(Kernel.of(train_data.log_weights, len(train_data.log_ages)), train_data.sample)

    def predict(self, columns: Tensor, log_age: Tensor) -> Tensor:
        """The log of each new cell's life."""
        mean = torch.zeros_like(log_age)
        for at in self._by_age(columns, log_age):
            mean[at.these] += at.weight * (at.lives.mean + at.lives.spread * at.processes.predict(at.scores))[0]
        return mean

    def held_out(self, columns: Tensor, log_age: Tensor, cell: Tensor) -> Tensor:
        """The same for snapshots of the references numbered `cell`, as if each were a new cell."""
        mean = torch.zeros_like(log_age)
        for at in self._by_age(columns, log_age):
            score = at.processes.held_out(at.scores, cell[at.these])
            mean[at.these] += at.weight * (at.lives.mean + at.lives.spread * score)[0]
        return mean

    def gain(self, chosen: list[bool]) -> float:
        """The share by which the `chosen` columns of the inputs lower the error of the failed references, held out."""
        kernel = self.processes.kernel
        of_history = kernel.linear.shape[-1] - len(chosen)
        columns = torch.tensor([False] * of_history + chosen, device=kernel.linear.device)
        without = Processes.of(kernel.without(columns), self.train_data.sample)
        return 1 - self._held_out_error(self.processes) / max(self._held_out_error(without), 1e-30)

    def _held_out_error(self, processes: Processes) -> float:
        sample = self.train_data.sample
        error = processes.coefficients / processes.precision.diagonal(dim1=1, dim2=2) * self.train_data.lives.spread
        return float((error.abs() * (sample.present & (sample.imputation_std == 0))).sum())

    def _by_age(self, columns: Tensor, log_age: Tensor) -> Iterator[_AtAge]:
        train_data = self.train_data
        numbers = torch.arange(len(train_data.log_ages), device=log_age.device).to(log_age)
        position = interpolate(log_age[None], train_data.log_ages[None], numbers[None])
        weights = (1 - (position - numbers[:, None]).abs()).clamp_min(0)
        for age in weights.any(1).nonzero()[:, 0].tolist():
            these, only = weights[age].nonzero()[:, 0], slice(age, age + 1)
            scores = _scores(columns[these], take(train_data.columns, only))
            yield _AtAge(these, weights[age, these], scores, take(self.processes, only), take(train_data.lives, only))


def compared_readings(references: Fleet, end: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The ages, each cell's last reading by each as [cells, ages], and [ages, cells] whether it was alive then.

    `end` [cells] is the end of each life or record. A cell's second reading serves for any age before it.
    """
    ages = typical_length(end) * end.new_tensor(_AGES)
    read = torch.searchsorted(references.cycle.contiguous(), ages.repeat(len(references), 1), right=True)
    reading = (read - 1).clamp_min(1).minimum(references.count[:, None] - 1)
    alive = (ages <= end[:, None]) & (references.cycle.gather(1, reading) <= end[:, None])
    return ages, reading, alive.T


def regressors(snapshots: Snapshots, alone: Tensor, inputs: Tensor) -> Tensor:
    """[..., columns] the size, the temperature and the age, then the history in brief, then the `inputs`.

    `alone` is the network's mean from the history alone.
    """
    parts = [
        snapshots.traits[..., [LOG_SIZE, TEMPERATURE]],
        snapshots.log_age[..., None],
        log_life(alone, snapshots.log_age)[..., None],
        in_cycles(snapshots).log_fades[..., _FADE_WINDOWS],
        *(feature_group(snapshots.features, name)[..., positions] for name, positions in _HISTORY.items()),
        inputs,
    ]
    return torch.cat(parts, -1).float()


def _column_scale(columns: Tensor) -> Scale:
    """Robust to a few wild values, which are first drawn in towards the median over all ages."""
    pooled = columns.flatten(0, 1)
    centre = pooled.nanmedian(0).values
    distance = (pooled - centre).abs()
    robust = distance.nanquantile(0.9, 0) / _NORMAL_DISTANCE
    # The second serves a column that is nearly always the same, such as the indicator of a rare supplier.
    overall = robust.where(robust > 0, distance.square().nanmean(0).sqrt() / 3).nan_to_num(0.0)
    drawn_in = columns.clamp(centre - _OUTLYING * overall, centre + _OUTLYING * overall)

    mean = drawn_in.nanmean(1, keepdim=True)
    variance = (drawn_in - mean).square().nanmean(1, keepdim=True)
    spread = (variance.where(variance.isfinite(), overall**2) + (_LEAST_SPREAD_AT_AGE * overall) ** 2).sqrt()
    spread[..., : len(_LEAST_SPREADS)].clamp_(min=spread.new_tensor(_LEAST_SPREADS))
    return Scale(mean.where(mean.isfinite(), centre), spread.where(overall > 0, torch.inf))


def _scores(columns: Tensor, scale: Scale) -> Tensor:
    scores = _LINEAR_SCORES * ((columns - scale.mean) / scale.spread / _LINEAR_SCORES).asinh()
    return scores.where(scale.spread.isfinite(), 0)
