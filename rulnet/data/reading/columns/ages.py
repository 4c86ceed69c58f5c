"""The labels under which people keep a cell's age when they do not call it the cycle."""

import re
from functools import lru_cache

from rulnet.data.reading.columns.labels import Column, squashed

CYCLES, FULL_CYCLES = "cycles", "equivalent full cycles"
#: Each unit's spellings, in lower case without punctuation. Of several columns, the one that stands first here is read.
_UNITS = {
    FULL_CYCLES: "efcs?|fecs?|fces?|(equivalent|equiv|eq|full)+cycles?|vollzyklen",
    "days": "days?|tage?",
    "hours": "hours?|hrs?|stunden",
    "weeks": "weeks?|wks?|wochen?",
    "months": "months?|monate?",
    "years": "years?|yrs?|jahre?",
    "minutes": "minutes",
    "seconds": "seconds",
    "km": "km|kilomet(er|re)s",
    "miles": "miles",
    "Ah of throughput": "ahthroughput|(charge|capacity)?throughputah",
    "half cycles": "halfcycles?",
    "units of time": "time|age",
}
#: What each unit of time is worth in days.
DAYS = {"days": 1.0, "hours": 1 / 24, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}
DAYS |= {"minutes": 1 / 1440, "seconds": 1 / 86400}
#: Words that show a count since the test began, and not one cycle's own duration; and others that may stand by a unit.
_SINCE_NEW = "storage|stored|shelf|calendar|age?ing|aged?|elapsed|test|total|cumulative|cum|operating|service|start"
_OTHER = "time|t|duration|period|since|in|of|number|num|no|n|count|index|odometer|mileage|distance"
_WORDS = f"({_SINCE_NEW}|{_OTHER})*"


@lru_cache(maxsize=4096)
def unit_of_age(column: Column) -> str | None:
    """Such as "hours" for `Storage time / h`. None for a label that names no age, as `Charge time (h)` does."""
    if column.quantity == "time" and re.fullmatch(_WORDS, column.name):
        return next((unit for unit, days in DAYS.items() if round(86400 * days) == column.scale), None)
    label = squashed(column.label[:60])
    named = (unit for unit, words in _UNITS.items() if re.search(words, label))  # the long patterns are slow to compile
    return next((unit for unit in named if re.fullmatch(f"{_WORDS}({_UNITS[unit]}){_WORDS}", label)), None)


def preference(unit: str) -> int:
    return list(_UNITS).index(unit)


def may_be_duration(column: Column) -> bool:
    """Whether the label would suit each cycle's own duration too, as `Time (h)` would."""
    is_brief = unit_of_age(column) in ("hours", "minutes", "seconds", "units of time")
    return is_brief and not re.search(_SINCE_NEW.replace("|test|total", ""), squashed(column.label))
