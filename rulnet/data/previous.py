"""An earlier forecast's table, in any of the formats that `rulnet predict --out` writes."""

import re

import numpy as np
import pandas as pd

from rulnet.data.named_columns import as_numbers
from rulnet.data.options import DataOptions
from rulnet.data.reading.tables.small import read_small_table
from rulnet.errors import RulnetError
from rulnet.storage.writing import PathLike

_WHAT = "previous table"
_NEEDED = ("cell", "cycle", "status", "rul_q50")
_STATUSES = ("ok", "failed", "no_data", "error")
_QUANTILE = re.compile(r"rul_q\d\d(\.\d+)?")
_CURE = "Give a table that `rulnet predict --out` wrote, with 0.5 among its quantiles."


def read_previous(source: PathLike | pd.DataFrame) -> pd.DataFrame:
    """Each cell's latest row, by name: `status`, `cycle`, `rul_qNN` and any `threshold`, `eol_cycle`, `note`."""
    where = f"The {_WHAT}" if isinstance(source, pd.DataFrame) else f"The {_WHAT} {source}"
    table = read_small_table(source, DataOptions(cache=False), _WHAT)
    table = table.rename(columns=lambda label: re.sub(r"[\s_-]+", "_", label.strip().lower()))
    table = table.loc[:, ~table.columns.duplicated(keep="last")]
    if missing := [name for name in _NEEDED if name not in table]:
        raise RulnetError(f"{where} has no column {', '.join(missing)}. {_CURE}")

    table = table[table["cell"].notna()]
    found = pd.DataFrame({"cell": table["cell"], "status": _words(table["status"])})
    if "note" in table:
        found["note"] = _words(table["note"])
    for name in (name for name in table if name in ("cycle", "threshold", "eol_cycle") or _QUANTILE.fullmatch(name)):
        found[name] = _numbers(table[name], where)
    if not isinstance(source, pd.DataFrame) and str(source).lower().endswith(".json"):
        for name in filter(_QUANTILE.fullmatch, found):  # JSON has no infinity, so "never" was written as null
            found[name] = found[name].mask(found[name].isna() & (found["status"] == "ok"), np.inf)
    is_blank = (found["status"] == "ok") & found[["cycle", "rul_q50"]].isna().any(axis=1)
    for row in found[~found["status"].isin(_STATUSES)].itertuples():
        raise RulnetError(f"{where} gives the cell '{row.cell}' the unknown status '{row.status}'. {_CURE}")
    for row in found[is_blank].itertuples():
        raise RulnetError(f"{where} has no cycle or no rul_q50 for the cell '{row.cell}'. {_CURE}")
    latest = found.sort_values("cycle", kind="stable", na_position="first").drop_duplicates("cell", keep="last")
    return latest.sort_index().set_index("cell")


def _words(column: pd.Series) -> pd.Series:
    return column.astype(object).map(lambda text: " ".join(text.lower().split()) if isinstance(text, str) else "")


def _numbers(column: pd.Series, where: str) -> np.ndarray:
    numbers, is_text = as_numbers(column, DataOptions())
    is_never = (column.astype(str).str.strip().str.lower() == "inf").to_numpy(bool, na_value=False)
    if (wrong := is_text & ~is_never).any():
        raise RulnetError(f"{where} has {str(column[wrong].iloc[0])[:40]!r} as {column.name}, which is no number.")
    return np.where(is_never, np.inf, numbers)
