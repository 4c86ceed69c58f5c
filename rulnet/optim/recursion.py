"""The recursive Levenberg-Marquardt update of Liu et al. (2010), as functions on tensors.

With error e, its gradient phi, q weights and the unit vector u at index n mod q:

    H(n)     = forgetting H(n-1) + phi phi' + q damping u u'
    theta(n) = theta(n-1) - R(n) phi e,        R = inverse(H)

The paper's eq. 5 prints R(n-1), with which training fails. H is never formed or inverted.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from rulnet.errors import RulnetError

#: Rows of downdates gathered before they are applied. One pass over R then serves eight samples.
PENDING_ROWS = 16


class Linearization(NamedTuple):
    """`errors` [members, outputs], prediction minus target, and their `jacobian` [members, outputs, weights]."""

    errors: Tensor
    jacobian: Tensor


@dataclass(frozen=True)
class Settings:
    """The paper's lambda, mu(1), k and alpha_N, and the factor either way that keeps mu from running away."""

    forgetting: float = 0.999
    damping: float = 0.1
    damping_factor: float = 1.15
    damping_range: float = 10.0
    initial_variance: float = 1.0

    def __post_init__(self) -> None:
        for setting in fields(self):
            value = getattr(self, setting.name)
            if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value < math.inf:
                raise RulnetError(f"{setting.name} must be a number of 0 or more, not {value!r}.")
        if not 0 < self.forgetting <= 1:
            raise RulnetError(f"forgetting must lie in (0, 1], such as 0.999, not {self.forgetting}.")
        for name in ("damping_factor", "damping_range"):
            if getattr(self, name) < 1:
                raise RulnetError(f"{name} must be 1 (fixed damping) or more, not {getattr(self, name)}.")
        if self.initial_variance == 0:
            raise RulnetError("initial_variance must be above 0, or no weight could move.")

    @property
    def adapts_damping(self) -> bool:
        return self.damping > 0 and self.damping_factor > 1


class _Slot(NamedTuple):
    """Views of the pending rows, for the downdate that comes after some of them."""

    earlier: Tensor  # [members, rows, q]
    transposed: Tensor  # [members, q, rows]
    row: Tensor  # [members, 1, q] its own


