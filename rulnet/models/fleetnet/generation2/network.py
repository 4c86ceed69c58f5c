"""Generation 2's network. It learns from a censored cell only what that cell has shown, and takes an expected life."""

import torch
from torch import Tensor, nn

from rulnet.models.fleetnet.episodes import Queries, References
from rulnet.models.fleetnet.features import feature_count
from rulnet.models.fleetnet.generation2.features import FEATURES
from rulnet.models.fleetnet.layers import Block
from rulnet.models.fleetnet.network import WIDTH, Network, Outcomes, same_cell_pairs
from rulnet.models.fleetnet.regression import Differences, Posterior, Prediction, outer
from rulnet.models.fleetnet.target import from_target, target_of_life

_EXPECTATION = 6  # numbers that set an expected life against the forecast
_JITTER = 1e-4


class SecondNetwork(Network):
    def __init__(self) -> None:
        super().__init__(feature_count(FEATURES))
        self.expectation = nn.Linear(_EXPECTATION, WIDTH)
        self.adviser = Block(WIDTH)

    def observe(self, prior: Posterior, references: References, outcomes: Outcomes) -> Posterior:
        """Of a censored cell, only the cycles between each snapshot and its last are known.

        So a snapshot's target y is a known function of the last one's, y_last. To first order about the completed life,

            y - slope * y_last = completed y - slope * completed y_last,

        and this difference is what the regression is given. A guess at the life thus never counts as evidence, while
        the cells that are furthest along show the others their way.
        """
        last = references.final.clamp_min(0)
        censored = (references.final >= 0) & references.present
        shifted_rul = outcomes.target + references.snapshots.log_age  # log(RUL + FLOOR * age)
        slope = (shifted_rul.gather(1, last) - shifted_rul).clamp_max(0).exp() * censored
        differences = Differences(last, slope)
        covariance = differences.apply(differences.apply(prior.covariance).mT)

        curvature = slope * (1 - slope) * outcomes.doubt.gather(1, last) ** 2  # the size of the second-order term
        unobserved = censored & (last == torch.arange(last.shape[1], device=last.device))
        error = same_cell_pairs(references) * outer(curvature) + torch.diag_embed(unobserved + _JITTER * censored)
        return prior._replace(covariance=covariance + error[:, None], differences=differences)

    def advise(self, hidden: Tensor, queries: Queries, prediction: Prediction) -> Tensor:
        """Tell the decoder of the expected life, and how far it lies from the life that the kernels forecast."""
        known = queries.log_expected_life.isfinite()
        in_ages = (queries.log_expected_life - queries.snapshots.log_age).nan_to_num(0.0)
        mean = prediction.mean.mean(1).detach()
        spread = prediction.spread.mean(1).detach()
        expected = target_of_life(in_ages)
        excess = in_ages - from_target(mean).log1p()
        parts = [torch.ones_like(mean), in_ages / 2, expected / 2, excess, (4 * excess).asinh()]
        parts.append(((expected - mean) / spread).asinh())
        return self.adviser(hidden + self.expectation(torch.stack(parts, -1) * known[..., None]))
