"""The laws of life, as `log life = location + spread * z`, where z has a standard law."""

import math
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


class Terms(NamedTuple):
    """Each cell's log likelihood at its z, and the first two derivatives in z."""

    value: Tensor
    slope: Tensor
    curvature: Tensor


class Family(Protocol):
    def standard_quantile(self, share: Tensor) -> Tensor:
        """The z below which this share of the cells lie."""

    def terms(self, z: Tensor, failed: Tensor) -> Terms:
        """Of the log density for a `failed` cell, and of the log survival for a censored one."""


class Weibull:
    """z has the smallest extreme value law, with survival exp(-exp(z)). The Weibull shape is 1 / spread."""

    def standard_quantile(self, share: Tensor) -> Tensor:
        return (-(-share).log1p()).log()

    def terms(self, z: Tensor, failed: Tensor) -> Terms:
        cumulative_hazard = z.exp()
        return Terms(failed * z - cumulative_hazard, failed.to(z) - cumulative_hazard, -cumulative_hazard)


class Lognormal:
    """z is standard normal."""

    def standard_quantile(self, share: Tensor) -> Tensor:
        return torch.special.ndtri(share)

    def terms(self, z: Tensor, failed: Tensor) -> Terms:
        log_density = -z.square() / 2 - _LOG_ROOT_TWO_PI
        log_survival = torch.special.log_ndtr(-z)
        hazard = (log_density - log_survival).exp()
        return Terms(
            value=log_density.where(failed, log_survival),
            slope=-z.where(failed, hazard),
            curvature=-(hazard * (hazard - z)).where(~failed, 1.0),
        )


WEIBULL, LOGNORMAL = Weibull(), Lognormal()
FAMILIES: dict[str, Family] = {"weibull": WEIBULL, "lognormal": LOGNORMAL}
