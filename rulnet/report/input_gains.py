"""What each input was worth in training, for the terminal and for a page."""

from collections.abc import Mapping
from typing import Any

from rulnet.data.inputs.kinds import Inputs
from rulnet.wording import option

_METHODS = {
    "validation": "the share by which each input lowered the CRPS of held-out cells, against forecasts with it blank",
    "model": "the model's own estimate of the share by which each input lowers its error, with each training cell left "
    "out in turn",
}
CAVEAT = "Inputs that say the same thing share a gain, and a gain of a few percent either way is noise."


def method_in_words(training: Mapping[str, Any]) -> str:
    """How the gains in this training record were measured, or why there are none; nothing if it has no inputs."""
    if not Inputs.from_plain(training.get("inputs", {})):
        return ""
    if method := training.get("input_gains_method"):
        return f"A gain is {_METHODS[method]}."
    return (
        "What each input gains was not measured. That takes failed cells, at most two dozen inputs, and held-out "
        f"folds, such as {option('validation_folds')}3."
    )


def in_words(training: Mapping[str, Any]) -> str:
    """The gains and their method, in one line."""
    gains = ", ".join(f"{name} {shown(gain)}" for name, gain in training.get("input_gains", {}).items())
    return f"Gains: {gains}. {method_in_words(training)}" if gains else method_in_words(training)


def shown(gain: float) -> str:
    return f"{gain:+z.0%}"
