"""The departure from a law of stress: a Gaussian process over the settings, whose size and smoothness are learnt.

    k(x, x') = joint² m(|r|) + single² mean_j m(|r_j|) + local² m(|x - x'| / 0.1),    r = (x - x') / lengths

`m` is Matérn's 3/2 correlation. `single` bends each stress by itself, `joint` lets them interact, and `local` is what a
setting shares with no other. A setting `x` is in units of a typical step between tested levels.
"""

import math

import torch
from torch import Tensor, nn

#: The median and the standard deviation of the log, in the priors of `joint`, `single`, `local` and each length.
_PRIORS = ((0.4, 0.5), (0.4, 0.5), (0.04, 1.0), (2.8, 0.6))
_LOCAL_LENGTH = 0.1
_JITTER = 1e-6


class Departure(nn.Module):
    """The process as `basis(x) @ weights`, with standard normal weights. That is exact at the `inducing` settings."""

    inducing: Tensor  # [points, stresses]
    log_scales: Tensor  # [3 + stresses] of joint, single and local, and then of the lengths

    def __init__(self, inducing: Tensor) -> None:
        super().__init__()
        self.register_buffer("inducing", inducing)
        self.register_buffer("log_scales", self.prior()[0])

    def prior(self) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation of `log_scales`, which are independent and normal."""
        median, spread = self.inducing.new_tensor([*_PRIORS[:3], *_PRIORS[3:] * self.inducing.shape[1]]).T
        return median.log(), spread

    @property
    def size(self) -> Tensor:
        """The standard deviation at any setting, before a test."""
        return self.log_scales[:3].exp().norm()

    def basis(self, settings: Tensor) -> Tensor:
        """[..., settings, points] from `settings` [..., settings, stresses]."""
        across = covariance(settings, self.inducing, self.log_scales)
        return across @ torch.linalg.inv(self._factor(self.log_scales)).mT

    def remainder(self, settings: Tensor, basis: Tensor, further: Tensor) -> Tensor:
        """Further basis functions, for what `basis` lacks at the settings `further` [..., more, stresses].

        No test says anything of their weights, so they make the band grow away from the tested settings.
        """
        explained = self.basis(further)
        among = covariance(further, further, self.log_scales) - explained @ explained.mT
        across = covariance(settings, further, self.log_scales) - basis @ explained.mT
        return across @ torch.linalg.inv(_cholesky(among)).mT

    def refit(self, mean: Tensor, variance: Tensor) -> Tensor:
        """Move halfway to the most probable scales, from the weights' present posterior `mean` and `variance`.

        Returns:
            The matrix that turns weights of the old basis into those of the new.
        """
        old = self._factor(self.log_scales)
        posterior_precision = torch.linalg.inv(variance)
        precision, information = posterior_precision - _identity(variance), posterior_precision @ mean
        centre, spread = self.prior()
        log_scales = self.log_scales.clone().requires_grad_()
        search = torch.optim.LBFGS([log_scales], max_iter=5, line_search_fn="strong_wolfe")

        def closure() -> Tensor:
            search.zero_grad()
            score = (log_scales - centre) / spread
            factor = torch.linalg.solve_triangular(old, self._factor(centre + spread * score.clamp(-4, 4)), upper=False)
            cost = score.square().sum() / 2 - log_evidence(factor, precision, information)
            cost.backward()
            return cost

        search.step(closure)
        self.log_scales = self.log_scales.lerp(log_scales.detach().clamp(centre - 4 * spread, centre + 4 * spread), 0.5)
        return torch.linalg.solve_triangular(self._factor(self.log_scales), old, upper=False)

    def _factor(self, log_scales: Tensor) -> Tensor:
        return _cholesky(covariance(self.inducing, self.inducing, log_scales))


def covariance(first: Tensor, second: Tensor, log_scales: Tensor) -> Tensor:
    """[..., first, second] between settings [..., first, stresses] and [..., second, stresses]."""
    (joint, single, local), lengths = (2 * log_scales[:3]).exp(), log_scales[3:].exp()
    apart = (first[..., :, None, :] - second[..., None, :, :]).abs()
    scaled = apart / lengths
    return (
        joint * _matern(scaled.norm(dim=-1))
        + single * _matern(scaled).sum(-1) / max(len(lengths), 1)
        + local * _matern(apart.norm(dim=-1) / _LOCAL_LENGTH)
    )


def log_evidence(factor: Tensor, precision: Tensor, information: Tensor) -> Tensor:
    """log E[exp(information' f - f' precision f / 2)], for f = `factor` times standard normals."""
    system, projected = _identity(factor.mT) + factor.mT @ precision @ factor, factor.mT @ information
    return (projected @ torch.linalg.solve(system, projected) - torch.linalg.slogdet(system)[1]) / 2


def spread_out(settings: Tensor, count: int) -> Tensor:
    """[..., count, stresses] of the `settings` [..., settings, stresses], each the furthest from those before it."""
    chosen = settings[..., :1, :]
    distance = (settings - chosen).norm(dim=-1)
    for _ in range(count - 1):
        furthest = settings.take_along_dim(distance.argmax(-1)[..., None, None], -2)
        chosen = torch.cat([chosen, furthest], -2)
        distance = distance.minimum((settings - furthest).norm(dim=-1))
    return chosen


def _matern(distance: Tensor) -> Tensor:
    scaled = math.sqrt(3) * distance
    return (1 + scaled) * (-scaled).exp()


def _identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-2], dtype=like.dtype, device=like.device)


def _cholesky(matrix: Tensor) -> Tensor:
    return torch.linalg.cholesky(matrix + _JITTER * _identity(matrix))
