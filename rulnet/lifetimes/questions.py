"""What a user asks of a population: the B-lives, the confidence, a setting and a target."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real

from rulnet.errors import RulnetError
from rulnet.wording import option

DEFAULT_PERCENTS = (10, 50)
DEFAULT_CONFIDENCE = 0.9
DEFAULT_WITHIN = 0.1
_MOST_CONFIDENCE = 0.999  # beyond it, a bound would rest on a handful of draws


@dataclass(frozen=True)
class LifeQuestions:
    """What the user asked beside the B-lives."""

    confidence: float
    setting: str = ""  # in words
    target: float | None = None


def checked_percents(b: float | str | Iterable[float | str]) -> list[float]:
    """The percents of the B-lives, whole where they can be. `B10` is read as 10."""
    given = [b] if isinstance(b, str) or not isinstance(b, Iterable) else list(b)
    try:
        percents = [float(str(each).strip().upper().removeprefix("B")) for each in given]
    except ValueError:
        percents = []
    if not percents or not all(0 < percent < 100 for percent in percents):
        raise RulnetError(f"{option('b')} takes percents between 0 and 100, such as 10 for the B10 life, not {b}.")
    return [int(percent) if percent.is_integer() else percent for percent in dict.fromkeys(percents)]


def check_questions(confidence: float, target: float | None) -> None:
    if not isinstance(confidence, Real) or not 0 < confidence <= _MOST_CONFIDENCE:
        raise RulnetError(
            f"The confidence must lie between 0 and {_MOST_CONFIDENCE}, such as 0.9 for 90%, not {confidence!r}."
        )
    if target is not None and (not isinstance(target, Real) or not 0 < target < math.inf):
        raise RulnetError(f"The target must be a positive life, such as 1000, not {target!r}.")


def checked_share(within: float | str) -> float:
    """Such as 0.1, from that or from `10%`."""
    text = str(within).strip()
    try:
        share = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        share = math.nan
    if not 0 < share < 1:
        raise RulnetError(f"A cell is freed within a share of its life, such as 0.1 or 10%, not {within!r}.")
    return share
