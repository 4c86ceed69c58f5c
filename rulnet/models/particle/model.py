"""The particle filter as a model: its settings, its training and its state."""

import copy
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from rulnet.distributions import Empirical, RulLaw
from rulnet.errors import RulnetError, unknown
from rulnet.fleet import Fleet
from rulnet.models.base import Model
from rulnet.models.particle import hindcasts, samplers, simulation
from rulnet.models.particle.blocks import Blocks, Grid, gather_blocks
from rulnet.models.particle.cloud import Cloud
from rulnet.models.particle.correction import FEWEST_LIVES, Correction, Outlook
from rulnet.models.particle.engine import Filter
from rulnet.models.particle.evidence import LAW_DRAWS, Evidence, Histories
from rulnet.models.particle.histories import Scales, ages, readable, readable_lives
from rulnet.models.particle.law import Law, Typical, find_law
from rulnet.models.particle.prior import Prior, Space
from rulnet.models.particle.state import State
from rulnet.models.particle.stresses import Stresses
from rulnet.models.particle.traces import filter_traces
from rulnet.models.settings import require_at_least, require_within
from rulnet.numerics.random import seeded

_PRECISIONS = {"float32": torch.float32, "float64": torch.float64}
_SMALL_FLEET = 24  # cells
_CHUNK = 2**17  # particles of all cells in one call


