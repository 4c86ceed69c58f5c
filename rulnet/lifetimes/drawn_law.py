"""Many laws that could have given the lives, each with its own departure from the law of stress.

    log life = design @ coefficients + departure(setting) + spread * z

The departure is the duty model's Gaussian process. Three temperatures say little of its size and smoothness, so those
are averaged over, by adaptive importance sampling. They are drawn in units of the spread, which keeps each fit concave.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from rulnet.lifetimes.estimate import Drawn
from rulnet.lifetimes.families import Family
from rulnet.lifetimes.likelihood import Maximum, maximise
from rulnet.lifetimes.observed import Observed
from rulnet.models.departure import Departure, covariance, spread_out

#: Counts as one more residual of log life, so that a few lives that are equal by chance still leave some doubt.
LEAST_SCATTER = 0.05
_POINTS_PER_STRESS, _MOST_POINTS = 24, 72  # the settings at which the departure is exact
_ROUNDS = 3  # of proposals for the departure's scales
_FEWEST_EFFECTIVE = 30  # proposals on which the next round rests
_OVERSPREAD = 1.3  # of a round's proposals, beyond the last round's posterior
_FEWEST_FITS, _MOST_FITS, _FIT_WORK = 250, 4000, 3e7  # fits times rows times squared terms
_NUMBERS_AT_ONCE = 4_000_000
_JITTER = 1e-6


class Departures(NamedTuple):
    """A Gaussian process for each fit, in units of that fit's spread."""

    inducing: Tensor  # [points, stresses]
    log_scales: Tensor  # [fits, scales]
    whitening: Tensor  # [fits, points, points]

    @classmethod
    def of(cls, inducing: Tensor, log_scales: Tensor) -> Self:
        among = _covariances(inducing, inducing, log_scales)
        identity = torch.eye(len(inducing), dtype=among.dtype)
        factor = torch.linalg.cholesky(among + _JITTER * among[:, :1, :1] * identity)
        return cls(inducing, log_scales, torch.linalg.solve_triangular(factor, identity, upper=False).mT)

    def basis(self, settings: Tensor, fits: Tensor | slice = slice(None)) -> Tensor:
        """[fits, settings, points] the departure at `settings` [settings, stresses], by each standard normal weight."""
        distinct, position = settings.unique(dim=0, return_inverse=True)
        return (_covariances(distinct, self.inducing, self.log_scales[fits]) @ self.whitening[fits])[:, position]

    def remainder(self, basis: Tensor) -> Tensor:
        """[fits, settings] the standard deviation of what the `basis` lacks, of which the test says nothing."""
        whole = _covariances(self.inducing[:1], self.inducing[:1], self.log_scales)[:, 0]
        return (whole - basis.square().sum(-1)).clamp_min(0).sqrt()


