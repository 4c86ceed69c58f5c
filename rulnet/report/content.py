"""What pictures and pages are made from: plain arrays, in the user's own units."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from statistics import NormalDist

import numpy as np

from rulnet.data.options import CYCLE_NAMES
from rulnet.data.reading.columns.ages import FULL_CYCLES
from rulnet.report.chances import Chances

#: The levels at which a RUL distribution is drawn. They thin out less in the tails than even steps would.
DRAWN_LEVELS = (
    *(round(NormalDist().cdf(-1.644854 * step / 7), 6) for step in range(11, 0, -1)),
    *(round(NormalDist().cdf(1.644854 * step / 7), 6) for step in range(12)),
)
LOW, MEDIAN, HIGH = (DRAWN_LEVELS.index(level) for level in (0.05, 0.5, 0.95))

_HEALTH_LABELS = {"capacity_ah": "Capacity (Ah)", "energy_wh": "Energy (Wh)", "resistance_ohm": "Resistance (Ω)"}
_HEALTH_LABELS["soh_percent"] = "State of health (%)"
_MOST_CURVES = 8
_TIME_UNITS = ("second", "minute", "hour", "day", "week", "month", "year")


def _nothing() -> np.ndarray:
    return np.empty(0)


@dataclass(frozen=True)
class Labels:
    """The words for the two axes, and what every figure must own up to."""

    health: str = "Capacity (Ah)"
    age: str = "Cycle"
    unit: str = "cycles"
    simulated: bool = False
    in_sample: bool = False
    dated: bool = False  # the column of ages holds dates, which are read as days since a cell's first reading

    @property
    def caveats(self) -> list[str]:
        said = {"Simulated cells": self.simulated, "In-sample: includes training cells": self.in_sample}
        return [text for text, holds in said.items() if holds]

    @property
    def health_unit(self) -> str:
        """Such as "Ah"; or the health's own name, where that states no unit."""
        return stated[1] if (stated := re.search(r"[(\[](.+)[)\]]$", self.health)) else self.health

    def counted(self, amount: str) -> str:
        """Such as "1 cycle" or "714 days"."""
        first, space, rest = self.unit.partition(" ")
        if amount in ("1", "<1") and first.removesuffix("s") in ("cycle", "unit", *_TIME_UNITS):
            first = first.removesuffix("s")
        return f"{amount} {first}{space}{rest}"

    @classmethod
    def of(cls, health_column: str, cycle_column: str | None, simulated: bool = False, dated: bool = False) -> "Labels":
        health = _HEALTH_LABELS.get(health_column, health_column)
        name = (cycle_column or "cycle").strip()
        if dated or name.lower() == "date":
            return cls(health, "Day", "days", simulated, dated=dated)
        if CYCLE_NAMES.fullmatch(name):
            return cls(health, simulated=simulated)
        if (singular := name.lower().removesuffix("s")) in _TIME_UNITS:
            return cls(health, name[: len(singular)], f"{singular}s", simulated)
        if name == FULL_CYCLES:
            return cls(health, "Equivalent full cycle", name, simulated)
        spelt_out = name.replace("_", " ")
        return cls(health, spelt_out, f"units of {name}" if name.lower() in ("time", "age") else spelt_out, simulated)


@dataclass(frozen=True, eq=False)
class Outlook:
    """A forecast made at the cycle `origin`."""

    origin: float
    rul: np.ndarray  # at DRAWN_LEVELS; inf is never
    chances: Chances
    cycle: np.ndarray
    band: np.ndarray  # [cycles, 3]: the 5%, 50% and 95% quantiles of health
    in_sample: bool = False  # the model was trained on this cell's later readings


@dataclass(frozen=True, eq=False)
class Discharges:
    """One cell's voltage curves, oldest first."""

    cycle: np.ndarray  # [curves]
    voltage: np.ndarray  # [voltages]
    capacity: np.ndarray  # [curves, voltages] in Ah; NaN outside a curve's own voltages

    @property
    def drawn(self) -> np.ndarray:
        """The indices of a few curves, from the first to the latest."""
        return np.linspace(0, len(self.cycle) - 1, min(len(self.cycle), _MOST_CURVES)).round().astype(int)

    @property
    def charge_range(self) -> tuple[float, float]:
        """A corrupt curve may run to many times the capacity, and so leaves the picture."""
        return 0.0, 1.15 * float(np.median(np.nanmax(self.capacity, axis=1))) or 1.0


