"""The multi-phase model as a module."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from rulnet.distributions import Empirical, RulLaw
from rulnet.distributions.first_passage import FirstPassage
from rulnet.distributions.phased import PhasedPassage
from rulnet.errors import RulnetError
from rulnet.fleet import Fleet
from rulnet.models.rests.base import RestModel, strata
from rulnet.models.rests.multiphase import inference
from rulnet.models.rests.multiphase.ecm import ecm_step, jump_step
from rulnet.models.rests.multiphase.inference import BreakIn, Jumps, Phases, Process, State
from rulnet.models.rests.multiphase.passage import Paths, simulate_lives
from rulnet.models.rests.pattern import Rests
from rulnet.models.rests.thinning import thinned
from rulnet.models.wiener.inference import Parameters, dealt
from rulnet.numerics.special import normal_cdf

_LEAST_VAR = 1e-6  # of a jump, in jump_unit squared; the likelihood divides by it
_LEAST_DIFFUSION = 1e-10  # over a life, in life_wear squared; readings that fit exactly would break the algebra
_BREAK_IN_RATE = 12.0  # it decays within a sixth of the longest life, or it would stand in for the fade itself
_BREAK_IN_LIMIT = 0.1  # of its spread between cells, in life_wear, or it would stand in for their differences in fade
_BREAK_IN_MEAN_LIMIT = 4.0  # times the limit of its spread
_CURVE_SCHEDULES = 64


class Multiphase(RestModel):
    """Each rest adds a passing and a lasting jump, both random, to a Wiener process.

    Args:
        form: `paper` is Zhang et al.'s model. `extended` adds `wpme`'s noisy readings and drift that varies
            between cells, jumps that grow with a power of the rest's length, and transients that overlap.
        break_in: whether the extended form takes the storage before the first cycle for a rest too, with a
            transient of its own.
        time_scale: as in `wpme`. In the paper's form, `auto` is `linear`.
        readings_per_life: the extended form reads about this many over a typical life, and those around rests.
        passage: `simulated`, or the paper's approximate `closed_form`, which needs the paper's linear form.
        paths: simulated futures of each cell.
        tempering: in the extended form, the power of the likelihood by which a cell's readings update its drift.
            Below 1 it allows for a pace that wanders, so that a slow start does not override the fleet's prior.
    """

    name = "multiphase"
    optimizers: ClassVar[Mapping[str, Mapping[str, Any]]] = {
        "lbfgs": {"steps": 5},
        "em": {"steps": 60},
        "adam": {"steps": 200, "lr": 0.05},
    }
    cells_per_chunk = 128
    jump_unit: Tensor
    life_wear: Tensor
    decay_range: Tensor

    def __init__(
        self,
        form: str = "extended",
        break_in: bool = True,
        time_scale: str = "auto",
        readings_per_life: int | None = 16,
        passage: str = "simulated",
        paths: int = 1000,
        tempering: float = 0.05,
    ) -> None:
        super().__init__(form, time_scale, readings_per_life, passage, paths, tempering)
        if self.closed_form and not (self.paper and time_scale in ("auto", "linear")):
            raise RulnetError("model.passage=closed_form holds only for model.form=paper on the linear time scale.")
        self.breaks_in = break_in and not self.paper
        self.jump_means = nn.Parameter(torch.zeros(2, dtype=torch.float64))  # transient and lasting, in jump_unit
        self.log_jump_vars = nn.Parameter(torch.zeros(2, dtype=torch.float64))
        self.decay_logit = nn.Parameter(torch.zeros((), dtype=torch.float64))  # its log's place in decay_range
        self.register_buffer("jump_unit", torch.ones((), dtype=torch.float64))
        # The mean and the log of the variance, in tenths of life_wear, and the decay's logit.
        self.raw_break_in = nn.Parameter(torch.zeros(3, dtype=torch.float64), requires_grad=self.breaks_in)
        self.register_buffer("life_wear", torch.ones((), dtype=torch.float64))  # health lost over a typical life
        self.register_buffer("decay_range", torch.tensor([-12.0, 2.0], dtype=torch.float64))
        self.exponent_logit.requires_grad_(not self.paper)

    @property
    def prior(self) -> Parameters:
        """The Wiener process between rests, for wear per unit of the clock."""
        prior, least = self.wiener.prior, _LEAST_DIFFUSION * self.life_wear**2 / self.pattern.longest_record
        prior = prior._replace(diffusion_var=prior.diffusion_var.maximum(least))
        return prior._replace(drift_var=0 * prior.drift_var, noise_var=0 * prior.noise_var) if self.paper else prior

    @property
    def jumps(self) -> Jumps:
        means = self.jump_means * self.jump_unit
        variances = (self.log_jump_vars.clamp(-50, 50).exp() + _LEAST_VAR) * self.jump_unit**2
        return Jumps(means[0], variances[0], means[1], variances[1], self._decay(self.decay_logit))

    @property
    def break_in(self) -> BreakIn | None:
        (mean, log_var, decay_logit), unit = self.raw_break_in, self.life_wear / 10
        mean, variance = mean * unit, log_var.clamp(-50, 50).exp() * unit**2
        most = _BREAK_IN_LIMIT * self.life_wear
        mean = mean / (1 + (mean / (_BREAK_IN_MEAN_LIMIT * most)) ** 2).sqrt()
        variance = variance / (1 + variance / most**2)
        law = BreakIn(mean, variance, self._decay(decay_logit, _BREAK_IN_RATE))
        return law if self.breaks_in else None

    def process(self, jumps: Jumps) -> Process:
        return Process(self.prior, jumps, self.break_in, overlap=not self.paper)

    @torch.no_grad()
    def set_jumps(self, jumps: Jumps) -> None:
        means, variances = torch.stack(jumps[:4]).view(2, 2).T
        self.jump_means.copy_(means / self.jump_unit)
        self.log_jump_vars.copy_((variances / self.jump_unit**2 - _LEAST_VAR).clamp_min(1e-20).log())
        self.decay_logit.copy_(self._decay_logit(jumps.decay))

    def jumps_of(self, hours: Tensor, jumps: Jumps | None = None) -> Jumps:
        """The law of the jumps at rests of these lengths."""
        size = torch.ones_like(hours) if self.paper else self.pattern.relative(hours) ** self.exponent
        return (jumps or self.jumps).scaled(size)

    @torch.no_grad()
    def prepare(self, cells: Fleet) -> None:
        lives = self.lives(cells)
        self.learn_pattern(lives)
        self.prepare_wiener(thinned(lives, self.rests(lives), self.spacing))
        step = lives.cycle.diff(dim=1)[lives.mask[:, 1:]].median()
        self.decay_range.copy_(torch.stack([0.5 / self.pattern.longest_record, 5 / step]).log())

        self.life_wear.copy_((lives.health.amax(1) - lives.health.amin(1)).mean().clamp_min(1e-30))
        self.raw_break_in.copy_(step.new_tensor([0.0, 0.0, -2.0]))

        phases = self._phases(lives)
        seen = phases.steps.wear[phases.local_times()[2]]
        if len(seen):
            # From the data's own scale: from a fixed guess, the decay can slide to nothing.
            self.jump_unit.copy_(
                seen.square().mean().maximum(phases.steps.wear.square().mean()).sqrt().clamp_min(1e-30)
            )
            variance = self.jump_unit**2 / 2
            guesses = [Jumps(-seen.mean(), variance, 0 * variance, variance, 1 / (step * k)) for k in (2, 6, 20, 60)]
            self.set_jumps(max(guesses, key=lambda guess: float(self._marginal(phases, guess).sum())))

    def batch(self, cells: Fleet, step: int = 0, generator: torch.Generator | None = None) -> Phases:
        return self._phases(self.lives(cells))

    def log_likelihood(self, cells: Fleet) -> Tensor:
        """[cells] of the readings that it takes, exactly, with the drift and every jump integrated out."""
        return self._marginal(self._phases(cells))

    def objective(self, batch: Phases) -> Tensor:
        return -self._marginal(batch).mean()

    def shard(self, batch: Phases, rank: int, processes: int) -> tuple[Phases, float]:
        mine, share = dealt(batch.sizes, rank, processes)
        return batch.select(mine), share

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
                self.set_jumps(jump_step(batch, self.jumps, lambda jumps: self._marginal(batch, jumps)))
            others = [self.decay_logit, self.exponent_logit, self.raw_break_in, *self.wiener.parameters()]
            others = [parameter for parameter in others if parameter.requires_grad]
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
        if self.break_in:
            values |= {f"break_in_{name}": value for name, value in self.break_in._asdict().items()}
        return {name: float(value.detach()) for name, value in (values | {"exponent": self.exponent}).items()}

    def state(self, cells: Fleet) -> State:
        """The joint law of each cell's distance to its threshold, its drift and its remaining transient."""
        phases = self._phases(cells)
        jumps = self.jumps_of(phases.hours)
        mean, covariance = inference.last_state(phases, self._elapsed(phases), self.process(jumps), self.tempering)
        margin = cells.health[:, -1] - cells.threshold
        return State(mean + torch.nn.functional.pad(margin[:, None], (0, 3)), covariance)

    def forecast(self, state: Fleet, generator: torch.Generator) -> RulLaw:
        mean, covariance = present = self.state(state)
        if not (self.pattern.rested or self.breaks_in):  # no jumps, so the closed form is exact
            distance, drift = (mean[:, 0], covariance[:, 0, 0]), (mean[:, 1], covariance[:, 1, 1])
            diffusion_var = self.prior.diffusion_var.expand(len(state))
            law = FirstPassage(*distance, *drift, diffusion_var, covariance[:, 0, 1])
            return self.wiener.clock.in_cycles(law, state.last_cycle)
        if self.closed_form:
            forever = torch.full_like(state.last_cycle, torch.inf)
            return self.over_schedules(state, generator, lambda future: self.density(present, future.table(forever)[0]))

        future = self.future(state, self.paths, generator)
        paths = Paths._make([*_draw(present, self.paths, generator), state.last_cycle[future.cell]])
        jumps = self.jumps

        def jumps_of(hours: Tensor) -> Jumps:
            return self._with_restart(self.jumps_of(hours, jumps))

        lives = simulate_lives(paths, self.process(jumps), jumps_of, self.wiener.clock, future, self.life_wear)
        return Empirical(lives.view(len(state), self.paths))

    def density(self, present: State, rests: Tensor) -> PhasedPassage:
        """The paper's closed form, given `rests` [cells, rests] in cycles from now, inf-padded."""
        (mean, covariance), prior, (*laws, decay) = present, self.prior, self.jumps
        remaining = mean[:, 2], covariance[:, 2, 2]
        return PhasedPassage(mean[:, 0], prior.drift_mean, prior.diffusion_var, decay, *remaining, rests, *laws)

    def curve(self, state: Fleet, ahead: Tensor, levels: Tensor, generator: torch.Generator) -> Tensor:
        """The normal band with the mean and variance of future health, so a planned rest shows as a step."""
        (mean, covariance), now, decay = self.state(state), state.last_cycle[:, None], self.jumps.decay
        future = self.future(state, _CURVE_SCHEDULES, generator)
        rests, hours = future.table(ahead.amax(1)[future.cell])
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
        settled = self.break_in.left(ahead) - 1 if self.break_in else torch.zeros_like(time)
        weights = torch.stack([torch.ones_like(time), -time, faded.mean(1), settled], 2)
        level = state.threshold[:, None] + (weights @ mean[..., None])[..., 0] + regained.mean(1)
        variance = (weights @ covariance * weights).sum(2) + self.prior.diffusion_var * time
        variance = variance + added_var.mean(1) + regained.var(1)
        return level[..., None] + variance.clamp_min(0).sqrt()[..., None] * torch.special.ndtri(levels)

    def _marginal(self, phases: Phases, jumps: Jumps | None = None) -> Tensor:
        sized = self.jumps_of(phases.hours, jumps)
        return inference.log_likelihood(phases, self._elapsed(phases), self.process(sized))

    def _decay(self, logit: Tensor, faster: float = 1.0) -> Tensor:
        """A rate within `decay_range`, whose slow end may be made `faster`."""
        return torch.lerp(self.decay_range[0] + math.log(faster), self.decay_range[1], logit.sigmoid()).exp()

    def _decay_logit(self, decay: Tensor) -> Tensor:
        return ((decay.log() - self.decay_range[0]) / self.decay_range.diff()[0]).logit(1e-12)

    def _with_restart(self, jumps: Jumps) -> Jumps:
        """A phase starts from the reading before it, so that reading's noise lasts too."""
        return jumps._replace(lasting_var=jumps.lasting_var + self.prior.noise_var)

    def _elapsed(self, phases: Phases) -> Tensor:
        return self.wiener.clock.elapsed(phases.steps.start, phases.steps.end)

    def _phases(self, cells: Fleet) -> Phases:
        sparse = thinned(cells, self.rests(cells), self.spacing)
        return Phases.of(sparse, Rests((sparse.rest_hours != 0) & sparse.mask, sparse.rest_hours))


def _draw(present: State, paths: int, generator: torch.Generator) -> Tensor:
    """[4, cells * paths] Latin hypercube draws of the state, with the distance truncated to positive values."""
    values, covariance = present.mean[:, :, None].repeat(1, 1, paths), present.covariance
    for part in range(4):
        level = strata(paths, values)[torch.randperm(paths, generator=generator, device=values.device)]
        spread = covariance[:, part, part, None].clamp_min(0).sqrt()
        if part == 0:
            level = (level * normal_cdf(values[:, 0] / spread).nan_to_num(1.0)).clamp_min(1e-300)
        # One column of a Cholesky factor, which a variance of zero must not stop.
        column = (covariance[:, part] / spread).where(spread > 0, 0.0)[:, :, None]
        values = values - column * torch.special.ndtri(level)[..., None, :]
        covariance = covariance - column * column.mT
    return values.transpose(0, 1).flatten(1)
