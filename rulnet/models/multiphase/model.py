"""The multi-phase model as a module."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from rulnet.distributions import Empirical, RulLaw
from rulnet.distributions.first_passage import FirstPassage
from rulnet.distributions.phased import PhasedPassage
from rulnet.errors import RulnetError
from rulnet.fleet import Fleet
from rulnet.models.multiphase import inference
from rulnet.models.multiphase.ecm import ecm_step, jump_step
from rulnet.models.multiphase.inference import Jumps, Phases, State
from rulnet.models.multiphase.passage import Paths, simulate_lives
from rulnet.models.rests.base import RestModel, strata
from rulnet.models.rests.future import FutureRests
from rulnet.models.rests.pattern import Rests
from rulnet.models.wiener.inference import Parameters
from rulnet.numerics.special import normal_cdf

_LEAST_VAR = 1e-6  # of a jump, in jump_unit squared; the likelihood divides by it
_CURVE_SCHEDULES = 64


class Multiphase(RestModel):
    """Each rest adds a passing and a lasting jump, both random, to a Wiener process.

    Args:
        form: `paper` is Zhang et al.'s model. `extended` adds `wpme`'s noisy readings and drift that varies
            between cells, jumps that grow with a power of the rest's length, and transients that overlap.
        time_scale: as in `wpme`. In the paper's form, `auto` is `linear`.
        passage: `simulated`, or the paper's approximate `closed_form`, which needs the paper's linear form.
        paths: simulated futures of each cell.
        most_readings: a larger training fleet is thinned to about this many readings, but not around rests.
    """

    name = "multiphase"
    optimizers: ClassVar[Mapping[str, Mapping[str, Any]]] = {
        "lbfgs": {"steps": 6},
        "em": {"steps": 60},
        "adam": {"steps": 200, "lr": 0.05},
    }
    cells_per_chunk = 128
    jump_unit: Tensor
    decay_range: Tensor

    def __init__(
        self,
        form: str = "extended",
        time_scale: str = "auto",
        passage: str = "simulated",
        paths: int = 1000,
        most_readings: int = 20_000,
    ) -> None:
        super().__init__(form, time_scale, passage, paths)
        if self.closed_form and not (self.paper and time_scale in ("auto", "linear")):
            raise RulnetError("model.passage=closed_form holds only for model.form=paper on the linear time scale.")
        if not isinstance(most_readings, int) or most_readings < 1:
            raise RulnetError(f"model.most_readings must be a positive whole number, not {most_readings}.")
        self.most_readings = most_readings
        self.jump_means = nn.Parameter(torch.zeros(2, dtype=torch.float64))  # transient and lasting, in jump_unit
        self.log_jump_vars = nn.Parameter(torch.zeros(2, dtype=torch.float64))
        self.decay_logit = nn.Parameter(torch.zeros((), dtype=torch.float64))  # its log's place in decay_range
        self.register_buffer("jump_unit", torch.ones((), dtype=torch.float64))
        self.register_buffer("decay_range", torch.tensor([-12.0, 2.0], dtype=torch.float64))
        self.exponent_logit.requires_grad_(not self.paper)

    @property
    def prior(self) -> Parameters:
        """The Wiener process between rests, for wear per unit of the clock."""
        prior = self.wiener.prior
        return prior._replace(drift_var=0 * prior.drift_var, noise_var=0 * prior.noise_var) if self.paper else prior

    @property
    def jumps(self) -> Jumps:
        means = self.jump_means * self.jump_unit
        variances = (self.log_jump_vars.clamp(-50, 50).exp() + _LEAST_VAR) * self.jump_unit**2
        decay = torch.lerp(self.decay_range[0], self.decay_range[1], self.decay_logit.sigmoid()).exp()
        return Jumps(means[0], variances[0], means[1], variances[1], decay)

    @torch.no_grad()
    def set_jumps(self, jumps: Jumps) -> None:
        means, variances = torch.stack(jumps[:4]).view(2, 2).T
        self.jump_means.copy_(means / self.jump_unit)
        self.log_jump_vars.copy_((variances / self.jump_unit**2 - _LEAST_VAR).clamp_min(1e-20).log())
        self.decay_logit.copy_(((jumps.decay.log() - self.decay_range[0]) / self.decay_range.diff()[0]).logit(1e-12))

    def jumps_of(self, hours: Tensor, jumps: Jumps | None = None) -> Jumps:
        """The law of the jumps at rests of these lengths."""
        size = torch.ones_like(hours) if self.paper else self.pattern.relative(hours) ** self.exponent
        return (jumps or self.jumps).scaled(size)

    @torch.no_grad()
    def prepare(self, cells: Fleet) -> None:
        lives = self.lives(cells)
        self.pattern.learn(lives)
        thinned, rests = self._thinned(lives)
        self.wiener.prepare(replace(thinned, threshold=torch.full_like(thinned.threshold, -torch.inf)))
        step = lives.cycle.diff(dim=1)[lives.mask[:, 1:]].median()
        self.decay_range.copy_(torch.stack([0.5 / self.pattern.longest_record, 5 / step]).log())

        phases = Phases.of(thinned, rests)
        seen = phases.steps.wear[phases.local_times()[2]]
        if len(seen):
            # From the data's own scale: from a fixed guess, the decay can slide to nothing.
            self.jump_unit.copy_(
                seen.square().mean().maximum(phases.steps.wear.square().mean()).sqrt().clamp_min(1e-30)
            )
            variance = self.jump_unit**2 / 2
            guesses = [Jumps(-seen.mean(), variance, 0 * variance, variance, 1 / (step * k)) for k in (2, 6, 20, 60)]
            self.set_jumps(max(guesses, key=lambda guess: float(self.log_likelihood(phases, guess).sum())))

    def batch(self, cells: Fleet, step: int = 0, generator: torch.Generator | None = None) -> Phases:
        return Phases.of(*self._thinned(self.lives(cells)))

    def log_likelihood(self, phases: Phases, jumps: Jumps | None = None) -> Tensor:
        """[cells] the exact marginal log-likelihood."""
        sized = self.jumps_of(phases.hours, jumps)
        return inference.log_likelihood(phases, self._elapsed(phases), self.prior, sized, overlap=not self.paper)

    def objective(self, batch: Phases) -> Tensor:
        return -self.log_likelihood(batch).mean()

    def shard(self, batch: Phases, rank: int, processes: int) -> tuple[Phases, float]:
        cells = len(batch.sizes)
        mine = torch.arange(cells, device=batch.sizes.device) % processes == rank
        return (batch.select(mine), int(mine.sum()) / cells) if rank < cells else (batch, 0.0)

    @torch.no_grad()
    def fit_step(self, batch: Phases) -> None:
        """One iteration of ECM. What the paper's steps do not cover then climbs the likelihood itself."""
        if self.paper:
            prior, jumps = ecm_step(batch, self._elapsed(batch), self.prior, self.jumps, self.decay_range)
            self.wiener.set_prior(prior)
            self.set_jumps(jumps)
            others = [self.wiener.clock.bend, self.wiener.drift] if self.wiener.clock.bend.requires_grad else []
        else:
            if batch.rested.any():
                self.set_jumps(jump_step(batch, self.jumps, lambda jumps: self.log_likelihood(batch, jumps)))
            others = [self.decay_logit, self.exponent_logit, *(p for p in self.wiener.parameters() if p.requires_grad)]
        if others:
            self.climb(batch, others)

    @torch.no_grad()
    def climb(self, batch: Phases, parameters: list[nn.Parameter], iterations: int = 8) -> None:
        """Quasi-Newton steps on these parameters alone, kept only if they raise the likelihood."""
        before, start = self.objective(batch), [parameter.clone() for parameter in parameters]
        search = torch.optim.LBFGS(parameters, max_iter=iterations, line_search_fn="strong_wolfe")

        def closure() -> Tensor:
            loss = self.objective(batch)
            for parameter, slope in zip(parameters, torch.autograd.grad(loss, parameters), strict=True):
                parameter.grad = slope
            return loss

        search.step(closure)
        if not self.objective(batch) <= before:
            for parameter, value in zip(parameters, start, strict=True):
                parameter.copy_(value)

    def diagnostics(self) -> dict[str, float]:
        values = self.prior._asdict() | self.jumps._asdict() | {"bend": self.wiener.clock.bend}
        return {name: float(value.detach()) for name, value in (values | {"exponent": self.exponent}).items()}

    def state(self, cells: Fleet) -> State:
        """The joint law of each cell's distance to its threshold, its drift and its remaining transient."""
        rests = self.pattern.find(cells)
        phases = Phases.of(cells, rests._replace(before=rests.before & self.pattern.rested))
        jumps = self.jumps_of(phases.hours)
        mean, covariance = inference.last_state(phases, self._elapsed(phases), self.prior, jumps, not self.paper)
        margin = cells.health[:, -1] - cells.threshold
        return State(mean + torch.nn.functional.pad(margin[:, None], (0, 2)), covariance)

    def forecast(self, state: Fleet, generator: torch.Generator) -> RulLaw:
        mean, covariance = present = self.state(state)
        if not self.pattern.rested:  # no jumps, so the closed form is exact
            distance, drift = (mean[:, 0], covariance[:, 0, 0]), (mean[:, 1], covariance[:, 1, 1])
            diffusion_var = self.prior.diffusion_var.expand(len(state))
            law = FirstPassage(*distance, *drift, diffusion_var, covariance[:, 0, 1])
            return self.wiener.clock.in_cycles(law, state.last_cycle)
        if self.closed_form:
            forever = torch.full_like(state.last_cycle, torch.inf)
            return self.over_schedules(state, generator, lambda future: self.density(present, future.table(forever)[0]))

        future = FutureRests(state, self.pattern, self.paths, generator)
        paths = Paths(*_draw(present, self.paths, generator), now=state.last_cycle[future.cell])
        jumps = self.jumps
        lives = simulate_lives(
            paths,
            self.prior.diffusion_var,
            lambda hours: self._with_restart(self.jumps_of(hours, jumps)),
            not self.paper,
            self.wiener.clock,
            future,
            generator,
        )
        return Empirical(lives.view(len(state), self.paths))

    def density(self, present: State, rests: Tensor) -> PhasedPassage:
        """The paper's closed form, given `rests` [cells, rests] in cycles from now, inf-padded."""
        (mean, covariance), prior, (*laws, decay) = present, self.prior, self.jumps
        remaining = mean[:, 2], covariance[:, 2, 2]
        return PhasedPassage(mean[:, 0], prior.drift_mean, prior.diffusion_var, decay, *remaining, rests, *laws)

    def curve(self, state: Fleet, ahead: Tensor, levels: Tensor, generator: torch.Generator) -> Tensor:
        """The normal band with the mean and variance of future health, so a planned rest shows as a step."""
        (mean, covariance), now, decay = self.state(state), state.last_cycle[:, None], self.jumps.decay
        future = FutureRests(state, self.pattern, _CURVE_SCHEDULES, generator)
        rests, hours = future.table(ahead.amax(1)[future.cell] * self.pattern.rested)
        later, jumps = ahead[future.cell], self._with_restart(self.jumps_of(hours))
        # In the paper's form a transient stops decaying at the next rest.
        stops = rests if self.paper else torch.full_like(rests, torch.inf)

        regained, added_var = torch.zeros_like(later), torch.zeros_like(later)
        for rest in range(rests.shape[1] - 1):
            transient, transient_var, lasting, lasting_var = (values[:, rest, None] for values in jumps[:4])
            since = later.minimum(stops[:, rest + 1, None]) - rests[:, rest, None]
            left = (-decay * since.clamp_min(0)).exp()
            regained += (since >= 0) * (transient * left - lasting)
            added_var += (since >= 0) * (transient_var * left**2 + lasting_var)

        regained, added_var, faded = (
            values.unflatten(0, (len(state), -1))
            for values in (regained, added_var, (-decay * later.minimum(stops[:, :1])).expm1())
        )
        time = self.wiener.clock.elapsed(now, now + ahead)
        weights = torch.stack([torch.ones_like(time), -time, faded.mean(1)], 2)
        level = state.threshold[:, None] + (weights @ mean[..., None])[..., 0] + regained.mean(1)
        variance = (weights @ covariance * weights).sum(2) + self.prior.diffusion_var * time
        variance = variance + added_var.mean(1) + regained.var(1)
        return level[..., None] + variance.clamp_min(0).sqrt()[..., None] * torch.special.ndtri(levels)

    def _with_restart(self, jumps: Jumps) -> Jumps:
        """A phase starts from the reading before it, so that reading's noise lasts too."""
        return jumps._replace(lasting_var=jumps.lasting_var + self.prior.noise_var)

    def _elapsed(self, phases: Phases) -> Tensor:
        return self.wiener.clock.elapsed(phases.steps.start, phases.steps.end)

    def _thinned(self, cells: Fleet) -> tuple[Fleet, Rests]:
        """Every so many readings, those on both sides of each rest, and ever fewer as its transient dies."""
        rests = self.pattern.find(cells)
        stride = math.ceil(int(cells.count.sum()) / self.most_readings)
        if stride == 1:
            return cells, rests
        index = torch.arange(cells.cycle.shape[1], device=cells.device)
        since = index - index.where(rests.before, 0).cummax(1).values
        near = (since < stride) & ((since & (since - 1)) == 0) & (since < index)
        kept = near | (index % stride == 0) | rests.before.roll(-1, 1) | (index == cells.count[:, None] - 1)
        thinned = replace(cells, rest_hours=rests.hours.where(rests.before, 0.0)).where(kept)
        return thinned, Rests((thinned.rest_hours != 0) & thinned.mask, thinned.rest_hours)


def _draw(present: State, paths: int, generator: torch.Generator) -> tuple[Tensor, Tensor, Tensor]:
    """[cells * paths] Latin hypercube draws of the three, with the distance truncated to positive values."""
    values, covariance = present.mean[:, :, None].repeat(1, 1, paths), present.covariance
    for part in range(3):
        level = strata(paths, values)[torch.randperm(paths, generator=generator, device=values.device)]
        spread = covariance[:, part, part, None].clamp_min(0).sqrt()
        if part == 0:
            level = (level * normal_cdf(values[:, 0] / spread).nan_to_num(1.0)).clamp_min(1e-300)
        # One column of a Cholesky factor, which a variance of zero must not stop.
        column = (covariance[:, part] / spread).where(spread > 0, 0.0)[:, :, None]
        values = values - column * torch.special.ndtri(level)[..., None, :]
        covariance = covariance - column * column.mT
    return values[:, 0].flatten(), values[:, 1].flatten(), values[:, 2].flatten()
