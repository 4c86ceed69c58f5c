"""The words that head every page."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rulnet.data.options import DataOptions, Threshold
from rulnet.data.reading.account import counted, listed
from rulnet.evaluation.protocol import FEW_CELLS, LOST_SHARE, STOPS, USED_READINGS
from rulnet.report.content import Labels
from rulnet.storage.writing import PathLike

_HASH_DIGITS = 8


def counted_cells(count: int, labels: Labels) -> str:
    """Such as "24 simulated cells"."""
    return counted(count, "simulated cell" if labels.simulated else "cell")


def files_read(files: Sequence[Path]) -> str:
    """Where the cells came from, in a sentence; nothing if not from files."""
    return f"Read from {listed((file.name for file in files), 2)}." if files else ""


def model_used(name: str, training: Mapping[str, Any], checkpoint: PathLike | None = None) -> str:
    """What tells one model from another, in a sentence. The training report of the same model says the same."""
    source = f" from the checkpoint {checkpoint}" if checkpoint else ""
    if not training:
        return f"Model: {name}{source}, with no training cells."
    data = f" (data {training['data_sha256'][:_HASH_DIGITS]})" if "data_sha256" in training else ""
    return f"Model: {name}{source}, trained on {counted(len(training['cells']), 'cell')}{data}."


def end_of_life(options: DataOptions, labels: Labels) -> str:
    """The rule by which a life ends, in a sentence; nothing without one."""
    stated = f"The column “{options.life_column}” says when a life ends. " if options.life_column else ""
    if options.threshold is None:
        return stated.strip()
    value, kind = Threshold.parse(options.threshold)
    base = "the rating" if kind == "rated" else "the first readings"
    limit = f"{value:g}" if kind == "unit" else f"{100 * value:g}% of {base}"
    readings = "check-ups" if options.eol_on == "checkup" else "readings"
    match options.eol_window:
        case None:
            rule = f"where the fewest {readings} lie on the wrong side"
        case 1:
            rule = f"judged on single {readings}"
        case window:
            rule = f"judged on the median of up to {window} {readings}"
    opening = f"{stated}Otherwise it" if stated else "Life"
    return f"{opening} ends when {labels.health} {'falls' if options.sign > 0 else 'rises'} to {limit}, {rule}."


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
        "unknown_age": f"each forecast has a cell's last {USED_READINGS} readings at most, and is not told its age",
    }
    return f"The situation is {protocol['situation']}: {meanings[protocol['situation']]}."
