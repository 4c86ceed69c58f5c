"""The notes of a forecast: the word that stands in its table, and what that means, for the terminal and the report."""

from enum import StrEnum
from typing import Self


class Note(StrEnum):
    """In the order in which they are explained. A model of one's own may add words of its own to a table."""

    meaning: str
    advice: str
    #: Whether it is a reason to trust the forecast less.
    is_doubt: bool

    def __new__(cls, word: str, meaning: str = "", advice: str = "", is_doubt: bool = True) -> Self:
        note = str.__new__(cls, word)
        note._value_, note.meaning, note.advice, note.is_doubt = word, meaning, advice, is_doubt
        return note

    FILE_UNREADABLE = (
        "file_unreadable",
        "a file could not be read, so readings may be missing",
        "Run again once it is written.",
    )
    READINGS_STOPPED = (
        "readings_stopped",
        "the record goes on without usable readings, so the forecast starts from an old one",
        "Check the cell and its channel.",
    )
    STEP = (
        "step",
        "health jumped and went on as before; the forecast takes the new level to last",
        "Check for a change of channel, temperature or protocol.",
    )
    SUDDEN_DROP = (
        "sudden_drop",
        "health is falling far faster than before, and the forecast takes that to go on",
        "Check the cell and its channel.",
    )
    UNFAMILIAR = "unfamiliar", "unlike the cells that the model learned from, or off its forecast, so it may well miss"
    LATE_START = (
        "late_start",
        "the record begins well into the cell's life",
        "Its cycle numbers are taken to count from when it was new. If they do not, forecast with its age unknown.",
    )
    AGE_UNKNOWN = (
        "age_unknown",
        "taken for a used cell, whose cycle numbers say nothing of its age",
        "Its true numbers, counted from when it was new, would sharpen the forecast.",
    )
    INPUTS_MISSING = (
        "inputs_missing",
        "the model was trained with inputs that are lacking here, and forecasts without them",
        "Check the columns' names, the cell table and the voltage curves.",
    )
    FEW_READINGS = "few_readings", "fewer than five readings, which show little of how this cell ages"
    STARTED_PAST_THRESHOLD = (
        "started_past_threshold",
        "past the threshold from the first reading",
        "Check the threshold and its unit.",
    )
    NO_RATING = "no_rating", "the threshold is a share of the rated capacity, which is missing"
    NAMEPLATE_SOC = (
        "nameplate_soc",
        "the state of charge implies the same capacity throughout, so it cannot show ageing",
        "Give one that is counted against the present capacity, or full discharges, marked in a checkup column.",
    )
    RESTS_INFERRED = (
        "rests_inferred",
        "times were missing here or in training, so rests were guessed from leaps in health",
    )
    PLAN_IGNORED = "plan_ignored", "the training cells never rested, so the plan of rests has no effect"
    PLAN_HOURS_IGNORED = (
        "plan_hours_ignored",
        "the model was trained without times, so each planned rest counts as a typical one",
    )
    PLAN_EXTRAPOLATED = "plan_extrapolated", "a planned rest is over twice as long as any in training"
    PLANNED_RESTS = "planned_rests", "the forecast holds only if the plan of rests is followed", "", False
    PROVISIONAL = "provisional", "at the threshold, where the next few readings may change the status", "", False
    RECOVERED = "recovered", "life has ended by the rule, but the latest readings are back on the good side", "", False
    #: This one is about the model, so it is said once and not of each cell.
    NO_REFERENCE_CELLS = (
        "no_reference_cells",
        "This forecast has no reference cells: it rests on simulated ageing alone.",
        "`rulnet train` on aged cells of the same kind makes it sharper.",
    )

    # The two statuses that need explaining.
    NO_DATA = "no_data", "no usable reading or threshold, and so no forecast"
    ERROR = "error", "the model could not compute a forecast"
