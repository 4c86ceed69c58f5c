"""The network is shown the references as a cell's own history was recorded: cut in the same way, and read as seldom."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from rulnet.fleet import Fleet
from rulnet.models.fleetnet.inputs import CURVES, CurveBasis, covariate_input, curve_window, lacks
from rulnet.models.fleetnet.pace import Pace, reference_span
from rulnet.models.fleetnet.records import assumed_age, late_starts, window_starts
from rulnet.models.fleetnet.thresholds import threshold_steps

_LATE = 0.02  # of the references' typical length, by which a late record starts after theirs
#: A late record is cut to lack the next of these shares of its age. Each is a match of its own, and a record that lacks
#: another share than the references do is forecast far worse than one that is cut.
_LOST = (0.17, 0.4, 0.62, 0.8, 0.91, 0.96)
_LATE_THRESHOLD_STEPS = 4  # late records share a view if their thresholds lie within so many steps
_WINDOW_STEP, _MOST_CUT_OFF = 0.05, 0.5  # shares of the references' voltages; curves that lack more are not used
_MAJOR_INPUTS = 3
_CALENDAR = 5  # typical lengths; records that all start later than this count from some date, not from new
_CYCLES_PER_RECORD = 500  # in a typical record, whatever the unit of age
_MOST_SPANS = 100  # without references, an age is believed up to this many lengths of the record


class View(NamedTuple):
    """One way of showing the references. The defaults show them as they are."""

    threshold_steps: int = 0
    lost: float = 0.0  # the share of its age that each record lacks
    thinning: int = 0  # doublings of the interval between readings
    curves_cut_off: tuple[float, float] = (0, 0)  # the shares of the lowest and highest voltages that are left out
    missing: tuple[str, ...] = ()  # the inputs that are left out
    used_span: float | None = None  # for cells of unknown age, the cycles that each record holds

    def starts(self, references: Fleet, end: Tensor) -> Tensor:
        """The reading at which each record to `end` [cells, snapshots] begins."""
        if self.used_span is not None:
            return window_starts(references, end, self.used_span)
        return late_starts(references, end, self.lost) if self.lost else torch.zeros_like(end)

    def shown(self, cells: Fleet) -> Fleet:
        """The cells that are forecast, with no more than the references have in this view."""
        if self.lost:
            start = late_starts(cells, cells.count[:, None] - 1, self.lost)
            cells = cells.where(cells.cycle >= cells.cycle.gather(1, start))
        return without_inputs(cells, self.missing)

    def assumed_age(self, references: Fleet) -> Tensor | None:
        """That of the cells and the references alike, if their own is not to be known."""
        if self.used_span is None:
            return None
        return assumed_age(references.cycle.new_tensor(self.used_span), first_age(references))


def choose_views(
    references: Fleet, pace: Pace, cells: Fleet, basis: CurveBasis, gains: dict[str, float], wild: dict[str, Tensor]
) -> dict[View, Tensor]:
    """The mask of the cells that need each view.

    `pace`, `basis` and `gains` are the references'. An input counts as missing in the cells where it is `wild`.
    """
    first = cells.cycle[:, 0]
    late = first - references.cycle[:, 0].median() > _LATE * pace.span
    lateness = 1 + torch.bucketize(first / cells.last_cycle, first.new_tensor(_LOST[:-1]))
    lateness = lateness.where(late & (not cells.age_unknown), 0)

    raised = threshold_steps(references, cells)
    if (lacks_start := late | cells.age_unknown).any():
        # Such a record's first readings are not its initial health, so its threshold is no share of the references'.
        as_they_are = threshold_steps(replace(references, initial_share=None), cells)
        coarse = _LATE_THRESHOLD_STEPS * (as_they_are / _LATE_THRESHOLD_STEPS).round().long()
        raised = coarse.where(lacks_start, raised)

    below, above = ((share / _WINDOW_STEP).round().long() for share in curve_window(cells, basis))
    lacking = {name: lacks(cells, name) | wild[name] for name in gains}
    if CURVES in lacking:
        lacking[CURVES] |= (below + above) * _WINDOW_STEP > _MOST_CUT_OFF
        below, above = below * ~lacking[CURVES], above * ~lacking[CURVES]

    numbers = [raised, lateness, pace.doublings(cells), below, above]
    keys = torch.stack([_used_span(references, cells), *numbers, *_missing(lacking, gains)], 1)
    views = {}
    for span, *others in sorted(set(map(tuple, keys.tolist()))):
        steps, late_by, thinned_by, low, high, *flags = map(int, others)
        missing = tuple(name for name, flag in zip(gains, flags, strict=True) if flag)
        view = View(
            steps,
            (0.0, *_LOST)[late_by],
            thinned_by,
            (low * _WINDOW_STEP, high * _WINDOW_STEP),
            missing,
            span if cells.age_unknown else None,
        )
        views[view] = (keys == keys.new_tensor([span, *others])).all(1)
    return views


def _used_span(references: Fleet, cells: Fleet) -> Tensor:
    """[cells] the length of each record of unknown age, to the nearest half of a doubling; else 0."""
    if not cells.age_unknown:
        return torch.zeros_like(cells.last_cycle)
    unit = first_age(references)
    half_doublings = (2 * ((cells.last_cycle - cells.cycle[:, 0]) / unit).log2()).round()
    return unit * (half_doublings / 2).exp2()


def _missing(lacking: dict[str, Tensor], gains: dict[str, float]) -> list[Tensor]:
    """For each input, [cells] whether to leave it out. Each view is a new fit, so a minor input is just left blank."""
    if not lacking:
        return []
    major = sorted(gains, key=gains.__getitem__, reverse=True)[:_MAJOR_INPUTS]
    has_none = torch.stack(list(lacking.values())).all(0)
    return [lacking[name] if name in major else has_none for name in gains]


def without_inputs(cells: Fleet, names: tuple[str, ...]) -> Fleet:
    covariates = {name: values for name, values in cells.covariates.items() if covariate_input(name) not in names}
    return replace(
        cells,
        signals={name: values for name, values in cells.signals.items() if name not in names},
        covariates=covariates,
        covariates_stated_at={},
        voltage_curves=None if CURVES in names else cells.voltage_curves,
    )


def thinned(references: Fleet, doublings: int) -> Fleet:
    """With about one reading in `2 ** doublings`, the first and the last among them."""
    if not doublings:
        return references
    interval = Pace.of(references).interval * 2**doublings
    period = ((references.cycle - references.cycle[:, :1]) / interval + 1e-9).floor()  # the same in every unit
    opens_period = period.diff(dim=1, prepend=period[:, :1] - 1) > 0
    return references.where(opens_period | (references.cycle == references.last_cycle[:, None]))


def counted_from_new(cells: Fleet, references: Fleet | None) -> Fleet:
    """The cells with ages that start near 0, if their numbers look like a calendar's."""
    if cells.age_unknown:
        return cells
    first = cells.cycle[:, 0]
    if references is None:
        span = cells.last_cycle - first
        origin = (cells.last_cycle - _MOST_SPANS * span).clamp_min(0).where(span > 0, 0)
        if (expected := cells.expected_life) is not None:
            # An expected life that is less than the origin cannot be on the scale of the record's numbers.
            cells = replace(cells, expected_life=expected.where(expected <= origin, expected - origin))
    elif 0 <= references.cycle[:, 0].median() <= _CALENDAR * reference_span(references):
        return cells
    else:
        origin = first
    curves = cells.voltage_curves and replace(cells.voltage_curves, cycle=cells.voltage_curves.cycle - origin[:, None])
    return replace(cells, cycle=cells.cycle - origin[:, None], voltage_curves=curves)


def first_age(references: Fleet | None) -> float:
    """The age that a cell is taken to have at its first cycle."""
    if references is None:
        return 1.0
    return float(reference_span(references)) / _CYCLES_PER_RECORD or 1.0
