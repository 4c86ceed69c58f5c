"""From a column as it was typed to numbers, names and flags."""

import re
import unicodedata

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from rulnet.data.reading.account import counted
from rulnet.data.reading.columns.labels import describe, unit_of
from rulnet.data.reading.files import limits
from rulnet.data.reading.sheet import Sheet
from rulnet.errors import RulnetError
from rulnet.storage.tables import unguard
from rulnet.wording import option

STRING = pd.StringDtype("pyarrow")
_BLANKS = ["", "-", "--", "[]", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "<na>"]
_FLOAT = r"(?i)^[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)$"
_PLAIN_NAME = r"[!-&(-~](?:[ -~]*[!-~])?"  # printable ASCII, with no space at an end and no opening apostrophe
_DISCHARGING = re.compile(r"^d($|_)|dch|disch|^dis$|^ela$|entlad|放电|^(cc|cv|cccv|cp|cr|rate)d$")
_CHARGING = re.compile(r"^c($|_)|chr?g|^cha$|charg|^lad|充电|^(cc|cv|cccv|cp|cr|rate)c$")
_ABSOLUTE_ZERO_C = -273.15
_YES = {"1", "1.0", "true", "t", "yes", "y", "x", "checkup", "check-up", "rpt", "wahr", "ja"}
_NO = {"0", "0.0", "false", "f", "no", "n", "falsch", "nein", *_BLANKS}


def texts(values: pd.Series) -> pa.Array:
    """The column as trimmed text, null where it is blank or a word for blank."""
    array = pa.chunked_array(pa.array(values.astype(STRING))).cast(pa.large_string()).combine_chunks()
    array = pc.utf8_trim_whitespace(array)
    short = pc.less_equal(pc.binary_length(array), 4)
    if not pc.any(short).as_py():
        return array
    return pc.if_else(pc.is_in(pc.ascii_lower(array), pa.array(_BLANKS, array.type)), None, array)


def mask(array: pa.Array) -> np.ndarray:
    return array.fill_null(False).to_numpy(zero_copy_only=False)


def floats(array: pa.Array) -> np.ndarray:
    """Text with decimal points as numbers, NaN for anything else."""
    try:
        parsed = array.cast(pa.float64())
    except pa.ArrowInvalid:
        parsed = pc.if_else(pc.match_substring_regex(array, _FLOAT), array, None).cast(pa.float64())
    return parsed.to_numpy(zero_copy_only=False)


