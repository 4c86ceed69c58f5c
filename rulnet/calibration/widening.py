"""From a model's own law to the one that users get. Every forecast, band and score comes through `calibrated`."""

from functools import cache

import torch
from torch import Tensor

from rulnet.calibration.mapping import Calibrated, Calibration
from rulnet.distributions import RulLaw, Tabulated
from rulnet.distributions.tabulated import TABLE_LEVELS
from rulnet.fleet import Fleet
from rulnet.models.base import Model
from rulnet.models.registry import DEFAULT_MODEL, build
from rulnet.numerics.random import seeded


def calibrated(law: RulLaw, model: Model, calibration: Calibration | None, histories: Fleet) -> RulLaw:
    """The model's `law` for these `histories`, moved and widened as its `calibration` says.

    Only a pretrained model can be surer than the shipped weights of a cell whose age is unknown.
    """
    moved = law if calibration is None else Calibrated(law, calibration)
    spans_shipped = (calibration and calibration.spans_shipped) or (histories.age_unknown and not model.is_pretrained)
    may_span = spans_shipped and histories.threshold.isfinite().all()  # the shipped weights need a threshold
    return spanning(moved, _by_shipped_weights(histories)) if may_span else moved


def spanning(law: RulLaw, other: RulLaw) -> RulLaw:
    """The law whose central intervals hold those of both. Its median is that of `law`, within `other`'s 90%."""
    levels: Tensor = law.never().new_tensor(TABLE_LEVELS)
    own, others = law.quantile(levels), other.quantile(levels)
    outer = torch.where(levels < 0.5, own.minimum(others), own.maximum(others))
    low, high = other.quantile(levels.new_tensor([0.05, 0.95])).split(1, dim=1)
    return Tabulated(outer.where(levels != 0.5, own.clamp(low, high)), levels)


@torch.no_grad()
def _by_shipped_weights(histories: Fleet) -> RulLaw:
    model = _shipped_model(histories.device)
    return model.forecast(model.init_state(histories), seeded(0, device=histories.device))


@cache
def _shipped_model(device: torch.device) -> Model:
    return build(DEFAULT_MODEL).eval().to(device)
