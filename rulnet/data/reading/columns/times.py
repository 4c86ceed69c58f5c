"""Dates, times of day and durations, in the spellings that testers and spreadsheets use.

Text is cut into parts that repeat (the date and hour; the rest), and each distinct part is parsed once.
"""

import datetime
import re
from collections.abc import Callable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from rulnet.data.reading.account import counted
from rulnet.data.reading.columns.values import STRING, floats, mask, numbers, texts
from rulnet.data.reading.sheet import Sheet
from rulnet.errors import RulnetError
from rulnet.wording import option

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
#: Hours east of Greenwich. CST, IST and BST each name several zones; all that matters here is that summer time
#: differs from winter time by an hour.
_ZONES = {"": 0, "z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3}
_ZONES |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "jst": 9, "kst": 9}
_REST = (
    r"(?i)^(?P<minute>\d\d?)(?::(?P<second>\d\d?(?:[.,]\d+)?))?\s*(?P<half>[ap]\.?m\.?)?\s*"
    r"(?P<zone>[a-z]*)\s*(?:(?P<hours>[+-]\d\d?):?(?P<minutes>\d\d)?)?$"
)
#: Numbers that are dates: their range, their unit in seconds, their zero in days from 1970, and their name.
_COUNTS = (
    (2e4, 8e4, 86400, -25569, "spreadsheet day numbers"),
    (7.1e5, 7.7e5, 86400, -719529, "MATLAB day numbers"),
    *((3e8 * per, 5e9 * per, 1 / per, 0, "Unix time, in UTC") for per in (1, 1e3, 1e6, 1e7, 1e9)),
)
_EPOCH = datetime.date(1970, 1, 1)


class AmbiguousDatesError(RulnetError):
    """Dates that can be read day first or month first. Another file of the same reading may settle it."""


#: Given the times read day first and month first, says which is plausible: "dmy", "mdy" or None.
OrderCheck = Callable[[np.ndarray, np.ndarray], str | None]


def as_datetimes(seconds: np.ndarray) -> np.ndarray:
    known = np.abs(seconds) < 9e9
    stamps = np.rint(np.where(known, seconds, 0) * 1e6).astype(np.int64).view("datetime64[us]")
    stamps[~known] = np.datetime64("NaT")
    return stamps


def holds_dates(values: pd.Series) -> bool:
    if values.dtype.kind != "O":
        return values.dtype.kind == "M"
    first = texts(values.head(20)).drop_null()
    worded = first.filter(pa.array(np.isnan(floats(pc.replace_substring(first, ",", "."))))).to_pylist()
    return any(not np.isnan(_days(re.sub(r"[\sT]*\d+:.*", "", text))).all() for text in worded)


def instants(
    values: pd.Series, sheet: Sheet, plausible_order: OrderCheck = lambda *_: None, time_of_day: pd.Series | None = None
) -> np.ndarray:
    """Seconds since 1970 on the tester's clock, or in UTC where the times state their zone. NaN where unknown."""
    account, label = sheet.account, values.name
    if values.dtype.kind == "M":
        if values.dt.tz is not None:
            account.note(f"Converted '{label}' to UTC.")
            values = values.dt.tz_convert("UTC").dt.tz_localize(None)
        stamps = values.to_numpy("datetime64[us]")
        seconds = np.where(np.isnat(stamps), np.nan, stamps.view(np.int64) / 1e6)
    elif values.dtype.kind != "O" or _holds_counts(values, sheet):
        seconds = _from_counts(values, sheet)
    else:
        array = texts(values)
        seconds = _from_text(array, str(label), sheet, plausible_order)
        if (unread := np.isnan(seconds) & mask(array.is_valid())).any():
            account.warn(
                f"'{label}' has {counted(int(unread.sum()), 'value')} that cannot be read as a time, such as "
                f"{array[int(unread.argmax())].as_py()[:40]!r}. Write times like 2024-01-31 14:30:00."
            )
    if time_of_day is not None and not np.nansum(seconds % 86400):
        array = pc.binary_join_element_wise("1970-01-01", texts(time_of_day).cast(pa.string()), " ")
        within = _from_text(array, str(time_of_day.name), sheet, plausible_order)
        if np.isfinite(within).any():
            account.note(f"Took the time of day from '{time_of_day.name}'.")
            seconds = seconds + within
    return seconds


def _holds_counts(values: pd.Series, sheet: Sheet) -> bool:
    counts, worded = numbers(values.head(1000), sheet, quiet=True)
    return np.isfinite(counts).sum() > worded.sum()


