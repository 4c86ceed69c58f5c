"""How far to trust a forecast, in plain words."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from rulnet.data.inputs.kinds import Inputs
from rulnet.data.reading.account import WARNING, counted, listed
from rulnet.notes import Note
from rulnet.report.content import Labels, number, rounded
from rulnet.report.page import Text
from rulnet.report.remarks import doubts_and_remarks
from rulnet.wording import option

_FEW_FAILURES = 5
_LEAST_COVERAGE, _MOST_COVERAGE = 0.8, 0.98  # of a 90% interval that deserves no remark
_MOST_NOTES = _MOST_GROUPS = 4


def headline(training: Mapping[str, Any]) -> str:
    """`about_model` in one sentence."""
    if not training:
        return "This is a first guess: the model has no reference cells."
    validation = training["validation"]
    if "caveat" in validation:
        return "The model's intervals could not be checked for long lives: only the shortest are known so far."
    if validation.get("cover90") is None or not validation["held_out"]:
        return "The model's intervals have not been checked on held-out cells."
    cells = counted(validation["failed_cells"], "held-out " + ("simulated cell" if training["simulated"] else "cell"))
    return f"On {cells}, the model's 90% interval held the true life {validation['cover90']:.0%} of the time."


def about_model(name: str, training: Mapping[str, Any], labels: Labels) -> list[Text]:
    """`training` is a forecaster's record of its fit."""
    if not training:
        return [
            Text(
                f"The model, {name}, has no reference cells: it has seen no aged cell of this kind, and its intervals "
                "have not been checked on any. Take them as a first guess. Training on aged cells of the same kind "
                "(rulnet train) makes the forecasts sharper, and measures how often they hold.",
                warning=True,
            )
        ]
    failed, kind = training["failed_cells"], "simulated cell" if training["simulated"] else "cell"
    smallest, largest = map(number, training["initial_health"])
    inputs = Inputs.from_plain(training.get("inputs", {}))
    start = f"Their {training['health']} started at {smallest if smallest == largest else f'{smallest} to {largest}'}. "
    is_sensor = training["health"] in inputs.signals  # which only stands in for the health, and may have any sign
    said = [
        Text(
            f"The model, {name}, was trained on {counted(len(training['cells']), kind)}, of which {failed:,} "
            f"reached the end of life. {'' if is_sensor else start}"
            "Its forecasts hold only for cells that are built and used like those."
        )
    ]
    if left_out := training.get("cells_left_out"):
        said.append(Text(f"It left out {counted(left_out, kind)} more, which had less to teach."))
    if inputs:
        beside = "It" if is_sensor else f"Beside their {training['health']}, it"
        said.append(Text(f"{beside} reads {inputs}."))
    if training["simulated"] and not labels.simulated:
        said.append(Text("The training cells are simulated, so they say nothing about any real cell.", warning=True))
    if failed < _FEW_FAILURES:
        few = f"Only {counted(failed, 'training cell')}" if failed else "No training cell"
        said.append(Text(f"{few} reached the end of life, so little is known of how lives differ.", warning=True))
    validation = training["validation"]
    if "caveat" in validation:
        said.append(Text(validation["caveat"], warning=True))
    if validation.get("cover90") is None:
        return [*said, Text("Its intervals have not been checked on held-out cells, and may be too narrow.", True)]
    if validation["held_out"]:
        caveat = "Any calibration was fitted on those same forecasts, so new cells may do a little worse."
        return said + about_scores(validation, "training cell", labels, " held out in turn", caveat)
    caveat = "Those forecasts are in-sample, which flatters them: rulnet evaluate scores held-out cells."
    return said + about_scores(validation, "training cell", labels, "", caveat)


