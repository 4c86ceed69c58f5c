"""One reading as a service hands it over. Unlike a file, it has no other rows to settle what is ambiguous."""

import datetime
import math
from typing import Any

import numpy as np
import pandas as pd

from rulnet.errors import RulnetError

_BLANKS = {"", "-", "na", "n/a", "nan", "nat", "none", "null"}
_FLAGS = {"true": True, "yes": True, "1": True, "1.0": True, "false": False, "no": False, "0": False, "0.0": False}
_UNIX_SECONDS = (5e8, 5e9)  # 1985 to 2128
_FORMS = {"start_time": "a datetime, ISO text such as 2025-01-31T14:30, or Unix seconds", "checkup": "true or false"}


def tidied(**given: Any) -> dict[str, Any]:
    """The values in the clean table's types. A blank is left out, except that a blank `health` is NaN."""
    row: dict[str, Any] = {"health": math.nan}
    for name, value in given.items():
        word = str(value).strip().lower()
        if pd.isna(value) or (word in _BLANKS and name != "condition"):
            continue
        try:
            match name:
                case "start_time":
                    row[name] = _time(value)
                case "checkup":
                    row[name] = _FLAGS[word]
                case "condition":
                    row[name] = str(value).strip()
                case _:
                    row[name] = float(value)
        except (TypeError, ValueError, KeyError) as error:
            raise RulnetError(f"Cannot read {value!r} as {name}. Give {_FORMS.get(name, 'a number')}.") from error
    if not math.isfinite(row.get("cycle", math.nan)):
        raise RulnetError(f"A reading needs its cycle number, not {given.get('cycle')!r}.")
    return row


def _time(value: Any) -> pd.Timestamp:
    """In UTC if it states a zone."""
    if isinstance(value, datetime.date | np.datetime64):
        time = pd.Timestamp(value)
    elif isinstance(value, str) and "-" in value:
        time = pd.Timestamp(datetime.datetime.fromisoformat(value.strip()))
    elif _UNIX_SECONDS[0] < float(value) < _UNIX_SECONDS[1]:
        time = pd.Timestamp(float(value), unit="s")
    else:
        raise ValueError(value)
    return time.tz_convert(None) if time.tzinfo else time
