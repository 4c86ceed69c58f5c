"""The words that head every page."""

from collections.abc import Mapping
from typing import Any

from rulnet.data.options import DataOptions, Threshold
from rulnet.data.reading.account import counted
from rulnet.evaluation.protocol import FEW_CELLS, LOST_SHARE, STOPS
from rulnet.report.content import Labels


def counted_cells(count: int, labels: Labels) -> str:
    """Such as "24 simulated cells"."""
    return counted(count, "simulated cell" if labels.simulated else "cell")


def end_of_life(options: DataOptions, labels: Labels) -> str:
    """The rule by which a life ends, in a sentence; nothing without a threshold."""
    if options.threshold is None:
        return ""
    value, kind = Threshold.parse(options.threshold)
    base = "the rating" if kind == "rated" else "the first readings"
    limit = f"{value:g}" if kind == "unit" else f"{100 * value:g}% of {base}"
    readings = "check-ups" if options.eol_on == "checkup" else "readings"
    rule = f"the median of up to {options.eol_window} {readings}" if options.eol_window > 1 else f"single {readings}"
    return f"Life ends when {labels.health} {'falls' if options.sign > 0 else 'rises'} to {limit}, judged on {rule}."


def situation_in_words(protocol: Mapping[str, Any]) -> str:
    """The situation that an evaluation with these `eval.*` settings shows, in a sentence."""
    shares = ", ".join(f"{share:.0%}" for share in STOPS)
    stop = f"{shares} of the median life" if protocol["at"] is None else f"cycle {protocol['at']:g}"
    meanings = {
        "aged": "the model has aged cells to learn from, and each record is whole up to the forecast",
        "few": f"each model was trained on only {FEW_CELLS} failed cells",
        "new_condition": "each model was trained on other conditions than those of the cells that it forecast",
        "running": f"the test was stopped at {stop}, and a model trained on all that had been read by then forecast "
        "the cells that were still alive",
        "late_start": f"each forecast lacks the readings from the first {LOST_SHARE:.0%} of the cell's age, and has "
        "the true cycle numbers",
    }
    return f"The situation is {protocol['situation']}: {meanings[protocol['situation']]}."
