"""The temperature and the covariates on which a prior depends, as standard scores."""

import torch
from torch import Tensor, nn

from rulnet.fleet import Fleet
from rulnet.models.selection import Scale, select_inputs
from rulnet.models.wiener.acceleration import TEMPERATURE, Acceleration

#: Fewer cells cannot tell a temperature's effect from the spread between cells.
_FEWEST_CELLS = 5
#: Scores are rounded to this, since a cell is filtered afresh whenever one changes, as a mean temperature does.
_RESOLUTION = 1 / 4
#: A stress further from the training cells' mean, in their standard deviations, counts as lying this far.
_FURTHEST_SCORE = 8.0


class Stresses(nn.Module):
    """Reads the stresses as wpme does, so that a temperature enters by Arrhenius's law."""

    centre: Tensor  # [stresses] of the training cells, as is `spread`
    spread: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.reader = Acceleration()
        self.register_buffer("centre", torch.zeros(0, dtype=torch.float64))
        self.register_buffer("spread", torch.zeros(0, dtype=torch.float64))

    @property
    def names(self) -> list[str]:
        """The chosen stresses."""
        return self.reader.names

    def choose(self, cells: Fleet, log_life: Tensor) -> None:
        """Keep the covariates that go with these training cells' `log_life`, and the temperature if it varies.

        A temperature needs no such test, since it may change a curve's shape or shorten life at both extremes.
        """
        self.reader.offer(cells)
        offered = self.reader.stresses(cells)
        if offered is None:
            offered = log_life.new_zeros(len(cells), 0)
        chosen = set(select_inputs(offered, log_life))
        if TEMPERATURE in self.names and len(cells) >= _FEWEST_CELLS:
            chosen.add(self.names.index(TEMPERATURE))
        self.reader.names = [self.names[index] for index in sorted(chosen)]
        self.centre, self.spread = Scale.of(offered[:, sorted(chosen)])

    def scores(self, cells: Fleet) -> Tensor:
        """[cells, stresses] with NaN where a cell lacks one."""
        stresses = self.reader.stresses(cells)
        if stresses is None:
            return cells.cycle.new_zeros(len(cells), 0)
        scores = Scale(self.centre, self.spread).scores(stresses).clamp(-_FURTHEST_SCORE, _FURTHEST_SCORE)
        return (scores / _RESOLUTION).round() * _RESOLUTION
