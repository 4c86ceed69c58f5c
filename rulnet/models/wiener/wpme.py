"""The Wiener process with measurement error (Tang et al. 2014)."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from rulnet.distributions import RulLaw
from rulnet.distributions.first_passage import FirstPassage
from rulnet.errors import RulnetError, unknown
from rulnet.fleet import Fleet
from rulnet.models.base import Model
from rulnet.models.lives import in_service
from rulnet.models.wiener import updates
from rulnet.models.wiener.acceleration import Acceleration
from rulnet.models.wiener.estimation import two_step, two_step_cost
from rulnet.models.wiener.inference import Adapted, Increments, Parameters, dealt, evidence, last_error
from rulnet.models.wiener.recoveries import Recoveries
from rulnet.models.wiener.time_scale import TIME_SCALES
from rulnet.numerics.search import minimise

_DISTANCES = ("filtered", "reading", "known")
_BEND_REFINEMENTS = 16


class Wpme(Model):
    """Wear is a Wiener process whose drift varies between cells, and readings add noise.

    Args:
        time_scale: `linear` is the paper's; `power` and `exponential` learn a bend; `auto` lets validation choose.
        update: how a cell's own readings change the drift: `bayes`, `heuristic`, `em` or `mle`.
        iteration_interval: the heuristic's L_it. Larger trusts the fleet for longer.
        em_iterations: the number of steps of `update=em`.
        distance: to the threshold: from the `filtered` state, from the last `reading` with its noise as in the
            paper, or `known` to be exactly the last reading's.
        first_reading_exact: the paper's P(1,1) = 1.
        accelerated: let the log of the drift depend on the covariates, and on the temperature by Arrhenius's law.
        remove_recoveries: take what each rest regained out of the histories, as the paper does. A forecast then
            lets the cell rest as the training cells did. It needs the linear time scale.
    """

    name = "wpme"
    optimizers: ClassVar[Mapping[str, Mapping[str, Any]]] = {
        "closed_form": {"steps": 2},
        "lbfgs": {"steps": 6},
        "adam": {"steps": 150, "lr": 0.05},
    }
    thread_safe = True
    reads: Collection[str] = ("covariates",)
    drift_unit: Tensor

    def __init__(
        self,
        time_scale: str = "auto",
        update: str = "bayes",
        iteration_interval: int = 10,
        em_iterations: int = 5,
        distance: str = "filtered",
        first_reading_exact: bool = False,
        accelerated: bool = True,
        remove_recoveries: bool = False,
    ) -> None:
        super().__init__()
        adapters: dict[str, Callable[[Increments, Tensor, Parameters], Adapted]] = {
            "bayes": updates.bayes,
            "heuristic": partial(updates.heuristic, interval=iteration_interval),
            "em": partial(updates.em, iterations=em_iterations),
            "mle": updates.mle,
        }
        for key, value, known in (
            ("time_scale", time_scale, ("auto", *TIME_SCALES)),
            ("update", update, tuple(adapters)),
            ("distance", distance, _DISTANCES),
        ):
            if value not in known:
                raise unknown(f"model.{key}", value, known)
        if min(iteration_interval, em_iterations) < 1:
            raise RulnetError("model.iteration_interval and model.em_iterations must be at least 1.")
        if remove_recoveries and time_scale not in ("auto", "linear"):
            raise RulnetError(f"model.remove_recoveries needs model.time_scale=linear, not {time_scale}.")
        automatic = ["linear"] if remove_recoveries else list(TIME_SCALES)
        self.open_scales = automatic if time_scale == "auto" else [time_scale]
        self.adapt, self.distance, self.first_reading_exact = adapters[update], distance, first_reading_exact

        self.clock = TIME_SCALES[self.open_scales[0]]()
        self.drift = nn.Parameter(torch.ones((), dtype=torch.float64))  # the mean, in drift_unit
        self.log_variances = nn.Parameter(torch.zeros(3, dtype=torch.float64))  # of drift, diffusion and noise
        self.register_buffer("drift_unit", torch.ones((), dtype=torch.float64))
        self.recoveries = Recoveries() if remove_recoveries else None
        self.acceleration = Acceleration() if accelerated else None
        if not accelerated:
            self.reads = ()

    @property
    def prior(self) -> Parameters:
        """The fleet's parameters, for wear per unit of the clock, at the training cells' mean stresses."""
        return Parameters(self.drift * self.drift_unit, *self.log_variances.clamp(-150, 150).exp())

    @torch.no_grad()
    def set_prior(self, prior: Parameters) -> None:
        self.drift_unit.copy_((prior.drift_mean**2 + prior.drift_var).sqrt().clamp_min(1e-30))
        self.drift.copy_(prior.drift_mean / self.drift_unit)
        self.log_variances.copy_(torch.stack(prior[1:]).clamp_min(1e-60).log())

    def candidates(self) -> list[dict[str, Any]]:
        return [{"time_scale": scale} for scale in self.open_scales]

    @torch.no_grad()
    def prepare(self, cells: Fleet) -> None:
        if self.acceleration is not None:
            self.acceleration.offer(in_service(cells))
        if self.recoveries is not None:
            self.recoveries.fit(in_service(cells))
        steps = self.batch(cells)
        if not len(steps.wear):
            raise RulnetError("wpme needs a training cell with at least two readings before its end of life.")
        self.clock.unit.copy_(steps.end[steps.link == 0].abs().median().clamp_min(1e-12))
        self.clock.bend.zero_()
        start = two_step(steps, self._elapsed(steps), refine=2)
        # A gradient fit keeps the stresses' coefficients as it finds them, so they need a bend that is nearly final.
        if self._seek_bend(steps, start, refine=0 if steps.stresses is None else _BEND_REFINEMENTS):
            start = two_step(steps, self._elapsed(steps), refine=2)
        start = self._fit_acceleration(steps, start)
        elapsed = self._elapsed(steps)
        # A variance that starts at nothing has no gradient to leave by.
        jitter = start.diffusion_var * elapsed.mean() + 2 * start.noise_var
        self.set_prior(
            start._replace(
                drift_var=start.drift_var.maximum((0.1 * start.drift_mean) ** 2),
                diffusion_var=start.diffusion_var.maximum(0.01 * jitter / elapsed.mean()),
                noise_var=start.noise_var.maximum(0.01 * jitter),
            )
        )

    def batch(self, cells: Fleet, step: int = 0, generator: torch.Generator | None = None) -> Increments:
        return self._increments(in_service(cells))

    def log_likelihood(self, cells: Fleet) -> Tensor:
        """[cells] of every reading after the first, exactly, with the drift and the true wear integrated out."""
        return self._marginal(self._increments(cells))

    def objective(self, batch: Increments) -> Tensor:
        # Per cell, not per reading: the drift's prior has one observation in each cell.
        return -self._marginal(batch).mean()

    def shard(self, batch: Increments, rank: int, processes: int) -> tuple[Increments, float]:
        mine, share = dealt(batch.sizes, rank, processes)
        return batch.select(mine), share

    @torch.no_grad()
    def fit_step(self, batch: Increments) -> None:
        """The two-step estimate. A bend is sought first, at the present ratio of the variances."""
        self._seek_bend(batch, self.prior, refine=_BEND_REFINEMENTS)
        self.set_prior(self._fit_acceleration(batch, two_step(batch, self._elapsed(batch))))

    @torch.no_grad()
    def diagnostics(self) -> dict[str, float]:
        own = {name: float(value) for name, value in (self.prior._asdict() | {"bend": self.clock.bend}).items()}
        for part in (self.acceleration, self.recoveries):
            own |= {} if part is None else part.readable()
        return own

    def passage(self, cells: Fleet) -> FirstPassage:
        """Each cell's law of remaining time on the model's clock."""
        steps = self._increments(cells)
        adapted = self.adapt(steps, self._elapsed(steps), self._prior_of(steps))
        own = adapted.parameters
        margin = cells.health[:, -1] - cells.threshold
        zero = torch.zeros_like(margin)
        error, variance, covariance = zero, own.noise_var if self.distance == "reading" else zero, zero
        if self.distance == "filtered":
            error, variance, covariance = last_error(adapted)
        law = FirstPassage(margin + error, variance, own.drift_mean, own.drift_var, own.diffusion_var, covariance)
        return law if self.recoveries is None else self.recoveries.restored(law)

    def forecast(self, state: Fleet, generator: torch.Generator) -> RulLaw:
        return self.clock.in_cycles(self.passage(state), state.last_cycle)

    def curve(self, state: Fleet, ahead: Tensor, levels: Tensor, generator: torch.Generator) -> Tensor:
        law, now = self.passage(state), state.last_cycle[:, None]
        time = self.clock.elapsed(now, now + ahead).T
        mean = state.threshold + law.distance_mean - law.drift_mean * time
        variance = law.distance_var + (law.diffusion_var - 2 * law.covariance) * time + law.drift_var * time**2
        return mean.T[..., None] + variance.clamp_min(0).sqrt().T[..., None] * torch.special.ndtri(levels)

    def _marginal(self, steps: Increments) -> Tensor:
        prior = self._prior_of(steps)
        seen = evidence(steps, self._elapsed(steps), prior.diffusion_var, prior.noise_var)
        return seen.log_likelihood(prior.drift_mean, prior.drift_var)

    def _increments(self, cells: Fleet) -> Increments:
        fade = cells if self.recoveries is None else self.recoveries.removed(cells)
        steps = Increments.of(fade, self.first_reading_exact)
        return steps if self.acceleration is None else replace(steps, stresses=self.acceleration.stresses(cells))

    def _prior_of(self, steps: Increments) -> Parameters:
        """The parameters of these cells, given their stresses but not their readings."""
        return self.prior if self.acceleration is None else self.acceleration.accelerated(self.prior, steps.stresses)

    def _fit_acceleration(self, steps: Increments, estimate: Parameters) -> Parameters:
        """Fit the stresses' coefficients, and return the two-step `estimate` without the variation they explain."""
        if self.acceleration is None or steps.stresses is None:
            return estimate
        seen = evidence(steps, self._elapsed(steps), estimate.diffusion_var, estimate.noise_var)
        self.acceleration.fit(steps.stresses, seen)
        return self.acceleration.unstressed(estimate, steps.stresses, seen)

    def _elapsed(self, steps: Increments) -> Tensor:
        return self.clock.elapsed(steps.start, steps.end)

    def _seek_bend(self, steps: Increments, held: Parameters, refine: int) -> bool:
        """Set the bend that suits the two-step likelihood at the `held` ratio of variances, if the clock has one."""
        bend = self.clock.bend

        def cost(value: Tensor) -> Tensor:
            bend.copy_(value)
            return two_step_cost(steps, self._elapsed(steps), held.noise_var / held.diffusion_var)

        if bend.requires_grad:
            low, high = 2 * bend.new_tensor(self.clock.bounds)
            bend.copy_(minimise(cost, low, high, steps=refine))
        return bend.requires_grad
