"""Generation 1's network."""

from rulnet.models.fleetnet.episodes import References
from rulnet.models.fleetnet.features import SHARED_FEATURES, feature_count
from rulnet.models.fleetnet.network import Network, Outcomes, same_cell_pairs
from rulnet.models.fleetnet.regression import Posterior, outer


class FirstNetwork(Network):
    def __init__(self) -> None:
        super().__init__(feature_count(SHARED_FEATURES))

    def observe(self, prior: Posterior, references: References, outcomes: Outcomes) -> Posterior:
        """A completed life counts as observed, with an error that all the snapshots of its cell share."""
        error = same_cell_pairs(references) * outer(outcomes.doubt)
        return prior._replace(covariance=prior.covariance + error[:, None])
