"""A batch of cells as padded tensors: all that a model ever sees."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from rulnet.fleet.life import End, LifeRule, initial_health
from rulnet.fleet.outliers import repair_outliers
from rulnet.fleet.temperature import above_usual, gain_per_degree, varies
from rulnet.fleet.voltage_curves import VoltageCurves

PER_READING = ("cycle", "health", "measured", "gap_hours", "rest_hours", "temperature", "checkup")
_PER_CELL = ("count", "threshold", "planned_rests", "expected_life", "worn_below", "stated_life")


@dataclass(frozen=True, eq=False)
class Fleet:
    """Histories as [cells, readings] tensors in float64, each row padded by repeating its last reading.

    Health always falls towards the threshold: a rising indicator and its threshold arrive negated, and so
    may be negative. Every per-reading value depends only on that reading and those before it, so the
    first n columns are exactly what a file cut off there would give.
    """

    names: tuple[str, ...]
    conditions: tuple[str, ...]  # "" where unknown
    count: Tensor  # [cells] readings before the padding
    threshold: Tensor  # [cells]
    cycle: Tensor  # strictly rising, possibly irregular and fractional
    health: Tensor  # what models read: `measured`, with each outlier replaced by the running median
    measured: Tensor  # what the end of life is judged on
    gap_hours: Tensor  # since the start of the previous reading; NaN where unknown
    rest_hours: Tensor  # the rest before this reading, 0 for none; NaN where unknown
    temperature: Tensor  # degrees Celsius; NaN where unknown
    checkup: Tensor  # bool
    # [cells, rests, (first cycle after the rest, hours)], in order and NaN-padded. None: nothing was planned.
    planned_rests: Tensor | None = None
    rule: LifeRule = field(default_factory=LifeRule)
    initial_share: float | None = None  # set when the threshold is this share of the initial health
    #: Further measurements by name, each [cells, readings]. NaN is a blank, and a cell may have nothing else.
    signals: Mapping[str, Tensor] = field(default_factory=dict)
    #: What is fixed for each cell, by name, each [cells]; NaN where unknown. A column of text arrives as one
    #: indicator, 0 or 1, for each value that the training cells had, under a name such as `supplier=A`.
    covariates: Mapping[str, Tensor] = field(default_factory=dict)
    #: [cells] the cycle of the row that first states a covariate, for those that some cell's first row leaves blank.
    covariates_stated_at: Mapping[str, Tensor] = field(default_factory=dict)
    voltage_curves: VoltageCurves | None = None
    expected_life: Tensor | None = None  # [cells] a datasheet's typical life; NaN where unknown
    #: Whether the cells are used ones, whose cycle numbers say nothing of their age.
    age_unknown: bool = False
    #: [cells] a cell that starts below this health was not new, to judge by the training cells.
    worn_below: Tensor | None = None
    #: The share of its health that a degree adds to a training cell's reading. It serves where a record shows none.
    share_per_degree: float = 0.0
    #: [cells] a recorded end of life, which goes before any threshold; NaN for none. It may lie beyond the readings,
    #: and a history that is cut before it does not know it.
    stated_life: Tensor | None = None

    @classmethod
    def from_series(
        cls,
        cycles: Sequence[Any],
        healths: Sequence[Any],
        threshold: float | Tensor,
        rule: LifeRule | None = None,
        **per_reading: Sequence[Any],
    ) -> Self:
        """Build a fleet on the CPU from one array for each cell, taken as it is: nothing is cleaned.

        Args:
            cycles: Each cell's ages, strictly rising.
            healths: Each cell's health at those ages, falling towards the threshold.
            threshold: One for all cells, or [cells].
            rule: When a life ends; by default, `LifeRule()`.
            **per_reading: Each cell's `measured`, `gap_hours`, `rest_hours`, `temperature` or `checkup`.

        Returns:
            A fleet whose cells are named by their positions.
        """

        def padded(series: Sequence[Any], dtype: torch.dtype = torch.float64) -> Tensor:
            rows = [torch.as_tensor(row, dtype=dtype, device="cpu") for row in series]
            width = max(len(row) for row in rows)
            return torch.stack([torch.cat([row, row[-1:].expand(width - len(row))]) for row in rows])

        cycle, health = padded(cycles), padded(healths)
        unknown = cycle.new_full((), torch.nan).expand_as(cycle)
        columns: dict[str, Any] = dict.fromkeys(("gap_hours", "rest_hours", "temperature"), unknown)
        columns["measured"] = health
        columns["checkup"] = torch.zeros_like(cycle, dtype=torch.bool)
        columns |= {name: padded(series, columns[name].dtype) for name, series in per_reading.items()}
        return cls(
            names=tuple(str(number) for number in range(len(cycle))),
            conditions=("",) * len(cycle),
            count=torch.tensor([len(row) for row in cycles], device="cpu"),
            threshold=torch.as_tensor(threshold, dtype=torch.float64, device="cpu").expand(len(cycle)),
            cycle=cycle,
            health=health,
            rule=rule or LifeRule(),
            planned_rests=None,
            initial_share=None,
            worn_below=None,
            stated_life=None,
            **columns,
        )

    def __len__(self) -> int:
        return len(self.names)

    @property
    def device(self) -> torch.device:
        """Where the tensors are."""
        return self.cycle.device

    @property
    def mask(self) -> Tensor:
        """[cells, readings], true before the padding."""
        return torch.arange(self.cycle.shape[1], device=self.device) < self.count[:, None]

    @property
    def last_cycle(self) -> Tensor:
        """[cells] the cycle of each cell's last reading."""
        return self.cycle[:, -1]

    @property
    def has_whole_cycles(self) -> Tensor:
        """[cells] whether the age counts cycles, and every reading is at a whole one."""
        return self.has_whole_ages & self.rule.counts_cycles

    @cached_property
    def has_whole_ages(self) -> Tensor:
        """[cells] whether every reading is at a whole number, of whatever unit."""
        return self.cycle.frac().abs_().amax(1) == 0

    @cached_property
    def initial(self) -> Tensor:
        """[cells] the health when new, from the first five readings."""
        return initial_health(self.cycle, self.measured, self.count)

    @cached_property
    def end(self) -> End:
        """Where each life ended: as stated, or else within these readings."""
        counted, stated = self.counted(), self.stated_life
        read = self.rule.end(counted.cycle, counted.measured, counted.health, counted.count, counted.threshold)
        return read if stated is None else End(*(stated.where(stated.isfinite(), age) for age in read))

    @property
    def life(self) -> Tensor:
        """[cells] the cycle at which life ended within these readings; NaN for a censored cell."""
        return self.end.life

    @property
    def end_cycle(self) -> Tensor:
        """[cells] the end of life, or for a censored cell its last reading."""
        return self.life.where(self.life.isfinite(), self.last_cycle)

    @property
    def end_reading(self) -> Tensor:
        """[cells] the cycle of the reading that showed the end of life, or for a censored cell of its last."""
        return self.end.reading.where(self.life.isfinite(), self.last_cycle)

    def counted(self) -> Self:
        """The readings that the end-of-life rule counts, at each cell's usual temperature."""
        usual = self.at_usual_temperature()
        if not self.rule.checkups_only:
            return usual
        own = usual.where(self.checkup)  # a check-up is an outlier only among check-ups
        return replace(own, health=repair_outliers(own.cycle, own.measured, own.count))

    def at_usual_temperature(self) -> Self:
        """The readings as they would have been at each record's mean temperature, by all that the record shows."""
        if self._warmth is None:
            return self
        measured = self.measured - self._warmth
        health = repair_outliers(self.cycle, measured, self.count)
        usual = replace(self, measured=measured, health=health, share_per_degree=0.0)
        return usual if self.initial_share is None else replace(usual, threshold=self.initial_share * usual.initial)

    @cached_property
    def shares_per_degree(self) -> Tensor:
        """[cells] the share of its health that a degree adds to a reading; NaN where the record does not show it."""
        shares = torch.full_like(self.last_cycle, torch.nan)
        if (varied := varies(self.temperature)).any():
            own = (values[varied] for values in (self.cycle, self.health, self.temperature, self.count))
            shares[varied] = gain_per_degree(*own) / self.initial[varied].abs()
        return shares

    @cached_property
    def _warmth(self) -> Tensor | None:
        """[cells, readings] what temperature added to each reading, if it did to any."""
        shares = self.shares_per_degree.nan_to_num(self.share_per_degree, 0.0)
        if not shares.any() or not (shares := shares * varies(self.temperature)).any():
            return None
        return (shares * self.initial.abs())[:, None] * above_usual(self.temperature, self.count)

    def to(self, device: torch.device | str) -> Self:
        """This fleet with all of its tensors on `device`."""
        moved = self.map_readings(lambda values: values.to(device))._map_cells(lambda values: values.to(device))
        return replace(moved, voltage_curves=self.voltage_curves and self.voltage_curves.to(device))

    def select(self, cells: Tensor | Sequence[int]) -> Self:
        """The fleet of the `cells` at these indices, which may repeat, or under this boolean [cells] mask.

        Where that is all of them in order, it may be this very fleet.
        """
        index = torch.as_tensor(cells, device=self.device)
        index = index.nonzero()[:, 0] if index.dtype == torch.bool else index.long()
        listed = index.tolist()
        width = max(int(self.count[index].max()), 1) if listed else 1
        if width == self.cycle.shape[1] and listed == list(range(len(self))):
            return self
        positions = torch.arange(len(self), device=self.device)[index]  # `index_select` takes no negative index
        return replace(
            self.map_readings(lambda values: _rows(values[:, :width], positions))._map_cells(
                lambda values: values[index]
            ),
            voltage_curves=self.voltage_curves and self.voltage_curves.select(index),
            names=tuple(self.names[i] for i in listed),
            conditions=tuple(self.conditions[i] for i in listed),
        )

    def head(self, count: Tensor) -> Self:
        """Each cell as it stood after its first `count` [cells] readings, without any input that came later."""
        cut = self._slice(torch.zeros_like(self.count), count.minimum(self.count))._without_later_inputs()
        return cut if self.initial_share is None else replace(cut, threshold=self.initial_share * cut.initial)

    def until(self, cycle: Tensor | float) -> Self:
        """Each cell as it stood at `cycle`, which is one number or [cells]."""
        return self.head(self.count_until(cycle))

    def count_until(self, cycle: Tensor | float) -> Tensor:
        """[cells] the number of readings at or before `cycle`."""
        limit = torch.as_tensor(cycle, dtype=self.cycle.dtype, device=self.device).reshape(-1, 1)
        limit = limit.nan_to_num(nan=-torch.inf, posinf=torch.inf, neginf=-torch.inf).expand(len(self), 1)
        return torch.searchsorted(self.cycle.contiguous(), limit.contiguous(), right=True)[:, 0].minimum(self.count)

    def until_failure(self) -> Self:
        """Each cell up to the reading that showed its end of life. Read `life` before cutting, not after."""
        return self.until(self.end_reading)

    def since(self, count: Tensor) -> Self:
        """The readings after each cell's first `count` [cells]. A cell may have none."""
        return replace(self._slice(count, (self.count - count).clamp_min(0)), initial_share=None)

    def where(self, keep: Tensor) -> Self:
        """Only the readings under the [cells, readings] mask `keep`. A cell may have none."""
        keep = keep & self.mask
        order = (~keep).to(torch.uint8).argsort(dim=1, stable=True)
        packed = self.map_readings(lambda values: values.gather(1, order))
        return replace(packed._slice(torch.zeros_like(self.count), keep.sum(1)), initial_share=None)

    def extend(self, readings: Self) -> Self:
        """These histories followed by the same cells' newer readings, whose threshold, plan and other inputs now hold.

        The voltage curves of `readings` are all those so far, as `since` leaves them.
        """
        joined: dict[str, Any] = {
            name: torch.cat([getattr(self, name), getattr(readings, name)], 1) for name in PER_READING
        }
        signals = {name: torch.cat([values, readings.signals[name]], 1) for name, values in self.signals.items()}
        both = replace(readings, count=torch.full_like(self.count, joined["cycle"].shape[1]), signals=signals, **joined)
        return both.where(torch.cat([self.mask, readings.mask], 1))

    def map_readings(self, function: Callable[[Tensor], Tensor]) -> Self:
        """This fleet with `function` applied to each of its [cells, readings] tensors, the signals included."""
        changed: dict[str, Any] = {name: function(getattr(self, name)) for name in PER_READING}
        return replace(self, signals=_mapped(self.signals, function), **changed)

    def _slice(self, start: Tensor, count: Tensor) -> Self:
        width = max(int(count.max()), 1) if len(self) else 1
        if width == self.cycle.shape[1] and torch.equal(count, self.count) and not start.any():
            return self
        offset = torch.arange(width, device=self.device).minimum(count[:, None] - 1)
        index = (start[:, None] + offset).clamp(0, self.cycle.shape[1] - 1)
        return replace(self.map_readings(lambda values: values.gather(1, index)), count=count)

    def _map_cells(self, function: Callable[[Tensor], Tensor]) -> Self:
        changed: dict[str, Any] = {
            name: function(getattr(self, name)) for name in _PER_CELL if getattr(self, name) is not None
        }
        return replace(
            self,
            covariates=_mapped(self.covariates, function),
            covariates_stated_at=_mapped(self.covariates_stated_at, function),
            **changed,
        )

    def _without_later_inputs(self) -> Self:
        """Without the covariates, curves and stated lives that arrived after each cell's last reading."""
        known = {
            name: self.covariates[name].where(cycle <= self.last_cycle, torch.nan)
            for name, cycle in self.covariates_stated_at.items()
        }
        curves = self.voltage_curves and self.voltage_curves.until(self.last_cycle)
        life = self.stated_life
        life = None if life is None else life.where(life <= self.last_cycle, torch.nan)
        return replace(self, covariates={**self.covariates, **known}, voltage_curves=curves, stated_life=life)


def _rows(values: Tensor, positions: Tensor) -> Tensor:
    """Those rows of `values`. A column that nobody measured is one number, expanded, and takes no more room here."""
    if values.numel() > 1 and not any(values.stride()):
        return values[:1].expand(len(positions), -1)
    return values.index_select(0, positions)


def _mapped(tensors: Mapping[str, Tensor], function: Callable[[Tensor], Tensor]) -> dict[str, Tensor]:
    return {name: function(values) for name, values in tensors.items()}
