"""The filter's loop. How parameters are handled is left to the subclasses in `samplers`."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from rulnet.models.particle import outliers
from rulnet.models.particle.blocks import Blocks
from rulnet.models.particle.cloud import Cloud, Particles
from rulnet.models.particle.law import Law, Values
from rulnet.models.particle.prior import Space
from rulnet.numerics import kalman
from rulnet.numerics.random import seeded, standard_normals
from rulnet.numerics.resampling import finite, weights_of

_MOST_PIECES = 16
_LEAST_EFFECTIVE = 0.1  # share of the particles that a guarded filter keeps, if it cannot temper

Watch = Callable[[Tensor, int, Cloud], None]


class Reading(NamedTuple):
    """One step of some cells. Each field is [cells, 1]."""

    before: Tensor  # the age at the previous step
    elapsed: Tensor
    health: Tensor
    noise_share: Tensor  # of one reading's variance
    outlier_var: Tensor  # added to this reading's
    jump_var: Tensor  # added to that of the health itself

    def take(self, rows: Tensor) -> "Reading":
        return Reading(*(values[rows] for values in self))

    @classmethod
    def history(cls, record: Tensor) -> "Reading":
        """All steps of a [cells, steps, fields] record at once. Each field is then [steps, cells, 1]."""
        return cls(*record[..., None].permute(2, 1, 0, 3).contiguous())


class Run(NamedTuple):
    """A filter part of the way through some cells' histories."""

    cloud: Cloud
    steps: Tensor  # [cells] taken so far
    record: Tensor  # [cells, steps or more, the fields of Reading]; stays empty unless the sampler replays

    def restarted(self, rows: Tensor, fresh: "Run") -> "Run":
        """This run, with the cells at the rising indices `rows` back at their start, which is `fresh`."""
        return Run(self.cloud.put(rows, fresh.cloud), self.steps.index_fill(0, rows, 0), self.record)


class Step(NamedTuple):
    """What a sampler may need to know of the step at hand."""

    number: int
    reading: Reading
    rows: Tensor  # the cells' places in `record`, and among the cells of the filter's `space`
    record: Tensor

    def take(self, rows: Tensor) -> "Step":
        return self._replace(reading=self.reading.take(rows), rows=self.rows[rows])


