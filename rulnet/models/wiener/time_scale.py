"""Clocks on which a bending cell ages in a straight line."""

from abc import ABC, abstractmethod
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor, nn

from rulnet.distributions import RulLaw
from rulnet.distributions.retimed import Retimed


class TimeScale(nn.Module, ABC):
    """A rising function of the cycle, with one learned `bend`. It agrees with the cycle at 0 and at `unit`.

    Drift and diffusion both run on this clock, which keeps the first-passage law exact.
    """

    #: What the bend stays between. At 0 every scale is the straight line.
    bounds: ClassVar[tuple[float, float]] = (0.0, 0.0)
    unit: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.bend = nn.Parameter(torch.zeros((), dtype=torch.float64), requires_grad=self.bounds != (0.0, 0.0))
        self.register_buffer("unit", torch.ones((), dtype=torch.float64))

    @abstractmethod
    def forward(self, cycle: Tensor) -> Tensor: ...

    @abstractmethod
    def inverse(self, clock: Tensor) -> Tensor: ...

    def elapsed(self, start: Tensor, end: Tensor) -> Tensor:
        """Clock time between two cycles; positive even where the clock has all but stopped."""
        return (self(end) - self(start)).maximum(1e-12 * (end - start).clamp_max(self.unit))

    def in_cycles(self, law: RulLaw, now: Tensor) -> RulLaw:
        """A law of clock time from the cycles `now` [cells], as a law of cycles."""
        now = now[:, None]
        return Retimed(law, partial(self._clock_ahead, now), partial(self._cycles_ahead, now))

    def _clock_ahead(self, now: Tensor, cycles: Tensor) -> Tensor:
        return self(now + cycles) - self(now)

    def _cycles_ahead(self, now: Tensor, clock: Tensor) -> Tensor:
        return self.inverse(self(now) + clock) - now

    def _bend(self) -> Tensor:
        """Squashed into the bounds, gently, so that a step far past one still finds a gradient to return by."""
        low, high = self.bounds
        # Filled in on the device: a tensor made from the bounds would be copied there, and wait for it.
        bound = torch.full_like(self.bend, high).masked_fill(self.bend < 0, low)
        return self.bend / (1 + (self.bend / bound) ** 2).sqrt()


class Linear(TimeScale):
    """The paper's: the cycle itself."""

    def forward(self, cycle: Tensor) -> Tensor:
        return cycle

    def inverse(self, clock: Tensor) -> Tensor:
        return clock

    def elapsed(self, start: Tensor, end: Tensor) -> Tensor:
        return end - start

    def in_cycles(self, law: RulLaw, now: Tensor) -> RulLaw:
        return law


class Power(TimeScale):
    """cycle ** exp(bend)."""

    bounds = (-1.6, 2.0)

    def forward(self, cycle: Tensor) -> Tensor:
        return self._raised(cycle, self._bend().exp())

    def inverse(self, clock: Tensor) -> Tensor:
        return self._raised(clock, (-self._bend()).exp())

    def _raised(self, x: Tensor, power: Tensor) -> Tensor:
        return x.sign() * self.unit * (power * (x.abs() / self.unit).clamp_min(1e-300).log()).exp()


class Exponential(TimeScale):
    """exp(bend * cycle / unit) - 1. With a negative bend the clock runs down, and a cell may never fail."""

    bounds = (-3.0, 9.0)
    _LARGEST = 100.0  # exponent; past it the clock's square would overflow

    def forward(self, cycle: Tensor) -> Tensor:
        rate = self._rate()
        return self.unit * (rate * cycle / self.unit).clamp_max(self._LARGEST).expm1() / rate.expm1()

    def inverse(self, clock: Tensor) -> Tensor:
        rate = self._rate()
        return self.unit * (clock / self.unit * rate.expm1()).clamp_min(-1).log1p() / rate

    def _rate(self) -> Tensor:
        bend = self._bend()
        return bend + 1e-6 * (bend.abs() < 5e-7).to(bend.dtype)  # the formulas are 0 / 0 at 0


TIME_SCALES: dict[str, type[TimeScale]] = {"linear": Linear, "power": Power, "exponential": Exponential}
