"""The recursive Levenberg-Marquardt update of Liu et al. (2010), as functions on tensors.

With error e, its gradient phi, q weights and the unit vector u at index n mod q:

    H(n)     = forgetting H(n-1) + phi phi' + q damping u u'
    theta(n) = theta(n-1) - R(n) phi e,        R = inverse(H)

The paper's eq. 5 prints R(n-1), with which training fails. H is never formed or inverted.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, fields
from typing import NamedTuple, Self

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

    def _make_room(self) -> None:
        if self.rows < self.pending.shape[1]:
            return
        self.base = self._base().baddbmm_(self.pending.mT, self.pending, beta=self.scale, alpha=-self.scale)
        self.rows, self.scale = 0, 1.0
        if self.growth > 2:  # asymmetry is never corrected by the data and grows as forgetting ** -n
            self.base, self.growth = (self.base + self.base.mT).mul_(0.5), 1.0

    def damp(self) -> None:
        """Add q damping to one diagonal entry of H: the second column of eq. 7, weighted by eq. 8."""
        self._make_room()
        size = self.pending.shape[2]
        index = self.samples % size
        if self.base is None:
            column = torch.zeros_like(self.pending[:, :1])
            column[:, :, index] = 1
        else:
            column = self.base[:, index : index + 1]
        pending = self.pending[:, : self.rows]
        column = torch.baddbmm(column, pending[:, :, index : index + 1].mT, pending, alpha=-1)
        spread = self.damping.reciprocal().div_(size * self.scale).add_(column[:, :, index : index + 1])
        torch.mul(column, spread.rsqrt_(), out=self.pending[:, self.rows : self.rows + 1])
        self.rows += 1

    def observe(self, gradient: Tensor) -> Tensor:
        """Add phi phi' to H, for the `gradient` phi [members, 1, q], and return the new R phi (eq. 6)."""
        self._make_room()
        pending = self.pending[:, : self.rows]
        direction = gradient.clone() if self.base is None else torch.bmm(gradient, self.base)
        direction.baddbmm_(torch.bmm(gradient, pending.mT), pending, alpha=-1)
        root = (direction * gradient).sum(2, keepdim=True).add_(1 / self.scale).rsqrt_()
        row = torch.mul(direction, root, out=self.pending[:, self.rows : self.rows + 1])
        self.rows += 1
        return row * root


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
    errors, jacobian = sample.errors[:, :, None], sample.jacobian
    loss = errors.square().sum(1, keepdim=True)
    if settings.adapts_damping:
        # Eq. 4's running sum would drive the damping to zero or infinity, so successive errors are compared.
        worse = (loss - recursion.last_loss).nan_to_num_(0.0).sign_()
        recursion.damping.mul_(worse.mul_(math.log(settings.damping_factor)).exp_())
        recursion.damping.clamp_(settings.damping / settings.damping_range, settings.damping * settings.damping_range)
    recursion.last_loss = loss
    recursion.scale /= settings.forgetting
    recursion.growth /= settings.forgetting
    if settings.damping > 0:
        recursion.damp()
    recursion.samples += 1

    gradient, *others = jacobian.split(1, dim=1)
    change = recursion.observe(gradient).mul_(errors[:, :1])  # eq. 5, with R(n)
    for output, gradient in enumerate(others, 1):
        remaining = errors[:, output : output + 1] - (gradient * change).sum(2, keepdim=True)
        change.addcmul_(recursion.observe(gradient), remaining)
    weights.sub_(change[:, 0])
    return loss[:, 0, 0]
