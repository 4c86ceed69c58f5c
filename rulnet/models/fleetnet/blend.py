"""One forecast from three. Each is quantiles of the network's target, as [cells, LEVELS].

    mean = network + ended * lives / (lives + 3) * sigmoid(signs . forest) * (forest - network)
                   + (1 - ended) ** 2 / 2 * (alone - network)
    forecast = median(mean) + exp(signs . widening + tail * signs . tails) * (mean - median(mean))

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
_FEW_LIVES = 3
_LOW, _HIGH = LEVELS.index(0.05), LEVELS.index(0.95)
_LEAST_WIDTH, _MOST_LOG_WIDENING = 0.02, 1.5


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


class Gate(NamedTuple):
    """The weight of each sign, in each of the things that the gate decides."""

    forest: Tensor
    widening: Tensor
    tails: Tensor


@cache
def fitted_gate() -> Gate:
    by_sign = json.loads(GATE_FILE.read_text("utf-8")).values()
    return Gate(*(torch.tensor([weights[name] for weights in by_sign], device="cpu") for name in Gate._fields))


def signs(network: Tensor, support: Support) -> dict[str, Tensor]:
    """What the gate reads, each [cells] and of the order of 1. Cells without references have weights of their own."""
    few = _FEW_LIVES / (_FEW_LIVES + support.lives)
    of_the_cell = {
        "always": torch.ones_like(few),
        "share_left": network[:, MEDIAN].sigmoid(),  # of the life
        "log_width": (network[:, _HIGH] - network[:, _LOW]).clamp_min(_LEAST_WIDTH).log(),
    }
    of_the_references = {
        "few": few,
        "novel": support.novelty.square(),
        "unmatched": (1 - few) * (1 - support.similarity),
    }
    untrained = support.references == 0
    return {name: sign * ~untrained for name, sign in (of_the_cell | of_the_references).items()} | {
        f"untrained_{name}": sign * untrained for name, sign in of_the_cell.items()
    }


def blend(members: Members, support: Support, gate: Gate) -> Tensor:
    network, forest, alone = members
    read = torch.stack(list(signs(network, support).values()), 1)
    log_odds, widening, tails = (read @ weights.to(read)[:, None] for weights in gate)
    ended, lives = support.ended[:, None], support.lives[:, None]
    # Trees learn from ended lives alone, which are the short ones while many cells are still on test.
    mean = network.lerp(forest, ended * lives / (lives + _FEW_LIVES) * log_odds.sigmoid())
    # What running references say of the end of life is a guess that they all share.
    mean = mean + (1 - ended).square() / 2 * (alone - network)

    scores = torch.special.ndtri(read.new_tensor(LEVELS))
    tail = (scores / scores[_HIGH]).square().clamp_max(1)
    log_widening = (widening + tail * tails.clamp_min(0)).clamp(-_MOST_LOG_WIDENING, _MOST_LOG_WIDENING)
    return widened(mean, log_widening.exp())
