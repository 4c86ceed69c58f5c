"""The relaxation model as a module."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from rulnet.distributions import Empirical, RulLaw, Tabulated
from rulnet.distributions.first_passage import FirstPassage
from rulnet.distributions.regenerated import Regenerated, remaining_moments, remaining_quantile
from rulnet.errors import RulnetError
from rulnet.fleet import Fleet
from rulnet.models.rests.base import RestModel, strata, typical_span
from rulnet.models.rests.future import FutureRests
from rulnet.models.rests.relaxation.recoveries import Recoveries, eliminate
from rulnet.models.rests.relaxation.useful_time import UsefulTime, fit_useful_time
from rulnet.models.rests.thinning import thinned
from rulnet.models.wiener.inference import Increments, Parameters, dealt, evidence
from rulnet.numerics.special import normal_cdf

_TABLE_POINTS = 31  # quantiles of the underlying law, between which paths are interpolated
_BREAK_IN_SHARE = 0.1  # of a typical life
_FEWEST_SETTLED_READINGS = 4


class Parts(NamedTuple):
    """What the relaxation model learns from."""

    fade: Increments
    recoveries: Recoveries


class Present(NamedTuple):
    """The paper's R1, and the [cells] moments of RUT1 before it is truncated; both are 0 outside a recovery."""

    base: RulLaw
    mean: Tensor
    variance: Tensor


