"""Checks of a model's constructor arguments."""

import math

from rulnet.errors import RulnetError


def require_at_least(least: float, **settings: float) -> None:
    for name, value in settings.items():
        if isinstance(value, bool) or not isinstance(value, int | float) or not least <= value < math.inf:
            raise RulnetError(f"model.{name} must be a number of {least} or more, not {value!r}.")


def require_within(name: str, value: object, low: float, high: float) -> None:
    if isinstance(value, bool) or not isinstance(value, int | float) or not low <= value <= high:
        raise RulnetError(f"model.{name} must be a number from {low:g} to {high:g}, not {value!r}.")