def _from_counts(values: pd.Series, sheet: Sheet) -> np.ndarray:
    if values.dtype.kind == "m":
        return values.dt.total_seconds().to_numpy()
    counts = numbers(values, sheet)[0]
    known = counts[np.isfinite(counts)]
    if not len(known):
        return np.full(len(counts), np.nan)
    middle = np.median(known[:1000])
    for low, high, unit, zero, name in _COUNTS:
        if low < known[0] < high and low < middle < high:
            sheet.account.note(f"Read '{values.name}' as {name}.")
            return np.where((low < counts) & (counts < high), (counts * unit + zero * 86400).round(3), np.nan)
    for digits, form in ((8, "%Y%m%d"), (14, "%Y%m%d%H%M%S")):
        if 1.9 < middle / 10 ** (digits - 1) < 2.2:
            stamps = pd.to_datetime(pd.Series(counts).map("{:.0f}".format), format=form, errors="coerce")
            return (stamps - pd.Timestamp(0)).dt.total_seconds().to_numpy()
    sheet.account.warn(
        f"'{values.name}' holds numbers such as {known[0]:g}, which are not dates, so rests are unknown. "
        "If they count from the start of the test, put their unit in the header, as in 'start_time (h)'."
    )
    return np.full(len(counts), np.nan)


def _from_text(array: pa.Array, label: str, sheet: Sheet, plausible_order: OrderCheck) -> np.ndarray:
    try:
        return array.cast(pa.timestamp("us")).cast(pa.int64()).to_numpy(zero_copy_only=False) / 1e6
    except pa.ArrowInvalid:
        array = array.cast(pa.string()).fill_null("")
    timed = pc.match_substring(array, ":")
    parts = pc.split_pattern(
        pc.if_else(timed, array, pc.binary_join_element_wise(array, " 0:00", "")), ":", max_splits=1
    )
    left, right = (pc.list_element(parts, side).dictionary_encode() for side in (0, 1))
    dated = pc.extract_regex(left.dictionary, r"^(?P<date>.*?)[\sT_,-]+(?P<hour>\d\d?)$")
    dates = _group(dated, "date").fill_null("").dictionary_encode()
    rest = pc.extract_regex(right.dictionary, _REST)
    at_left, at_right = left.indices.to_numpy(), right.indices.to_numpy()

    hour = floats(_group(dated, "hour"))[at_left]
    half = pc.utf8_lower(pc.utf8_slice_codeunits(_group(rest, "half"), 0, 1))
    hour = np.where(mask(half.is_valid())[at_right], hour % 12 + 12 * mask(pc.equal(half, "p"))[at_right], hour)
    within, zoned = _past_the_hour(rest)
    within = np.where(hour <= 24, 3600 * hour, np.nan) + within[at_right]
    written = dates.dictionary.to_pylist()
    days = np.array([_days(text) for text in written]).reshape(-1, 2)
    at_date = dates.indices.to_numpy()[at_left]
    zoned = zoned[at_right][np.isfinite(within) & np.isfinite(days).any(1)[at_date]]
    if zoned.all() and len(zoned):
        sheet.account.note(f"Converted '{label}' to UTC.")
    elif zoned.any():
        sheet.account.warn(
            f"Only some times in '{label}' state their time zone. The others were taken for UTC, which can invent or "
            "hide a rest. Give every time a zone, or none."
        )

    def seconds(order: str) -> np.ndarray:
        return 86400 * days[:, int(order == "mdy")][at_date] + within

    if np.array_equal(days[:, 0], days[:, 1], equal_nan=True):
        return seconds("dmy")
    order = _order(written, days, label, sheet, seconds, plausible_order)
    sheet.account.note(f"Read the dates in '{label}' {'day' if order == 'dmy' else 'month'} first.")
    return seconds(order)


def _group(matches: pa.Array, name: str) -> pa.Array:
    text = pc.struct_field(matches, name)
    return pc.if_else(pc.equal(text, ""), None, text)


