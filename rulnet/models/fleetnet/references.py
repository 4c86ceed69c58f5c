"""The reference cells in one view, made ready for the network, the forest and the regression on the inputs."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from rulnet.fleet import Fleet
from rulnet.models.fleetnet.courses import Courses
from rulnet.models.fleetnet.ensemble import Draws
from rulnet.models.fleetnet.episodes import Library, References, build_library, spread_shares
from rulnet.models.fleetnet.features import describe
from rulnet.models.fleetnet.forest import Forest, tree_inputs
from rulnet.models.fleetnet.inputs import CurveBasis, input_columns, latest_inputs
from rulnet.models.fleetnet.life_regression import LifeRegression, TrainingData, compared_readings, regressors
from rulnet.models.fleetnet.network import Network
from rulnet.models.fleetnet.snapshots import PREDICTED_LIFE, Snapshots
from rulnet.models.fleetnet.target import log_life
from rulnet.models.fleetnet.tensor_trees import combine, take
from rulnet.models.fleetnet.thresholds import with_raised_threshold
from rulnet.models.fleetnet.views import View, first_age, thinned, without_inputs

#: With fewer ended lives than this, nothing can show which inputs matter, and none is used.
FEWEST_LIVES = 8
#: Over the root of the number of lives, the gain that useless inputs can show, since the kernel is fitted to them.
_CHANCE_GAIN = 0.6
_DRAWS = Draws(fewest=2, most=8, most_snapshots=700)
_TREES = 48
_TREE_SNAPSHOTS_PER_CELL, _MOST_TREE_SNAPSHOTS = 60, 5000
_FIRST_READINGS = (0, 1, 2, 4, 8, 16, 32)  # whose features count as familiar too
_LEAST_IMPUTATION_STD = 1e-3
_WILD = 10  # widths of a range


class Range(NamedTuple):
    """Of each column; NaN for one that no reference has."""

    lowest: Tensor
    highest: Tensor

    @classmethod
    def of(cls, values: Tensor) -> Self:
        known = values.isfinite()
        lowest = values.where(known, torch.inf).amin(0)
        highest = values.where(known, -torch.inf).amax(0)
        return cls(lowest.where(known.any(0), torch.nan), highest.where(known.any(0), torch.nan))

    def excess(self, values: Tensor) -> Tensor:
        """How far each value lies outside; 0 where it or the range is unknown."""
        return (values - values.clamp(self.lowest, self.highest)).abs().nan_to_num(0.0)

    def is_wild(self, values: Tensor) -> Tensor:
        """Whether each value lies so far outside that it is a fault, or says nothing that the references can read."""
        width = self.highest - self.lowest
        return (self.excess(values) > _WILD * width) & (width > 0)


class ReferenceSet(NamedTuple):
    """All that forecasts in one view need, beside the network."""

    references: References
    forest: Forest
    courses: Courses  # of the forest's samples
    train_data: TrainingData | None  # of the regression, if there is one
    basis: CurveBasis
    usual_inputs: Tensor
    feature_range: Range
    input_range: Range
    end: Tensor  # [cells] of each life or record
    failed: Tensor  # [cells]
    lived: Tensor  # [cells] false for one that had failed by its first reading, unless all had


class ViewedReferences:
    """The references as a view shows them, with each snapshot's life as the other references predict it."""

    def __init__(self, network: Network, cells: Fleet, view: View, generator: torch.Generator) -> None:
        self.network, self.view, self.generator = network, view, generator
        cells = without_inputs(with_raised_threshold(cells, view.threshold_steps), view.missing)
        self._assumed_age = view.assumed_age(cells)
        self.life = cells.end.crossing
        self.failed = self.life.isfinite()
        self.end = self.life.where(self.failed, cells.last_cycle)
        self.cells = thinned(cells, view.thinning)
        self.basis = CurveBasis.of(self.cells, view.curves_cut_off)
        self.uses_inputs = int(self.failed.sum()) >= FEWEST_LIVES
        self.life_regression: LifeRegression | None = None
        if self.uses_inputs and view.used_span is None:  # it compares cells of one age
            self.life_regression = LifeRegression(self._training_data())
            if self._inputs_are_useless(self.life_regression):
                self.uses_inputs = False
                self.life_regression = LifeRegression(self._training_data())

    def library(self, snapshots: int) -> Library:
        return self._library_and_inputs(snapshots)[0]

    def reference_set(self) -> ReferenceSet:
        references = _DRAWS.of(self.library, len(self.cells), self.generator)
        per_cell = min(_TREE_SNAPSHOTS_PER_CELL, _MOST_TREE_SNAPSHOTS // max(int(self.failed.sum()), 1))
        library, inputs = self._library_and_inputs(per_cell)
        input_range = Range.of(inputs.flatten(0, 1))
        inputs = self._used(inputs)
        usual_inputs = inputs.flatten(0, 1).nanmedian(0).values

        ended = library.usable & library.failed[:, None]
        ended[0, 0] |= not ended.any()  # a stump, which gets no weight
        samples = take(library.snapshots, ended)
        columns = tree_inputs(samples, self.network.encode(samples).mean, inputs[ended], usual_inputs)
        remaining = (library.end[:, None] - library.cycle).clamp_min(0)
        forest = Forest.grow(columns, remaining[ended], samples.traits[:, PREDICTED_LIFE], _TREES, self.generator)

        young, _ = self._describe(self.cells.count.new_tensor(_FIRST_READINGS).minimum(self.cells.count[:, None] - 1))
        features = torch.cat([young.features, library.snapshots.features], 1)
        lived = ~self.failed | (self.end > self.cells.cycle[:, 0])
        return ReferenceSet(
            references=references,
            forest=forest,
            courses=take(Courses.of(self.cells, library.cycle, remaining), ended),
            train_data=self.life_regression.train_data if self.life_regression else None,
            basis=self.basis,
            usual_inputs=usual_inputs,
            feature_range=Range.of(features.flatten(0, 1)),
            input_range=input_range,
            end=self.end,
            failed=self.failed,
            lived=lived | ~lived.any(),
        )

    def _describe(self, end: Tensor) -> tuple[Snapshots, Tensor]:
        """The snapshots at the readings `end` [cells, snapshots], and their inputs."""
        start = self.view.starts(self.cells, end)
        snapshots = describe(self.cells, end, start, first_age(self.cells), self._assumed_age)
        return snapshots, input_columns(self.cells, start, end, self.basis).float()

    def _inputs_are_useless(self, regression: LifeRegression) -> bool:
        columns = latest_inputs(self.cells, self.basis).shape[1]
        by_chance = _CHANCE_GAIN / int(self.failed.sum()) ** 0.5
        return columns > 0 and regression.gain([True] * columns) < by_chance

    def _used(self, inputs: Tensor) -> Tensor:
        """A column that no reference has gets no weight, in the regression or the forest."""
        return inputs if self.uses_inputs else torch.full_like(inputs, torch.nan)

    def _training_data(self) -> TrainingData:
        """A censored cell's life is completed by the forecast from its history alone, and counts for less."""
        last = take(self._describe(self.cells.count[:, None] - 1)[0], (slice(None), 0))
        alone = self.network.encode(last)
        completed = log_life(alone.mean, last.log_age).float()
        imputation_std = (log_life(alone.mean + alone.spread, last.log_age).float() - completed).clamp_min(
            _LEAST_IMPUTATION_STD
        )
        log_lives = self.life.clamp_min(first_age(self.cells)).log().float().where(self.failed, completed)

        ages, readings, alive = compared_readings(self.cells, self.end)
        snapshots, inputs = self._describe(readings)
        columns = regressors(snapshots, self.network.encode(snapshots).mean, self._used(inputs)).transpose(0, 1)
        return TrainingData.of(ages, columns, log_lives, imputation_std * ~self.failed, alive)

    def _library_and_inputs(self, count: int) -> tuple[Library, Tensor]:
        inputs = []

        def described(_: Fleet, end: Tensor) -> Snapshots:
            snapshots, columns = self._describe(end)
            inputs.append(columns)
            if self.life_regression is not None:
                lives = self._predicted_lives(self.life_regression, snapshots, columns)
                snapshots = snapshots.with_trait(PREDICTED_LIFE, lives)
            return snapshots.completed(snapshots.usual_traits())

        shares = spread_shares(len(self.cells), count, self.generator)
        return build_library(self.cells, self.life, shares, described), inputs[0]

    def _predicted_lives(self, regression: LifeRegression, snapshots: Snapshots, inputs: Tensor) -> Tensor:
        """[cells, snapshots] the log of each life, as the other cells predict it."""
        cells, count = snapshots.log_age.shape
        flat = combine(lambda values: values.flatten(0, 1), snapshots)
        cell = torch.arange(cells, device=inputs.device).repeat_interleave(count)
        columns = regressors(flat, self.network.encode(flat).mean, inputs.flatten(0, 1))
        return regression.held_out(columns, flat.log_age, cell).view(cells, count)