@dataclass(frozen=True, eq=False)
class Trace:
    """One cell's picture. Readings after the outlook's origin show what came of it."""

    name: str
    cycle: np.ndarray
    health: np.ndarray
    outlier: np.ndarray  # bool: the model read the running median instead
    threshold: float
    life: float = np.nan  # the cycle at which life ended
    outlook: Outlook | None = None
    rests: np.ndarray = field(default_factory=_nothing)  # like the next two, in cycles
    planned_rests: np.ndarray = field(default_factory=_nothing)
    dropped: np.ndarray = field(default_factory=_nothing)
    signals: Mapping[str, np.ndarray] = field(default_factory=dict)  # at each of `cycle`
    discharges: Discharges | None = None
    notes: tuple[str, ...] = ()  # the words of the forecast's `note`
    similar_cells: str = ""

    @property
    def cycle_range(self) -> tuple[float, float]:
        ends = [self.cycle[-1], *(self.outlook.cycle[-1:] if self.outlook else ()), *self.dropped[-1:]]
        first, last = float(min([self.cycle[0], *self.dropped[:1]])), float(max(ends))
        margin = 0.02 * (last - first) or 1.0
        return first - margin, last + margin

    @property
    def health_range(self) -> tuple[float, float]:
        """The readings and the threshold. Wild outliers, and the band far past the threshold, must not flatten them."""
        shown = np.append(self.health[~self.outlier], self.threshold)
        low, high = float(np.nanmin(shown)), float(np.nanmax(shown))
        span = high - low or abs(high) / 10 or 1.0
        falling = self.threshold <= (low + high) / 2
        return (low - 0.2 * span, high + 0.08 * span) if falling else (low - 0.08 * span, high + 0.2 * span)

    def signal_range(self, name: str) -> tuple[float, float]:
        """A few wild values must not flatten the rest, so they fall off the scale."""
        low, high = np.nanquantile(self.signals[name], [0.01, 0.99]).tolist()
        margin = 0.15 * (high - low) or abs(high) / 10 or 1.0
        return low - margin, high + margin

    def verdict(self, labels: Labels) -> str:
        """The picture in one line."""
        ended = f"ended at {labels.age.lower()} {number(self.life)}"
        if self.outlook is None:
            return f"Life {ended}" if np.isfinite(self.life) else "Life had not ended at the last reading"
        origin = self.outlook.origin
        low, median, high = (life_text(self.outlook.rul[index], origin) for index in (LOW, MEDIAN, HIGH))
        left = f"{labels.counted(median)} left" if median != "never" else "No end in sight"
        said = f"{left} (90% interval: {low} to {high})" if low != "never" else "The model sees no end of life"
        if np.isfinite(self.life):
            said += f"; truly {number(self.life - origin)}"
        elif self.cycle[-1] > origin:
            said += f"; truly over {number(self.cycle[-1] - origin)}"
        return f"In-sample: {said}" if self.outlook.in_sample else said


def number(value: float) -> str:
    """A number to be read: whole if it is, else to about four figures. NaN is blank."""
    if not np.isfinite(value):
        return "" if np.isnan(value) else f"{value}".replace("inf", "∞")
    if abs(value) >= 1e12:
        return f"{value:.3g}"
    return f"{value:,.0f}" if abs(value) >= 1000 or value == round(value) else f"{value:.4g}"


def rounded(value: float) -> str:
    """A score, to three figures."""
    return number(float(f"{value:.3g}"))


def life_text(value: float, age: float) -> str:
    """A remaining life, with no more digits than a forecast at that age deserves."""
    if value == np.inf:
        return "never"
    if age >= 50 and value < 1:
        return "<1"
    return number(np.round(value, 0 if age >= 50 else 1) if value >= 1 else float(f"{value:.2g}"))


def percent(chance: float) -> str:
    """Rounding must not turn a small chance into none, or a large one into certainty."""
    if np.isnan(chance):
        return ""
    return "<1%" if 0 < chance < 0.01 else ">99%" if 0.99 < chance < 1 else f"{chance:.0%}"
