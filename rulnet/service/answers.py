"""From a request's body to the table of `predict`, with the warnings that it gave."""

import io
import math
import re
import warnings
from functools import partial
from pathlib import PurePath
from typing import Any

import pandas as pd
from pydantic import ValidationError

from rulnet.data.reading.files.records import nested_as_text, records_sheet
from rulnet.data.reading.files.sources import File
from rulnet.data.reading.files.text import text_sheet
from rulnet.data.reading.sheet import InMemory
from rulnet.errors import RulnetError, RulnetWarning
from rulnet.forecasting.decisions import check_age, check_questions
from rulnet.forecasting.forecaster import Forecaster
from rulnet.forecasting.quantiles import DEFAULT_LEVELS, checked_levels
from rulnet.service.questions import SIDE_TABLES, JsonBody, Rows, explained
from rulnet.storage.tables import as_json, as_text_shows

_BYTE_ORDER_MARK = b"\xef\xbb\xbf"


def answer(forecaster: Forecaster, body: bytes, asked: dict[str, Any]) -> tuple[str, list[str]]:
    """The table as JSON, and its warnings. Python catches those for the whole process, so calls must take turns."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RulnetWarning)
        table = _table(forecaster, **asked | _contents(body))
    # What follows a warning's first line is a traceback, which names the server's files.
    said = (str(own.message).partition("\n")[0] for own in caught if issubclass(own.category, RulnetWarning))
    return as_json(as_text_shows(table)), list(dict.fromkeys(said))


def _contents(body: bytes) -> dict[str, Any]:
    """The body shows its own form, since clients such as curl state a wrong one. Nothing is unpacked."""
    if not re.match(rb"\s*\{", text := body.removeprefix(_BYTE_ORDER_MARK)):
        if not re.search(rb"[\r\n]|^\s*\[", text):
            raise RulnetError(
                "The body has no rows. Send a CSV table of cell, cycle and capacity_ah, or JSON of readings. "
                "curl's -d drops a file's line ends, and --data-binary keeps them."
            )
        file = File(PurePath("The body"), len(body), partial(io.BytesIO, body))
        return {"readings": InMemory("The body", partial(text_sheet, file))}
    try:
        parsed = JsonBody.model_validate_json(text, strict=True)
    except ValidationError as error:
        fault = error.errors()[0]
        raise explained(fault, fault["loc"], JsonBody.model_fields) from None
    given = {name: value for name, value in parsed if value is not None}
    if not given["readings"]:
        raise RulnetError("readings has no rows. Give a row for each reading, with its cell, cycle and capacity_ah.")
    given["readings"] = InMemory("readings", partial(records_sheet, given["readings"]))
    if "previous" in given:
        given["previous"] = _with_infinity(given["previous"])
    return given | {name: nested_as_text(pd.DataFrame(given[name])) for name in SIDE_TABLES if name in given}


def _with_infinity(previous: Rows) -> Rows:
    """In an earlier answer, a living cell's "never" stands as null."""

    def never(row: dict[str, Any]) -> dict[str, float]:
        return {name: math.inf for name, value in row.items() if name.startswith("rul_q") and value is None}

    return [row | never(row) if row.get("status") == "ok" else row for row in previous]


def _table(
    forecaster: Forecaster,
    readings: InMemory,
    quantiles: Any = DEFAULT_LEVELS,
    horizon: float | None = None,
    by_cycle: float | None = None,
    risk: float | None = None,
    health_at: float | None = None,
    previous: pd.DataFrame | None = None,
    **options: Any,
) -> pd.DataFrame:
    levels = checked_levels(quantiles)
    check_questions(horizon, by_cycle, risk)
    check_age(health_at)
    forecast = forecaster.predict(readings, **options)
    return forecast.to_frame(
        levels, horizon=horizon, by_cycle=by_cycle, risk=risk, health_at=health_at, previous=previous
    )
