"""The frame of both models of rests: `wpme`'s Wiener process, and a pattern of resting."""

from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from rulnet.distributions import Empirical, RulLaw
from rulnet.errors import RulnetError, unknown
from rulnet.fleet import Fleet
from rulnet.models.base import Model
from rulnet.models.rests.future import FutureRests
from rulnet.models.rests.pattern import RestPattern
from rulnet.models.wpme import Wpme

_FEWEST_PATHS = 20
_SCHEDULES = 16  # drawn schedules over which a closed form is averaged


def strata(count: int, like: Tensor) -> Tensor:
    """The middles of `count` equal parts of (0, 1)."""
    return (torch.arange(count, dtype=like.dtype, device=like.device) + 0.5) / count


class RestModel(Model):
    """Holds what `relaxation` and `multiphase` have in common. Their docstrings describe the arguments."""

    uses_planned_rests: ClassVar[bool] = True

    def __init__(self, form: str, time_scale: str, passage: str, paths: int) -> None:
        super().__init__()
        for key, value, known in (
            ("form", form, ("extended", "paper")),
            ("passage", passage, ("simulated", "closed_form")),
        ):
            if value not in known:
                raise unknown(f"model.{key}", value, known)
        if not isinstance(paths, int) or paths < _FEWEST_PATHS:
            raise RulnetError(f"model.paths must be a whole number, at least {_FEWEST_PATHS}, not {paths}.")
        self.paper, self.closed_form, self.paths = form == "paper", passage == "closed_form", paths
        self.wiener = Wpme(time_scale="linear" if self.paper and time_scale == "auto" else time_scale)
        self.pattern = RestPattern()
        self.exponent_logit = nn.Parameter(torch.zeros((), dtype=torch.float64))

    @property
    def exponent(self) -> Tensor:
        """The power of its length by which a rest acts. Below 1, since twice the rest never does twice as much."""
        return self.exponent_logit.sigmoid()

    def candidates(self) -> list[dict[str, Any]]:
        return self.wiener.candidates()

    def annotate(self, state: Fleet) -> dict[str, list[str]]:
        return {"note": self.pattern.notes(state)}

    def lives(self, cells: Fleet) -> Fleet:
        """Every cell up to its end of life. One that starts past the threshold has no life to cut at."""
        life = cells.life
        cut = cells.until(life.where(life > cells.cycle[:, 0], torch.inf))
        if not (cut.count > 1).any():
            raise RulnetError(f"{self.name} needs a training cell with at least two readings before its end of life.")
        return cut

    def over_schedules(
        self, cells: Fleet, generator: torch.Generator, law_given: Callable[[FutureRests], RulLaw]
    ) -> RulLaw:
        """The mixture of a closed form, which needs to know the rests, over drawn schedules (Zhang's eq. 19)."""
        levels = strata(-(-self.paths // _SCHEDULES) * _SCHEDULES, cells.cycle).view(-1, _SCHEDULES).T
        laws = (law_given(FutureRests(cells, self.pattern, 1, generator)) for _ in levels)
        return Empirical(torch.cat([law.quantile(share) for law, share in zip(laws, levels, strict=True)], 1))