@dataclass(frozen=True)
class Filter:
    """The bootstrap filter with unchanged parameters (UC, eq. 10).

    Noise depends on the seed and the step's number alone, and all cells share it. So a cell's result depends
    neither on its neighbours nor on how its history was split between calls.
    """

    law: Law
    space: Space
    particles: int
    seed: int
    resample_below: float
    outlier_sigmas: float | None

    replays: ClassVar[bool] = False

    def start(self, cells: int) -> Run:
        free = self.space.sample(self.particles, self.generator("prior")).expand(cells, -1, -1)
        zero = free.new_zeros(cells, self.particles)
        state = kalman.Gaussian(kalman.filled(self.law.start(self.space.values(free)), zero))
        if self.replays:
            state = state._replace(covariance=(zero,) * math.comb(len(state.mean) + 1, 2))
        nothing = zero.new_zeros(cells, dtype=torch.float64)
        cloud = Cloud(
            Particles(free, state, zero, zero),
            log_weight=zero - math.log(self.particles),
            age=nothing,
            log_likelihood=nothing,
            effective=zero[:, 0] + self.particles,
            surprise=zero[:, 0],
            replayed=nothing,
        )
        return Run(cloud, nothing.long(), zero.new_zeros(cells, 0, len(Reading._fields)))

    def advance(self, run: Run, blocks: Blocks, watch: Watch | None = None) -> Run:
        """The run after these further blocks. `watch` sees the cells' rows, the step's number and their cloud."""
        # Most of the calls are small, and inference mode spares them autograd's bookkeeping.
        with nullcontext() if torch.is_grad_enabled() else torch.inference_mode():
            return self._advance(run, blocks, watch)

    def _advance(self, run: Run, blocks: Blocks, watch: Watch | None) -> Run:
        (whole, begun, record), ended = run, run.steps + blocks.filled
        if self.replays and (short := int(ended.max()) - record.shape[1]) > 0:
            record = torch.nn.functional.pad(record, (0, 0, 0, max(short, record.shape[1])))
        # Between two of these step numbers the same cells take part, so they are taken out and put back once.
        edges = torch.cat([begun, ended]).unique().tolist()
        for first, stop in pairwise(edges):
            rows = ((begun <= first) & (first < ended)).nonzero()[:, 0]
            if not len(rows):
                continue
            cloud = whole.take(rows)
            columns = torch.arange(first, stop, device=rows.device) - begun[rows, None]
            age, health, size = (values[rows[:, None], columns] for values in blocks[:3])
            before = torch.cat([cloud.age[:, None], age[:, :-1]], 1)
            zero = torch.zeros_like(age)
            # Neighbouring readings of real cells err together, so a block of n counts as sqrt(n) of them.
            table = torch.stack([before, age - before, health, size.rsqrt(), zero, zero]).to(record.dtype)
            for number, reading in enumerate(map(Reading, *table.mT[..., None]), first):
                cloud = self._step(cloud, Step(number, reading, rows, record))
                if watch:
                    watch(rows, number, cloud)
            whole = whole.put(rows, cloud._replace(age=age[:, -1]))
        return Run(whole, ended, record)

    def generator(self, *purpose: int | str) -> torch.Generator:
        return seeded(self.seed, "particle", *purpose, device=self.space.like.device)

    def normals(self, rows: int, generator: torch.Generator) -> Tensor:
        return standard_normals(rows, self.particles, generator, self.space.like)

    def evolve(self, cloud: Cloud, generator: torch.Generator) -> Tensor:
        """The parameters' coordinates for the next step (g2 of eq. 8)."""
        return cloud.particles.free

    def may_temper(self, cloud: Cloud, step: Step) -> Tensor | None:
        """[cells] whose reading may be taken in pieces, with `rejuvenate` between them."""
        return None

    def rejuvenate(self, cloud: Cloud, step: Step, taken: Tensor, generator: torch.Generator) -> Cloud:
        """New particles for evenly weighted ones, that have seen the power `taken` of the last reading's density."""
        raise NotImplementedError

    def predict(
        self, state: kalman.Gaussian, p: Values, reading: Reading, generator: torch.Generator
    ) -> kalman.Gaussian:
        step = self.space.step(p, reading.before, reading.elapsed)
        return kalman.Gaussian(kalman.propagate(state.mean, step, self.normals(len(state.mean), generator).unbind()))

    def correct(
        self, state: kalman.Gaussian, p: Values, reading: Reading, surprised: bool
    ) -> tuple[kalman.Gaussian, Tensor]:
        """The state after the reading, and the reading's log-density."""
        seen = self.innovation(state, p, reading, surprised)
        if surprised:
            # Drawing the jump blindly would leave few particles near the reading, so each takes its expected one.
            jump = seen.error * reading.jump_var / seen.variance / self.law.observe(p)[1][0]
            state = kalman.Gaussian((state.mean[0] + jump.nan_to_num(0.0, 0.0, 0.0), *state.mean[1:]))
        return state, finite(seen.log_density())

    def innovation(self, state: kalman.Gaussian, p: Values, reading: Reading, surprised: bool) -> kalman.Innovation:
        variance = p.noise.square() * reading.noise_share
        if surprised:
            variance = variance + (reading.outlier_var + reading.jump_var)
        return kalman.innovation(state, reading.health, *self.law.observe(p), variance)

    def _step(self, cloud: Cloud, step: Step) -> Cloud:
        generator = self.generator("step", step.number)
        free = self.evolve(cloud, generator)
        p = self.space.values(free)
        state = self.predict(cloud.particles.state, p, step.reading, generator)
        surprised = False
        if self.outlier_sigmas is not None:
            cloud, step = self._screen(cloud, step, self.innovation(state, p, step.reading, False))
            surprised = bool(cloud.surprise.any())
        state, last = self.correct(state, p, step.reading, surprised)
        fit = cloud.particles.fit
        if self.replays:
            step.record[step.rows, step.number] = torch.cat(step.reading, 1)
            fit = fit + cloud.particles.last
        return self._weigh(cloud._replace(particles=Particles(free, state, fit, last)), step)

    def _screen(self, cloud: Cloud, step: Step, seen: kalman.Innovation) -> tuple[Cloud, Step]:
        """Take a reading beyond all expectation for an outlier, or for a lasting jump if the last one was so too."""
        assert self.outlier_sigmas is not None
        seen = seen._replace(error=seen.error.detach(), variance=seen.variance.detach())
        weight = weights_of(cloud.log_weight.detach()) * (seen.error * seen.variance.rsqrt()).isfinite()
        weight = weight / weight.sum(1, keepdim=True)
        side = outliers.beyond_all(seen, weight, self.outlier_sigmas)
        side = side.where(side != 0, outliers.beyond_the_bulk(seen, weight, self.outlier_sigmas))
        if side.any():
            # The nearer particles set the distance, and the reading then lies two standard deviations from them.
            nearness = (weight / seen.error.abs()).nan_to_num(0.0, 0.0).sum(1)
            variance = (2 * nearness).pow(-2).nan_to_num(0.0, 1e30).where(side != 0, 0)[:, None]
            lasting = (side == cloud.surprise)[:, None]
            reading = step.reading._replace(outlier_var=variance * ~lasting, jump_var=variance * lasting)
            step = step._replace(reading=reading)
        return cloud._replace(surprise=side), step

    def _weigh(self, cloud: Cloud, step: Step, left: Tensor | None = None, piece: int = 0) -> Cloud:
        """Take in what is `left` of the last reading's density (eq. 7), resampling as needed."""
        result, enough = cloud.weighed(left), self.resample_below * self.particles
        low = result.effective < enough
        if not low.any():
            return result

        allowed = self.may_temper(cloud, step) if piece < _MOST_PIECES else None
        if allowed is None and self.outlier_sigmas is None:
            return self._resampled(result, low, step, piece)

        power = left = torch.ones_like(result.effective) if left is None else left
        split = torch.zeros_like(low) if allowed is None else low & allowed
        if len(pieces := split.nonzero()[:, 0]):
            power = cloud.bearable(power, pieces, enough)
        floor = min(_LEAST_EFFECTIVE * self.particles, enough / 2)
        collapsing = ((result.effective < floor) & ~split).nonzero()[:, 0]
        if self.outlier_sigmas is not None and len(collapsing):
            power = cloud.bearable(power, collapsing, floor)  # the rest of this reading is given up
        if power is not left:
            result = cloud.weighed(power)

        result = self._resampled(result, low & ~split, step, piece)
        if len(pieces):
            generator = self.generator("move", step.number, piece)
            step, left = step.take(pieces), (left - power)[pieces]
            moved = self.rejuvenate(result.take(pieces).resampled(generator), step, 1 - left, generator)
            result = result.put(pieces, self._weigh(moved, step, left, piece + 1))
        return result

    def _resampled(self, cloud: Cloud, chosen: Tensor, step: Step, piece: int) -> Cloud:
        """The cloud, with the cells under the mask `chosen` resampled."""
        rows = chosen.nonzero()[:, 0]
        if not len(rows):
            return cloud
        return cloud.put(rows, cloud.take(rows).resampled(self.generator("resample", step.number, piece)))
