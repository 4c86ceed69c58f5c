"""The model `duty`."""

from collections.abc import Collection, Mapping
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from rulnet.distributions.empirical import Empirical
from rulnet.errors import RulnetError
from rulnet.fleet import Fleet
from rulnet.models.base import Model
from rulnet.models.duty.histories import interval_lengths, stress_names, stress_values, thinned
from rulnet.models.duty.inference import CellFit, Posterior
from rulnet.models.duty.law import Law, Own, acting_at_rest
from rulnet.models.duty.mechanism import Weights
from rulnet.models.duty.paths import Paths, draw_paths, first_passage
from rulnet.models.duty.segments import Histories, Segments
from rulnet.models.settings import require_at_least
from rulnet.models.stress_law import temperature_unit

ITERATIONS = 10
_FIRST_ITERATIONS = 5  # before any variance is learnt
_LIFE_MOMENTS = 120  # at which a life is sought, from a thousandth of the test's length to a thousand times it


class WornCells(NamedTuple):
    """Cells as they stand at their last readings."""

    histories: Histories
    fit: CellFit
    first: Tensor  # [cells] the first reading, of which losses are shares
    limit: Tensor  # [cells] the loss at the threshold
    latest: Segments  # one unit of age under the latest duty


class Duty(Model):
    """Calendar and cycle loss as functions of the stresses, with a learnt departure from the textbook law.

    Args:
        readings: the most of one cell that are used. The segments between the others are merged.
        settings: the most tested settings at which the departure is exact. Between them it is interpolated.
        draws: the number of simulated cells behind each band.
    """

    name = "duty"
    optimizers: ClassVar[Mapping[str, Mapping[str, Any]]] = {"em": {"steps": ITERATIONS}}
    validation_folds = 1  # the law has no knee, so `predict` is calibrated on whatever lives have ended
    most_validated = 50  # each forecast simulates a whole future
    learns_from_survivors = True
    cells_per_chunk = 64
    scale_free = True
    reads: Collection[str] = ("stresses",)

    posterior: Posterior
    at_rest: Tensor  # [stresses] whether each acts on a cell at rest
    usual: Tensor  # [stresses] what stands in for one that a history lacks
    days_per_cycle: Tensor  # what stands in for its days
    first: Tensor  # [tested cells] as in `WornCells`

    def __init__(self, readings: int = 24, settings: int = 64, draws: int = 1000) -> None:
        super().__init__()
        require_at_least(2, readings=readings, settings=settings, draws=draws)
        self.readings, self.settings, self.draws = readings, settings, draws
        self.names: list[str] = []
        none = torch.zeros(0, dtype=torch.float64)
        self._learn_from(Histories.of_a_new_cell(none), none.bool())
        for name in ("usual", "days_per_cycle", "first"):
            self.register_buffer(name, none.clone())

    def get_extra_state(self) -> dict[str, Any]:
        return {"stresses": list(self.names)}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.names = self.posterior.law.names = list(state["stresses"])

    @property
    def test(self) -> Histories:
        """The cells that it was fitted on."""
        return Histories(*(self.get_buffer(f"test_{name}") for name in Histories._fields))

    @property
    def test_fit(self) -> CellFit:
        return CellFit(*(self.get_buffer(f"test_{name}") for name in CellFit._fields))

    @torch.no_grad()
    def prepare(self, cells: Fleet) -> None:
        if (cells.count < 2).all():
            raise RulnetError("duty needs a cell with at least two readings.")
        self.names = stress_names(cells)
        stresses, (days, cycles) = stress_values(cells, self.names), interval_lengths(cells, torch.nan).unbind(-1)
        timed = days.isfinite() & (cycles > 0)
        self.days_per_cycle = (days[timed].sum() / cycles[timed].sum()).nan_to_num(0.0)
        self.at_rest = acting_at_rest(self.names, torch.stack([days, cycles], -1), stresses)
        acting = cells.mask[..., None] & (self.at_rest | (cycles > 0)[..., None])
        self.usual = stresses.where(acting, torch.nan).nanmean((0, 1)).nan_to_num(0.0)
        self.first = cells.health[:, 0].clone()
        self._learn_from(self.histories(cells), self.at_rest)
        self._keep(_settled(self.posterior, self.test))

    def batch(self, cells: Fleet, step: int, generator: torch.Generator) -> Histories:
        return self.histories(cells)

    def objective(self, batch: Histories) -> Tensor:
        return self.posterior.negative_log_density(batch)

    def fit_step(self, batch: Histories) -> None:
        self._keep(self.posterior.improve(batch, self.test_fit))

    def finish(self, cells: Fleet) -> None:
        self._keep(self.posterior.improve(self.test, self.test_fit, learn=False))

    def refitted(self, cells: Tensor) -> Posterior:
        """What the tested cells under the mask `cells` alone would have taught it."""
        test = self.test.select(cells)
        posterior = Posterior(Law(self.names, test, self.at_rest, self.settings))
        fit = _settled(posterior, test)
        for iteration in range(ITERATIONS + 1):
            fit = posterior.improve(test, fit, learn=iteration < ITERATIONS)
        return posterior

    @torch.no_grad()
    def diagnostics(self) -> dict[str, float]:
        law, found = self.posterior.law, {"noise": self.posterior.log_noise.exp()}
        for name, spread in zip(Own._fields, self.posterior.log_own_spreads.exp(), strict=True):
            found[f"between_cells/{name}"] = spread
        for kind, mechanism, weights in zip(
            ("calendar", "cycle"), law.mechanisms, law.weights.split(law.sizes), strict=False
        ):
            own, acts = Weights(*weights.split(mechanism.sizes)), mechanism.acts > 0
            found[f"{kind}/exponent"] = own.log_exponent.exp()
            found[f"{kind}/departure"] = mechanism.departure.size
            names = (name for name, has_effect in zip(self.names, acts, strict=True) if has_effect)
            for name, slope in zip(names, own.slopes / law.steps[acts], strict=True):
                found[f"{kind}/{'activation_energy_ev' if temperature_unit(name) else 'log_rate_per'}/{name}"] = slope
        return {name: float(value) for name, value in found.items()}

    def histories(self, cells: Fleet) -> Histories:
        """The `cells` as segments. What they do not state is taken to be as in the test."""
        lengths, stresses = interval_lengths(cells, self.days_per_cycle), stress_values(cells, self.names)
        stresses = self.idled(Segments(lengths, stresses.where(stresses.isfinite(), self.usual))).stresses
        return thinned(lengths, stresses, ~self.at_rest, cells, self.readings)

    def idled(self, segments: Segments) -> Segments:
        """`segments` in which a stress of cycling is 0 at rest, whatever was stated."""
        acting = self.at_rest | (segments.lengths[..., 1:] > 0)
        return segments._replace(stresses=segments.stresses.where(acting, 0.0))

    def worn(self, cells: Fleet) -> WornCells:
        histories = self.histories(cells)
        aged = histories.lengths.sum(-1) > 0
        last = (aged * torch.arange(aged.shape[1], device=cells.device)).argmax(1)[:, None, None]
        lengths, stresses = (values.take_along_dim(last, 1) for values in histories.segments)
        # Whichever clock the ages count, a unit of age is a unit of that clock.
        in_days = stress_values(cells, ["full_cycles"])[:, -1, 0].isfinite()
        pace = lengths / lengths.take_along_dim((~in_days).long()[:, None, None], -1)
        usual = torch.stack([self.days_per_cycle, torch.ones_like(self.days_per_cycle)])
        usual = usual.where(~in_days[:, None, None], usual.new_tensor([1.0, 0.0]))
        known = pace.isfinite().all(-1, keepdim=True)
        unaged = stress_values(cells, self.names)[:, -1:]
        latest = Segments(pace.where(known, usual), stresses.where(known, unaged.where(unaged.isfinite(), self.usual)))
        first = cells.health[:, 0]
        limit = (first - cells.threshold) / first.abs()
        return WornCells(histories, self.posterior.fit_cells(histories), first, limit, self.idled(latest))

    def paths(self, cells: Histories, fit: CellFit, duty: Segments, laps: Tensor, generator: torch.Generator) -> Paths:
        """Draws of each cell's loss after so many `laps` [cells, moments] of its `duty`."""
        return draw_paths(self.posterior, cells, fit, duty, laps, self.draws, generator)

    def laps_of_a_life(self, duty: Segments) -> Tensor:
        """[cells, moments] laps of each `duty`, from none to far more than any cell outlives."""
        longest = self.posterior.law.longest
        tests = torch.logspace(-3, 3, _LIFE_MOMENTS, dtype=longest.dtype, device=longest.device)
        return torch.cat([0 * tests[:1], tests]) / (duty.lengths.sum(1) / longest).amax(1, keepdim=True)

    def forecast(self, state: Fleet, generator: torch.Generator) -> Empirical:
        cells = self.worn(state)
        laps = self.laps_of_a_life(cells.latest)
        loss = self.paths(cells.histories, cells.fit, cells.latest, laps, generator).loss
        return Empirical(first_passage(loss, cells.limit[:, None], laps))

    def curve(self, state: Fleet, ahead: Tensor, levels: Tensor, generator: torch.Generator) -> Tensor:
        cells = self.worn(state)
        paths = self.paths(cells.histories, cells.fit, cells.latest, ahead, generator)
        ranks = (levels * (self.draws - 1)).round().long()
        kept = -(paths.loss + paths.noise).clamp_max(1).where(cells.first[:, None, None] > 0, paths.loss + paths.noise)
        return cells.first[:, None, None] + cells.first.abs()[:, None, None] * kept.sort(-1).values[..., ranks]

    def _learn_from(self, test: Histories, at_rest: Tensor) -> None:
        self.register_buffer("at_rest", at_rest)
        self.posterior = Posterior(Law(self.names, test, at_rest, self.settings))
        self._keep(test)
        self._keep(self.posterior.typical(test))

    def _keep(self, tensors: Histories | CellFit) -> None:
        for name, values in tensors._asdict().items():
            self.register_buffer(f"test_{name}", values.clone())


def _settled(posterior: Posterior, test: Histories) -> CellFit:
    fit = posterior.typical(test)
    for _ in range(_FIRST_ITERATIONS):
        fit = posterior.improve(test, fit, learn=False)
    return fit
