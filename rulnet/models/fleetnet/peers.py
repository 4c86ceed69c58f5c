"""How a cell stands against its peers: the reference cells at its own age.

Cells of one fleet differ far less than a cell's features change as it ages. Taking out the fleet's usual value at each
age, and dividing by the usual spread, shows the network the small differences that tell a long life from a short one.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from rulnet.models.fleetnet.snapshots import Snapshots, Traits

_BANDWIDTH = 0.3  # in log age
_MOST_EXTRAPOLATION = 2  # bandwidths that the local line is followed beyond the peers' mean age
_SLOPE_RIDGE = 0.1
_LEAST_SPREAD = 0.02
_HALF_TRUST_MASS = 10  # of peers, at which a correlation among them counts by half
#: What brings each trait to about the size of a feature.
_TRAIT_GAINS = Traits(log_age=0, log_size=20, temperature_c=0.1, predicted_life=2)[1:]
_OUTCOMES = 2  # the target, and its excess over the forecast from the history alone
_SUMMARIES = 7  # the two votes, the outcomes' usual values and spreads, and the peers' mass


class Peers(NamedTuple):
    """The reference snapshots, [fleets, snapshots, ...]."""

    log_age: Tensor
    weight: Tensor
    values: Tensor  # the features, the traits and the outcomes
    moments: Tensor  # each value's squared departure from the usual, then its product with the target's


class Smoother(NamedTuple):
    """Weights [fleets, snapshots, peers] that give the usual value of anything at each snapshot's age."""

    mean: Tensor  # of a local mean
    line: Tensor  # of a local straight line
    mass: Tensor  # [fleets, snapshots, 1] about the number of peers near that age


def standing_width(features: int) -> int:
    return features + len(_TRAIT_GAINS) + _SUMMARIES


def gather_peers(
    snapshots: Snapshots, target: Tensor, alone: Tensor, weight: Tensor, same_cell: Tensor
) -> tuple[Peers, Tensor]:
    """The peers, and how each reference snapshot stands against those of the other cells."""
    compared = _compared(snapshots)
    values = torch.cat([compared, torch.stack([target, target - alone], -1)], -1)
    smoother = by_age(snapshots.log_age, snapshots.log_age, weight[:, None] * ~same_cell)
    usual = smoother.line @ values
    departure = (values - usual) * (smoother.mass > 0)
    target_departure = departure[..., -_OUTCOMES, None]
    peers = Peers(snapshots.log_age, weight, values, torch.cat([departure**2, departure * target_departure], -1))
    return peers, _standing(compared, usual, smoother.mean @ peers.moments, smoother.mass)


def compare(peers: Peers, snapshots: Snapshots) -> Tensor:
    """[fleets, snapshots, standing_width] how each snapshot stands against the peers; zeros where there are none."""
    smoother = by_age(snapshots.log_age, peers.log_age, peers.weight[:, None])
    return _standing(_compared(snapshots), smoother.line @ peers.values, smoother.mean @ peers.moments, smoother.mass)


def compare_with_each_fleet(peers: Peers, snapshots: Snapshots) -> Tensor:
    """The same for `snapshots` [snapshots] that all the fleets are asked about. Those of one age share their peers."""
    log_ages, position = snapshots.log_age.unique(return_inverse=True)
    smoother = by_age(log_ages[None], peers.log_age, peers.weight[:, None])
    at_each_age = smoother.line @ peers.values, smoother.mean @ peers.moments, smoother.mass
    return _standing(_compared(snapshots), *(values.index_select(1, position) for values in at_each_age))


def by_age(log_age: Tensor, peer_log_age: Tensor, weight: Tensor) -> Smoother:
    """Local regression on log age, for `log_age` [fleets, snapshots] from peers with `weight` [fleets, *, peers]."""
    distance = (peer_log_age[:, None] - log_age[:, :, None]) / _BANDWIDTH
    closeness = weight / (1 + distance.square() / 2).square().square()
    mass = closeness.sum(-1, keepdim=True)
    mean = closeness / mass.clamp_min(1e-30)
    mean_distance = (mean * distance).sum(-1, keepdim=True)
    centred = distance - mean_distance
    tilt = mean * centred
    variance = (tilt * centred).sum(-1, keepdim=True) + _SLOPE_RIDGE
    line = mean - tilt * (mean_distance.clamp(-_MOST_EXTRAPOLATION, _MOST_EXTRAPOLATION) / variance)
    return Smoother(mean, line, mass)


def _compared(snapshots: Snapshots) -> Tensor:
    traits = snapshots.traits * snapshots.traits.new_tensor(_TRAIT_GAINS)
    return torch.cat([snapshots.features, traits], -1).nan_to_num(0.0)


def _asinh(values: Tensor) -> Tensor:
    """By its formula, which is vectorised where torch's own is not. It has no gradient at 0, and scores need none."""
    return (values.abs() + (values.square() + 1).sqrt()).log().copysign(values)


def _standing(compared: Tensor, usual: Tensor, moments: Tensor, mass: Tensor) -> Tensor:
    """Each value's standard score among the peers, and what those scores together say of the life."""
    widths = [compared.shape[-1], _OUTCOMES]
    variance, covariance = moments.chunk(2, -1)
    usual_value, usual_outcome = usual.split(widths, -1)
    spread, outcome_spread = (variance.sqrt() + _LEAST_SPREAD).split(widths, -1)
    score = _asinh((compared - usual_value) / spread)

    # A value counts for more where it has gone with life in this fleet, once enough peers show that.
    correlation = covariance[..., :-_OUTCOMES] / (spread * outcome_spread[..., :1]) * mass / (mass + _HALF_TRUST_MASS)
    broad_vote = (score * correlation).mean(-1, keepdim=True)
    sharp_vote = (score * correlation**3).mean(-1, keepdim=True)
    parts = [
        score * (0.4 + correlation.abs()),
        (8 * broad_vote).asinh(),
        (30 * sharp_vote).asinh(),
        usual_outcome.clamp(-8, 8) / 2,
        outcome_spread.log() / 2 + 1,
        mass.log1p() / 2,
    ]
    return torch.cat(parts, -1) * (mass > 0)