def _past_the_hour(rest: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Seconds past the hour less the zone's offset, and whether a zone was stated."""
    second = floats(pc.replace_substring(_group(rest, "second"), ",", "."))
    zone = pc.utf8_lower(pc.struct_field(rest, "zone")).fill_null("").dictionary_encode()
    named = np.array([_ZONES.get(name, np.nan) for name in zone.dictionary.to_pylist()])[zone.indices.to_numpy()]
    hours, minutes = floats(_group(rest, "hours")), np.nan_to_num(floats(_group(rest, "minutes")))
    offset = 3600 * (named + np.nan_to_num(hours)) + 60 * np.copysign(minutes, hours)
    zoned = np.isfinite(hours) | mask(_group(rest, "zone").is_valid())
    return 60 * floats(_group(rest, "minute")) + np.nan_to_num(second) - offset, zoned


def _order(
    written: list[str],
    days: np.ndarray,
    label: str,
    sheet: Sheet,
    seconds: Callable[[str], np.ndarray],
    plausible_order: OrderCheck,
) -> str:
    account = sheet.account
    day_first, month_first = (np.isfinite(days[:, side]) & np.isnan(days[:, 1 - side]) for side in (0, 1))
    if day_first.any() and month_first.any() and not account.options.date_order:
        raise RulnetError(
            f"{account.where}: '{label}' has dates with the day first ({written[day_first.argmax()]}) and with the "
            f"month first ({written[month_first.argmax()]}). Write them one way, or name the right order with "
            f"{option('date_order', 'dmy')} or {option('date_order', 'mdy')}."
        )
    if day_first.any() != month_first.any():
        account.date_orders.add(order := "dmy" if day_first.any() else "mdy")
        return order
    example = written[int((np.nan_to_num(days[:, 0] - days[:, 1]) != 0).argmax())]
    vendor_order = sheet.columns.vendor and sheet.columns.vendor.date_order
    # No country puts the month first between dots, though a tester may.
    by_dots = "dmy" if "." in example and not vendor_order else None
    if settled := account.options.date_order or by_dots or plausible_order(seconds("dmy"), seconds("mdy")):
        return settled
    if len(account.date_orders) == 1:
        return next(iter(account.date_orders))
    doubt = f"In '{label}', {example} could have the day or the month first."
    cure = f"Say which with {option('date_order', 'dmy')} or {option('date_order', 'mdy')}."
    if not account.guesses_dates:
        raise AmbiguousDatesError(f"{account.where}: {doubt} {cure}")
    if vendor_order:
        return vendor_order
    # No capacity depends on it. The order that leaves the shorter gaps invents the fewest rests.
    order = min(("mdy", "dmy"), key=lambda order: np.fmax.reduce(seconds(order)) - np.fmin.reduce(seconds(order)))
    account.warn(f"{doubt} The {'day' if order == 'dmy' else 'month'} was taken first. {cure}")
    return order


def _days(text: str) -> tuple[float, float]:
    """Days since 1970 if the day comes first, and if the month does."""
    digits = re.findall(r"\d+", text[:60])
    month = next(
        (str(_MONTHS.index(word[:3]) + 1) for word in re.findall("[a-z]+", text.lower()) if word[:3] in _MONTHS), ""
    )
    if len(digits) == 1 and len(digits[0]) == 8 and not month:
        digits = [digits[0][:4], digits[0][4:6], digits[0][6:]]
    if len(digits) != (2 if month else 3):
        return np.nan, np.nan
    if len(digits[0]) == 4:
        return (_day(digits[0], month or digits[1], digits[-1]),) * 2
    if month:
        return (_day(digits[1], month, digits[0]),) * 2
    return _day(digits[2], digits[1], digits[0]), _day(digits[2], digits[0], digits[1])


def _day(year: str, month: str, day: str) -> float:
    century = 0 if len(year) != 2 else 2000 if int(year) < 70 else 1900
    try:
        date = datetime.date(century + int(year), int(month), int(day))
    except (ValueError, OverflowError):
        return np.nan
    return (date - _EPOCH).days if 1900 < date.year < 2200 else np.nan


def lost_their_hours(values: pd.Series) -> bool:
    """Whether the times are written as `mm:ss.0`, which is all that Excel saves of a time with a fraction."""
    opening = texts(values.head(50)).drop_null() if values.dtype.kind == "O" else []
    return len(opening) > 0 and pc.all(pc.match_substring_regex(opening, r"^[0-5]\d:[0-5]\d[.,]\d$")).as_py()


def within_the_hour(values: pd.Series, sheet: Sheet) -> np.ndarray | None:
    """Seconds past some hour, if the times have `lost_their_hours`."""
    return durations("0:" + values.astype(STRING).str.strip(), sheet) if lost_their_hours(values) else None


def durations(values: pd.Series, sheet: Sheet) -> np.ndarray | None:
    """Seconds, if the column is written like `144:01:18` or `6d 00:01:18.5`."""
    if values.dtype.kind == "m":
        return values.dt.total_seconds().to_numpy()
    if values.dtype.kind != "O" or not pc.any(pc.match_substring(texts(values.head(50)), ":")).as_py():
        return None
    array = texts(values).cast(pa.string())
    array = pc.if_else(pc.match_substring(array, ":"), array, ":").fill_null(":")
    parts = pc.split_pattern(array, ":", max_splits=1)
    left, right = (pc.list_element(parts, side).dictionary_encode() for side in (0, 1))
    large = pc.extract_regex(left.dictionary, r"^(?:(?P<day>\d+)(?:\s*d[a-z]*,?\s*|[\s.-]+))?(?P<hour>\d+)$")
    small = pc.extract_regex(right.dictionary, r"^(?P<minute>\d+):(?P<second>\d+(?:[.,:]\d+)?(?:[eE]-\d+)?)$")
    hours = 24 * np.nan_to_num(floats(_group(large, "day"))) + floats(_group(large, "hour"))
    second = pc.replace_substring(pc.replace_substring(_group(small, "second"), ",", "."), ":", ".")
    seconds = 60 * floats(_group(small, "minute")) + floats(second)
    return 3600 * hours[left.indices.to_numpy()] + seconds[right.indices.to_numpy()]