@dataclass(frozen=True, eq=False)
class DrawnLaw:
    """The draws are [repeats, fits]. Draw number k rests on the completion number k % fits of the lives."""

    family: Family
    draws: int
    spread: Tensor
    coefficients: Tensor  # [repeats, fits, terms + points]
    departures: Departures | None
    #: Standard normal, for the departure away from the tested settings.
    unseen: Tensor

    @classmethod
    def of(cls, family: Family, lives: Observed, departs: bool, draws: int, generator: torch.Generator) -> Self:
        """From `lives` whose ages are [completions, rows]. Unless it `departs`, the law of stress is exact."""
        (completions, rows), terms = lives.log_age.shape, lives.design.shape[-1]
        inducing = _inducing(lives.design[:, 1:]) if departs and terms > 1 else None
        affordable = int(_FIT_WORK / (rows * (terms + (0 if inducing is None else len(inducing))) ** 2))
        fits = min(max(affordable, _FEWEST_FITS), draws, _MOST_FITS if completions > 1 or inducing is not None else 1)
        departures = None
        if inducing is not None:
            departures = Departures.of(inducing, _drawn_scales(family, _typical(lives), inducing, fits, generator))
        best = _fitted(family, lives._replace(log_age=lives.log_age[torch.arange(fits) % completions]), departures)
        shape = (-(-draws // fits), fits)
        spread, coefficients = _about(best, _spare(lives), shape, generator)
        return cls(family, draws, spread, coefficients, departures, _normal(shape, generator))

    @property
    def completions(self) -> Tensor:
        """[draws] the completion of the lives on which each draw rests."""
        return torch.arange(self.draws) % self.spread.shape[1]

    def location(self, settings: Tensor, draws: int | None = None) -> Tensor:
        """[draws, settings] the log life at z = 0, for rows of the design, in all draws or the first few."""
        terms, repeats = settings.shape[-1], slice(draws and -(-draws // self.spread.shape[1]))
        location = self.coefficients[repeats, :, :terms] @ settings.T
        if self.departures is not None:
            basis = self.departures.basis(settings[:, 1:])
            location = location + torch.einsum("fsp,rfp->rfs", basis, self.coefficients[repeats, :, terms:])
            location = location + (self.spread * self.unseen)[repeats, :, None] * self.departures.remainder(basis)
        return self._in_line(location)[:draws]

    @property
    def spreads(self) -> Tensor:
        """[draws, 1]."""
        return self._in_line(self.spread[..., None])

    def quantile(self, setting: Tensor, share: Tensor) -> Drawn:
        location = self.location(setting.reshape(-1, setting.shape[-1]))
        return Drawn(
            (location + self.spreads * self.family.standard_quantile(share).flatten()).reshape(-1, *share.shape)
        )

    def effect(self, change: Tensor) -> Drawn:
        coefficients = self._in_line(self.coefficients)[:, : change.shape[-1]]
        return Drawn((change @ coefficients.T).movedim(-1, 0))

    def _in_line(self, values: Tensor) -> Tensor:
        return values.flatten(0, 1)[: self.draws]


def _spare(lives: Observed) -> Tensor:
    """The share of the failures that is left to show the scatter, once the law is fitted."""
    return 1 - lives.design.shape[-1] / lives.failures


def _about(best: Maximum, spare: Tensor, shape: tuple[int, int], generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Spreads and coefficients about the maxima.

    The precision follows a chi law, and the coefficients a normal one given that. For lognormal lives that have all
    ended, this is the exact posterior.
    """
    from scipy.special import gammaincinv

    worth = 1 / (2 * best.log_spread_variance)  # in ended lognormal lives
    levels = torch.rand(shape, generator=generator, dtype=torch.float64)
    factor = (2 * torch.from_numpy(gammaincinv((worth * spare / 2).numpy(), levels.numpy())) / worth).sqrt()
    root = torch.linalg.cholesky(best.information[:, 1:, 1:])
    lean = -torch.cholesky_solve(best.information[:, 1:, :1], root)[..., 0]
    noise = torch.linalg.solve_triangular(root.mT, _normal((*root.shape[:2], shape[0]), generator), upper=True)
    spread = best.spread / factor
    return spread, best.coefficients + spread[..., None] * (lean * (factor[..., None] - 1) + noise.permute(2, 0, 1))


def _drawn_scales(family: Family, lives: Observed, inducing: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """[count, scales] the logs of the departure's scales, from their posterior. Sizes are in units of the spread."""
    centre, deviation = Departure(inducing).prior()
    is_size = (torch.arange(len(centre)) < len(centre) - inducing.shape[1]).double()
    mean = centre - is_size * maximise(family, lives, least_scatter=LEAST_SCATTER).spread.log()
    root = torch.diag(deviation)
    for _ in range(_ROUNDS):
        scores = _normal((count, len(mean)), generator)
        proposed = mean + scores @ root.T
        best = _fitted(
            family, lives._replace(log_age=lives.log_age.expand(count, -1)), Departures.of(inducing, proposed)
        )
        prior_scores = (proposed + is_size * (best.spread / _spare(lives).sqrt()).log()[:, None] - centre) / deviation
        log_weights = best.log_evidence + (scores.square() - prior_scores.square()).sum(1) / 2
        weights = _tempered(log_weights.nan_to_num(-torch.inf))
        mean, root = weights @ proposed, _OVERSPREAD * torch.linalg.cholesky(proposed.T.cov(aweights=weights))
    return proposed[torch.multinomial(weights, count, replacement=True, generator=generator)]


def _tempered(log_weights: Tensor) -> Tensor:
    """The weights, raised to the highest power up to 1 at which enough of the proposals count."""
    weights = (torch.logspace(0, -4, 25, dtype=log_weights.dtype)[:, None] * log_weights).softmax(1)
    is_enough = 1 / weights.square().sum(1) >= _FEWEST_EFFECTIVE
    return weights[is_enough.int().argmax() if is_enough.any() else -1]


def _fitted(family: Family, lives: Observed, departures: Departures | None) -> Maximum:
    """The maximum for each of the `lives` [fits, rows], a few fits at a time."""
    fits, rows = lives.log_age.shape
    columns = 1 + lives.design.shape[-1] + (0 if departures is None else departures.inducing.shape[0])
    parts = []
    for these in torch.arange(fits).split(max(_NUMBERS_AT_ONCE // (rows * columns), 1)):
        basis = None if departures is None else departures.basis(lives.design[:, 1:], these)
        parts.append(maximise(family, lives._replace(log_age=lives.log_age[these]), 0.0, basis, LEAST_SCATTER))
    return Maximum(*map(torch.cat, zip(*parts, strict=True)))


def _typical(lives: Observed) -> Observed:
    """The one completion whose lives scatter as the completions' usually do."""
    residuals = lives.log_age - lives.log_age @ torch.linalg.pinv(lives.design).T @ lives.design.T
    return lives._replace(log_age=lives.log_age[residuals.norm(dim=1).median(0).indices])


def _inducing(settings: Tensor) -> Tensor:
    distinct = settings.unique(dim=0)
    return spread_out(distinct, min(len(distinct), _POINTS_PER_STRESS * settings.shape[1], _MOST_POINTS))


def _covariances(first: Tensor, second: Tensor, log_scales: Tensor) -> Tensor:
    at_once = max(_NUMBERS_AT_ONCE // (len(first) * second.numel()), 1)
    return torch.vmap(lambda scales: covariance(first, second, scales), chunk_size=at_once)(log_scales)


def _normal(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=torch.float32).double()
