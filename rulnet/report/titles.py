"""The words that head every page."""

from rulnet.data.options import DataOptions, Threshold
from rulnet.data.reading.account import counted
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
