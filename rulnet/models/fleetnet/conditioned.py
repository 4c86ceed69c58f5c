"""The network, the forest and the regression, conditioned on the references in one view."""

from typing import NamedTuple

import torch
from torch import Tensor

from rulnet.fleet import Fleet
from rulnet.models.fleetnet.blend import Members, Support
from rulnet.models.fleetnet.courses import Courses
from rulnet.models.fleetnet.ensemble import Ensemble, Unconditioned
from rulnet.models.fleetnet.episodes import Queries
from rulnet.models.fleetnet.forest import Neighbours, tree_inputs
from rulnet.models.fleetnet.inputs import latest_inputs
from rulnet.models.fleetnet.life_regression import LifeRegression, regressors
from rulnet.models.fleetnet.network import Encoding, Network
from rulnet.models.fleetnet.references import FEWEST_LIVES, Range, ReferenceSet
from rulnet.models.fleetnet.snapshots import PREDICTED_LIFE, TEMPERATURE, Snapshots
from rulnet.models.fleetnet.tensor_trees import take

# A cell is unfamiliar, with a novelty of 1, at each of these distances from the references.
_NOVEL_FEATURES = 0.15  # the root mean square of how far its features lie outside the range of theirs
_NOVEL_DEGREES = 7.0  # outside their temperatures
_NOVEL_COVARIATE = 0.1  # outside their range, as a share of it
_NOVEL_SIGNAL = 0.3
_MOST_NOVELTY = 2
_COURSES = slice(2, None, 4)  # of a cell's neighbours, those that draw its band
_OUTLIVED = 1.25  # times the longest of their lives
_FEW_CELLS = 3  # the range of so few references is taken to be half of their fleet's
_SAME_AGE = 0.95  # a reference that was last read at this share of a cell's age counts as having reached it


class Components(NamedTuple):
    """All that the references say of some cells. Each has the cells on its first axis."""

    members: Members
    support: Support
    log_age: Tensor
    similarity: Tensor  # [cells, reference cells]
    unfamiliar: Tensor


class ConditionedModel:
    def __init__(self, network: Network, known: ReferenceSet) -> None:
        self.network, self.known = network, known
        self.ensemble = Ensemble(network, known.references, len(known.end))
        self.life_regression = None if known.train_data is None else LifeRegression(known.train_data)
        self._end, self._failed = known.end[known.lived], known.failed[known.lived]
        self._lives = int(self._failed.sum())
        # Once every reference has failed, the history alone has no weight, and is not worth its cost.
        self._alone = None if self._failed.all() else Unconditioned(network)
        self._usual_traits = known.references.snapshots.usual_traits()
        self._trait_range = Range.of(known.references.snapshots.traits.flatten(0, 1))

    def predict(self, cells: Fleet, queries: Queries, wild: Tensor) -> Components:
        """`queries` [cells] describe the last readings of `cells`. `wild` marks those that had a wild input."""
        log_age, inputs = queries.snapshots.log_age, self._inputs(cells)
        encoding = self.network.encode(queries.snapshots)
        snapshots = self._with_predicted_life(queries.snapshots, encoding, inputs)
        by_network, similarity = self.ensemble(queries._replace(snapshots=snapshots), encoding)
        by_forest = self._neighbours(snapshots, encoding, inputs).quantiles(log_age.exp())

        age = torch.zeros_like(cells.last_cycle) if cells.age_unknown else cells.last_cycle
        novelty = self._novelty_of_history(queries)
        input_novelty = self._novelty_of_inputs(inputs, len(cells.covariates)).masked_fill(wild, _MOST_NOVELTY)
        # Inputs that are not used must hardly move the forecast either.
        felt = novelty.maximum(input_novelty.clamp_max(_MOST_NOVELTY) * min(self._lives / FEWEST_LIVES, 1) ** 2)
        support = Support(
            references=torch.full_like(log_age, len(self.known.end)),
            lives=torch.full_like(log_age, self._lives),
            ended=self._ended(age).to(log_age),
            novelty=felt.clamp_max(_MOST_NOVELTY),
            similarity=similarity.amax(1),
        )
        outlived = (age > _OUTLIVED * self._end.max()) & self._failed.all()
        unfamiliar = (novelty.maximum(input_novelty) > 1) | outlived
        alone = by_network if self._alone is None else self._alone(queries, encoding)
        members = Members(by_network, by_forest, alone)
        return Components(members, support, log_age, similarity, unfamiliar)

    def courses(self, cells: Fleet, queries: Queries) -> Courses:
        """[cells, neighbours] how the samples most like each cell went on, in order of their RUL."""
        inputs, encoding = self._inputs(cells), self.network.encode(queries.snapshots)
        snapshots = self._with_predicted_life(queries.snapshots, encoding, inputs)
        return take(self.known.courses, self._neighbours(snapshots, encoding, inputs).in_order()[:, _COURSES])

    def _inputs(self, cells: Fleet) -> Tensor:
        inputs = latest_inputs(cells, self.known.basis)
        return inputs.masked_fill(self.known.input_range.is_wild(inputs), torch.nan)

    def _with_predicted_life(self, snapshots: Snapshots, encoding: Encoding, inputs: Tensor) -> Snapshots:
        """The regression's one way into a forecast: its life is a trait, by which cell and references are compared."""
        if self.life_regression is not None:
            life = self.life_regression.predict(regressors(snapshots, encoding.mean, inputs), snapshots.log_age)
            snapshots = snapshots.with_trait(PREDICTED_LIFE, life)
        return snapshots.completed(self._usual_traits)

    def _neighbours(self, snapshots: Snapshots, encoding: Encoding, inputs: Tensor) -> Neighbours:
        columns = tree_inputs(snapshots, encoding.mean, inputs, self.known.usual_inputs)
        return self.known.forest.neighbours(columns, snapshots.traits[:, PREDICTED_LIFE])

    def _ended(self, age: Tensor) -> Tensor:
        """Of the references that reached each age, the share that then failed. The whole fleet counts as one more."""
        end, failed = self._end, self._failed
        if not failed.all():
            age = age.clamp_max(end.max())  # a test that has gone on since training is no nearer to being finished
        reached = (end > age[:, None]).where(failed, end >= _SAME_AGE * age[:, None])
        return ((reached & failed).sum(1) + failed.double().mean()) / (reached.sum(1) + 1)

    def _novelty_of_history(self, queries: Queries) -> Tensor:
        known = self.known
        distance = known.feature_range.excess(queries.snapshots.features).square().mean(1).sqrt()
        degrees = self._trait_range.excess(queries.snapshots.traits)[:, TEMPERATURE]
        return (distance / (_NOVEL_FEATURES * (1 + _FEW_CELLS / len(known.end)))).maximum(degrees / _NOVEL_DEGREES)

    def _novelty_of_inputs(self, inputs: Tensor, covariates: int) -> Tensor:
        """The covariates are the first columns of `inputs`."""
        lowest, highest = self.known.input_range
        # A column that was the same in all the references is given a narrow range about that value.
        width = (highest - lowest).maximum(0.01 * highest.abs()).nan_to_num(0.0).clamp_min(1e-30)
        allowed = torch.full_like(width, _NOVEL_SIGNAL * (1 + _FEW_CELLS / len(self.known.end)))
        allowed[:covariates] = _NOVEL_COVARIATE
        novelty = self.known.input_range.excess(inputs) / width / allowed
        return torch.nn.functional.pad(novelty, (0, 1)).amax(1)
