"""Remaining useful life of lithium-ion cells, as a distribution.

    model = rulnet.fit("aged.csv", threshold=1.4)
    print(model.predict("in_service.csv").to_frame())

The names in `__all__`, with `rulnet.optim.RecursiveLM` and what the manual shows, are the public interface.
"""

import importlib
from typing import TYPE_CHECKING, Any

from rulnet.version import __version__ as __version__

if TYPE_CHECKING:
    from rulnet.data.cells import Cells
    from rulnet.data.loading import read
    from rulnet.errors import RulnetError, RulnetWarning
    from rulnet.evaluation.comparison import compare
    from rulnet.evaluation.evaluate import evaluate
    from rulnet.evaluation.result import Evaluation
    from rulnet.fleet import Fleet
    from rulnet.fleet.windows import Windows
    from rulnet.forecasting.forecast import Forecast
    from rulnet.forecasting.forecaster import Forecaster, load, untrained
    from rulnet.lifetimes.lifetime import lifetime
    from rulnet.lifetimes.result import Lifetime
    from rulnet.models.base import Model
    from rulnet.training.fit import fit

__all__ = [
    "Cells",
    "Evaluation",
    "Fleet",
    "Forecast",
    "Forecaster",
    "Lifetime",
    "Model",
    "RulnetError",
    "RulnetWarning",
    "Windows",
    "compare",
    "evaluate",
    "fit",
    "lifetime",
    "load",
    "read",
    "untrained",
]

# Imported on first use, so that `rulnet --help` does not wait for torch, nor `predict` for Lightning.
_HOMES = {
    "evaluation.comparison": ("compare",),
    "evaluation.evaluate": ("evaluate",),
    "evaluation.result": ("Evaluation",),
    "training.fit": ("fit",),
    "forecasting.forecast": ("Forecast",),
    "forecasting.forecaster": ("Forecaster", "load", "untrained"),
    "lifetimes.lifetime": ("lifetime",),
    "lifetimes.result": ("Lifetime",),
    "data.loading": ("read",),
    "data.cells": ("Cells",),
    "errors": ("RulnetError", "RulnetWarning"),
    "fleet": ("Fleet",),
    "fleet.windows": ("Windows",),
    "models.base": ("Model",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"rulnet.{module}"), name)
    if name in ("optim", "distributions"):
        return importlib.import_module(f"rulnet.{name}")
    raise AttributeError(f"module 'rulnet' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
