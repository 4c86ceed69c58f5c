"""Signals, covariates and voltage curves as columns of numbers, whatever their meaning. NaN is unknown."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from rulnet.fleet import Fleet, VoltageCurves
from rulnet.models.fleetnet.records import pick
from rulnet.numerics.windows import nanmedian

CURVES = "voltage_curves"

#: The shares of a signal's known values whose medians are its early, middle and latest levels.
_SIGNAL_STRETCHES = ((0.0, 0.1), (0.45, 0.55), (0.9, 1.0))
_SIGNAL_SAMPLES = 7
_SIGNAL_COLUMNS = 4
_ABSURD = 1e18  # its square would overflow in single precision

_CURVE_SIZES = 3  # the variance, the minimum and the mean of a curve's change
_SHAPE_COMPONENTS = 4
_SHAPES_PER_CELL = 12
_COVERED = 0.8  # a voltage is compared if this share of the references' curves reach it
_LEAST_WINDOW = 0.7  # of those voltages, which a curve must span
#: The early curve is the tenth, once the cell has settled, but no later than a tenth of the way to the latest.
_SETTLED_CURVE, _SETTLED_SHARE = 9, 0.1
_NEIGHBOURLY = 0.12  # of the cycles between the two curves, within which the median of three stands for each
_NEIGHBOURS, _ODD_CAPACITY = 5, 0.1  # a curve whose capacity is this share off the median of so many may be corrupt
_MOST_BACKFLOW = 0.05  # of its capacity, that a sound curve may lose again as the voltage falls
_TINY = 1e-12


class CurveBasis(NamedTuple):
    """What the references' curves show about how curves change."""

    steps: Tensor  # of the grid, for the voltages that are compared
    mean: Tensor  # [voltages] of the change's shape
    components: Tensor  # [voltages, components] its principal components

    @property
    def columns(self) -> int:
        return _CURVE_SIZES + self.components.shape[1] if len(self.steps) else 0

    @classmethod
    def of(cls, references: Fleet, cut_off: tuple[float, float] = (0, 0)) -> Self:
        """Without the shares `cut_off` of the lowest and of the highest voltages."""
        curves = references.voltage_curves
        nothing = references.count[:0]
        none = cls(nothing, nothing.float(), nothing.float()[:, None])
        if curves is None or not (curves.count > 1).any():
            return none
        covered = curves.capacity[curves.cycle.isfinite()].isfinite().float().mean(0) >= _COVERED
        steps = covered.nonzero()[:, 0] + curves.first_step
        steps = steps[round(cut_off[0] * len(steps)) : round((1 - cut_off[1]) * len(steps))]
        if len(steps) < 2:
            return none
        ages = curves.cycle[:, 1 :: max(curves.cycle.shape[1] // _SHAPES_PER_CELL, 1)]
        ages = ages.where(ages <= references.life.nan_to_num(torch.inf)[:, None], -torch.inf)
        shapes = _shape(_change(references, steps, torch.full_like(ages, -torch.inf), ages)).flatten(0, 1)
        shapes = shapes[shapes.isfinite().any(1)]
        if not len(shapes):
            return none
        mean = shapes.nanmean(0).nan_to_num(0.0)
        components = torch.linalg.svd((shapes - mean).nan_to_num(0.0), full_matrices=False).Vh[:_SHAPE_COMPONENTS].T
        return cls(steps, mean, components.contiguous())


def input_columns(cells: Fleet, start: Tensor, end: Tensor, basis: CurveBasis) -> Tensor:
    """[cells, snapshots, columns] of each record from the reading `start` to `end`, both [cells, snapshots].

    The covariates come first, then the signals, then the curves.
    """
    parts = [cells.cycle.new_empty(*end.shape, 0)]
    parts += [values[:, None, None].expand(*end.shape, 1) for values in cells.covariates.values()]
    parts += [_signal_columns(values, start, end) for values in cells.signals.values()]
    parts += [_curve_columns(cells, start, end, basis)] if basis.columns else []
    columns = torch.cat(parts, -1)
    return columns.where(columns.abs() < _ABSURD, torch.nan)


def latest_inputs(cells: Fleet, basis: CurveBasis) -> Tensor:
    """[cells, columns] of each whole record."""
    last = cells.count[:, None] - 1
    return input_columns(cells, torch.zeros_like(last), last, basis)[:, 0].float()


def input_of_each_column(cells: Fleet, basis: CurveBasis) -> list[str]:
    signals = [name for name in cells.signals for _ in range(_SIGNAL_COLUMNS)]
    return [*map(covariate_input, cells.covariates), *signals, *[CURVES] * basis.columns]


def input_names(cells: Fleet) -> list[str]:
    curves = [CURVES] if cells.voltage_curves else []
    return list(dict.fromkeys([*map(covariate_input, cells.covariates), *cells.signals, *curves]))


def covariate_input(name: str) -> str:
    """The input that a covariate comes from: `supplier` for the indicator `supplier=A`."""
    return name.partition("=")[0]


def lacks(cells: Fleet, name: str) -> Tensor:
    """[cells] whether the input is wholly unknown."""
    if name in cells.signals:
        return ~(cells.signals[name].isfinite() & cells.mask).any(1)
    if indicators := [values for own, values in cells.covariates.items() if covariate_input(own) == name]:
        return indicators[0].isnan()
    if name == CURVES and cells.voltage_curves:
        return cells.voltage_curves.count < 2
    return torch.ones_like(cells.count, dtype=torch.bool)


def curve_window(cells: Fleet, basis: CurveBasis) -> tuple[Tensor, Tensor]:
    """[cells] the shares of the compared voltages that lie below, and above, all that each cell's curves reach."""
    if cells.voltage_curves is None or not basis.columns:
        return torch.zeros_like(cells.threshold), torch.zeros_like(cells.threshold)
    reached = _at_steps(cells.voltage_curves, basis.steps).isfinite().any(1)
    return (reached.cumsum(1) == 0).double().mean(1), (reached.flip(1).cumsum(1) == 0).double().mean(1)


def _at_steps(curves: VoltageCurves, steps: Tensor) -> Tensor:
    """[cells, curves, steps] the capacities at these steps of the grid."""
    column = steps - curves.first_step
    inside = (column >= 0) & (column < curves.capacity.shape[2])
    return torch.nn.functional.pad(curves.capacity, (0, 1), value=torch.nan)[..., column.where(inside, -1)]


def _signal_columns(values: Tensor, start: Tensor, end: Tensor) -> Tensor:
    """The early level, the latest level, and the change over the record and over its second half."""
    known = values.isfinite()
    packed = values.gather(1, (~known).to(torch.uint8).argsort(dim=1, stable=True))
    so_far = torch.nn.functional.pad(known.cumsum(1), (1, 0))
    first = so_far.gather(1, start)[..., None, None]
    count = so_far.gather(1, end + 1)[..., None, None] - first

    low, high = values.new_tensor(_SIGNAL_STRETCHES).T[..., None]
    shares = low.lerp(high, torch.linspace(0, 1, _SIGNAL_SAMPLES, device=values.device, dtype=values.dtype))
    index = (first + (shares * (count - 1)).round().long()).clamp(0, values.shape[1] - 1)
    early, middle, latest = pick(packed, index).where(count > 0, torch.nan).median(-1).values.unbind(-1)
    changes = torch.stack([latest - early, latest - middle], -1).where(count[..., 0] > 1, torch.nan)
    return torch.cat([early[..., None], latest[..., None], changes], -1)


def _curve_columns(cells: Fleet, start: Tensor, end: Tensor, basis: CurveBasis) -> Tensor:
    """Of the change in the curve for each cycle: Severson's variance and minimum, its mean, and its shape."""
    if cells.voltage_curves is None:
        return cells.cycle.new_full((*end.shape, basis.columns), torch.nan)
    change = _change(cells, basis.steps, cells.cycle.gather(1, start), cells.cycle.gather(1, end))
    mean = change.nanmean(-1, keepdim=True)
    deviation = (change - mean).square().nanmean(-1, keepdim=True).sqrt().clamp_min(_TINY)
    deepest = -change.nan_to_num(torch.inf).amin(-1, keepdim=True)
    shape = (_shape(change) - basis.mean).nan_to_num(0.0) @ basis.components
    columns = [deviation.log(), deepest.maximum(deviation / 2).log(), (mean / deviation).asinh(), shape]
    return torch.cat(columns, -1).where(mean.isfinite(), torch.nan).double()


def _shape(change: Tensor) -> Tensor:
    return change / change.square().nanmean(-1, keepdim=True).sqrt().clamp_min(_TINY)


def _change(cells: Fleet, steps: Tensor, since: Tensor, until: Tensor) -> Tensor:
    """[cells, snapshots, steps] the latest curve less an early one, for each cycle between them.

    Only sound curves from the cycle `since` to the cycle `until` count. Without two of them it is NaN.
    """
    cycle, capacity = _sound_curves(cells, steps)
    first = torch.searchsorted(cycle, since.contiguous())
    last = torch.searchsorted(cycle, until.contiguous(), right=True) - 1
    has_two = last > first
    first, last = first.where(has_two, 0), last.where(has_two, 0)

    span = cycle.gather(1, last) - cycle.gather(1, first)
    settled = torch.searchsorted(cycle, cycle.gather(1, first) + _SETTLED_SHARE * span, right=True) - 1
    early = settled.minimum(first + _SETTLED_CURVE).clamp(first, last)

    def median_near(middle: Tensor, offsets: tuple[int, ...]) -> tuple[Tensor, Tensor]:
        index = (middle[..., None] + middle.new_tensor(offsets)).clamp(first[..., None], last[..., None])
        near = (pick(cycle, index) - cycle.gather(1, middle)[..., None]).abs() <= _NEIGHBOURLY * span[..., None]
        index = index.where(near.all(-1, keepdim=True), middle[..., None])
        rows = torch.arange(len(cycle), device=cycle.device)[:, None, None]
        return pick(cycle, index).median(-1).values, capacity[rows, index].nanmedian(-2).values

    early_cycle, early_curve = median_near(early, (-1, 0, 1))
    late_cycle, late_curve = median_near(last, (-2, -1, 0))
    change = (late_curve - early_curve) / (late_cycle - early_cycle)[..., None].float()
    usable = has_two & (change.isfinite().float().mean(-1) >= _LEAST_WINDOW)
    return change.where(usable[..., None], torch.nan)


def _sound_curves(cells: Fleet, steps: Tensor) -> tuple[Tensor, Tensor]:
    """The cycles and the capacities at these steps, without the corrupt curves.

    A curve may hold less or more than its neighbours if the health that was measured in its cycle does so too.
    """
    assert cells.voltage_curves is not None
    curves = cells.voltage_curves.until(cells.last_cycle)
    capacity = _at_steps(curves, steps)
    whole = capacity.nan_to_num(-torch.inf).amax(-1)
    whole = whole.where(whole.isfinite(), torch.nan)
    reading = torch.searchsorted(cells.cycle.contiguous(), curves.cycle.contiguous()).minimum(cells.count[:, None] - 1)
    usual = _like_neighbours(whole, curves.count) | _like_neighbours(
        whole / cells.measured.gather(1, reading), curves.count
    )
    backflow = capacity.diff(dim=-1).clamp_min(0).nansum(-1)
    sound = usual & (backflow <= _MOST_BACKFLOW * whole)

    cycle, order = curves.cycle.where(sound, torch.inf).sort(dim=1, stable=True)
    return cycle, capacity.gather(1, order[..., None].expand_as(capacity))


def _like_neighbours(values: Tensor, count: Tensor) -> Tensor:
    """Whether each of `values` [cells, curves] is near the median of its nearest. Each cell has `count` of them."""
    padded = torch.nn.functional.pad(values, (0, _NEIGHBOURS), value=torch.nan)
    medians = nanmedian(padded.unfold(1, _NEIGHBOURS, 1))
    centred = torch.arange(values.shape[1], device=values.device) - _NEIGHBOURS // 2
    start = centred.minimum(count[:, None] - _NEIGHBOURS).clamp_min(0)
    return (values / medians.gather(1, start) - 1).abs() <= _ODD_CAPACITY
