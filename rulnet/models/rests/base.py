"""The frame of both models of rests: `wpme`'s Wiener process, and a pattern of resting."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from rulnet.distributions import Empirical, RulLaw
from rulnet.errors import RulnetError, unknown
from rulnet.fleet import Fleet
from rulnet.models.base import Model
from rulnet.models.lives import in_service
from rulnet.models.rests.future import FutureRests
from rulnet.models.rests.pattern import RestPattern, Rests
from rulnet.models.rests.thinning import without_glitches
from rulnet.models.wiener import updates
from rulnet.models.wiener.time_scale import Exponential
from rulnet.models.wiener.wpme import Wpme

_FEWEST_PATHS = 20
_PATHS_PER_SCHEDULE = 64  # quantiles taken from a closed form under each drawn schedule


def strata(count: int, like: Tensor) -> Tensor:
    """The middles of `count` equal parts of (0, 1)."""
    return (torch.arange(count, dtype=like.dtype, device=like.device) + 0.5) / count


def typical_span(lives: Fleet) -> Tensor:
    """The median of the cycles from a cell's first reading to its last, over the cells that have two."""
    spans = lives.last_cycle - lives.cycle[:, 0]
    return spans[spans > 0].median()


class _Accelerating(Exponential):
    """An exponential clock that cannot run down: rests would go on adding life after the fade had stopped."""

    bounds = (-0.05, Exponential.bounds[1])


class RestModel(Model):
    """Holds what `relaxation` and `multiphase` have in common. Their docstrings describe the arguments."""

    uses_planned_rests: ClassVar[bool] = True
    spacing: Tensor

    def __init__(
        self,
        form: str,
        time_scale: str,
        readings_per_life: int | None,
        passage: str,
        paths: int,
        tempering: float,
    ) -> None:
        super().__init__()
        for key, value, known in (
            ("form", form, ("extended", "paper")),
            ("passage", passage, ("simulated", "closed_form")),
        ):
            if value not in known:
                raise unknown(f"model.{key}", value, known)
        if not isinstance(paths, int) or paths < _FEWEST_PATHS:
            raise RulnetError(f"model.paths must be a whole number, at least {_FEWEST_PATHS}, not {paths}.")
        if readings_per_life is not None and (not isinstance(readings_per_life, int) or readings_per_life < 4):
            raise RulnetError(f"model.readings_per_life must be at least 4, or null for all, not {readings_per_life}.")
        if isinstance(tempering, bool) or not isinstance(tempering, int | float) or not 0 < tempering <= 1:
            raise RulnetError(f"model.tempering must lie in (0, 1], where 1 is Bayes's rule, not {tempering!r}.")
        self.tempering = 1.0 if form == "paper" else tempering
        self.readings_per_life = None if form == "paper" else readings_per_life
        self.register_buffer("spacing", torch.zeros((), dtype=torch.float64))  # cycles between the readings used
        self.paper, self.closed_form, self.paths = form == "paper", passage == "closed_form", paths
        # Both bent scales hold the straight line, which is then not worth fits of its own.
        automatic = ["linear"] if self.paper else ["exponential", "power"]
        self.open_scales = automatic if time_scale == "auto" else [time_scale]
        self.wiener = Wpme(time_scale=self.open_scales[0], accelerated=False)
        self.wiener.adapt = partial(updates.bayes, times=self.tempering)
        if self.open_scales[0] == "exponential":
            self.wiener.clock = _Accelerating()
        self.pattern = RestPattern()
        self.exponent_logit = nn.Parameter(torch.zeros((), dtype=torch.float64))

    @property
    def exponent(self) -> Tensor:
        """The power of its length by which a rest acts. Below 1, since twice the rest never does twice as much."""
        return self.exponent_logit.sigmoid()

    def candidates(self) -> list[dict[str, Any]]:
        return [{"time_scale": scale} for scale in self.open_scales]

    def annotate(self, state: Fleet) -> dict[str, list[str]]:
        return {"note": self.pattern.notes(state)}

    def lives(self, cells: Fleet) -> Fleet:
        """Every cell up to its end of life, without glitches unless the form is the paper's."""
        cut = in_service(cells)
        if not (cut.count > 1).any():
            raise RulnetError(f"{self.name} needs a training cell with at least two readings before its end of life.")
        return cut if self.paper else without_glitches(cut)

    def learn_pattern(self, lives: Fleet) -> None:
        """How the training cells were read, and how they rested, within their `lives`."""
        self.pattern.learn(lives)
        if self.readings_per_life:
            self.spacing.copy_(typical_span(lives) / self.readings_per_life)

    def prepare_wiener(self, cells: Fleet) -> None:
        """Starting values from histories that have been cut at their end of life already."""
        self.wiener.prepare(replace(cells, threshold=torch.full_like(cells.threshold, -torch.inf)))

    def rests(self, cells: Fleet) -> Rests:
        """The rests in these histories; none if training saw none, for then the model knows nothing of their effect."""
        rests = self.pattern.find(cells)
        return rests._replace(before=rests.before & self.pattern.rested)

    def future(self, cells: Fleet, paths: int, generator: torch.Generator) -> FutureRests:
        """The rests ahead; for the same reason, none if training saw none, whatever is planned."""
        known = cells if self.pattern.rested else replace(cells, planned_rests=None)
        return FutureRests(known, self.pattern, paths, generator)

    def over_schedules(
        self, cells: Fleet, generator: torch.Generator, law_given: Callable[[FutureRests], RulLaw]
    ) -> RulLaw:
        """The mixture of a closed form, which needs to know the rests, over drawn schedules (Zhang's eq. 19)."""
        schedules = -(-self.paths // _PATHS_PER_SCHEDULE)
        levels = strata(schedules * _PATHS_PER_SCHEDULE, cells.cycle).view(-1, schedules).T
        laws = (law_given(self.future(cells, 1, generator)) for _ in levels)
        return Empirical(torch.cat([law.quantile(share) for law, share in zip(laws, levels, strict=True)], 1))
