"""The settings of a backtest."""

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Self

from rulnet.errors import RulnetError, unknown
from rulnet.evaluation.truth import Truth
from rulnet.wording import option

SITUATIONS = ("aged", "few", "new_condition", "running", "late_start", "unknown_age")
#: In `few`, the failed cells that train.
FEW_CELLS = 3
#: In `running`, the test is stopped at each of these shares of the median life.
STOPS = (0.4, 0.6, 0.8)
#: In `late_start`, a history lacks this share of its age.
LOST_SHARE = 0.6
#: In `unknown_age`, a history is its last so many readings, but no more than `late_start` leaves.
USED_READINGS = 10
#: The situations in which the records are cut, and the training cells are as in `aged`.
CUT_RECORDS = ("late_start", "unknown_age")


@dataclass(frozen=True)
class Protocol:
    """The `eval.*` settings. `every` and `horizon` default to values that follow the data."""

    every: float | None = None  # cycles between forecasts
    horizon: float | None = None  # forecasts and true lives are capped here
    folds: int = 4
    seed: int = 0
    alpha: float = 0.2  # half-width of the alpha-lambda cone and of the prognostic horizon's band
    beta: float = 0.5  # the probability that must lie inside them
    situation: str = "aged"
    at: float | None = None  # the only cycle that forecasts start from
    life_column: str | None = None  # of the true lives

    def __post_init__(self) -> None:
        for name in ("every", "horizon", "alpha", "beta", "at"):
            value = getattr(self, name)
            is_number = isinstance(value, Real) and not isinstance(value, bool)
            if value is not None and not (is_number and 0 < float(value) < math.inf):
                raise RulnetError(f"{option(name)} takes a positive number, not {value!r}.")
            object.__setattr__(self, name, value and float(value))
        if not (self.alpha and self.beta and self.alpha <= 1 and self.beta <= 1):
            raise RulnetError(f"{option('alpha')} and {option('beta')} take shares between 0 and 1, such as 0.2.")
        if not isinstance(self.seed, int):
            raise RulnetError(f"{option('fold_seed')} takes a whole number, not {self.seed!r}.")
        if not isinstance(self.folds, int) or self.folds < 2:
            raise RulnetError(f"{option('folds')} takes a whole number of at least 2, not {self.folds!r}.")
        if self.situation not in SITUATIONS:
            raise unknown("situation", self.situation, SITUATIONS)
        if self.every and self.at:
            raise RulnetError(f"{option('every')} and {option('at')} both say where forecasts start. Give one.")
        if self.every and self.situation == "running":
            raise RulnetError(
                f"A running test is forecast from where it stands, so leave out {option('every')}. "
                f"{option('at')} says where that is."
            )
        if self.life_column is not None:  # a config or a DataFrame may name a column by a number
            object.__setattr__(self, "life_column", str(self.life_column))

    def settled(self, truth: Truth, per_life: int = 20) -> Self:
        """With about `per_life` forecasts along a typical life, and a horizon of twice the longest record or life."""
        first = truth.cells.cycle[:, 0]
        typical = float((truth.end_cycle - first).median())
        longest = float((truth.cells.last_cycle.maximum(truth.end_cycle) - first.clamp_max(0)).max())
        has_grid = self.at is None and self.situation != "running"
        every = float(f"{(typical or longest or 1) / per_life:.1g}") if has_grid else None
        return replace(self, every=self.every or every, horizon=self.horizon or 2 * (longest or 1))
