"""The closed loop: each prediction becomes the next step's input."""

import torch
from torch import Tensor

from rulnet.models.recurrent.network import Dynamics
from rulnet.models.recurrent.signals import Recent, Signals

_STEPS_BETWEEN_CHECKS = 4


class Paths:
    """Futures of every member for every cell, stepped together as [members * cells, draws].

    `weights` and `hidden` are [members, cells, n] and `recent` is [cells, n]. Each step adds one of `residuals`
    to the output. All cells get the same draws, so none depends on its neighbours.
    """

    def __init__(
        self,
        network: Dynamics,
        signals: Signals,
        weights: Tensor,
        hidden: Tensor,
        recent: Recent,
        residuals: Tensor,
        draws: int,
        centre_on_mean: bool,
    ) -> None:
        self.network, self.signals, self.residuals, self.centre_on_mean = network, signals, residuals, centre_on_mean
        self.members, self.cells, self.draws = *weights.shape[:2], draws
        #: Which (member, cell) each row still being stepped stands for.
        self.rows = torch.arange(self.members * self.cells, device=weights.device)
        self.weights = weights.flatten(0, 1)
        self.hidden = hidden.flatten(0, 1)[:, None].expand(-1, draws, -1)
        self.recent = Recent(*(values.to(weights).repeat(self.members, 1)[:, None] for values in recent))
        self.recent = self.recent._replace(levels=self.recent.levels.expand(-1, draws, -1))

    def lives(self, threshold: Tensor, horizon: Tensor, generator: torch.Generator) -> Tensor:
        """[cells, paths] steps until each path meets the level `threshold`; `inf` if not within `horizon` steps."""
        threshold = threshold.to(self.weights).repeat(self.members)[:, None]
        horizon = horizon.repeat(self.members)[:, None]
        level = self.recent.levels[:, :, 0]
        lives = torch.full_like(level, torch.inf).masked_fill(level <= threshold, 0)
        running, limit = lives.clone(), threshold
        for step in range(0, int(horizon.max()), _STEPS_BETWEEN_CHECKS):
            for offset in range(_STEPS_BETWEEN_CHECKS):
                before, level = level, self._advance(generator)
                crossing = step + offset + (before - limit) / (before - level)
                running = crossing.where((level <= limit) & running.isinf(), running)
            lives[self.rows] = running
            keep = (running.isinf() & (horizon[self.rows] > step + _STEPS_BETWEEN_CHECKS)).any(1)
            if self.centre_on_mean:  # a mean needs all members to the end
                keep = keep.view(self.members, -1).any(0).repeat(self.members)
            kept = keep.nonzero()[:, 0]
            if not len(kept):
                break
            self.recent = Recent(*(values[kept] for values in self.recent))
            self.rows, self.weights, self.hidden = self.rows[kept], self.weights[kept], self.hidden[kept]
            running, level, limit = running[kept], level[kept], limit[kept]
        return self._by_cell(lives.where(lives <= horizon, torch.inf))

    def band(self, steps: int, levels: Tensor, generator: torch.Generator) -> Tensor:
        """[cells, levels, steps + 1] quantiles of the level, now and after each step."""
        rank = ((levels * self.members * self.draws - 1e-9).ceil().long() - 1).clamp_min(0)
        band = [self._by_cell(self.recent.levels[:, :, 0])[:, rank]]
        band += [self._by_cell(self._advance(generator)).sort(1).values[:, rank] for _ in range(steps)]
        return torch.stack(band, 2)

    def _advance(self, generator: torch.Generator) -> Tensor:
        output, self.hidden = self.network.respond(self.weights, self.signals.inputs(self.recent), self.hidden)
        shape = (self.members, self.draws)
        drawn = self.residuals[torch.randint(len(self.residuals), shape, generator=generator, device=output.device)]
        level = self.signals.next_level(self.recent, output + drawn[self.rows // self.cells])
        self.recent = self.recent.after(level)
        if not self.centre_on_mean:
            return level[:, :, 0]
        paths = self._by_cell(level[:, :, 0])
        return level[:, :, 0] + (paths.mean(1) - paths.median(1).values).repeat(self.members)[:, None]

    def _by_cell(self, values: Tensor) -> Tensor:
        return values.unflatten(0, (self.members, -1)).transpose(0, 1).flatten(1).contiguous()
