"""The law of stress: the log of a rate, or of a life, is linear in each stress's coordinate.

A temperature's coordinate is -1 / (k T), so that its coefficient in the log of a rate is Arrhenius's activation energy.
Any other stress is its own coordinate.
"""

import re

import torch
from torch import Tensor

BOLTZMANN_EV_PER_K = 8.617333262e-5
ZERO_CELSIUS_K = 273.15
#: A typical step between tested temperatures, in their coordinate: 15 K near 25 °C.
TEMPERATURE_STEP = 1.9


def temperature_unit(name: str) -> str | None:
    """`c`, `k` or `f` for a name such as `temperature_c` or `Chamber temp (K)`, and None for any other.

    One with `=` is the indicator of a text's value, such as `temperature=hot`.
    """
    if "=" in name:
        return None
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    unit = words[-1].removeprefix("deg") if words else ""
    unit = {"celsius": "c", "kelvin": "k", "fahrenheit": "f"}.get(unit, unit)
    has_unit = unit in ("c", "k", "f")
    if {"temp", "temperature"}.intersection(words) or (has_unit and words[0] == "t"):
        return unit if has_unit else "c"
    return None


def kelvin(name: str, values: Tensor) -> Tensor:
    """The `values` of the temperature `name`, in kelvin."""
    unit = temperature_unit(name)
    return values if unit == "k" else ((values - 32) / 1.8 if unit == "f" else values) + ZERO_CELSIUS_K


def coordinate(name: str, values: Tensor) -> Tensor:
    """The `values` of the stress `name`, on the scale where the law is linear. Below absolute zero is NaN."""
    if temperature_unit(name) is None:
        return values
    absolute = kelvin(name, values)
    return -1 / (BOLTZMANN_EV_PER_K * absolute.where(absolute > 0, torch.nan))
