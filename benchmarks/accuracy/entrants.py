"""Who takes the test: each built-in model with its default settings, the shipped weights alone, and the rivals."""

import warnings
from functools import partial
from typing import Any

import numpy as np

import rulnet
from benchmarks.accuracy.backtest import LEVELS, Entrant, Question
from benchmarks.accuracy.rivals import RIVALS
from rulnet.models.registry import built_in_names

UNTRAINED = "untrained"


def entrants() -> dict[str, Entrant]:
    models = {name: partial(answer, name) for name in (*built_in_names(), UNTRAINED)}
    return {**RIVALS, **models, "fleetnet": fleetnet}


def trained(model: str, question: Question, **keywords: Any) -> rulnet.Forecaster:
    """`keywords` are those of `rulnet.fit`, or of `rulnet.untrained`."""
    if model == UNTRAINED:
        return rulnet.untrained("fleetnet", threshold=question.threshold, **keywords)
    return rulnet.fit(question.training, model, threshold=question.threshold, **question.inputs, **keywords)


def answer(model: str, question: Question, **keywords: Any) -> dict[str, np.ndarray]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rulnet.RulnetWarning)  # about the tables' known faults
        forecast = trained(model, question, **keywords).predict(
            question.histories,
            age="unknown" if question.age_unknown else "auto",
            voltage_curves=question.histories_curves,
        )
    table = forecast.to_frame(LEVELS).set_index("cell").filter(like="rul_q")
    return dict(zip(table.index, table.to_numpy(float), strict=True))


#: Validation only measures fleetnet, and changes none of its forecasts.
fleetnet = partial(answer, "fleetnet", validation_folds=0)
