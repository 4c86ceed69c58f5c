"""JSON and JSON Lines: a list of rows, a row on each line, or a list for each column."""

import json
import re
from typing import Any

import pandas as pd

from rulnet.data.reading.account import Account, NotCellDataError, UnfinishedError
from rulnet.data.reading.sheet import Sheet, frame_sheet

#: How such a text opens. A title such as `[Summary]` does not.
JSON_OPENING = re.compile(r'\W?\s*(```\w*\s*)?(\{\s*"|\[\s*[{\]])')


def json_sheet(text: str, account: Account) -> Sheet:
    values = _values(text, account)
    return records_sheet(values[0] if len(values) == 1 else values, account, "JSON" + " Lines" * (len(values) != 1))


def records_sheet(content: Any, account: Account, form: str = "JSON") -> Sheet:
    """The table in JSON that is parsed already."""
    table = _table(content)
    if table is None:
        raise NotCellDataError(f"{account.where} is JSON, but no table. Give a list of rows, or a row on each line.")
    return frame_sheet(nested_as_text(table), account, form)


def nested_as_text(table: pd.DataFrame) -> pd.DataFrame:
    """A list within a row, such as a curve, is no reading, and stays as text."""
    nested = [label for label, column in table.items() if column.dtype == object]
    table[nested] = table[nested].map(lambda value: json.dumps(value) if isinstance(value, list | dict) else value)
    return table


def _values(text: str, account: Account) -> list[Any]:
    """The values that follow one another in the text. A log's last line may be only half written."""
    decoder, space = json.JSONDecoder(), re.compile(r"[\s\ufeff]*")
    values: list[Any] = []
    position = len(text) - len(text.lstrip("\ufeff \t\n"))
    while position < len(text):
        try:
            value, end = decoder.raw_decode(text, position)
        except (ValueError, RecursionError) as error:
            if len(values) < 2 or "\n" in text[position:].rstrip():
                raise UnfinishedError(
                    f"{account.where} is JSON that is damaged or cut short ({error}). Write it again."
                ) from error
            account.warn(
                f"The file stops in the middle of its last line, which was left out: {text[position:][:60]!r}."
            )
            break
        values.append(value)
        position = end + len(space.findall(text, end, end + 1000)[0])
    return values


def _table(content: Any) -> pd.DataFrame | None:
    """Rows: bare, by their numbers, by their cells, or in an object whose other values hold for each. Or columns."""
    if _is_rows(content):
        return pd.json_normalize(content, sep=" ")
    if not isinstance(content, dict):
        return None
    fixed = {key: value for key, value in content.items() if not isinstance(value, list | dict)}
    held = {key: value for key, value in content.items() if key not in fixed}
    lists = [value for value in held.values() if value and _is_rows(value)]
    try:
        if held.keys() >= {"columns", "data"}:
            table = pd.DataFrame(held["data"], columns=held["columns"])
        elif held and all(map(str.isdigit, held)) and _is_rows(list(held.values())):
            table = _table(list(held.values()))
        elif len(lists) == len(held) > 1 and len({frozenset(rows[0]) for rows in lists}) == 1:
            table = _table([{"cell": name, **row} for name, rows in held.items() for row in rows])
        else:
            table = _table(lists[0]) if len(lists) == 1 else pd.DataFrame(held or [{}])
    except (ValueError, TypeError):
        return None
    return None if table is None else table.assign(**{key: fixed[key] for key in fixed if key not in table})


def _is_rows(content: Any) -> bool:
    return isinstance(content, list) and all(isinstance(row, dict) for row in content)
