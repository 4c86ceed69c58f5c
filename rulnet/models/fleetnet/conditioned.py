"""The network, the forest and the regression, conditioned on the references in one view."""

from typing import NamedTuple

import torch
from torch import Tensor

from rulnet.fleet import Fleet
from rulnet.models.fleetnet.blend import Components, Support, blend, uses_history_alone
from rulnet.models.fleetnet.ensemble import Ensemble
from rulnet.models.fleetnet.episodes import Queries
from rulnet.models.fleetnet.inputs import latest_inputs
from rulnet.models.fleetnet.life_regression import LifeRegression, as_quantiles, regressors
from rulnet.models.fleetnet.network import Network
from rulnet.models.fleetnet.references import FEWEST_LIVES, Range, ReferenceSet, forest_inputs
from rulnet.models.fleetnet.snapshots import PREDICTED_LIFE, TEMPERATURE

# A cell is unfamiliar, with a novelty of 1, at each of these distances from the references.
_NOVEL_FEATURES = 0.15  # the root mean square of how far its features lie outside the range of theirs
_NOVEL_DEGREES = 7.0  # outside their temperatures
_NOVEL_COVARIATE = 0.1  # outside their range, as a share of it
_NOVEL_SIGNAL = 0.3
_MOST_INPUT_NOVELTY = 2
_OUTLIVED = 1.25  # times the longest of their lives
_FEW_CELLS = 3  # the range of so few references is taken to be half of their fleet's
_SAME_AGE = 0.95  # a reference that was last read at this share of a cell's age counts as having reached it


class Blended(NamedTuple):
    quantiles: Tensor  # [cells, LEVELS] of the network's target
    similarity: Tensor  # [cells, reference cells]
    unfamiliar: Tensor


class ConditionedModel:
    def __init__(self, network: Network, known: ReferenceSet) -> None:
        self.network, self.known = network, known
        self.ensemble = Ensemble(network, known.references, len(known.end))
        self.life_regression = LifeRegression(known.train_data)
        self._end, self._failed = known.end[known.lived], known.failed[known.lived]
        log_lives = self._end[self._failed & (self._end > 0)].log()
        self._lives = int(self._failed.sum())
        self._spread = float(log_lives.std(correction=0)) if len(log_lives) else 0.0
        self._input_gain = self.life_regression.gain([True] * len(known.usual_inputs)) if known.learns_inputs else None

    def predict(self, cells: Fleet, queries: Queries, wild: Tensor) -> Blended:
        """`queries` [cells] describe the last readings of `cells`. `wild` marks those that had a wild input."""
        known, log_age = self.known, queries.snapshots.log_age
        inputs = latest_inputs(cells, known.basis)
        inputs = inputs.masked_fill(known.input_range.is_wild(inputs), torch.nan)
        encoding = self.network.encode(queries.snapshots)
        predicted_life, life_spread = self.life_regression.predict(
            regressors(queries.snapshots, encoding.mean, inputs), log_age
        )
        snapshots = queries.snapshots.with_trait(PREDICTED_LIFE, predicted_life).completed(
            known.references.snapshots.usual_traits()
        )

        by_network, similarity = self.ensemble(queries._replace(snapshots=snapshots), encoding)
        columns = forest_inputs(snapshots, encoding.mean, inputs, known.usual_inputs)
        ended = self._ended(cells.last_cycle).to(log_age)
        components = Components(
            network=by_network,
            forest=known.forest.quantiles(columns, log_age.exp()),
            regression=as_quantiles(predicted_life, life_spread, log_age),
            alone=self.network.without_references(queries) if uses_history_alone(ended) else by_network,
        )
        novelty = self._novelty_of_history(queries)
        input_novelty = self._novelty_of_inputs(inputs, len(cells.covariates)).masked_fill(wild, _MOST_INPUT_NOVELTY)
        # Inputs that are not used must hardly move the forecast either.
        felt = novelty.maximum(input_novelty.clamp_max(_MOST_INPUT_NOVELTY) * min(self._lives / FEWEST_LIVES, 1) ** 2)
        nearest = similarity.amax(1, keepdim=True)
        support = Support(self._lives, self._spread, self._input_gain, ended[:, None], felt[:, None], nearest)
        outlived = (cells.last_cycle > _OUTLIVED * self._end.max()) & self._failed.all()
        return Blended(blend(components, support), similarity, (novelty.maximum(input_novelty) > 1) | outlived)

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
        tested = Range.of(known.references.snapshots.traits.flatten(0, 1))
        degrees = tested.excess(queries.snapshots.traits)[:, TEMPERATURE]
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
