"""Printing. Text from a user's file is never markup, and never carries a control character."""

import math
import shutil
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pandas as pd

_GAP = "  "
_LOG_WIDTH = 100  # where the output is no terminal, and COLUMNS is not set
_PROGRESS_FROM = 1000  # forecasts; fewer are done before a bar could be drawn


def plain(text: object) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def say(text: str = "", error: bool = False) -> None:
    """Results go to standard output; with `error`, progress and warnings go to standard error."""
    print("\n".join(plain(line) for line in text.split("\n")), file=sys.stderr if error else sys.stdout, flush=True)


def _shown(value: object) -> str:
    if isinstance(value, float):
        if math.isnan(value):
            return ""
        return f"{value:.0f}" if abs(value) >= 1000 else f"{value:.4g}"
    return "" if value is None or value is pd.NA or value is pd.NaT else plain(value)


def _aligned(name: object, values: pd.Series) -> list[str]:
    texts = [plain(name), *map(_shown, values.tolist())]
    width = max(map(len, texts))
    align = str.rjust if pd.api.types.is_numeric_dtype(values) else str.ljust
    return [align(text, width) for text in texts]


def print_table(frame: pd.DataFrame) -> None:
    """Aligned columns, never wrapped or shortened, so that the output can be searched and pasted."""
    columns = [_aligned(name, values) for name, values in frame.items()]
    print("\n".join(_GAP.join(row).rstrip() for row in zip(*columns, strict=True)), flush=True)


def print_fitted(frame: pd.DataFrame, keys: int = 1, spare: Sequence[str] = ()) -> list[str]:
    """A table within the terminal's width. Returns the `spare` columns that found no room; the first are tried first.

    Any other column that finds none goes to a further table, which starts with the first `keys` columns again.
    """
    widths = {name: len(_aligned(name, values)[0]) + len(_GAP) for name, values in frame.items()}
    leading = list(frame.columns[:keys])
    room = shutil.get_terminal_size((_LOG_WIDTH, 0)).columns + len(_GAP) - sum(widths[name] for name in leading)

    def fits(name: str, block: list[str]) -> bool:
        return sum(widths[own] for own in (*block, name)) <= room

    blocks: list[list[str]] = [[]]
    for name in (name for name in frame.columns[keys:] if name not in spare):
        if blocks[-1] and not fits(name, blocks[-1]):
            blocks.append([])
        blocks[-1].append(name)
    for name in spare:
        blocks[0] += [name] if fits(name, blocks[0]) else []
    print_table(frame[[name for name in frame.columns if name in (*leading, *blocks[0])]])
    for block in blocks[1:]:
        say()
        print_table(frame.loc[~blanks(frame[block]).all(axis=1), leading + block])
    return [name for name in spare if name not in blocks[0]]


def blanks(frame: pd.DataFrame) -> pd.DataFrame:
    """Where a table shows nothing."""
    return frame.isna() | frame.astype(object).isin([""])


@contextmanager
def progress(label: str, least: int = _PROGRESS_FROM) -> Iterator[Callable[[int, int], None]]:
    """Yield a function of (done, total) that draws a bar on standard error, if the total is `least` or more."""
    bars: list[Any] = []

    def advance(done: int, total: int) -> None:
        if total < least:
            return
        if not bars:
            from tqdm import tqdm

            pause = 0 if sys.stderr.isatty() else 10  # a log file gets a line only now and then
            bars.append(tqdm(desc=label, total=total, leave=False, delay=pause, mininterval=pause or 0.2))
        bars[0].update(done - bars[0].n)

    try:
        yield advance
    finally:
        for bar in bars:
            bar.close()
