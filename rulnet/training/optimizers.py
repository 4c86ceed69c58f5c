"""The optimizer and the scheduler that a fit's settings describe."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR

from rulnet.errors import RulnetError
from rulnet.models.abilities import steps_in_closed_form
from rulnet.models.base import Model
from rulnet.optim.closed_form import ClosedForm
from rulnet.optim.muon import Muon
from rulnet.training import rlm
from rulnet.training.settings import is_first_order, own_keywords

_WARM_UP = 0.02  # of the steps


def make_optimizer(model: Model, settings: Mapping[str, Any], device: torch.device) -> Optimizer:
    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
    trained = trained or [torch.nn.Parameter(torch.zeros((), device=device))]  # torch insists on one
    if "_target_" in settings:
        return _made("optimizer", settings["_target_"], trained, own_keywords(settings))
    match settings["name"]:
        case "adam":
            return torch.optim.AdamW(trained, settings["lr"], weight_decay=settings["weight_decay"])
        case "muon":
            return Muon(trained, settings["lr"], settings["weight_decay"])
        case "lbfgs":
            return torch.optim.LBFGS(trained, max_iter=settings["iterations"], line_search_fn="strong_wolfe")
        case "rlm":
            return rlm.build(model, **own_keywords(settings))
        case _ if steps_in_closed_form(model):
            return ClosedForm(trained)
        case name:
            raise RulnetError(f"optimizer={name} needs a model with a `fit_step` method, not {model.name}.")


def make_scheduler(optimizer: Optimizer, settings: Mapping[str, Any]) -> dict[str, Any] | None:
    """As Lightning's `configure_optimizers` gives one. None for a constant learning rate."""
    if scheduler := settings.get("scheduler"):
        timing = {key: scheduler[key] for key in ("interval", "monitor") if key in scheduler}
        keywords = {key: value for key, value in scheduler.items() if key not in ("_target_", *timing)}
        return {"scheduler": _made("optimizer.scheduler", scheduler["_target_"], optimizer, keywords), **timing}
    if is_first_order(settings) and settings["schedule"] == "cosine":
        return {"scheduler": LambdaLR(optimizer, partial(_warm_cosine, settings["steps"])), "interval": "step"}
    return None


def _warm_cosine(steps: int, step: int) -> float:
    return min((step + 1) / (_WARM_UP * steps), 1) * (1 + math.cos(math.pi * step / steps)) / 2


def _made(key: str, kind: Any, subject: Any, keywords: Mapping[str, Any]) -> Any:
    try:
        return kind(subject, **keywords)
    except (TypeError, ValueError) as error:
        raise RulnetError(f"Cannot make the {key} {kind.__name__}: {error}") from error
