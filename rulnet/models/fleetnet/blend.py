"""One forecast from the network's and the forest's. Both are quantiles of the network's target, as [cells, LEVELS].

    mean = network + ended * sigmoid(signs . forest) * (forest - network)
    forecast = median(mean) + signs . shift + exp(signs . widening) * (mean - median(mean))

The weights of the gate are in `gate.json`, which `python -m benchmarks.gate` fits to the public fleets.
"""

import json
from functools import cache
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from rulnet.models.fleetnet.target import MEDIAN, widened

GATE_FILE = Path(__file__).with_name("gate.json")
_FEW_LIVES = 5


class Support(NamedTuple):
    """How well the references speak for each cell. Each is [cells], and 0 without references."""

    references: Tensor  # their number
    lives: Tensor  # the number of them that failed
    ended: Tensor  # the share of those that reached the cell's age and were then seen to fail
    novelty: Tensor  # 1 and more for a cell unlike them
    similarity: Tensor  # to the most alike of them, from 0 to 1
    input_gain: Tensor  # the share by which all the inputs together lower the regression's error


class Gate(NamedTuple):
    """The weight of each sign, in each of the three things that the gate decides."""

    forest: Tensor
    shift: Tensor
    widening: Tensor


@cache
def fitted_gate() -> Gate:
    by_sign = json.loads(GATE_FILE.read_text("utf-8")).values()
    return Gate(*(torch.tensor([weights[name] for weights in by_sign], device="cpu") for name in Gate._fields))


def signs(network: Tensor, forest: Tensor, support: Support) -> dict[str, Tensor]:
    """What the gate reads, each [cells] and of the order of 1."""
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


def blend(network: Tensor, forest: Tensor, support: Support, gate: Gate) -> Tensor:
    read = torch.stack(list(signs(network, forest, support).values()), 1)
    log_odds, shift, log_widening = (read @ weights.to(read)[:, None] for weights in gate)
    # Trees learn from ended lives alone, which are the short ones while many cells are still on test.
    mean = network.lerp(forest, support.ended[:, None] * log_odds.sigmoid())
    return widened(mean, log_widening.exp()) + shift