def numbers(values: pd.Series, sheet: Sheet, quiet: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The column's numbers, and where it held something else that was not blank. Both of those give NaN."""
    if values.dtype.kind in "fiub":
        return values.to_numpy(float, na_value=np.nan), np.zeros(len(values), bool)
    array = texts(values)
    if not pc.all(pc.string_is_ascii(array)).as_py():
        array = pc.replace_substring(pc.utf8_normalize(array, "NFKC"), "−", "-")
    if pc.any(pc.ends_with(array, "-")).as_py():
        array = pc.replace_substring_regex(array, r"^([\d.,][\d.,eE+-]*\d) ?-$|^(\d)-$", r"-\1\2")
    if unit := typed_unit(values):
        array = pc.utf8_rtrim_whitespace(pc.replace_substring_regex(array, re.escape(unit) + "$", ""))
    parsed = floats(_with_points(array, str(values.name), sheet, quiet))
    unread = np.isnan(parsed) & mask(array.is_valid())
    if unread.any() and not quiet:
        sheet.account.warn(
            f"'{values.name}' has {counted(int(unread.sum()), 'value')} that cannot be read as a number, "
            f"such as {array[int(unread.argmax())].as_py()[:40]!r}."
        )
    return parsed, unread


def uncopied(numbers: np.ndarray, column: pd.Series) -> np.ndarray | pd.Series:
    """The `numbers` of a `column`, or itself if they are still its own. A table copies an array, but not a column."""
    is_own = column.dtype == float and np.may_share_memory(numbers, column.to_numpy())
    return column.reset_index(drop=True) if is_own else numbers


def all_numerals(values: pd.Series) -> bool:
    """Whether the column holds nothing but digits, points, commas and blanks."""
    return bool(pc.all(pc.match_substring_regex(texts(values), r"^[+-]?[\d,.]+$")).as_py())


def typed_unit(values: pd.Series) -> str | None:
    """The unit that follows each of the first values, as in `95%` or `1.8 Ah`."""
    if values.dtype.kind != "O":
        return None
    first = [unicodedata.normalize("NFKC", text) for text in texts(values.head(50)).drop_null().to_pylist()]
    endings = {match[1] if (match := re.fullmatch(r"[\d.,+-]+\s*(\D+)", text)) else "" for text in first}
    return ending if len(endings) == 1 and unit_of(ending := endings.pop()) else None


def _with_points(array: pa.Array, label: str, sheet: Sheet, quiet: bool) -> pa.Array:
    """The text with a decimal point and no mark between thousands. A number that is unclear is left unreadable."""
    if any(pc.any(pc.match_substring(array, mark)).as_py() for mark in " '"):
        grouped = pc.match_substring_regex(array, r"^[+-]?\d{1,3}([ ']\d{3})+([.,]\d+)?$")
        array = pc.if_else(grouped, pc.replace_substring_regex(array, "[ ']", ""), array)
    column = sheet.columns.named(label) or describe(label)
    converted, unclear = sheet.marks.with_points(array, column)
    if len(unclear) and not quiet:
        raise RulnetError(
            f"{sheet.account.where}: in '{label}', {unclear[0].as_py()} could hold a decimal mark or a mark between "
            f"thousands. Name the decimal mark with {option('decimal', 'comma')} or {option('decimal', 'point')}."
        )
    if len(unclear):
        return pc.if_else(pc.is_in(array, unclear), "unclear", converted)
    if not quiet and not converted.equals(array):
        sheet.account.note("Its numbers have decimal commas, or marks between thousands.")
    return converted


def names(values: pd.Series) -> pd.Categorical:
    """Names as typed, but for the space around them, in order of first appearance. A blank is missing."""
    codes, found = _factorised(values)
    if _are_plain(found):
        return pd.Categorical.from_codes(codes.copy(), found.astype(str), validate=False)
    typed = [_name(value) for value in found.tolist()]
    positions = {name: position for position, name in enumerate(dict.fromkeys(filter(None, typed)))}
    recoding = np.array([*(positions.get(name, -1) for name in typed), -1], np.int32)
    is_unchanged = np.array_equal(recoding[:-1], np.arange(len(typed)))
    recoded = codes.copy() if is_unchanged else recoding[codes]
    return pd.Categorical.from_codes(recoded, pd.Index(list(positions), dtype=str), validate=False)


def _factorised(values: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Each value's position among the distinct ones, or -1 for a blank; and those, in order of first appearance."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        # Text is parsed into categories that are in this order already, which the first row of each run shows.
        codes, found = values.array.codes, values.dtype.categories
        opening = np.append(codes[:1], codes[1:][codes[1:] != codes[:-1]])
        if np.array_equal(pd.unique(opening), np.arange(len(found))):
            return codes, found
    return values.factorize()


def _are_plain(found: pd.Index) -> bool:
    """Whether all are text that `_name` would leave as it is. A large fleet's names mostly are."""
    return isinstance(found.dtype, pd.StringDtype) and bool(
        found.str.fullmatch(_PLAIN_NAME).all() and (found.str.len() <= limits.NAME_CHARACTERS).all()
    )


def _name(value: object) -> str:
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    # One blank among numbered cells turns a DataFrame's column into floats.
    name = str(int(value)) if isinstance(value, float) and value.is_integer() else unguard(str(value).strip())
    if len(name) > limits.NAME_CHARACTERS:
        raise RulnetError(
            f"The name {name[:30]!r}... has more than {limits.NAME_CHARACTERS:,} characters, which is the limit. "
            "Shorten it, or look for a quote that is not closed."
        )
    return as_it_looks(name)


def as_it_looks(name: str) -> str:
    """One spelling for names that look the same: an accent may follow its letter, and a space be a no-break one."""
    return unicodedata.normalize("NFC", name).replace("\N{NO-BREAK SPACE}", " ")


def flags(values: pd.Series, sheet: Sheet) -> np.ndarray:
    """Which rows are check-ups: those that say so, or have a check-up's number."""
    words = names(values)
    yes = _YES | {word for word in words.categories if re.fullmatch(r"[1-9]\d*(\.0)?", word)}
    if strange := [word for word in words.categories if word.lower() not in yes | _NO]:
        raise RulnetError(
            f"{sheet.account.where}: '{values.name}' marks check-ups, but holds {strange[0][:40]!r}. "
            "Use true and false, yes and no, or 1 and 0."
        )
    return np.array([*(word.lower() in yes for word in words.categories), False])[words.codes]


def directions(values: pd.Series) -> np.ndarray:
    """1 where a column of step types says charge, -1 where it says discharge, else 0."""
    words = names(values)
    signs = [
        -1 if _DISCHARGING.search(word) else 1 if _CHARGING.search(word) else 0
        for word in map(str.lower, words.categories)
    ]
    return np.array([*signs, 0], np.int8)[words.codes]


def whole(values: pd.Series) -> pd.Series:
    """The column as integers, if it holds floats that all are."""
    if values.dtype != float:
        return values
    with np.errstate(invalid="ignore"):
        integers = values.to_numpy().astype(np.int64)
    return pd.Series(integers, values.index, copy=False) if (integers == values.to_numpy()).all() else values


def celsius(values: np.ndarray, unit: str | None) -> np.ndarray:
    if unit in ("k", "kelvin"):
        values = (values + _ABSOLUTE_ZERO_C).round(10)
    elif unit in ("f", "degf", "fahrenheit"):
        values = ((values - 32) / 1.8).round(10)
    # Testers write -9999 and the like where no thermometer is connected.
    return np.where(values < _ABSOLUTE_ZERO_C, np.nan, values) if (values < _ABSOLUTE_ZERO_C).any() else values


def fractions(shares: np.ndarray) -> np.ndarray:
    """Shares from 0 to 1, whether they were written so or in percent."""
    return shares / 100 if np.fmax.reduce(shares[:10_000], initial=0) > 1.5 else shares


def scaled(values: np.ndarray, scale: float) -> np.ndarray:
    """`values` in another unit, as they would have been typed in it: 1400.1 mAh is 1.4001 Ah to the last bit."""
    return values if scale == 1 else rounded(values * scale)


def rounded(values: np.ndarray) -> np.ndarray:
    """To 13 significant digits, which removes what arithmetic added to a typed number."""
    with np.errstate(all="ignore"):
        power = 10.0 ** np.clip(12 - np.floor(np.log10(np.abs(values))), 0, 22)
        return np.where(np.isfinite(values) & (np.abs(values) > 1e-10), np.rint(values * power) / power, values)
