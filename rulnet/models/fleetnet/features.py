"""What the network sees of a history: numbers that depend on the unit of neither age nor health."""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor

from rulnet.fleet import Fleet

FEATURES = 82

# Shares of the record at which it is cut into bins: finer where it starts and where it ends.
_EDGES = (0, 1 / 64, 1 / 32, 1 / 16, *(k / 8 for k in range(1, 8)), 15 / 16, 31 / 32, 63 / 64, 1)
_RECENT = (1, 0.7, 0.5, 0.35, 0.25, 0.12, 0.06)  # shares of the record, back from its end
_EARLY = (0, 1, 3, 6, 12, 24, 48, 96)  # readings
_LAST = 15  # readings
# Positions among the features.
_STANDING, _RISE, _FADES, _EXTRAPOLATIONS, _JITTER = slice(4, 8), 7, slice(21, 28), slice(28, 35), 67


class Snapshots(NamedTuple):
    """Cells as they stood at chosen readings. The leading axes are free."""

    features: Tensor  # [..., FEATURES]
    log_age: Tensor
    covariates: Tensor  # [..., 3] log initial health, temperature and log hours per cycle; NaN where unknown

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return type(self)(*map(function, self))

    def usual_covariates(self) -> Tensor:
        """NaN for one to ignore. Hours per cycle are: they help on simulated fleets, but misled on real ones."""
        return self.covariates.flatten(0, -2).nanmedian(0).values * self.covariates.new_tensor((1, 1, torch.nan))

    def completed(self, usual: Tensor) -> Self:
        """With the `usual` covariates for unknown ones, and without those that have no usual value to compare with."""
        return self._replace(covariates=self.covariates.where(self.covariates.isfinite() & usual.isfinite(), usual))


def describe(cells: Fleet, index: Tensor, first_age: float | Tensor = 1.0) -> Snapshots:
    """Each cell as it stood at the readings `index` [cells, snapshots]. Nothing read later has any effect.

    `first_age` stands in for the age of a lone reading at cycle 0, which has no scale of time.
    """
    cycle, margin = cells.cycle.contiguous(), cells.health - cells.threshold[:, None]
    now, first = cycle.gather(1, index), cycle[:, :1]
    span = now - first
    # A record that starts very late, or counts from some date, tells little about the time before it.
    age = torch.where(span > 0, now.maximum(span).minimum(20 * span), now.where(now > 0, first_age))
    at = index[..., None]

    mean_over = _Means(cycle, margin, at)
    edges = first[..., None] + span[..., None] * cycle.new_tensor(_EDGES)
    bins = mean_over(edges)
    last = _take(margin, (at - torch.arange(_LAST, device=at.device)).clamp_min(0))
    initial = _take(margin, torch.arange(5, device=at.device).minimum(at)).median(-1).values
    size = (initial + cells.threshold[:, None]).abs().maximum(cells.threshold[:, None].abs()).clamp_min(1e-30)
    scale = bins.amax(-1).maximum(initial).maximum(1e-3 * size)[..., None]

    # Three equal bins in each recent window give its slope and its bend.
    shares = cycle.new_tensor(_RECENT)
    thirds = now[..., None, None] - span[..., None, None] * shares[:, None] * cycle.new_tensor((1, 2 / 3, 1 / 3, 0))
    old, middle, new = (mean_over(thirds) / scale[..., None]).unbind(-1)
    fade, bend = 1.5 * (old - new) / shares, (2 * middle - old - new) / shares
    level = (new - fade * shares / 6)[..., -2:]
    latest = torch.stack([last[..., :n].median(-1).values for n in (1, 3, 7, _LAST)], -1) / scale
    left = torch.cat([level[..., 1:], latest[..., :2]], -1).median(-1, keepdim=True).values
    bins = bins / scale
    centres = cycle.new_tensor(_EDGES).unfold(0, 2, 1).mean(1)

    # The same first readings at every age, since they mark a batch or a protocol.
    early = mean_over(_take(cycle, at.new_tensor(_EARLY).minimum(at))) / scale
    step = now - cycle.gather(1, (index - 1).clamp_min(0))
    features = [
        2 * bins[..., [0, 3, 6, 9]] - 1,
        2 * left - 1,
        (left.clamp_min(0) + 0.01).log(),
        _squash(bins.amax(-1, keepdim=True) - left, 0.01),
        _squash(1 - initial[..., None] / scale, 0.005),
        _squash(-bins.diff(dim=-1) / centres.diff(), 0.03),
        _squash(fade, 0.01),
        ((left.clamp_min(0) + 0.005) / fade.clamp_min(0.002)).log() / 2,
        _squash(bend, 0.003),
        _squash(bend / (fade.abs() + 0.01), 0.1),
        _squash(torch.cat([latest, level], -1) - left, 0.005),
        _squash(last[..., :3].diff(dim=-1) / scale, 0.005),
        _squash(torch.cat([last.amin(-1, keepdim=True), last.amax(-1, keepdim=True)], -1) / scale - left, 0.01),
        _squash(early.diff(dim=-1), 0.003),
        _roughness(cells, margin, index, scale),
        (scale / size[..., None]).log() * 2 + 3,
        torch.stack(
            [
                (index + 1).clamp_max(3000).to(age).log() / 2 - 2,
                1 / (index + 1).to(age),
                span / age - 1,
                (step / age * index + 0.1).log(),
                (step / age + 1e-3).log() / 2 + 2,
                (cells.threshold[:, None] < 0).expand_as(age).to(age),
            ],
            -1,
        ),
    ]
    hours = (cells.gap_hours / cycle.diff(dim=1, prepend=first)).log()
    covariates = [size.log(), _typical(cells.temperature, at), _typical(hours.where(hours.isfinite(), torch.nan), at)]
    joined = torch.cat(features, -1).nan_to_num(0.0).clamp(-8, 8)
    return Snapshots(joined.float(), age.log().float(), torch.stack(covariates, -1).float())


