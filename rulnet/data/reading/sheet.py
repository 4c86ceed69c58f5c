"""A rectangle of values under a header, wherever it came from."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pandas as pd
import pyarrow as pa

from rulnet.data.options import DataOptions
from rulnet.data.reading.account import Account
from rulnet.data.reading.columns.decimals import DecimalMarks, number_labels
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
    marks: DecimalMarks
    title: str = ""  # its tab in a workbook
    preamble: str = ""  # what stands above the header
    above: Sequence[str] = ()  # the fields of the row just above the header


@dataclass(frozen=True)
class InMemory:
    """A source that is no file of a table, such as the rows of a query or the body of a request."""

    name: str  # as messages call it
    sheet: Callable[[Account], Sheet]
    files: tuple[Path, ...] = ()  # that it came out of


def frame_sheet(frame: pd.DataFrame, account: Account, form: str) -> Sheet:
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(levels) if levels else frame
    frame = frame.set_axis(distinct(map(str, frame.columns)), axis=1).reset_index(drop=True)
    columns = Columns(list(frame.columns), {}, account.where)
    marks = DecimalMarks(partial(_texts, frame, columns, account.options), account.options.decimal)
    return Sheet(columns, frame.head(HEAD_ROWS), lambda labels, _: frame[list(labels)].copy(), account, form, marks)


def _texts(frame: pd.DataFrame, columns: Columns, options: DataOptions) -> Iterator[pa.Array]:
    """The values in the columns of text. A float among them is written so that it shows its point."""
    labels = [label for label in number_labels(columns, options) if frame[label].dtype.kind == "O"]
    for rows in (frame[labels].head(HEAD_ROWS), frame[labels]):
        values = rows.to_numpy(object).ravel()
        texts = [f"{value:e}" if isinstance(value, float) and value % 1 else str(value) for value in values]
        yield pa.array(texts, pa.string())
