"""Wear that comes with one clock: with time, or with throughput.

    log k(x) = level + slopes · x + departure(x)          the rate at the stresses x
    damage   = sum over segments of k^(1/z) * length / span
    wear     = damage^z * exp(shape · mean features * log(age / span) + beyond * share of age past the test)

At constant stresses the first factor is the textbook's k * age^z. Under changing ones it goes on from the damage done.
`shape` lets the exponent depend on the stresses under which that damage came, and `beyond` lets it change after the
test's end, of which no test can tell.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from rulnet.models.departure import Departure, spread_out
from rulnet.models.duty.segments import Timeline

_FURTHER_SETTINGS = 12  # of a duty, at which the departure is exact
_YOUNG = 0.05  # of the span: below this age, `shape` stops growing
_LARGEST_LOG = 60.0


class Weights(NamedTuple):
    """A mechanism's weights, or one value for each of them."""

    level: Tensor
    slopes: Tensor
    departure: Tensor
    shape: Tensor
    log_exponent: Tensor
    beyond: Tensor


class Wear(NamedTuple):
    value: Tensor  # [cells, moments]
    by_weights: Tensor  # [cells, moments, weights] the derivatives, in the order of `Weights`
    by_stresses: Tensor  # [cells, moments, all stresses] the derivatives by a cell's own slopes
    by_remainder: Tensor  # [cells, moments, more] those by the weights of `Departure.remainder`


class Features(NamedTuple):
    """What a mechanism needs of some segments, whatever its weights."""

    stresses: Tensor  # [cells, segments, all stresses] from the centre; 0 for those that do not act on it
    basis: Tensor  # [cells, segments, points]
    remainder: Tensor  # [cells, segments, more]


class Mechanism(nn.Module):
    """Calendar wear if `clock` is 0, and cycle wear if it is 1."""

    acts: Tensor  # [all stresses] 1 for those that act on it
    centre: Tensor  # [all stresses] the test's mean
    span: Tensor  # a typical tested age
    longest: Tensor  # the greatest

    def __init__(self, clock: int, acts: Tensor, centre: Tensor, span: Tensor, longest: Tensor, points: Tensor) -> None:
        super().__init__()
        self.clock = clock
        for name, value in (("acts", acts), ("centre", centre), ("span", span), ("longest", longest)):
            self.register_buffer(name, value.clone())
        self.departure = Departure(points)

    @property
    def sizes(self) -> list[int]:
        """The number of weights in each field of `Weights`."""
        points, stresses = len(self.departure.inducing), int(self.acts.sum())
        return [1, stresses, points, stresses + points, 1, 1]

    def features(self, stresses: Tensor, timeline: Timeline) -> Features:
        """`stresses` are the timeline's, in steps."""
        centred = (stresses - self.centre) * self.acts
        settings = centred[..., self.acts > 0]
        rows = settings.flatten(0, 1)
        is_new = (
            (rows.diff(dim=0, prepend=rows[:1] + 1).abs() > 1e-9).any(1).index_fill(0, rows.new_zeros(1).long(), True)
        )
        basis = self.departure.basis(rows[is_new])[is_new.cumsum(0) - 1].unflatten(0, settings.shape[:2])
        duty = settings[:, timeline.repeats_from :]
        if not duty.shape[1]:
            return Features(centred, basis, basis[..., :0])
        further = spread_out(duty, _FURTHER_SETTINGS)
        return Features(centred, basis, self.departure.remainder(settings, basis, further))

    def wear(self, weights: Tensor, own_slopes: Tensor, seen: Features, timeline: Timeline, derive: bool) -> Wear:
        """The wear at each moment of cells with these `own_slopes` [cells, all stresses], and if asked its derivatives.

        Those leave out how a change of rates shifts the mean features under `shape`, which is nothing at one setting.
        """
        own = Weights(*weights.split(self.sizes))
        exponent = own.log_exponent.exp()
        features = torch.cat([seen.stresses[..., self.acts > 0], seen.basis], -1)
        log_rate = own.level + features @ torch.cat([own.slopes, own.departure])
        log_rate = log_rate + (seen.stresses * own_slopes[:, None]).sum(-1)
        unit = torch.cat([torch.ones_like(own.slopes), torch.ones_like(own.departure) / self.departure.size])
        length = timeline.segments.lengths[..., self.clock]
        harm = (log_rate / exponent).clamp(-_LARGEST_LOG, _LARGEST_LOG).exp() * length / self.span
        amounts = torch.stack([length, harm, harm * log_rate, harm * (features @ (own.shape * unit))], -1)
        age, damage, summed_log_rate, summed_shape = timeline.total(amounts).unbind(-1)
        worn, damage = damage > 0, damage.clamp_min(1e-100)
        aged, overdue = (age / self.span + _YOUNG).log(), 1 - self.longest / age.maximum(self.longest)
        log_wear = exponent * damage.log() + summed_shape / damage * aged + own.beyond * overdue
        wear = log_wear.clamp_max(_LARGEST_LOG).exp() * worn
        if not derive:
            return Wear(wear, *[wear[..., None][..., :0]] * 3)

        def weighted(values: Tensor) -> Tensor:
            return timeline.total(harm[..., None] * values) * (wear / damage)[..., None]

        by_features = weighted(features)
        by_exponent = wear * (exponent * damage.log() - summed_log_rate / damage)
        last = torch.stack([by_exponent, wear * overdue], -1)
        by_weights = torch.cat([wear[..., None], by_features, by_features * unit * aged[..., None], last], -1)
        return Wear(wear, by_weights, weighted(seen.stresses), weighted(seen.remainder))