class Particle(Model):
    """Estimates a cell's state together with the parameters of its degradation law (Hu et al. 2015).

    Args:
        law: `power_knee`, `power`, `learned`, the paper's `double_exponential`, or the name of your own `Law`.
        ranges: a number or [low, high] for any of the law's parameters. Training learns the others.
        sampler: `resample_move`, the paper's `uc`, `ae` and `ks`, or `tempered_ks`.
        particles: for each cell (the paper's N).
        smoothing: the kernel's h, for `ks` and `tempered_ks`.
        evolution_variance: what `ae` adds at each step, as a share of the prior's variance.
        moves: Metropolis moves after each resampling, for `resample_move`.
        resample_below: the effective sample size, as a share of the particles, that calls for resampling.
        outlier_sigmas: a reading further than this from all expectation counts for little. None is the paper's.
        block_share: a trained model reads the median of each block of readings, that spans this share of the
            age. 0 reads them one by one.
        paths: simulated futures for each cell.
        horizon: a path that lasts longer counts as never failing. None follows it as far as any could matter.
        training_particles: for each training cell; a small fleet gets up to four times as many.
        batch_cells: the most training cells in one step.
        precision: of the particles.
        groups: the most groups of like cells that the learnt prior tells apart. A small fleet gets fewer.
        accelerated: let the learnt prior depend on the temperature and the covariates.
        learn_law: train and save the law's own weights. If false, the law stays as its constructor makes it.
        corrected: stretch each forecast by the error that the filter made on like training cells, where that helps.
    """

    name = "particle"
    optimizers: ClassVar[Mapping[str, Mapping[str, Any]]] = {
        "lbfgs": {"steps": 4, "iterations": 20},
        "adam": {"steps": 40, "lr": 0.1, "schedule": "cosine"},
    }
    validation_folds = 1
    law: Law
    grid: Tensor
    birth: Tensor

    def __init__(
        self,
        law: str = "power_knee",
        ranges: dict[str, Any] | None = None,
        sampler: str = "resample_move",
        particles: int = 512,
        smoothing: float = 0.1,
        evolution_variance: float = 0.01,
        moves: int = 3,
        resample_below: float = 0.5,
        outlier_sigmas: float | None = 4.0,
        block_share: float = 0.1,
        paths: int = 512,
        horizon: float | None = None,
        training_particles: int = 192,
        batch_cells: int = 128,
        precision: str = "float32",
        groups: int = 1,
        accelerated: bool = True,
        learn_law: bool = True,
        corrected: bool = True,
    ) -> None:
        super().__init__()
        self.kinds: dict[str, tuple[type[Filter], dict[str, Any]]] = {
            "resample_move": (samplers.ResampleMove, {"moves": moves}),
            "uc": (Filter, {}),
            "ae": (samplers.ArtificialEvolution, {"variance": evolution_variance}),
            "ks": (samplers.KernelSmoothing, {"smoothing": smoothing}),
            "tempered_ks": (samplers.TemperedSmoothing, {"smoothing": smoothing}),
        }
        for key, value, known in (("sampler", sampler, self.kinds), ("precision", precision, _PRECISIONS)):
            if value not in known:
                raise unknown(f"model.{key}", value, known)
        require_at_least(32, particles=particles, training_particles=training_particles)
        require_at_least(1, paths=paths, moves=moves, batch_cells=batch_cells, groups=groups)
        require_at_least(0, evolution_variance=evolution_variance)
        require_within("smoothing", smoothing, 0, 1)
        require_within("resample_below", resample_below, 0.05, 0.95)
        require_within("block_share", block_share, 0, 1)
        if outlier_sigmas is not None:
            require_within("outlier_sigmas", outlier_sigmas, 2, 5)
        if horizon is not None:
            require_at_least(1e-9, horizon=horizon)
        if not isinstance(ranges or {}, Mapping):
            raise RulnetError(f"model.ranges must map names to ranges, such as {{life: [400, 900]}}, not {ranges!r}.")
        self.sampler, self.particles, self.training_particles = sampler, particles, training_particles
        self.resample_below, self.outlier_sigmas, self.block_share = resample_below, outlier_sigmas, block_share
        self.paths, self.horizon, self.batch_cells, self.precision = paths, horizon, batch_cells, precision
        self.cells_per_chunk = max(_CHUNK // max(particles, paths), 1)  # type: ignore[misc]

        found = find_law(law)
        if learn_law and nn.Module.state_dict(found):
            self.law = found.to(_PRECISIONS[precision])
        else:  # not as a submodule, so that torch neither saves nor touches it
            vars(self)["law"] = found
        self.prior = Prior(found, ranges or {}, groups, stressed=accelerated, expanded=bool(self._law_weights()))
        self.stresses = Stresses() if accelerated and self.prior.learnable else None
        self.correction = Correction() if corrected and self.prior.learnable else None
        self.reads = () if self.stresses is None else ("covariates",)
        self.register_buffer("grid", torch.full((2,), torch.nan, dtype=torch.float64))  # offset and longest
        self.register_buffer("birth", torch.zeros((), dtype=torch.float64))

    @property
    def works_untrained(self) -> bool:  # type: ignore[override]
        """True, or else an error that names the ranges to type."""
        self.prior.ranges()
        return True

    @torch.no_grad()
    def prepare(self, cells: Fleet) -> None:
        cells = readable_lives(cells)
        if not len(cells):
            raise RulnetError("particle needs a training cell with at least two readings before its end of life.")
        birth, typical, lives = Scales.of(cells)
        self.birth.copy_(birth)
        self.prior.typical.copy_(typical)
        self.grid.copy_(torch.stack([lives.quantile(0.1) / 4, lives.max()]))
        if self.stresses is not None:
            self.stresses.choose(cells, lives.log())
        if (groups := self.prior.groups) is not None:
            groups.prepare(scores := self._scores(cells))
            if len(groups.shift) > 1:
                seen = self._evidence(self._blocks(cells), scores, self.training_particles, self.seed, 0)
                weight = (seen.log_weight + self.prior.mixture(scores).log_density(seen.free)).softmax(1)
                groups.start_apart((seen.free * weight[:, None]).sum(2), scores, lives)

    @torch.no_grad()
    def batch(self, cells: Fleet, step: int, generator: torch.Generator) -> Evidence:
        """Filter the cells under the present prior. Whatever the sampler, training takes the exact one."""
        cells = readable_lives(cells)
        size = len(cells)
        seed = int(torch.randint(2**62, (), generator=generator, device=generator.device))
        if size > self.batch_cells:
            cells = cells.select(torch.randperm(size, generator=generator, device=generator.device)[: self.batch_cells])
        # A prior can bend to suit a few cells' few particles, and more of them cost a small fleet little.
        particles = self.training_particles * min(max(_SMALL_FLEET // len(cells), 1), 4)
        blocks = self._blocks(cells)
        draws = LAW_DRAWS if self._law_weights() else 0
        return self._evidence(blocks, self._scores(cells), particles, seed, draws)._replace(fleet_size=size)

    def log_likelihood(self, cells: Fleet) -> Tensor:
        """[cells] the filter's estimate for its blocks of readings, with each cell's parameters integrated out.

        Its derivatives, in the prior, the law's weights and the readings, are means over the posterior's particles.
        """
        cells = readable(cells)
        blocks = self._blocks(cells)
        evidence = self._evidence(blocks, self._scores(cells), self.particles, self.seed, self.particles)
        assert evidence.histories is not None
        return self._marginal(evidence._replace(histories=evidence.histories.reading(blocks.health)))

    @torch.no_grad()
    def _evidence(self, blocks: Blocks, scores: Tensor, particles: int, seed: int, draws: int) -> Evidence:
        """One run of the exact filter, and so many `draws` of each cell to go through its history again."""
        engine = replace(self._exact_filter(scores), particles=particles, seed=seed)
        run = engine.advance(engine.start(len(scores)), blocks)
        free = run.cloud.particles.free[:, : engine.space.learnt].to(torch.float64, copy=True)
        log_weight = run.cloud.log_weight + run.cloud.log_likelihood[:, None] - engine.space.mixture.log_density(free)
        return Evidence(free, log_weight, scores, Histories.of(run, engine, draws) if draws else None, len(scores))

    def _blocks(self, cells: Fleet) -> Blocks:
        return gather_blocks(cells, ages(cells, self._origin(cells)), self._grid())

    def _marginal(self, batch: Evidence) -> Tensor:
        log_prior = self.prior.mixture(batch.scores).log_density(batch.free)
        log_likelihood = (batch.log_weight + log_prior).logsumexp(1)
        if batch.histories is None:
            return log_likelihood
        return log_likelihood + batch.histories.log_ratio(self._exact_filter(batch.scores))

    def objective(self, batch: Evidence) -> Tensor:
        log_likelihood, penalty = self._marginal(batch), self.prior.penalty()
        if self.prior.groups is not None:  # the stresses' own distribution serves the cells that lack one
            log_likelihood = log_likelihood + self.prior.groups.log_joint(batch.scores).logsumexp(1)
        if batch.histories is not None:
            penalty = penalty + self.law.penalty()
        return penalty / batch.fleet_size - log_likelihood.mean()

    def shard(self, batch: Evidence, rank: int, processes: int) -> tuple[Evidence, float]:
        cells = len(batch.free)
        if rank >= cells:
            return batch, 0.0
        mine = batch.take(slice(rank, None, processes))
        return mine, len(mine.free) / cells

    @torch.no_grad()
    def finish(self, cells: Fleet) -> None:
        if self.correction is None:
            return
        self.correction.forget()
        cells = hindcasts.chosen(cells)
        if len(cells) and cells.life.isfinite().sum() >= FEWEST_LIVES:
            life = self.prior.typical[Typical._fields.index("life")]
            self.correction.fit(hindcasts.hindcast(cells, self._outlooks), cells.names, life)

    @property
    def memorised_cells(self) -> Collection[str]:
        """The training cells whose errors the correction holds."""
        return () if self.correction is None else self.correction.cells

    def without_cells(self, names: Collection[str]) -> Self:
        """A copy with the same prior, whose correction has not seen these cells."""
        other = copy.deepcopy(self)
        other.correction = self.correction and self.correction.without(names)
        return other

    def diagnostics(self) -> dict[str, float]:
        """The learnt prior's 5%, 50% and 95% points."""
        points = self.filter().space.learnt_quantiles().items()
        return {
            f"{name}_q{q}": x for name, row in points for q, x in zip(("05", "50", "95"), row.tolist(), strict=True)
        }

    @torch.no_grad()
    def traces(self, cells: Fleet) -> dict[str, Tensor]:
        return filter_traces(self.filter(scores=self._scores(cells)), cells, self._origin(cells), self._grid())

    def filter(self, sampler: str | None = None, scores: Tensor | None = None) -> Filter:
        """The filter with this model's law, prior and settings, for cells with these [cells, stresses] scores."""
        kind, settings = self.kinds[sampler or self.sampler]
        space = Space(self.prior, _PRECISIONS[self.precision], scores)
        return kind(self.law, space, self.particles, self.seed, self.resample_below, self.outlier_sigmas, **settings)

    @torch.no_grad()
    def init_state(self, cells: Fleet) -> State:
        nothing = cells.since(cells.count)
        scores = self._scores(cells)
        run = self.filter(scores=scores).start(len(cells))
        history = nothing if scores.shape[1] else None
        never = torch.full_like(cells.last_cycle, torch.inf)
        return self.update(State(run, nothing, self._origin(cells), -never, never, scores, history), cells)

    @torch.no_grad()
    def update(self, state: State, readings: Fleet) -> State:
        cells, grid = readable(readings), self._grid()
        if state.history is not None:
            state, cells = self._with_stresses(state, readings)
        elif grid is not None:
            cells = state.pending.extend(cells)
        blocks = gather_blocks(cells, ages(cells, state.origin), grid)
        taken = cells.count
        if grid is not None:  # the last block may yet grow
            blocks = blocks._replace(filled=(blocks.filled - 1).clamp_min(0))
            taken = taken - blocks.size.gather(1, blocks.filled[:, None])[:, 0].long()
        run = self.filter(scores=state.scores).advance(state.run, blocks) if blocks.filled.any() else state.run
        return state.read_at(readings)._replace(run=run, pending=cells.since(taken))

    def _with_stresses(self, state: State, readings: Fleet) -> tuple[State, Fleet]:
        """The state under the stresses as they are now known, and the readings that its filter has yet to take in."""
        assert state.history is not None
        history = state.history.extend(readings)
        scores = self._scores(history)
        changed = ~scores.isclose(state.scores, equal_nan=True).all(1)
        run = state.run
        if len(rows := changed.nonzero()[:, 0]):
            run = run.restarted(rows, self.filter(scores=scores[rows]).start(len(rows)))
        taken = (readable(state.history).count - state.pending.count).where(~changed, 0)
        return state._replace(run=run, scores=scores, history=history), readable(history).since(taken)

    @torch.no_grad()
    def posterior(self, state: State) -> Cloud:
        """The particles after every reading, those of the unfinished block included."""
        blocks = gather_blocks(state.pending, ages(state.pending, state.origin), self._grid())
        return self.filter(scores=state.scores).advance(state.run, blocks).cloud

    @torch.no_grad()
    def futures(self, state: State, generator: torch.Generator) -> simulation.Paths:
        return self._paths_from(self.posterior(state), state.age, generator)

    def estimates(self, state: State, generator: torch.Generator) -> dict[str, Tensor]:
        """[cells, paths] posterior draws of each parameter, and of the noise-free `health` at the last reading."""
        paths = self.futures(state, generator)
        draws = vars(paths.p) | {"health": paths.health()}
        return {name: values.expand_as(paths.age).reshape(-1, self.paths).double() for name, values in draws.items()}

    def forecast(self, state: State, generator: torch.Generator) -> RulLaw:
        outlook = self._outlook(state, generator)
        crossings = outlook.crossings
        if self.correction is not None and self.correction.is_active:
            crossings = crossings * self.correction.stretch(outlook)[:, None]
        return Empirical(simulation.censored(crossings, self.horizon))

    def curve(self, state: State, ahead: Tensor, levels: Tensor, generator: torch.Generator) -> Tensor:
        if self.correction is not None and self.correction.is_active:
            ahead = ahead / self.correction.stretch(self._outlook(state, generator))[:, None]
        return simulation.health_quantiles(self.futures(state, generator), ahead, levels)

    @torch.no_grad()
    def _outlook(self, state: State, generator: torch.Generator) -> Outlook:
        """The filter's own forecast, before any correction."""
        cloud = self.posterior(state)
        paths = self._paths_from(cloud, state.age, generator)
        horizon = self.horizon if self.correction is None else None  # a correction may bring a later path within it
        crossings = simulation.crossings(paths, state.pending.threshold, self._interval(state), horizon)
        return Outlook(state.age, torch.cat([cloud.means(), state.scores.nan_to_num(0.0)], 1), crossings)

    def _outlooks(self, histories: Sequence[Fleet]) -> Iterator[Outlook]:
        """On ever longer histories of the same cells."""
        arrivals = (history.since(before.count) for before, history in pairwise(histories))
        for state in accumulate(arrivals, self.update, initial=self.init_state(histories[0])):
            yield self._outlook(state, seeded(self.seed, "hindcast", device=state.origin.device))

    def _paths_from(self, cloud: Cloud, age: Tensor, generator: torch.Generator) -> simulation.Paths:
        return simulation.Paths.draw(self.law, self.filter().space, cloud, age, self.paths, generator)

    def _interval(self, state: State) -> Tensor:
        """[cells] the shortest step of a simulated future."""
        return state.closest.where(state.closest.isfinite(), (self.grid[1] / 1000).nan_to_num(1.0))

    def _exact_filter(self, scores: Tensor) -> samplers.ResampleMove:
        """The filter of training. It computes in the precision of the law's weights, should they have been cast."""
        engine = self.filter("resample_move", scores)
        assert isinstance(engine, samplers.ResampleMove)
        weights = self._law_weights()
        return replace(engine, space=Space(self.prior, weights[0].dtype, scores)) if weights else engine

    def _law_weights(self) -> list[Tensor]:
        """Those of the law's own weights that training fits."""
        named = self.named_parameters()
        return [weights for name, weights in named if name.startswith("law.") and weights.requires_grad]

    def _scores(self, cells: Fleet) -> Tensor:
        return cells.cycle.new_zeros(len(cells), 0) if self.stresses is None else self.stresses.scores(cells)

    def _origin(self, cells: Fleet) -> Tensor:
        return cells.cycle[:, 0].minimum(self.birth)

    def _grid(self) -> Grid | None:
        offset, longest = self.grid.tolist()
        return Grid(self.block_share, offset, longest) if self.block_share and not math.isnan(offset) else None
