"""Taking the recoveries after rests out of a history, as Tang et al. (2014) do before their case study."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from rulnet.distributions.first_passage import FirstPassage
from rulnet.fleet import Fleet
from rulnet.numerics.search import minimise

_REST_SCALE_RANGE_S = (1e3, 1e6)
_SECONDS_PER_HOUR = 3600


class RecoveryLaw(NamedTuple):
    """C[k + 1] = retention C[k] + most exp(-rest_scale / rest): the eta, beta1 and beta2 of the literature."""

    retention: Tensor
    most: Tensor  # the health that an endless rest regains
    rest_scale: Tensor  # seconds

    def regained(self, rest: Tensor) -> Tensor:
        """The health that rests of so many seconds regain; none for a rest of 0."""
        return self.most * (-self.rest_scale / rest).exp()


def fit_recovery_law(before: Tensor, after: Tensor, cycles: Tensor, rest: Tensor) -> RecoveryLaw:
    """Least squares over [steps] from health `before` to `after`, which span `cycles` and a `rest` in seconds."""

    def given(log_scale: Tensor) -> tuple[RecoveryLaw, Tensor]:
        design = torch.stack([before * cycles, (-log_scale.exp() / rest).exp()], 1)
        weights = torch.linalg.pinv(design) @ (after - before)
        misfit = (before + design @ weights - after).square().sum()
        return RecoveryLaw(1 + weights[0], weights[1], log_scale.exp()), misfit

    low, high = (before.new_full((), math.log(seconds)) for seconds in _REST_SCALE_RANGE_S)
    return given(minimise(lambda log_scale: given(log_scale)[1], low, high))[0]


class Recoveries(nn.Module):
    """One law for the whole training fleet, so that a forecast reads nothing after its start."""

    law: Tensor  # the fields of a `RecoveryLaw`
    mean: Tensor  # of the health that the training cells regained, for each cycle
    variance: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("law", torch.tensor([1.0, 0.0, 1.0], dtype=torch.float64))
        self.register_buffer("mean", torch.zeros((), dtype=torch.float64))
        self.register_buffer("variance", torch.zeros((), dtype=torch.float64))

    def fit(self, lives: Fleet) -> None:
        stepped = lives.mask[:, 1:]
        cycles, rest = lives.cycle.diff(dim=1)[stepped], _rest_seconds(lives)[:, 1:][stepped]
        if not rest.any():
            return
        law = fit_recovery_law(lives.health[:, :-1][stepped], lives.health[:, 1:][stepped], cycles, rest)
        regained = law.regained(rest)
        self.law = torch.stack(law)
        self.mean = regained.sum() / cycles.sum()
        self.variance = (regained - self.mean * cycles).square().sum() / cycles.sum()

    def removed(self, cells: Fleet) -> Fleet:
        """The histories less all that their rests have regained."""
        regained = RecoveryLaw(*self.law).regained(_rest_seconds(cells))
        return replace(cells, health=cells.health - regained.cumsum(1))

    def restored(self, passage: FirstPassage) -> FirstPassage:
        """The `passage` of a cell that never rests, for one that will rest as the training cells did."""
        return replace(
            passage, drift_mean=passage.drift_mean - self.mean, diffusion_var=passage.diffusion_var + self.variance
        )

    def readable(self) -> dict[str, float]:
        _, most, rest_scale = self.law.tolist()
        scale_hours = rest_scale / _SECONDS_PER_HOUR
        return {"recovery_most": most, "recovery_hours": scale_hours, "recovery_per_cycle": float(self.mean)}


def _rest_seconds(cells: Fleet) -> Tensor:
    """[cells, readings] the rest before each reading; 0 where there was none, or its length is unknown."""
    return (_SECONDS_PER_HOUR * cells.rest_hours).where(cells.mask & (cells.rest_hours > 0), 0.0)
