"""What a run of the filter says about the marginal likelihood, as a differentiable function of all that is learnt.

For a prior q and a law f near those under which the filter ran, q0 and f0, importance sampling gives

    p(y) / p0(y) = E[q(theta) f(y | theta) / (q0(theta) f0(y | theta))]

over the filter's weighted particles theta. Its gradient is Fisher's identity: the posterior mean of the gradient of a
particle's log-density over its whole history. Ścibior and Wood (2021) reach the same estimator by letting a resampled
particle's weight keep its ancestor's gradient. Here each particle's Kalman filter gives f(y | theta) exactly, so the
gradient also holds across Metropolis moves, and no graph of the filter need be kept.

The prior's part of the ratio is cheap, and is averaged over all particles. What the law adds to it is averaged over
a few draws.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from rulnet.models.particle.engine import Reading, Run
from rulnet.models.particle.samplers import ResampleMove

#: The posterior draws of each cell whose histories are gone through again, with a gradient, for a law's own weights.
LAW_DRAWS = 16


class Histories(NamedTuple):
    """Evenly weighted draws from each cell's posterior, and the steps that the filter took."""

    free: Tensor  # [cells, parameters, draws]
    record: Tensor  # [cells, steps, the fields of Reading]
    taken: Tensor  # [cells, steps] false in the padding
    log_prior: Tensor  # [cells, draws] under the prior as it was
    log_density: Tensor  # [cells, draws] of all readings, under the law as it was

    @classmethod
    def of(cls, run: Run, engine: ResampleMove, draws: int) -> "Histories":
        """From a finished `run` of `engine`."""
        drawn = run.cloud.resampled(engine.generator("histories"), draws).particles
        number = torch.arange(int(run.steps.max()), device=run.steps.device)
        # The padding repeats a cell's last step, so that its arithmetic stays finite.
        record = run.record.take_along_dim(number.minimum(run.steps[:, None] - 1)[..., None], 1)
        free, taken = drawn.free.clone(), number < run.steps[:, None]
        unscored = cls(free, record, taken, _log_prior(free, engine), drawn.fit)
        return unscored._replace(log_density=unscored.replayed(engine))

    def reading(self, health: Tensor) -> "Histories":
        """With the [cells, blocks] `health` that the filter took back in the record, so that it gets a gradient."""
        steps = Reading(*self.record.unbind(2))
        own = health[:, : self.taken.shape[1]].to(self.record).where(self.taken, steps.health)
        return self._replace(record=torch.stack(steps._replace(health=own), 2))

    def replayed(self, engine: ResampleMove) -> Tensor:
        """[cells, draws] the log-density of all readings, under the law of `engine` as it is now."""
        like = engine.space.like
        steps = engine.kalman_steps(self.free.to(like), Reading.history(self.record.to(like)))
        log_densities = torch.stack([log_density for _, log_density in steps], 1)
        return log_densities.where(self.taken[..., None], 0).double().sum(1)

    def log_ratio(self, engine: ResampleMove) -> Tensor:
        """[cells] how much the log-likelihood has risen with the changes to the law since the filter ran."""
        log_weight = (_log_prior(self.free, engine) - self.log_prior).log_softmax(1)
        return (log_weight + self.replayed(engine) - self.log_density).logsumexp(1)


def _log_prior(free: Tensor, engine: ResampleMove) -> Tensor:
    return engine.space.mixture.log_density(free[:, : engine.space.learnt])


class Evidence(NamedTuple):
    """Training cells' particles, weighted so that they give the likelihood of any prior near the present one."""

    free: Tensor  # [cells, learnt parameters, particles]
    log_weight: Tensor  # [cells, particles], with the likelihood multiplied in and the present prior divided out
    scores: Tensor  # [cells, stresses]
    histories: Histories | None  # only for a law with weights of its own
    fleet_size: int

    def take(self, rows: slice) -> "Evidence":
        """The evidence of these cells."""
        histories = self.histories and Histories(*(values[rows] for values in self.histories))
        return Evidence(self.free[rows], self.log_weight[rows], self.scores[rows], histories, self.fleet_size)
