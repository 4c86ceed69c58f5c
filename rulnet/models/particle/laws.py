"""The degradation laws that ship."""

import math

import torch
from torch import Tensor

from rulnet.models.particle.law import Law, Range, Typical, Values
from rulnet.models.particle.monotone import MonotoneCurve
from rulnet.numerics.kalman import Entry, Transition, Vector


def _log_share(age: Tensor, life: Tensor) -> Tensor:
    """log(age / life). Powers are taken through it, since exp is several times as fast as pow."""
    return age.log() - life.log()


def _power(log_base: Tensor, exponent: Tensor) -> Tensor:
    return (log_base * exponent).clamp(-40, 40).exp()


def _settling(p: Values, age: Tensor) -> Tensor:
    """Goes from 0 to -1 over the first `settle_time` or so."""
    return (-age / p.settle_time.clamp_min(1e-30)).clamp_min(-30).exp() - 1


def _settling_ranges(typical: Typical) -> dict[str, Range]:
    return {
        "settle": Range(-0.3 * typical.drop, 0.5 * typical.drop),
        "settle_time": Range(typical.life / 50, typical.life / 2, log=True),
    }


class Power(Law):
    """start - drop (age / life)^fade_power. With a power below 1, fade slows with age."""

    name = "power"

    def ranges(self, typical: Typical) -> dict[str, Range]:
        return {
            "start": Range(typical.start - 3 * typical.spread, typical.start + 3 * typical.spread),
            "drop": Range(typical.drop, typical.drop),
            "life": Range(typical.life / 4, typical.life * 4, log=True),
            "fade_power": Range(0.3, 2.0, log=True),
        }

    def curve(self, p: Values, age: Tensor) -> Tensor:
        return p.start - p.drop * _power(_log_share(age, p.life), p.fade_power)

    def observe(self, p: Values) -> tuple[Entry, Vector]:
        return p.start, (1.0, 0.0)


class PowerKnee(Power):
    """The power law, with a knee at the end and a settling at the start.

    At `life`, a second and steeper power has cost `knee` times as much as the first, and the two together
    `drop`. A further `settle` is lost over the first `settle_time` or so; it is negative for an early rise.
    """

    name = "power_knee"
    optional = (*Law.optional, ("settle", "settle_time"))

    def ranges(self, typical: Typical) -> dict[str, Range]:
        own = {
            "fade_power": Range(0.5, 1.6, log=True),
            "knee": Range(0.05, 10.0, log=True),
            "knee_power": Range(1.5, 12.0, log=True),
        }
        return super().ranges(typical) | own | _settling_ranges(typical)

    def curve(self, p: Values, age: Tensor) -> Tensor:
        share = _log_share(age, p.life)
        lost = torch.addcmul(_power(share, p.fade_power), p.knee, _power(share, p.knee_power))
        return torch.addcmul(p.start, p.drop / (1 + p.knee), lost, value=-1).addcmul(p.settle, _settling(p, age))


class Learned(Power):
    """start - drop shape((age / life)^fade_power), with the settling of `PowerKnee`.

    The monotone `shape` is the fleet's, and training learns it. Each cell stretches it by its own `life`, and bends
    it by its own `fade_power`.
    """

    name = "learned"
    optional = PowerKnee.optional

    def __init__(self) -> None:
        super().__init__()
        self.shape = MonotoneCurve()

    def ranges(self, typical: Typical) -> dict[str, Range]:
        return super().ranges(typical) | {"fade_power": Range(1 / 1.6, 1.6, log=True)} | _settling_ranges(typical)

    def curve(self, p: Values, age: Tensor) -> Tensor:
        lost = self.shape(_power(_log_share(age, p.life), p.fade_power))
        return torch.addcmul(p.start, p.drop, lost, value=-1).addcmul(p.settle, _settling(p, age))

    def penalty(self) -> Tensor:
        return self.shape.roughness()


class DoubleExponential(Law):
    """The paper's p1 exp(p2 age) + p3 exp(p4 age), as two noisy states q1 and q2 that start at 1.

    `start` and `fade_rate` are p1 and p2, `knee` and `knee_rate` p3 and p4, and `fade_noise`, `knee_noise` and
    `noise` sigma_1, sigma_2 and sigma_m.
    """

    name = "double_exponential"
    optional = (("fade_noise",), ("knee_noise",))
    any_sign = ("knee", "knee_rate")
    stationary = True

    def ranges(self, typical: Typical) -> dict[str, Range]:
        # The rate at which the first term alone would reach the threshold.
        rate = -math.copysign(self._share(typical), typical.start) / typical.life
        return {
            "start": Range(typical.start - 3 * typical.spread, typical.start + 3 * typical.spread),
            "fade_rate": Range(min(-0.5 * rate, 1.5 * rate), max(-0.5 * rate, 1.5 * rate)),
            "knee": Range(-0.5 * typical.drop, -2e-4 * typical.drop, log=True),
            "knee_rate": Range(1 / typical.life, 15 / typical.life, log=True),
        }

    def noise_ranges(self, typical: Typical) -> dict[str, Range]:
        root, share = typical.life**0.5, self._share(typical)
        return {
            "noise": super().noise_ranges(typical)["noise"],
            "fade_noise": Range(0.005 * share / root, 0.3 * share / root, log=True),
            "knee_noise": Range(0.01 / root, 1 / root, log=True),
        }

    def start(self, p: Values) -> Vector:
        return (1.0, 1.0)

    def step(self, p: Values, age: Tensor, elapsed: Tensor) -> Transition:
        rates, noises = [p.fade_rate, p.knee_rate], [p.fade_noise, p.knee_noise]
        if (elapsed != 1).any():  # eq. 21, repeated `elapsed` times
            noises = [noise * _compounded(rate, elapsed) for rate, noise in zip(rates, noises, strict=True)]
            rates = [rate * elapsed for rate in rates]
        matrix = ((rates[0].exp(), 0.0), (0.0, rates[1].exp()))  # eq. 21
        return Transition(matrix, shift=(0.0, 0.0), noise=((noises[0], 0.0), (0.0, noises[1])))

    def observe(self, p: Values) -> tuple[Entry, Vector]:
        return 0.0, (p.start, p.knee)  # eq. 23; eq. 22 misprints p3 as p2

    @staticmethod
    def _share(typical: Typical) -> float:
        return typical.drop / max(abs(typical.start), typical.drop)


def _compounded(rate: Tensor, elapsed: Tensor) -> Tensor:
    """The standard deviation of `elapsed` unit shocks, each grown by exp(rate) a cycle since. Exactly 1 for one."""
    twice = 2 * rate.where(rate.abs() > 1e-20, 1e-20)
    variance = (twice * elapsed).clamp_max(80).expm1() / twice.clamp_max(80).expm1()
    return variance.clamp_min(torch.finfo(variance.dtype).tiny).sqrt()  # at 0, the root has no gradient