def in_cycles(snapshots: Snapshots) -> Tensor:
    """The level, and the rates of fade and straight-line lives in cycles rather than in ages, for use in one fleet."""
    features, log_age = snapshots.features, snapshots.log_age[..., None]
    fade, level = 2 * features[..., _FADES], features[..., _STANDING]
    lives = 2 * features[..., _EXTRAPOLATIONS] + log_age
    return torch.cat([level, level, fade - log_age, fade.sinh() / log_age.exp(), lives], -1)


def is_erratic(snapshots: Snapshots) -> Tensor:
    """Histories unlike the simulated ones: their margin to the threshold has doubled, or noise is a third of it."""
    features = snapshots.features
    return (features[..., _RISE] > math.asinh(0.5 / 0.005) / 2) | (features[..., _JITTER] > math.log(0.33) / 2 + 3)


def _take(values: Tensor, index: Tensor) -> Tensor:
    """`values` [cells, readings] at `index` [cells, ...]."""
    return values.gather(1, index.flatten(1)).view(index.shape)


def _squash(values: Tensor, knee: float) -> Tensor:
    """Linear below `knee` and logarithmic above it."""
    return (values / knee).asinh() / 2


def _typical(values: Tensor, at: Tensor) -> Tensor:
    """The median of nine readings spread over the history."""
    return _take(values, at * torch.arange(1, 10, device=at.device) // 9).nanmedian(-1).values


class _Means:
    """Exact means of the polyline through the readings, so that dense and sparse records are read alike."""

    def __init__(self, cycle: Tensor, values: Tensor, at: Tensor) -> None:
        self.cycle, self.values, self.at = cycle, values, at
        pieces = cycle.diff(dim=1) * (values[:, 1:] + values[:, :-1]) / 2
        self.area = torch.nn.functional.pad(pieces.cumsum(1), (1, 0))

    def __call__(self, edges: Tensor) -> Tensor:
        """The mean between neighbours of `edges` [cells, snapshots, ..., edges]; the value there if they coincide."""
        at = self.at.view(*self.at.shape[:2], *[1] * (edges.ndim - 2))
        right = torch.searchsorted(self.cycle, edges.flatten(1).contiguous()).view(edges.shape).minimum(at)
        left = (right - 1).clamp_min(0)
        start, low = _take(self.cycle, left), _take(self.values, left)
        share = ((edges - start) / (_take(self.cycle, right) - start)).nan_to_num(0.0, 0.0, 0.0)
        value = low + share * (_take(self.values, right) - low)
        area = _take(self.area, left) + (edges - start) * (low + value) / 2
        width = edges.diff(dim=-1)
        return torch.where(width > 0, area.diff(dim=-1) / width, value[..., 1:])


def _roughness(cells: Fleet, margin: Tensor, index: Tensor, scale: Tensor) -> Tensor:
    """Noise at three lags, recoveries and repaired dips: over the whole history, and over its last quarter."""
    position = torch.arange(margin.shape[1], device=margin.device)

    def lagged(lag: int) -> Tensor:
        return margin[:, (position - lag).clamp_min(0)]

    one, four = lagged(1), lagged(4)
    jitter = (margin - 2 * one + lagged(2)).abs() * (position >= 2)
    sway = (margin - 2 * four + lagged(8)).abs() * (position >= 8)
    series = (jitter.sqrt(), jitter, sway, (margin - one).clamp_min(0), (cells.health - cells.measured).abs())
    since = index * 3 // 4
    means = []
    for values in series:
        total = values.cumsum(1)
        whole = total.gather(1, index)
        means += [whole / index.clamp_min(1), (whole - total.gather(1, since)) / (index - since).clamp_min(1)]
    means[:2] = [root**2 for root in means[:2]]
    return (torch.stack(means, -1) / scale + 1e-4).log() / 2 + 3
