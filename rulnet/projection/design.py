"""What a test covered, and so what it cannot tell of a duty."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from rulnet.data.reading.account import listed
from rulnet.errors import RulnetError
from rulnet.models.duty import Duty
from rulnet.models.stress_law import temperature_unit
from rulnet.stresses import STRESSES

#: A duty has long rests if each of its cycles takes this many times as long as any tested cell's.
_LONG_RESTS = 1.5
#: Values of a stress are one level within this share of its size, or for a temperature within so many degrees.
_SAME_SHARE, _SAME_DEGREES = 0.05, 3.0


@dataclass(frozen=True, eq=False)
class Design:
    """The test that a model was fitted on."""

    #: A row for each reading used: `cell` (a number), `days` and `cycles` since the one before, and the stresses.
    segments: pd.DataFrame
    #: Whether each stress acts on a cell at rest.
    at_rest: dict[str, bool]

    @classmethod
    def of(cls, model: Duty) -> Self:
        test = model.test
        columns = [test.mask.nonzero()[:, :1], test.lengths[test.mask], test.stresses[test.mask]]
        values = np.hstack([column.cpu().numpy() for column in columns])
        table = pd.DataFrame(values, columns=["cell", "days", "cycles", *model.names]).astype({"cell": int})
        return cls(table, dict(zip(model.names, model.at_rest.tolist(), strict=True)))

    def exposure(self, segments: pd.DataFrame, stress: str) -> pd.Series:
        """How much of each of these `segments` the `stress` acts on: its days, or else its cycles."""
        return segments["days" if self.at_rest[stress] and segments["days"].any() else "cycles"]

    def felt(self, segments: pd.DataFrame, stress: str) -> pd.Series:
        """The `stress` in those `segments` on which it acts."""
        return segments.reindex(columns=[stress])[stress][self.exposure(segments, stress) > 0]

    def settings(self) -> pd.DataFrame:
        """Each tested cell's mean stresses, rounded so that cells which were tested alike share a row's values."""
        means = {}
        for name in self.at_rest:
            weight, cell = self.exposure(self.segments, name), self.segments["cell"]
            mean = ((self.segments[name] * weight).groupby(cell).sum() / weight.groupby(cell).sum()).fillna(0.0)
            means[name] = self._levels(name, mean)
        return pd.DataFrame(means, self.segments["cell"].unique())

    def check(self, name: str, duty: pd.DataFrame) -> None:
        """Refuse a duty that lacks a stress where it matters."""
        for stress in self.at_rest:
            lacking = self.felt(duty, stress).isna()
            if lacking.any():
                place = f" in segment {lacking.idxmax() + 1}" if stress in duty else ""
                raise RulnetError(
                    f"The duty '{name}' has no {stress}{place}, on which the loss depends. Add it, or fit the model "
                    "on other stresses."
                )

    def doubts(self, duties: dict[str, pd.DataFrame]) -> list[str]:
        """What the test cannot tell of these duties, and the test to add for it."""
        found: dict[str, list[tuple[str, str]]] = {}
        for name, duty in duties.items():
            for gap, cure in self._gaps(duty):
                found.setdefault(gap, []).append((name, cure))
        return [f"{gap.format(listed(repr(name) for name, _ in own))} {own[0][1]}" for gap, own in found.items()]

    def _gaps(self, duty: pd.DataFrame) -> Iterator[tuple[str, str]]:
        """Each as a sentence with a place for the duties' names, and its cure."""
        test, wide = self.segments, "so the band of {} is wide."
        by_cell = test.groupby("cell")[["days", "cycles"]].sum()
        if not test["days"].any():
            yield f"The test states no days, and says nothing of calendar loss, {wide}", "Add a `days` column."
        elif not (test["days"] > 0)[test["cycles"] == 0].any():
            slowest = (by_cell["days"] / by_cell["cycles"]).max()
            if duty["days"].sum() > _LONG_RESTS * slowest * duty["cycles"].sum():
                cure = f"Add cells that are stored{self._like(duty, True)}."
                yield f"No tested cell was stored or rested as long, which confounds time and throughput, {wide}", cure
        if duty["cycles"].any() and not test["cycles"].any():
            yield f"No tested cell was cycled, {wide}", f"Add cells that are cycled{self._like(duty, False)}."
        for stress in self.at_rest:
            tested, asked = (self.felt(own, stress) for own in (test, duty))
            if (
                len(tested)
                and len(asked)
                and self._is_one(stress, tested)
                and not self._is_one(stress, pd.concat([tested, asked]))
            ):
                furthest = asked.iloc[(asked - tested.median()).abs().argmax()]
                gap = f"{_braced(stress)} was {tested.median():.3g} throughout the test, {wide}"
                yield gap, f"Add cells at {stress}={furthest:.3g}."
        if ignored := [name for name in STRESSES if name not in self.at_rest and name in duty and duty[name].any()]:
            gap = (
                f"The model was fitted without {listed(ignored)}, so the band of {{}} holds only at the test's values."
            )
            yield gap, "State them in the test, and add cells at others."

    def _levels(self, stress: str, values: pd.Series) -> pd.Series:
        """`values`, with the median in place of each run of them that lie within half the tolerance."""
        width, starts = self._tolerance(stress, values) / 2, [values.min()]
        for value in values.sort_values():
            if value > starts[-1] + width:
                starts.append(value)
        medians = values.groupby(np.searchsorted(starts, values, "right")).transform("median")
        return medians.map(lambda value: float(f"{value:.2g}" if abs(value) < 10 else f"{value:.3g}"))

    def _like(self, duty: pd.DataFrame, resting: bool) -> str:
        names = [name for name, at_rest in self.at_rest.items() if at_rest or not resting]
        means = (f"{name}={np.average(duty[name], weights=self.exposure(duty, name)):.2g}" for name in names)
        return f" at {', '.join(means)}" if names else ""

    def _is_one(self, stress: str, values: pd.Series) -> bool:
        return bool(values.max() - values.min() <= self._tolerance(stress, values))

    @staticmethod
    def _tolerance(stress: str, values: pd.Series) -> float:
        return _SAME_DEGREES if temperature_unit(stress) else _SAME_SHARE * float(values.abs().max())


def _braced(text: str) -> str:
    return text.replace("{", "{{").replace("}", "}}")
