"""One forecast from three. Each is quantiles of the network's target, as [cells, LEVELS].

    seen = ended * lives / (lives + 5)
    mean = network + seen * sigmoid(signs . forest) * (forest - network)
                   + (1 - seen) * sigmoid(signs . alone) * (alone - network)
    forecast = median(mean) + signs . shift + exp(signs . widening + tail * signs . tails) * (mean - median(mean))

`tail` goes from 0 at the median to 1 at the ends of the 90% interval. The weights of the gate are in `gate.json`, which
`python -m benchmarks.gate` fits to the public fleets.
"""

import json
from functools import cache
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from rulnet.models.fleetnet.target import LEVELS, MEDIAN, widened

GATE_FILE = Path(__file__).with_name("gate.json")
_FEW_LIVES = 5


class Members(NamedTuple):
    """The forecasts that are blended."""

    network: Tensor
    forest: Tensor
    alone: Tensor  # the network's, from the cell's own history


class Support(NamedTuple):
    """How well the references speak for each cell. Each is [cells], and 0 without references."""

    references: Tensor  # their number
    lives: Tensor  # the number of them that failed
    ended: Tensor  # the share of those that reached the cell's age and were then seen to fail
    novelty: Tensor  # 1 and more for a cell unlike them
    similarity: Tensor  # to the most alike of them, from 0 to 1
    input_gain: Tensor  # the share by which all the inputs together lower the regression's error


class Gate(NamedTuple):
    """The weight of each sign, in each of the things that the gate decides."""

    forest: Tensor
    alone: Tensor
    shift: Tensor
    widening: Tensor
    tails: Tensor


@cache
def fitted_gate() -> Gate:
    by_sign = json.loads(GATE_FILE.read_text("utf-8")).values()
    return Gate(*(torch.tensor([weights[name] for weights in by_sign], device="cpu") for name in Gate._fields))


def signs(members: Members, support: Support) -> dict[str, Tensor]:
    """What the gate reads, each [cells] and of the order of 1."""
    network, forest, _ = members
    share_left = network[:, MEDIAN].sigmoid()  # of the life
    few = _FEW_LIVES / (_FEW_LIVES + support.lives)
    with_references = {
        "always": torch.ones_like(few),
        "share_left": share_left,
        "few": few,
        "running": 1 - support.ended,
        "novel": support.novelty / 2,
        "unmatched": (1 - few) * (1 - support.similarity),
        "forest_longer": support.ended * (forest - network)[:, MEDIAN].tanh(),
        "telling_inputs": share_left * support.input_gain.clamp_min(0),
    }
    alone = (support.references == 0).to(few)
    return {name: (1 - alone) * sign for name, sign in with_references.items()} | {
        "alone": alone,
        "alone_share_left": alone * share_left,
    }


def blend(members: Members, support: Support, gate: Gate) -> Tensor:
    read = torch.stack(list(signs(members, support).values()), 1)
    chosen = Gate(*(read @ weights.to(read)[:, None] for weights in gate))
    # Trees learn from ended lives alone, which are the short ones while many cells are still on test. What the running
    # references say of the end of life is a guess that they all share.
    seen = (support.ended * support.lives / (support.lives + _FEW_LIVES))[:, None]
    network, forest, alone = members
    mean = network + seen * chosen.forest.sigmoid() * (forest - network)
    mean = mean + (1 - seen) * chosen.alone.sigmoid() * (alone - network)
    scores = torch.special.ndtri(read.new_tensor(LEVELS))
    tail = (scores / scores[LEVELS.index(0.95)]).square().clamp_max(1)
    return widened(mean, (chosen.widening + tail * chosen.tails.clamp_min(0)).exp()) + chosen.shift
