"""What a degradation law is, and how one is found by name."""

from types import SimpleNamespace
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor, nn

from rulnet.errors import RulnetError, unknown
from rulnet.numerics.kalman import Entry, Transition, Vector

ENTRY_POINTS = "rulnet.laws"
_LAWS: dict[str, type["Law"]] = {}
_LEAST_AGE = 1e-20

Values = SimpleNamespace  # each parameter by name, as a tensor with one value for each particle


class Range(NamedTuple):
    """Where a parameter plausibly lies. With `log`, both ends have one sign, which the parameter keeps."""

    low: float
    high: float
    log: bool = False


class Typical(NamedTuple):
    """The training fleet's scales, in the units of its files. All are NaN when there is no fleet."""

    start: float  # health at first
    spread: float  # of that, between cells
    drop: float  # from there to the threshold; positive
    life: float


class Law(nn.Module):
    """How health falls with age. A subclass sets `name` and writes `ranges` and `curve`.

    A cell strays from the curve in two ways. Its health takes a random walk of `wander` per square root of a
    cycle. And it fades faster or slower than the curve, by a share whose standard deviation is `pace` and which
    is forgotten over `memory` cycles. Readings add `noise`.

    For other dynamics, override `noise_ranges`, `start`, `step` and `observe` instead of `curve`. They may be
    anything in the parameters, but are linear and Gaussian in the state.

    What `ranges` names belongs to each cell, and the filter estimates it. An `nn.Parameter` or a module that the law
    holds belongs to the whole fleet: training fits it by the marginal likelihood, and the checkpoint keeps it.
    """

    name: ClassVar[str]
    #: Groups of parameters that an untrained model takes as 0, unless one of the group is typed.
    optional: ClassVar[tuple[tuple[str, ...], ...]] = (("wander",), ("pace", "memory"))
    #: Parameters whose range has `log`, yet may be typed with the other sign.
    any_sign: ClassVar[tuple[str, ...]] = ()
    #: Whether `step` ignores the age, so that one transition serves while all else stays. It is not inherited.
    stationary: ClassVar[bool] = False

    def __new__(cls, *_: Any, **__: Any) -> Self:
        law = super().__new__(cls)
        nn.Module.__init__(law)  # here, so that a subclass need not call `super().__init__()`
        return law

    def __init__(self) -> None:
        """Nothing is left to do, and so nothing is lost if a subclass calls this after setting its attributes."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        cls.stationary = vars(cls).get("stationary", False)
        if "name" in vars(cls):
            _LAWS[cls.name] = cls

    def ranges(self, typical: Typical) -> dict[str, Range]:
        """Each parameter's broad range, from which training starts. Equal ends make a constant."""
        raise RulnetError(f"The law '{self.name}' needs a method `ranges(self, typical)`.")

    def curve(self, p: Values, age: Tensor) -> Tensor:
        """Health at `age`, which is 0 or more and broadcasts against the parameters."""
        raise RulnetError(f"The law '{self.name}' needs a method `curve(self, p, age)`.")

    def noise_ranges(self, typical: Typical) -> dict[str, Range]:
        """Every law has `noise`, the standard deviation of a reading (the paper's sigma_m)."""
        root = typical.life**0.5
        return {
            "noise": Range(3e-4 * typical.drop, 0.05 * typical.drop, log=True),
            "wander": Range(0.005 * typical.drop / root, 0.2 * typical.drop / root, log=True),
            "pace": Range(0.03, 0.5, log=True),
            "memory": Range(0.05 * typical.life, typical.life, log=True),
        }

    def penalty(self) -> Tensor | float:
        """Minus the log of a prior on the law's own weights. Training adds it once for the whole fleet."""
        return 0.0

    def start(self, p: Values) -> Vector:
        """The state at age 0. Here: the change of health so far, and the excess of its pace."""
        return (0.0, 0.0)

    def step(self, p: Values, age: Tensor, elapsed: Tensor) -> Transition:
        """From `age` to `age + elapsed`."""
        change = self.curve(p, _off_zero(age + elapsed)) - self.curve(p, _off_zero(age))
        time = (elapsed / p.memory).nan_to_num(0.0).clamp(1e-12, 1e12)
        faded = -(-time.clamp_max(30)).expm1()
        average = faded / time  # the share of the pace's excess that holds over the step
        passed_on = average / (2 - faded)
        shock = p.pace * (faded * (2 - faded)).sqrt()
        shared = change * passed_on * shock
        # What the pace does between the step's ends. For a short step, the exact form is lost in rounding.
        between = (change * p.pace).square() * ((2 - 4 * passed_on) / time).where(time > 0.2, time / 6)
        own = torch.addcmul(between, p.wander.square(), elapsed)
        own = own.clamp_min(torch.finfo(own.dtype).tiny).sqrt()  # at 0, the root has no gradient
        return Transition(((1.0, change * average), (0.0, 1 - faded)), (change, 0.0), ((own, shared), (0.0, shock)))

    def observe(self, p: Values) -> tuple[Entry, Vector]:
        """Health is offset + loading @ state. The first state takes up lasting jumps, so its loading is not 0."""
        return self.curve(p, _off_zero(p.noise.new_zeros(()))), (1.0, 0.0)


def _off_zero(age: Tensor) -> Tensor:
    """At an age of exactly 0, a root or a power of it would give the law's weights a gradient of NaN."""
    return age.clamp_min(_LEAST_AGE) if torch.is_grad_enabled() else age


def find_law(name: str) -> Law:
    if name in _LAWS:
        return _LAWS[name]()
    from importlib.metadata import entry_points

    outside = {entry.name: entry for entry in entry_points(group=ENTRY_POINTS)}
    if name not in outside:
        error = unknown("model.law", name, [*_LAWS, *outside])
        raise RulnetError(f"{error} Import a law of your own first, or install it as a '{ENTRY_POINTS}' entry point.")
    outside[name].load()
    if name not in _LAWS:
        raise RulnetError(f"The entry point '{name}' must be a Law whose `name` is '{name}'.")
    return _LAWS[name]()
