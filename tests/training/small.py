"""A small network from outside the package, with dropout and a weight that it never uses."""

import os
import signal
from pathlib import Path
from typing import ClassVar

import torch
from lightning import Callback
from torch import nn

import rulnet
from rulnet.distributions import Tabulated


class Small(rulnet.Model):
    optimizers: ClassVar = {"adam": {"steps": 20, "lr": 0.05}}
    validation_folds = 0

    def __init__(self, dropout: float = 0.3, batch_norm: bool = False):
        super().__init__()
        norm = nn.BatchNorm1d(8) if batch_norm else nn.Identity()
        self.layers = nn.Sequential(nn.Linear(2, 8), norm, nn.Tanh(), nn.Dropout(dropout), nn.Linear(8, 1))
        self.unused = nn.Parameter(torch.zeros(2))

    def log_life(self, cells):
        features = torch.stack([cells.last_cycle / 100, cells.health[:, -1] - cells.threshold], 1)
        return 3 + self.layers(features.float())[:, 0].double()

    def batch(self, cells, step, generator):
        failed = cells.select(cells.life.isfinite().nonzero()[:, 0].repeat(2))
        cut = failed.until(1 + 0.9 * failed.life * torch.rand(len(failed)))  # from the global generator
        return cut, failed.life - cut.last_cycle

    def objective(self, batch):
        return (self.log_life(batch[0]) - batch[1].log()).square().mean()

    def shard(self, batch, rank, processes):
        own = torch.arange(len(batch[1])) % processes == rank
        return (batch[0].select(own), batch[1][own]), own.double().mean().item()

    def forecast(self, state, generator):
        spread = state.cycle.new_tensor([0.5, 1, 2])
        return Tabulated(self.log_life(state).exp()[:, None] * spread, spread.new_tensor([0.01, 0.5, 1]))


class Terminator(Callback):
    """The second process notes its threads, and sends SIGTERM to the command during the third step."""

    def on_train_batch_end(self, trainer, *_):
        if trainer.global_rank == 1 and trainer.global_step == 3 and not Path("threads").exists():
            Path("threads").write_text(str(torch.get_num_threads()))
            os.kill(os.getppid(), signal.SIGTERM)