class Relaxation(RestModel):
    """Without its recoveries a cell fades as a Wiener process, and each rest adds cycles to its life.

    Args:
        form: `paper` is Xu et al.'s model. `extended` adds `wpme`'s noisy readings, and counts every rest, also
            one that brings no rise or falls within a recovery.
        time_scale: as in `wpme`. In the paper's form, `auto` is `linear`.
        readings_per_life: the extended form reads about this many of the fade over a typical life.
        passage: `simulated` lets each future take the rests that it lives to see. `closed_form` is the paper's
            convolution, over the rests that fall within the running mean of the remaining life.
        paths: simulated futures of each cell.
        tempering: in the extended form, the power of the likelihood by which a cell's readings update its drift.
            Below 1 it allows for a pace that wanders, so that a slow start does not override the fleet's prior.
        break_in: whether the extended form leaves the first tenth of a typical life out of the fade, since a new
            cell's pace says little of its later one.
    """

    name = "relaxation"
    optimizers: ClassVar[Mapping[str, Mapping[str, Any]]] = {
        "closed_form": {"steps": 2},
        "lbfgs": {"steps": 6},
        "adam": {"steps": 150, "lr": 0.05},
    }
    cells_per_chunk = 128
    cycle_unit: Tensor
    break_in_cycles: Tensor | None

    def __init__(
        self,
        form: str = "extended",
        time_scale: str = "auto",
        readings_per_life: int | None = 16,
        passage: str = "simulated",
        paths: int = 1000,
        tempering: float = 0.05,
        break_in: bool = True,
    ) -> None:
        super().__init__(form, time_scale, readings_per_life, passage, paths, tempering)
        breaks_in = break_in and not self.paper
        self.register_buffer("break_in_cycles", torch.zeros((), dtype=torch.float64) if breaks_in else None)
        self.gain = nn.Parameter(torch.zeros((), dtype=torch.float64))  # of a typical rest, in cycle_unit
        self.log_variance = nn.Parameter(torch.zeros((), dtype=torch.float64))
        self.register_buffer("cycle_unit", torch.ones((), dtype=torch.float64))  # the usual step between readings

    @property
    def prior(self) -> Parameters:
        """The fade beneath the recoveries, for wear per unit of the clock."""
        prior = self.wiener.prior
        return prior._replace(noise_var=0 * prior.noise_var) if self.paper else prior

    @property
    def useful_time(self) -> UsefulTime:
        """For lengths in multiples of the typical rest. It is never known better than the readings' spacing allows."""
        variance = (self.log_variance.clamp(-50, 50).exp() + 1 / 12) * self.cycle_unit**2
        return UsefulTime(self.gain * self.cycle_unit, self.exponent, variance, constant=self.paper)

    @torch.no_grad()
    def fit_recoveries(self, found: Recoveries) -> None:
        if len(found.cycles):
            fitted = fit_useful_time(found, self.pattern.relative(found.hours), self.paper, self.cycle_unit**2 / 12)
            self.gain.copy_(fitted.gain / self.cycle_unit)
            self.exponent_logit.copy_(fitted.exponent.logit())
            self.log_variance.copy_((fitted.variance / self.cycle_unit**2 - 1 / 12).clamp_min(1e-12).log())

    @torch.no_grad()
    def prepare(self, cells: Fleet) -> None:
        lives = self.lives(cells)
        self.learn_pattern(lives)
        self.cycle_unit.copy_(lives.cycle.diff(dim=1)[lives.mask[:, 1:]].median())
        if self.break_in_cycles is not None:
            self.break_in_cycles.copy_(self._break_in_end(lives))
        fade, _ = self.split(lives)
        if not (fade.count > 1).any():
            raise RulnetError("Every training reading lies within a recovery. Train on longer records, or use wpme.")
        self.prepare_wiener(fade)
        self.fit_recoveries(self.batch(cells).recoveries)

    def split(self, cells: Fleet) -> tuple[Fleet, Recoveries]:
        """The histories without their recoveries, and the recoveries."""
        fade, found = eliminate(cells, self.rests(cells), self.paper)
        if self.break_in_cycles is not None:
            settled = fade.cycle >= self.break_in_cycles
            fade = fade.where(settled | (fade.cycle == fade.last_cycle[:, None]))
        return thinned(fade, None, self.spacing), found

    def batch(self, cells: Fleet, step: int = 0, generator: torch.Generator | None = None) -> Parts:
        return self._parts(self.lives(cells))

    def log_likelihood(self, cells: Fleet) -> Tensor:
        """[cells] of the readings that it takes of the fade, and of the length of each recovery."""
        return self._marginal(self._parts(cells))

    def objective(self, batch: Parts) -> Tensor:
        return -self._marginal(batch).mean()

    def shard(self, batch: Parts, rank: int, processes: int) -> tuple[Parts, float]:
        fade, found = batch
        mine, share = dealt(fade.sizes, rank, processes)
        own = found.select(mine[found.cell])
        return Parts(fade.select(mine), own._replace(cell=mine.cumsum(0)[own.cell] - 1)), share

    @torch.no_grad()
    def fit_step(self, batch: Parts) -> None:
        """The paper's two-step estimate of the fade, and its profile likelihood of the useful time."""
        fade, found = batch
        if not self.paper or self.wiener.clock.bend.requires_grad:
            self.wiener.fit_step(fade)
        if self.paper:
            one = fade.wear.new_ones(())
            seen = evidence(fade, self._elapsed(fade), one, 0 * one)
            drifts = seen.own_drift[seen.steps > 0]  # eq. 6
            diffusion_var = seen.misfit(seen.own_drift).sum() / seen.steps.sum()  # eq. 7
            self.wiener.set_prior(Parameters(drifts.mean(), drifts.var(correction=0), diffusion_var, 0 * one))  # eq. 8
        self.fit_recoveries(found)

    def diagnostics(self) -> dict[str, float]:
        gain, exponent, variance, _ = self.useful_time
        values = self.prior._asdict() | {"bend": self.wiener.clock.bend, "useful_cycles": gain, "useful_var": variance}
        return {name: float(value.detach()) for name, value in (values | {"exponent": exponent}).items()}

    def present(self, cells: Fleet) -> Present:
        fade, found = self.split(cells)
        if self.paper:
            steps, prior = Increments.of(fade), self.prior
            seen = evidence(steps, self._elapsed(steps), prior.diffusion_var, prior.noise_var)
            drift = seen.posterior(prior.drift_mean, prior.drift_var)  # eq. 11
            law = FirstPassage.known_distance(fade.health[:, -1] - cells.threshold, *drift, prior.diffusion_var)
        else:
            law = self.wiener.passage(fade)
        found = found.select(found.unfinished)
        mean, variance = self.useful_time.summed(found, self.pattern.relative(found.hours))
        outside = torch.zeros_like(cells.last_cycle)
        left = outside.index_put((found.cell,), mean - found.cycles), outside.index_put((found.cell,), variance)
        return Present(self.wiener.clock.in_cycles(law, fade.last_cycle), *left)

    def convolved(self, present: Present, hours: Tensor, counted: Tensor) -> Regenerated:
        """Eq. 35, over the future rests of `hours` [cells, rests] that are `counted`."""
        mean, variance = self.useful_time.moments(self.pattern.relative(hours))
        return Regenerated(*present, (mean * counted).sum(1), (variance * counted).sum(1))

    def expected(self, present: Present, base_mean: Tensor, cycles: Tensor, hours: Tensor) -> Tensor:
        """[cells, rests] which scheduled rests count: in order, while each falls within the mean life so far."""
        added = self.useful_time.moments(self.pattern.relative(hours))[0]
        without_rests = base_mean + remaining_moments(present.mean, present.variance)[0]
        return (cycles > without_rests[:, None] + added.cumsum(1) - added).cumsum(1) == 0

    def forecast(self, state: Fleet, generator: torch.Generator) -> RulLaw:
        present = self.present(state)
        if not self.pattern.rested:
            return present.base
        levels = strata(self.paths, state.cycle)
        knots = normal_cdf(torch.special.ndtri(levels[0] / 2) * (1 - 2 * strata(_TABLE_POINTS, levels)) * 1.04)
        failing = 1 - present.base.never()[:, None]
        table = Tabulated(present.base.quantile(knots * failing), knots * failing)
        lives = table.quantile(levels)

        if self.closed_form:
            base_mean = lives.clamp_max(2 * self.pattern.longest_record).mean(1)

            def law_given(future: FutureRests) -> RulLaw:
                cycles, hours = future.table(torch.full_like(base_mean, torch.inf))
                counted = self.expected(present, base_mean, cycles, hours)
                return self.convolved(present._replace(base=table), hours, counted)

            return self.over_schedules(state, generator, law_given)

        shuffled = levels[torch.randperm(self.paths, generator=generator, device=state.device)]
        lives = lives + remaining_quantile(present.mean[:, None], present.variance[:, None], shuffled)
        future = self.future(state, self.paths, generator)
        return Empirical(self._lengthened(lives.flatten(), future).view_as(lives))

    def _parts(self, cells: Fleet) -> Parts:
        fade, found = self.split(cells)
        # An unfinished recovery is taken to end at the reading that would have come next.
        return Parts(Increments.of(fade), found._replace(cycles=found.cycles + found.unfinished * self.cycle_unit))

    def _marginal(self, parts: Parts) -> Tensor:
        (fade, found), prior = parts, self.prior
        seen = evidence(fade, self._elapsed(fade), prior.diffusion_var, prior.noise_var)
        regenerated = self.useful_time.log_likelihood(found, self.pattern.relative(found.hours))
        return seen.log_likelihood(prior.drift_mean, prior.drift_var).index_add(0, found.cell, regenerated)

    def _lengthened(self, lives: Tensor, future: FutureRests) -> Tensor:
        """Each future takes its rests in turn for as long as it lives, and each adds its useful time."""
        index, useful_time = torch.arange(len(lives), device=lives.device), self.useful_time
        while len(index):
            cycles, hours = future.upcoming()
            going = ((cycles <= lives[index]) & lives[index].isfinite()).nonzero()[:, 0]
            index = index[going]
            added = useful_time.draw(self.pattern.relative(hours[going]), future.normal(going, lives.dtype))
            lives[index] = (lives[index] + added).maximum(cycles[going])
            future.keep(going)
            future.take(torch.ones_like(going, dtype=torch.bool))
        return lives

    def _break_in_end(self, lives: Fleet) -> Tensor:
        """The cycle at which the break-in is over; 0 if most training cells could show no fade without it."""
        end = _BREAK_IN_SHARE * typical_span(lives)
        fade, _ = eliminate(lives, self.rests(lives), self.paper)
        readings_left = ((fade.cycle >= end) & fade.mask).sum(1)
        return end * (readings_left.median() >= _FEWEST_SETTLED_READINGS)

    def _elapsed(self, steps: Increments) -> Tensor:
        return self.wiener.clock.elapsed(steps.start, steps.end)
