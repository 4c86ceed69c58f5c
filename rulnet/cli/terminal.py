"""Printing. Text from a user's file is never markup, and never carries a control character."""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd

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


def print_table(frame: pd.DataFrame) -> None:
    """Aligned columns, never wrapped or shortened, so that the output can be searched and pasted."""
    columns = []
    for name, values in frame.items():
        texts = [plain(name), *map(_shown, values.tolist())]
        width = max(map(len, texts))
        align = str.rjust if pd.api.types.is_numeric_dtype(values) else str.ljust
        columns.append([align(text, width) for text in texts])
    print("\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True)), flush=True)


@contextmanager
def progress(label: str) -> Iterator[Callable[[int, int], None]]:
    """Yield a function of (done, total) that draws a bar on standard error, once the job proves large."""
    bars: list[Any] = []

    def advance(done: int, total: int) -> None:
        if total < _PROGRESS_FROM:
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
