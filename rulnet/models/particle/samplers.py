"""The ways of keeping a cell's parameters alive while the readings thin them out."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from rulnet.models.particle.cloud import Cloud, Particles
from rulnet.models.particle.engine import Filter, Reading, Step
from rulnet.models.particle.law import Values
from rulnet.numerics import kalman
from rulnet.numerics.resampling import finite, weights_of

_BETWEEN_PIECES = 0.5  # the kernel's h while a reading is tempered
_AT_ONCE = 2**15  # particle-steps, few enough to stay in the processor's cache
_SHORTEST = 0.25  # of a proposal's steps; 1 is a fresh draw
_REPLAYS = 30  # the most times that a history is gone through again, for each Metropolis move


@dataclass(frozen=True)
class ArtificialEvolution(Filter):
    """AE: each step adds noise of `variance` times the prior's variance (eq. 11)."""

    variance: float

    def evolve(self, cloud: Cloud, generator: torch.Generator) -> Tensor:
        free = cloud.particles.free
        return free + math.sqrt(self.variance) * self.space.deviations * self.normals(free.shape[1], generator)


@dataclass(frozen=True)
class KernelSmoothing(Filter):
    """KS: each step shrinks the parameters to their mean, and noise restores their variance. `smoothing` is h."""

    smoothing: float

    def evolve(self, cloud: Cloud, generator: torch.Generator) -> Tensor:
        return self.smooth(cloud, self.smoothing, generator)

    def smooth(self, cloud: Cloud, smoothing: float, generator: torch.Generator) -> Tensor:
        free, weight = cloud.particles.free, weights_of(cloud.log_weight)[:, None]
        mean = (free * weight).sum(2, keepdim=True)
        apart = free - mean
        # Each parameter has its own kernel: a full covariance does far worse at a large h.
        deviation = (apart.square() * weight).sum(2, keepdim=True).clamp_min(1e-30).sqrt()
        shrunk = torch.add(mean, apart, alpha=math.sqrt(1 - smoothing**2))  # eq. 13
        return torch.addcmul(shrunk, smoothing * deviation, self.normals(free.shape[1], generator))  # eq. 14


@dataclass(frozen=True)
class TemperedSmoothing(KernelSmoothing):
    """KS, taking a sharp reading in pieces with a wide kernel between them."""

    def may_temper(self, cloud: Cloud, step: Step) -> Tensor:
        return cloud.surprise == 0

    def rejuvenate(self, cloud: Cloud, step: Step, taken: Tensor, generator: torch.Generator) -> Cloud:
        free = self.smooth(cloud, _BETWEEN_PIECES, generator)
        _, last = self.correct(cloud.particles.state, self.space.values(free), step.reading, surprised=False)
        return cloud._replace(particles=cloud.particles._replace(free=free, last=last))


@dataclass(frozen=True)
class ResampleMove(Filter):
    """Each particle carries a Kalman filter, so its likelihood is exact, and Metropolis moves follow each resampling.

    A move goes through the whole history again. Once a cell has used up its allowance of that, it only
    resamples until the history has grown, so time stays linear in the history's length.
    """

    moves: int

    replays: ClassVar[bool] = True

    def predict(
        self, state: kalman.Gaussian, p: Values, reading: Reading, generator: torch.Generator
    ) -> kalman.Gaussian:
        return kalman.predict(state, self.space.step(p, reading.before, reading.elapsed))

    def correct(
        self, state: kalman.Gaussian, p: Values, reading: Reading, surprised: bool
    ) -> tuple[kalman.Gaussian, Tensor]:
        offset, loading = self.law.observe(p)
        variance = p.noise.square() * reading.noise_share
        if surprised:
            variance = variance + reading.outlier_var
            first = state.covariance[0] + (reading.jump_var / loading[0] ** 2).nan_to_num(0.0, 0.0)
            state = state._replace(covariance=(first, *state.covariance[1:]))
        seen = kalman.innovation(state, reading.health, offset, loading, variance)
        return kalman.correct(state, seen), finite(seen.log_density())

    def may_temper(self, cloud: Cloud, step: Step) -> Tensor | None:
        return cloud.replayed + step.number + 1 <= _REPLAYS * (step.number + 1) if self.space.names else None

    def rejuvenate(self, cloud: Cloud, step: Step, taken: Tensor, generator: torch.Generator) -> Cloud:
        history = Reading.history(step.record[step.rows, : step.number + 1])

        def log_target(particles: Particles) -> Tensor:
            return self.space.log_density(particles.free, step.rows) + particles.fit + taken[:, None] * particles.last

        now = cloud.particles
        height = log_target(now)
        for _ in range(self.moves):
            free, bias = self._propose(now.free, generator)
            trial = self._replay(free, history)
            reached = log_target(trial)
            accept = reached - height + bias > self._uniform(generator).log()
            now = trial.where(accept, now)
            height = reached.where(accept, height)
        return cloud._replace(particles=now, replayed=cloud.replayed + step.number + 1)

    def _uniform(self, generator: torch.Generator) -> Tensor:
        like = self.space.like
        return torch.rand(self.particles, generator=generator, dtype=like.dtype, device=like.device)

    def _propose(self, free: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Steps, short to long, that would leave the cloud's normal fit unchanged; and the log of Hastings' ratio."""
        size = free.shape[1]
        mean = free.double().mean(2, keepdim=True)
        apart = free - mean
        identity = torch.eye(size, dtype=mean.dtype, device=mean.device)
        factor = torch.linalg.cholesky_ex(apart @ apart.mT / self.particles + 1e-10 * identity).L
        white = torch.linalg.solve_triangular(factor, identity, upper=False) @ apart
        length = _SHORTEST ** self._uniform(generator)
        moved = (1 - length**2).sqrt() * white + length * self.normals(size, generator)
        return (mean + factor @ moved).to(free), ((moved.square() - white.square()).sum(1) / 2).to(free)

    def kalman_steps(self, free: Tensor, history: Reading) -> Iterator[tuple[kalman.Gaussian, Tensor]]:
        """New particles' state and the reading's log-density at each step of a `Reading.history`. Differentiable."""
        p = self.space.values(free)
        like = free.new_zeros(len(free), free.shape[2])
        state = kalman.Gaussian(kalman.filled(self.law.start(p), like))
        surprises = (history.outlier_var + history.jump_var > 0).flatten(1).any(1).tolist()
        readings = zip(map(Reading, *history), surprises, strict=True)
        # With few particles the cost lies in the number of calls, so the law is asked for many steps at once.
        span = max(_AT_ONCE // like.numel(), 1)
        for before, elapsed in zip(history.before.split(span), history.elapsed.split(span), strict=True):
            for step in self.law.step(p, before, elapsed).unstack(len(before), like.dim()):
                state, log_density = self.correct(kalman.predict(state, step), p, *next(readings))
                yield state, log_density

    def _replay(self, free: Tensor, history: Reading) -> Particles:
        """New particles' filters after the whole `history`."""
        fit = last = torch.zeros_like(free[:, 0])
        for outcome in self.kalman_steps(free, history):
            fit = fit + last
            state, last = outcome
        return Particles(free, state, fit, last)