def about_scores(metrics: Mapping[str, Any], noun: str, labels: Labels, how: str = "", caveat: str = "") -> list[Text]:
    """What a backtest found. `noun` and `how` describe its cells."""
    if not metrics["failed_cells"]:
        return [Text(f"No {noun} has reached the end of life, so the intervals could not be checked.", warning=True)]
    coverage, found = metrics["cover90"], []
    if coverage is not None:
        found.append(f"the 90% interval held the true life in {coverage:.0%} of forecasts")
    if metrics["mae"] is not None:
        found.append(f"the median was off by {rounded(metrics['mae'])} {labels.unit} on average")
    where = f"On {counted(metrics['failed_cells'], f'failed {noun}')}{how}"
    said = [Text(f"{where}, {', and '.join(found)}. {caveat}".strip())] if found else []
    if coverage is not None and coverage < _LEAST_COVERAGE:
        said.append(Text(f"{coverage:.0%} is well short of 90%: cells fail outside the interval too often.", True))
    elif coverage is not None and coverage > _MOST_COVERAGE:
        said.append(Text("That is above 90%, so the intervals may be wider than they need be."))
    return said


def about_calibration(metrics: Mapping[str, Any]) -> list[Text]:
    """Whether an evaluation found the model calibrated, and where not, in one sentence. None without a coverage."""
    if (coverage := metrics.get("cover90")) is None:
        return []
    held = f"its 90% interval held {coverage:.0%} of true lives"
    groups = {**metrics.get("by_split", {}), **metrics.get("by_condition", {})}
    shares = {name: own["cover90"] for name, own in groups.items() if own.get("cover90") is not None}
    short = sorted((name for name, share in shares.items() if share < _LEAST_COVERAGE), key=shares.__getitem__)
    named = [f"{shares[name]:.0%} in {name} ({counted(groups[name]['failed_cells'], 'cell')})" for name in short]
    where = f", and only {listed(named, _MOST_GROUPS)}" if short and len(shares) > 1 else ""
    if coverage < _LEAST_COVERAGE:
        return [Text(f"The model is not calibrated: {held}{where}.", warning=True)]
    if where:
        return [Text(f"The model is not calibrated everywhere: {held} overall{where}.", warning=True)]
    if metrics["failed_cells"] < _FEW_FAILURES:
        cells = counted(metrics["failed_cells"], "failed cell")
        return [Text(f"It takes more than {cells} to tell whether the model is calibrated: {held}.")]
    if coverage > _MOST_COVERAGE:
        return [Text(f"The model is more cautious than a calibrated one: {held}.")]
    least = f", and at least {min(shares.values()):.0%} in each group" if len(shares) > 1 else ""
    return [Text(f"The model is calibrated: {held}{least}.")]


def about_remarks(rows: pd.DataFrame) -> list[Text]:
    """Each status and note that occurs in these rows of a forecast, explained once."""
    doubts, remarks = doubts_and_remarks(rows)
    return [*(Text(said, warning=True) for said in doubts), *map(Text, remarks)]


def meanings(notes: Iterable[str]) -> dict[str, str]:
    """What each of these notes means, where that is known."""
    words = set(notes)
    return {note.value: note.meaning for note in Note if note in words}


def about_unscored(lives: pd.Series, protocol: Mapping[str, Any], labels: Labels) -> list[Text]:
    """Of the failed cells that an evaluation has no forecast of. `lives` is indexed by their names."""
    if lives.empty:
        return []
    lives = lives.sort_values(kind="stable")
    ends = " to ".join(dict.fromkeys(map(number, (lives.iloc[0], lives.iloc[-1]))))
    said = (
        f"These scores leave out {counted(len(lives), 'failed cell')} ({listed(lives.index, 3)}), which ended at "
        f"{labels.age.lower()} {ends} with no forecast before that. They say nothing of such early failures."
    )
    if protocol["every"] is not None and lives.iloc[0] <= protocol["every"]:
        said += f" To score them, give {option('every')} a value below {number(lives.iloc[0])}."
    return [Text(said, warning=True)]


def about_reading(notes: Iterable[str], dropped: pd.DataFrame) -> list[Text]:
    """What reading the files converted, doubted and left out."""
    said = [Text(note.removeprefix(WARNING), note.startswith(WARNING)) for note in notes]
    said.sort(key=lambda text: not text.warning)
    shown = min(max(_MOST_NOTES, sum(text.warning for text in said)), 3 * _MOST_NOTES)
    if len(said) > shown:
        said[shown:] = [Text(f"rulnet inspect shows {counted(len(said) - shown, 'more remark')}.")]
    if len(dropped):
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in dropped["reason"].value_counts().items())
        said.append(Text(f"Dropped {counted(len(dropped), 'row')}: {reasons}."))
    return said
