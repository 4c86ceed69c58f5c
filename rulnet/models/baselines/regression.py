"""Regression of one cell's health on its age, carried on to the threshold: what `gpr`, `rvm` and `polynomial` share."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from rulnet.distributions import Empirical, RulLaw
from rulnet.errors import RulnetError
from rulnet.fleet import Fleet
from rulnet.models.base import Model
from rulnet.models.settings import require_at_least
from rulnet.numerics.windows import interpolate

_FUTURE_POINTS = 48
_HORIZON_LIVES = 3
_LOG_LIMIT = 7.0


class Points(NamedTuple):
    """Histories as [cells, points] means of consecutive readings. Age counts in usual lives, health in usual losses."""

    age: Tensor
    health: Tensor
    valid: Tensor


def positive(raw: Tensor) -> Tensor:
    """exp(raw) within smooth bounds, so that no line search can make a covariance singular."""
    return (_LOG_LIMIT * (raw / _LOG_LIMIT).tanh()).exp()


class Regression(Model):
    """A Gaussian prior over curves, fitted to the training cells by marginal likelihood.

    A forecast conditions it on the cell's own history, and finds where `paths` curves drawn from the result first
    meet the threshold. A history is averaged down to at most `points` values.
    """

    optimizers: ClassVar[Mapping[str, Mapping[str, Any]]] = {"lbfgs": {"steps": 4}, "adam": {"steps": 200, "lr": 0.1}}
    validation_folds = 1  # a handful of fleet parameters cannot fit the training cells too well
    cells_per_chunk = 128

    usual_life: Tensor
    longest_life: Tensor  # in usual lives
    origin: Tensor
    usual_loss: Tensor

    def __init__(self, degree: int, points: int, paths: int) -> None:
        super().__init__()
        require_at_least(1, degree=degree, paths=paths)
        require_at_least(2, points=points)
        self.points, self.paths = points, paths
        #: The fleet's mean curve is a polynomial with these coefficients, lowest power first.
        self.mean = nn.Parameter(torch.tensor([0.0, -1.0] + [0.0] * (degree - 1), dtype=torch.float64))
        #: Of one cell's coefficients about the fleet's.
        self.log_spread = nn.Parameter(torch.full_like(self.mean, -1.5))
        self.log_noise = nn.Parameter(self.mean.new_tensor(-3.0))
        for name in ("usual_life", "longest_life", "usual_loss"):
            self.register_buffer(name, self.mean.new_ones(()))
        self.register_buffer("origin", self.mean.new_zeros(()))

    @abstractmethod
    def covariance(self, age: Tensor, history: Points) -> Tensor:
        """The prior covariance [cells, n, n] of the curve at `age` [cells, n], without the noise."""

    def forecast_covariance(self, age: Tensor, history: Points) -> Tensor:
        """The same, for a method that tunes its prior to the cell at hand."""
        return self.covariance(age, history)

    def prepare(self, cells: Fleet) -> None:
        cells = cells.until_failure()
        span = cells.last_cycle - cells.cycle[:, 0]
        loss = (cells.health[:, 0] - cells.health[:, -1])[span > 0].abs().mean()
        if not loss > 0:
            raise RulnetError(
                "No training cell changes in health before its end of life. Check the threshold and its direction."
            )
        self.usual_life, self.usual_loss, self.origin = span[span > 0].mean(), loss, cells.health[:, 0].mean()
        self.longest_life = span.max() / self.usual_life

    def batch(self, cells: Fleet, step: int, generator: torch.Generator) -> Points:
        return self.summarise(cells.until_failure())

    def objective(self, batch: Points) -> Tensor:
        """The negative log marginal likelihood of a point, less a constant."""
        root = self.noisy_root(self.covariance(batch.age, batch), batch)
        white = torch.linalg.solve_triangular(root, self.departure(batch), upper=False)
        # A wide prior on each spread keeps a fleet of two or three cells from setting it to zero.
        prior = (self.log_spread + 1.5).square().sum() / 2
        return (white.square().sum() / 2 + root.diagonal(dim1=1, dim2=2).log().sum() + prior) / batch.valid.sum()

    def forecast(self, state: Fleet, generator: torch.Generator) -> RulLaw:
        threshold = ((state.threshold - self.origin) / self.usual_loss)[:, None, None]
        at_usual_fade = (state.health[:, 0] - state.threshold) / self.usual_loss
        ahead = self._grid(_HORIZON_LIVES * at_usual_fade.maximum(self.longest_life))
        mean, covariance = self.posterior(state, ahead)
        noise = torch.randn(ahead.shape[1], self.paths, generator=generator, dtype=mean.dtype, device=mean.device)
        margin = mean[:, :, None] - threshold + torch.linalg.cholesky(covariance) @ noise
        crossed, after = (margin <= 0).max(1)
        before = (after - 1).clamp_min(0)
        above, below = (margin.gather(1, index[:, None])[:, 0] for index in (before, after))
        lives = ahead.gather(1, before).lerp(ahead.gather(1, after), (above / (above - below)).where(after > 0, 0))
        return Empirical(lives.where(crossed, torch.inf) * self.usual_life)

    def curve(self, state: Fleet, ahead: Tensor, levels: Tensor, generator: torch.Generator) -> Tensor:
        wanted = ahead / self.usual_life
        grid = self._grid(wanted.amax(1))
        mean, covariance = self.posterior(state, grid)
        spread = covariance.diagonal(dim1=1, dim2=2).sqrt()
        mean, spread = (interpolate(wanted, grid, values)[:, :, None] for values in (mean, spread))
        return self.origin + self.usual_loss * (mean + spread * torch.special.ndtri(levels))

    def posterior(self, cells: Fleet, ahead: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and covariance of the curve `ahead` [cells, n] of the last reading, in the units of `Points`."""
        history, future = self.summarise(cells), (cells.last_cycle / self.usual_life)[:, None] + ahead
        joint = self.forecast_covariance(torch.cat([history.age, future], 1), history)
        past, coming = slice(self.points), slice(self.points, None)
        root = self.noisy_root(joint[:, past, past], history)
        cross = torch.linalg.solve_triangular(root, joint[:, past, coming] * history.valid[:, :, None], upper=False)
        white = torch.linalg.solve_triangular(root, self.departure(history), upper=False)
        prior = joint[:, coming, coming]
        jitter = torch.diag_embed(1e-9 * prior.diagonal(dim1=1, dim2=2) + 1e-10)
        return self.powers(future) @ self.mean + (cross * white).sum(1), prior - cross.mT @ cross + jitter

    def summarise(self, cells: Fleet) -> Points:
        used = cells.count.clamp_max(self.points)[:, None]
        edges = torch.arange(self.points + 1, device=cells.device).minimum(used) * cells.count[:, None] // used
        readings = edges.diff(dim=1)

        def means(values: Tensor) -> Tensor:
            return pad(values.cumsum(1), (1, 0)).gather(1, edges).diff(dim=1) / readings.clamp_min(1)

        health = (cells.health - self.origin) / self.usual_loss
        return Points(means(cells.cycle / self.usual_life), means(health), readings > 0)

    def powers(self, age: Tensor) -> Tensor:
        return age[:, :, None] ** torch.arange(len(self.mean), device=age.device)

    def trend_covariance(self, age: Tensor) -> Tensor:
        """What comes of each cell having its own polynomial coefficients."""
        scaled = self.powers(age) * positive(self.log_spread)
        return scaled @ scaled.mT

    def departure(self, history: Points) -> Tensor:
        """[cells, points, 1] health less the fleet's mean curve."""
        return ((history.health - self.powers(history.age) @ self.mean) * history.valid)[:, :, None]

    def noisy_root(self, covariance: Tensor, history: Points) -> Tensor:
        """The Cholesky factor of the points' covariance, with the identity where there is no point."""
        both = history.valid[:, :, None] & history.valid[:, None]
        noise = positive(self.log_noise) ** 2 + 1e-10 * covariance.diagonal(dim1=1, dim2=2)
        return torch.linalg.cholesky(covariance * both + torch.diag_embed(noise.where(history.valid, 1)))

    def _grid(self, horizon: Tensor) -> Tensor:
        """From 0 to each cell's `horizon`, finest at first."""
        share = torch.linspace(0, 1, _FUTURE_POINTS, dtype=horizon.dtype, device=horizon.device)
        return horizon[:, None] * share**2
