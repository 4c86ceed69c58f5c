"""A small LSTM with a head of quantiles: the deep baseline, and a model to start one's own from."""

from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from rulnet.distributions import Tabulated
from rulnet.fleet import Fleet
from rulnet.fleet.windows import Windows
from rulnet.models.base import Model
from rulnet.models.settings import require_at_least, require_within
from rulnet.numerics.random import seeded

_LEVELS = (0.005, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.95, 0.98, 0.995)
_FEATURES = 7
_SCALING_WINDOWS = 1024
_MOST_SCORE = 5.0  # standard deviations of an input
_FINE = 50  # a loss of one part in so many of the way to the threshold is a plain feature
_SHORT = 0.3  # of a typical life: errors count by their ratio above this, and in cycles below it


class Lstm(Model):
    """Reads a history as a short sequence of means, and gives quantiles of the remaining life.

    Args:
        hidden: the size of the state.
        layers: of the LSTM.
        steps: the length of the sequence.
        readings: the most that it looks back. None is the whole history.
        dropout: the share of the last state that training blanks.
        batch_size: windows in each step of the fit.
    """

    name = "lstm"
    optimizers: ClassVar[Mapping[str, Mapping[str, Any]]] = {
        "adam": {"steps": 1200, "lr": 0.01, "weight_decay": 0.3, "clip_norm": 1.0}
    }
    validation_folds = 3
    needs_threshold = False
    thread_safe = True
    reads = ("signals", "covariates")
    levels: Tensor
    life: Tensor
    drop: Tensor
    worn: Tensor
    centre: Tensor
    spread: Tensor

    def __init__(
        self,
        hidden: int = 32,
        layers: int = 1,
        steps: int = 16,
        readings: int | None = None,
        dropout: float = 0.2,
        batch_size: int = 128,
    ) -> None:
        super().__init__()
        require_at_least(1, hidden=hidden, layers=layers, batch_size=batch_size)
        require_at_least(2, steps=steps, readings=steps if readings is None else readings)
        require_within("dropout", dropout, 0, 0.9)
        self.steps, self.readings, self.batch_size = steps, readings and int(readings), batch_size
        self.embed = nn.Linear(_FEATURES, hidden)
        self.inform = nn.Parameter(torch.zeros(0, hidden))  # a row for each signal and covariate
        self.lstm = nn.LSTM(hidden, hidden, layers, batch_first=True)
        self.head = nn.Sequential(
            nn.Dropout(dropout), nn.Linear(hidden, hidden), nn.SiLU(), nn.Linear(hidden, len(_LEVELS))
        )
        self.register_buffer("levels", torch.tensor(_LEVELS, dtype=torch.float64), persistent=False)
        # The training cells' usual life, loss of health and last health, and the scale of each input.
        for name, shape in (("life", ()), ("drop", ()), ("worn", ()), ("centre", (0,)), ("spread", (0,))):
            self.register_buffer(name, torch.ones(shape, dtype=torch.float64))

    @torch.no_grad()
    def prepare(self, cells: Fleet) -> None:
        windows = self._draw(cells, _SCALING_WINDOWS, seeded(self.seed, "scales", device=cells.device))
        self.life = (windows.now + windows.remaining - windows.cycle[:, 0]).median()
        self.worn = cells.until_failure().health[:, -1].median()
        drop = (cells.initial - cells.threshold).abs().median()
        self.drop = drop.where(drop > 0, 3 * windows.health.std()).clamp_min(1e-30)
        inputs = _inputs(windows).flatten(0, 1)
        self.centre = inputs.nanmean(0)
        self.spread = (inputs - self.centre).square().nanmean(0).sqrt().maximum(1e-6 * self.centre.abs())
        if len(self.inform) != len(self.centre):
            self.inform = nn.Parameter(self.inform.new_zeros(len(self.centre), self.inform.shape[1]))

    def batch(self, cells: Fleet, step: int, generator: torch.Generator) -> Windows:
        return self._draw(cells, self.batch_size, generator)

    def forward(self, windows: Windows) -> Tensor:
        """[windows, levels] rising quantiles of log(1 + remaining life / a short while)."""
        scores = (
            ((_inputs(windows) - self.centre) / self.spread).nan_to_num(0.0, 0.0, 0.0).clamp(-_MOST_SCORE, _MOST_SCORE)
        )
        like = self.inform
        states, _ = self.lstm(self.embed(self._features(windows).to(like)) + scores.to(like) @ self.inform)
        output = self.head(states[:, -1]).double()
        gaps = nn.functional.softplus(output[:, 1:] - 2.5)
        ladder = nn.functional.pad(gaps.cumsum(1), (1, 0))
        return output[:, :1] + 1 + ladder - ladder[:, len(_LEVELS) // 2, None]

    def objective(self, batch: Windows) -> Tensor:
        """The pinball loss. Of a censored cell, only the quantiles that it has outlived are known to be wrong."""
        error = (batch.remaining / (_SHORT * self.life)).log1p()[:, None] - self(batch)
        too_long = (1 - self.levels) * (-error).relu() * ~batch.censored[:, None]
        return (self.levels * error.relu() + too_long).mean()

    def shard(self, batch: Windows, rank: int, processes: int) -> tuple[Windows, float]:
        return batch.shard(rank, processes)

    def forecast(self, state: Fleet, generator: torch.Generator) -> Tabulated:
        quantiles = self(Windows.latest(state, self.steps, self.readings))
        last = 2 * quantiles[:, -1:] - quantiles[:, -2:-1]  # every cell fails in the end
        cycles = _SHORT * self.life * torch.cat([quantiles, last], 1).expm1().clamp_min(0)
        return Tabulated(cycles, nn.functional.pad(self.levels, (0, 1), value=1.0))

    def _draw(self, cells: Fleet, count: int, generator: torch.Generator) -> Windows:
        return Windows.draw(cells, count, self.steps, generator, self.readings)

    def _features(self, windows: Windows) -> Tensor:
        """[windows, steps, features] without a unit, so that what one fleet taught holds for another."""
        age = (windows.cycle / self.life).clamp_min(0)
        threshold = windows.threshold.where(windows.threshold.isfinite(), self.worn)
        margin = (windows.health - threshold[:, None]) / self.drop
        lost = (windows.health[:, :1] - windows.health) / self.drop
        fade = lost.diff(dim=1, prepend=lost[:, :1])
        pace = (fade / age.diff(dim=1, prepend=age[:, :1])).nan_to_num(0.0, 0.0, 0.0)
        features = [
            age.asinh(),
            (age + 0.01).log() / 2,
            2 * margin.asinh() - 1,
            (_FINE * margin).asinh() / 2 - 1.5,
            (_FINE * lost).asinh() / 2,
            (_FINE * fade).asinh(),
            (2 * pace).asinh() / 2,
        ]
        return torch.stack(features, 2)


def _inputs(windows: Windows) -> Tensor:
    """[windows, steps, signals + covariates]"""
    return torch.cat([windows.signals, windows.covariates[:, None].expand(-1, windows.cycle.shape[1], -1)], 2)
