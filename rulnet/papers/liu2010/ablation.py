"""The paper's claims that feedback and adaptation improve the forecast."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from rulnet.papers.liu2010.trials import PAPER_MODEL, PAPER_OPTIMIZER, Trial, fitted, forecasts, scores
from rulnet.papers.record import Record

_FEEDBACK = {
    "both": {},
    "outputs only": {"hidden_depth": 0},
    "hidden state only": {"depth": 0},
    "none": {"depth": 0, "hidden_depth": 0},
}
#: The slow inputs summarise earlier outputs, and would stand in for the feedback that is taken away.
_FORMS: dict[str, tuple[Mapping[str, Any], Mapping[str, Any]]] = {
    "paper": (PAPER_MODEL, PAPER_OPTIMIZER),
    "default, no slow inputs": ({"name": "arnn", "slow_inputs": False}, {"name": "auto"}),
}
_ADAPTATION: dict[str, dict[str, Any]] = {
    "continued": {},
    "fresh, 12 steps": {"adaptation_rule": "fresh", "adaptation_steps": 12},
    "none": {"adaptation": 0.0},
}


def run(record: Record, trial: Trial) -> None:
    def scored(model: Mapping[str, Any], optimizer: Mapping[str, Any]) -> dict[str, float]:
        found = scores(forecasts(fitted(record, trial.training, model, optimizer), trial), trial.horizon)
        return {key: found[key] for key in ("forecasts", "within_10%", "mae", "width90", "never")}

    kinds = ("both", "none") if record.quick else tuple(_FEEDBACK)
    by_feedback = {
        (form, kind): scored({**model, **_FEEDBACK[kind]}, optimizer)
        for form, (model, optimizer) in _FORMS.items()
        for kind in kinds
    }
    record.table(
        "feedback",
        pd.DataFrame([{"form": form, "feedback": kind} | found for (form, kind), found in by_feedback.items()]),
        "The network with and without its earlier outputs (W of eq. 2) and its hidden state (U). It always sees the "
        "present level and the temperature.",
    )
    rows = [
        {"adaptation": name}
        | (scored(PAPER_MODEL | change, PAPER_OPTIMIZER) if change else by_feedback["paper", "both"])
        for name, change in _ADAPTATION.items()
    ]
    record.table("adaptation", pd.DataFrame(rows), "The paper's form, by how the weights follow the test cell.")