@dataclass
class Recursion:
    """What is carried from sample to sample. R = scale (base - pending' pending), over the first `rows` rows."""

    base: Tensor | None  # [members, q, q]. None is the identity, until `pending` first fills up.
    pending: Tensor  # [members, capacity, q]
    damping: Tensor  # [members, 1, 1]
    last_loss: Tensor  # [members, 1, 1] the squared error of the sample before; NaN at first
    scale: float
    rows: int = 0
    samples: int = 0
    growth: float = 1.0  # of rounding errors, since `base` was last made symmetric

    @classmethod
    def start(cls, weights: Tensor, settings: Settings, capacity: int = PENDING_ROWS) -> Self:
        """R(0) for `weights` [members, q]. A run that fits in `capacity` rows never forms a q-by-q matrix.

        A sample takes one row for each output, and one more if it is damped.
        """
        members, size = weights.shape
        return cls(
            base=None,
            pending=weights.new_zeros(members, capacity, size),
            damping=weights.new_full((members, 1, 1), settings.damping),
            last_loss=weights.new_full((members, 1, 1), torch.nan),
            scale=float(settings.initial_variance),
        )

    def state(self) -> dict[str, Any]:
        """The keywords that make this recursion again."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def matrix(self) -> Tensor:
        """R, as [members, q, q]."""
        pending = self.pending[:, : self.rows]
        return torch.baddbmm(self._base(), pending.mT, pending, beta=self.scale, alpha=-self.scale)

    def trace(self) -> Tensor:
        """[members] the trace of R."""
        base = self.pending.shape[2] if self.base is None else self.base.diagonal(dim1=1, dim2=2).sum(1)
        return self.scale * (base - self.pending[:, : self.rows].square().sum((1, 2)))

    def _base(self) -> Tensor:
        if self.base is not None:
            return self.base
        return torch.diag_embed(torch.ones_like(self.pending[:, 0]))

    @cached_property
    def _slots(self) -> dict[int, _Slot]:
        """By the number of earlier rows. They are kept, since a view costs as much as a small operation."""
        return {}

    @cached_property
    def _one(self) -> Tensor:
        return self.pending.new_ones(())

    def _next_slot(self) -> _Slot:
        if self.rows == self.pending.shape[1]:
            self._apply_pending()
        if self.rows not in self._slots:
            earlier = self.pending[:, : self.rows]
            self._slots[self.rows] = _Slot(earlier, earlier.mT, self.pending[:, self.rows, None])
        self.rows += 1
        return self._slots[self.rows - 1]

    def _apply_pending(self) -> None:
        self.base = self._base().baddbmm_(self.pending.mT, self.pending, beta=self.scale, alpha=-self.scale)
        self.rows, self.scale = 0, 1.0
        if self.growth > 2:  # asymmetry is never corrected by the data and grows as forgetting ** -n
            self.base, self.growth = (self.base + self.base.mT).mul_(0.5), 1.0

    def damp(self) -> None:
        """Add q damping to one diagonal entry of H: the second column of eq. 7, weighted by eq. 8."""
        slot = self._next_slot()
        size = self.pending.shape[2]
        index = self.samples % size
        if self.base is None:
            column = torch.zeros_like(slot.row)
            column[:, :, index] = 1
        else:
            column = self.base.narrow(1, index, 1)
        column = torch.baddbmm(column, slot.transposed.narrow(1, index, 1), slot.earlier, alpha=-1)
        spread = torch.addcdiv(column.narrow(2, index, 1), self._one, self.damping, value=1 / (size * self.scale))
        torch.mul(column, spread.rsqrt_(), out=slot.row)

    def observe(self, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """Add phi phi' to H, for the `gradient` phi [members, 1, q] (eq. 6).

        Returns the new R phi as two factors, [members, 1, q] and [members, 1, 1].
        """
        slot = self._next_slot()
        # The pending rows come first, since the pass over R drives them out of the processor's cache.
        correction = torch.bmm(torch.bmm(gradient, slot.transposed), slot.earlier)
        direction = gradient - correction if self.base is None else torch.bmm(gradient, self.base).sub_(correction)
        root = (direction * gradient).sum(2, keepdim=True).add_(self._one, alpha=1 / self.scale).rsqrt_()
        return torch.mul(direction, root, out=slot.row), root


@dataclass(frozen=True)
class Continued:
    """`samples` from a model that means to carry the recursion on by itself. It is handed to `keep` after them."""

    samples: Iterable[Linearization]
    keep: Callable[[Recursion, Settings], None]

    def __iter__(self) -> Iterator[Linearization]:
        return iter(self.samples)


def update(weights: Tensor, recursion: Recursion, sample: Linearization, settings: Settings) -> Tensor:
    """Learn one sample, changing `weights` [members, q] and `recursion` in place. Call it without gradients.

    Returns each member's squared error before the update, [members].
    """
    errors, jacobian = sample.errors.unsqueeze(2), sample.jacobian
    outputs = errors.shape[1]
    loss = errors * errors if outputs == 1 else errors.square().sum(1, keepdim=True)
    if settings.adapts_damping:
        # Eq. 4's running sum would drive the damping to zero or infinity, so successive errors are compared.
        worse = (loss - recursion.last_loss).nan_to_num_(0.0).sign_()
        recursion.damping.mul_(torch.pow(settings.damping_factor, worse))
        recursion.damping.clamp_(settings.damping / settings.damping_range, settings.damping * settings.damping_range)
    recursion.last_loss = loss
    recursion.scale /= settings.forgetting
    recursion.growth /= settings.forgetting
    if settings.damping > 0:
        recursion.damp()
    recursion.samples += 1

    if outputs == 1:
        row, factor = recursion.observe(jacobian)
        weights.unsqueeze(1).addcmul_(row, factor.mul_(errors), value=-1)  # eq. 5, with R(n)
    else:
        weights.sub_(_joint_change(recursion, errors, jacobian))
    return loss.view(-1)


def _joint_change(recursion: Recursion, errors: Tensor, jacobian: Tensor) -> Tensor:
    """[members, q] eq. 5 for several outputs: each is observed with what the earlier ones leave of its error."""
    change = torch.zeros_like(jacobian[:, :1])
    for gradient, error in zip(jacobian.split(1, dim=1), errors.split(1, dim=1), strict=True):
        remaining = error - (gradient * change).sum(2, keepdim=True)
        row, factor = recursion.observe(gradient)
        change.addcmul_(row, factor * remaining)
    return change[:, 0]
