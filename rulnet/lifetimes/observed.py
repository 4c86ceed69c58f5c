"""What is known of each life, as the rows of a likelihood."""

from typing import NamedTuple, Self

import pandas as pd
import torch
from torch import Tensor

_FROM_NEW = 600.0  # the log width of an interval that starts at age 0


class Observed(NamedTuple):
    """Each is [..., rows]. A row that has not `failed` was still running at its age.

    The likelihood of a cell that entered late is divided by its chance of having lasted until then. That is one more
    running row, at the age of entry, of a negative number of cells.
    """

    log_age: Tensor
    failed: Tensor
    design: Tensor  # [..., rows, terms] each row's setting
    cells: Tensor  # how many the row stands for
    width: Tensor  # the life ended at most so far before `log_age`

    @classmethod
    def plain(cls, log_age: Tensor, failed: Tensor, design: Tensor) -> Self:
        """One cell in each row, watched from new and without a break."""
        return cls(log_age, failed, design, log_age.new_ones(log_age.shape[-1]), log_age.new_zeros(log_age.shape[-1]))

    @classmethod
    def of(cls, table: pd.DataFrame, design: Tensor, completed: Tensor | None = None) -> Self:
        """From the table of `Lives`, and each cell's `design`. `completed` [..., cells] log lives end every life."""
        life, last_good, entry, count, failed = (
            torch.tensor(table[name].to_numpy(float)) for name in ("life", "last_good", "entry", "count", "failed")
        )
        log_age, ended = (life.log(), failed > 0) if completed is None else (completed, count > 0)
        width = (life / last_good).log().clamp_max(_FROM_NEW).where(failed > 0, 0.0)
        aged, late = (life > 0) | ended, entry > 0
        log_entry = entry[late].log()
        return cls(
            torch.cat([log_age[..., aged], log_entry.expand(*log_age.shape[:-1], -1)], -1),
            torch.cat([ended[aged], ~late[late]]),
            torch.cat([design[aged], design[late]]),
            torch.cat([count[aged], -count[late]]),
            torch.cat([width[aged], torch.zeros_like(log_entry)]),
        )

    @property
    def failures(self) -> Tensor:
        return (self.cells * self.failed).sum(-1)

    @property
    def exact_failures(self) -> Tensor:
        """Those whose age is known, and not just an interval."""
        return (self.cells * self.failed * (self.width == 0)).sum(-1)
