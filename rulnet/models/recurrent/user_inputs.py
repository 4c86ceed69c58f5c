"""The covariates and signals that a user names, as further inputs of the networks."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from rulnet.fleet import Fleet
from rulnet.models.lives import in_service
from rulnet.models.recurrent.levels import PHASES
from rulnet.models.selection import Scale, select_inputs

#: A signal's usual course is a polynomial in the health, with this many terms.
_COURSE_TERMS = 3
#: A reading this many mean distances from a signal's median has no say in its course.
_WILD = 10.0
#: A cell that faded less than this share of the usual, or gained, counts as having faded that much.
_LEAST_FADE = 0.05


class UserInputs(nn.Module):
    """Chooses the inputs that go with a cell's pace of ageing, and reads them at any ages.

    A forecast holds each input at its last value while the level falls. Most signals move with the level, so a
    signal is read as its departure from the training cells' usual course, which can be expected to last.
    """

    health_range: Tensor  # [2] of the training cells; the course is constant beyond it
    courses: Tensor  # [signals, _COURSE_TERMS] lowest power first
    centre: Tensor  # [covariates + signals]
    spread: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.covariates: list[str] = []
        self.signals: list[str] = []
        shapes = {"health_range": (2,), "courses": (0, _COURSE_TERMS), "centre": (0,), "spread": (0,)}
        for name, shape in shapes.items():
            self.register_buffer(name, torch.zeros(shape, dtype=torch.float64))

    @property
    def width(self) -> int:
        """One column for each chosen input and, if there are any, one for the share of them that is missing."""
        chosen = len(self.covariates) + len(self.signals)
        return chosen + (chosen > 0)

    def get_extra_state(self) -> dict[str, Any]:
        return {"covariates": list(self.covariates), "signals": list(self.signals)}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.covariates, self.signals = list(state["covariates"]), list(state["signals"])

    def fit(self, cells: Fleet, ages: Tensor, taught: Tensor, step: float, fade: Tensor) -> None:
        """Learn the signals' courses, and choose among all inputs.

        Args:
            cells: the training cells.
            ages: [cells, points] in cycles.
            taught: [cells, points] the mask of those that training uses.
            step: in cycles.
            fade: [cells] the mean loss in a step, as a share of the usual one.
        """
        self.covariates, self.signals = list(cells.covariates), list(cells.signals)
        if not self.width:
            return
        lives = in_service(cells)
        self.health_range = torch.stack(lives.health.aminmax())
        powers = self._powers(lives)[lives.mask]
        courses = [_fit_course(powers, lives.signals[name][lives.mask]) for name in self.signals]
        self.courses = torch.stack(courses) if courses else self.courses[:0]

        values = self._unscaled(cells, ages, step).where(taught[:, :, None], torch.nan)
        teaches = taught.any(1)
        chosen = _choose(values.nanmean(1)[teaches], fade[teaches].clamp_min(_LEAST_FADE).log())
        self.centre, self.spread = Scale.of(values[taught][:, chosen])
        first_signal = len(self.covariates)
        signals = [index - first_signal for index in chosen if index >= first_signal]
        self.covariates = [self.covariates[index] for index in chosen if index < first_signal]
        self.signals = [self.signals[index] for index in signals]
        self.courses = self.courses[signals]

    def read(self, cells: Fleet, ages: Tensor, step: float) -> Tensor:
        """[cells, points, width] standard scores at `ages`, from readings up to them. A missing one is 0."""
        if not self.width:
            return ages.new_zeros(*ages.shape, 0)
        scores = Scale(self.centre, self.spread).scores(self._unscaled(cells, ages, step))
        missing = scores.isnan().double().mean(2, keepdim=True)
        return torch.cat([scores.nan_to_num(0.0), missing], 2)

    def partly_hidden(self, tracks: Tensor) -> Tensor:
        """Training `tracks` [cells * PHASES, steps, width], with one phase of each cell stripped of its inputs.

        The networks thus learn to forecast a cell that lacks them from its history alone.
        """
        if not self.width:
            return tracks
        number = torch.arange(len(tracks), device=tracks.device)
        hidden = number % PHASES == number // PHASES % PHASES
        all_missing = pad(tracks.new_ones(1), (self.width - 1, 0))
        return tracks.where(~hidden[:, None, None], all_missing)

    def _unscaled(self, cells: Fleet, ages: Tensor, step: float) -> Tensor:
        unknown = torch.full_like(cells.cycle, torch.nan)
        columns = [cells.covariates.get(name, unknown[:, 0])[:, None].expand_as(ages) for name in self.covariates]
        for name, course in zip(self.signals, self.courses, strict=True):
            departure = cells.signals.get(name, unknown) - self._powers(cells) @ course
            columns.append(recent_mean(cells, departure, ages, step))
        return torch.stack(columns, 2)

    def _powers(self, cells: Fleet) -> Tensor:
        low, high = self.health_range
        position = ((cells.health - low) / (high - low)).nan_to_num(0.0).clamp(0, 1)
        return position[:, :, None] ** torch.arange(_COURSE_TERMS, device=cells.device)


def _fit_course(powers: Tensor, values: Tensor) -> Tensor:
    """The least-squares polynomial through the `values` [readings] that are neither blank nor wild."""
    distance = (values - values.nanmedian()).abs()
    ordinary = distance <= _WILD * distance.nanmean()
    powers, values = powers[ordinary], values[ordinary]
    return torch.linalg.pinv(powers.T @ powers, hermitian=True) @ (powers.T @ values)


def recent_mean(cells: Fleet, values: Tensor, ages: Tensor, step: float) -> Tensor:
    """At each of `ages`, the mean of `values` over the step up to the last known one; NaN before the first."""
    known = values.isfinite() & cells.mask
    cycle = cells.cycle.contiguous()
    index = torch.arange(cycle.shape[1], device=cells.device)
    reading = (torch.searchsorted(cycle, ages.contiguous(), right=True) - 1).clamp_min(0)
    last = index.where(known, 0).cummax(1).values.gather(1, reading)
    first = torch.searchsorted(cycle, cycle.gather(1, last) - step * (1 - 1e-9), right=True)

    def total(terms: Tensor) -> Tensor:
        running = pad(terms.cumsum(1), (1, 0))
        return running.gather(1, last + 1) - running.gather(1, first)

    return total(values.where(known, 0)) / total(known.double())


def _choose(inputs: Tensor, log_fade: Tensor) -> list[int]:
    """The columns of `inputs` [cells, inputs] that matter. Their squares are tried too, for an optimum in between."""
    scores = Scale.of(inputs).scores(inputs)
    chosen = select_inputs(torch.cat([scores, scores.square()], 1), log_fade)
    return sorted({index % inputs.shape[1] for index in chosen})
