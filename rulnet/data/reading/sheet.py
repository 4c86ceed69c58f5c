"""A rectangle of values under a header, wherever it came from."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import pandas as pd

from rulnet.data.reading.account import Account
from rulnet.data.reading.columns.labels import Columns, distinct

HEAD_ROWS = 300


@dataclass(frozen=True)
class Sheet:
    """`head` holds the first rows. `load(labels, verbatim)` gives whole columns, the `verbatim` ones as typed."""

    columns: Columns
    head: pd.DataFrame
    load: Callable[[Sequence[str], Collection[str]], pd.DataFrame]
    account: Account
    form: str  # such as "CSV, semicolons, UTF-16"
    title: str = ""  # its tab in a workbook
    preamble: str = ""  # what stands above the header
    above: Sequence[str] = ()  # the fields of the row just above the header
    decimal: str | None = None  # "point" or "comma", as far as can be told
    proves_decimal: bool = False  # whether some number shows it, and no option overrules that


def frame_sheet(frame: pd.DataFrame, account: Account, form: str) -> Sheet:
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(levels) if levels else frame
    frame = frame.set_axis(distinct(map(str, frame.columns)), axis=1).reset_index(drop=True)
    columns = Columns(list(frame.columns), {}, account.where)
    return Sheet(columns, frame.head(HEAD_ROWS), lambda labels, _: frame[list(labels)].copy(), account, form)
