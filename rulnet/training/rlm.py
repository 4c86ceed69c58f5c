"""How the training loop drives `RecursiveLM`."""

from dataclasses import fields
from typing import Any

from torch import Tensor

from rulnet.errors import RulnetError, unknown
from rulnet.models.abilities import Linearising, is_ensemble, linearises
from rulnet.models.base import Model
from rulnet.optim import RecursiveLM
from rulnet.optim.recursion import Settings


def build(model: Model, **settings: Any) -> RecursiveLM:
    """The optimizer for a model that is `Linearising`. Each network of an `Ensemble` gets a recursion of its own."""
    parameters = model.parameters()
    if not linearises(model):
        raise RulnetError(f"optimizer=rlm needs a model with a `linearize` method, such as arnn, not {model.name}.")
    known = [*(setting.name for setting in fields(Settings)), "max_memory_gb"]
    for key in settings.keys() - known:
        raise unknown("setting of the optimizer rlm", key, ["steps", *known])
    return RecursiveLM(parameters, ensemble=is_ensemble(model), **settings)


def step(optimizer: Any, model: Linearising, batch: Any) -> Tensor:
    """Learn a whole batch in one optimizer step, linearising afresh at each sample."""
    return optimizer.step(lambda: model.linearize(batch))
