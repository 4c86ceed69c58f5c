"""How a cell stands against the reference cells at its own age.

Cells of one fleet differ far less than a cell's features change as it ages. Taking out the fleet's usual value at each
age, and dividing by the usual spread, shows the network the small differences that tell a long life from a short one.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from rulnet.models.fleetnet.features import FEATURES, Snapshots

PEER_FEATURES = FEATURES + 3 + 7
_BANDWIDTH = 0.3  # in log age


class Peers(NamedTuple):
    """The reference snapshots, [fleets, snapshots, ...]."""

    log_age: Tensor
    weight: Tensor
    values: Tensor  # features, covariates, the target, and its excess over the forecast from the history alone
    moments: Tensor  # each value's squared departure from the usual, then its product with the target's


def gather_peers(
    snapshots: Snapshots, target: Tensor, alone: Tensor, weight: Tensor, same_cell: Tensor
) -> tuple[Peers, Tensor]:
    """The peers, and how each reference snapshot stands against those of the other cells."""
    values = torch.cat([_readable(snapshots), torch.stack([target, target - alone], -1)], -1)
    near, line, mass = _smoothers(snapshots.log_age, snapshots.log_age, weight[:, None] * ~same_cell)
    usual = line @ values
    apart = (values - usual) * (mass > 0)
    peers = Peers(snapshots.log_age, weight, values, torch.cat([apart**2, apart * apart[..., -2:-1]], -1))
    return peers, _standing(values[..., :-2], usual, near @ peers.moments, mass)


def compare(peers: Peers, snapshots: Snapshots) -> Tensor:
    """[fleets, snapshots, PEER_FEATURES]; zeros where there are no peers."""
    near, line, mass = _smoothers(snapshots.log_age, peers.log_age, peers.weight[:, None])
    return _standing(_readable(snapshots), line @ peers.values, near @ peers.moments, mass)


def _readable(snapshots: Snapshots) -> Tensor:
    covariates = snapshots.covariates * snapshots.covariates.new_tensor((20, 0.1, 2))
    return torch.cat([snapshots.features, covariates], -1).nan_to_num(0.0)


def _smoothers(log_age: Tensor, peer_log_age: Tensor, weight: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Weights [fleets, snapshots, peers] of a local mean and of a local straight line, and the peers' mass."""
    apart = (peer_log_age[:, None] - log_age[:, :, None]) / _BANDWIDTH
    near = weight / (1 + apart.square() / 2).square().square()
    mass = near.sum(-1, keepdim=True)
    near = near / mass.clamp_min(1e-30)
    offset = (near * apart).sum(-1, keepdim=True)
    apart = apart - offset
    tilt = near * apart
    return near, near - tilt * (offset.clamp(-2, 2) / ((tilt * apart).sum(-1, keepdim=True) + 0.1)), mass


def _standing(values: Tensor, usual: Tensor, moments: Tensor, mass: Tensor) -> Tensor:
    variance, covariance = moments.chunk(2, -1)
    spread = variance.sqrt() + 0.02
    standard = ((values - usual[..., :-2]) / spread[..., :-2]).asinh()
    # A value counts for more where it has gone with life in this fleet, once enough peers show that.
    correlation = (covariance / (spread * spread[..., -2:-1]))[..., :-2] * mass / (mass + 10)
    votes = [(standard * correlation * correlation.abs() ** power).mean(-1, keepdim=True) for power in (0, 2)]
    outcome = [usual[..., -2:].clamp(-8, 8) / 2, spread[..., -2:].log() / 2 + 1, mass.log1p() / 2]
    joined = [standard * (0.4 + correlation.abs()), (8 * votes[0]).asinh(), (30 * votes[1]).asinh(), *outcome]
    return torch.cat(joined, -1) * (mass > 0)
