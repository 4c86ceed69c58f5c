"""Where a paper's experiment writes what it finds: the terminal, CSV and PNG files, TensorBoard and one report."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from rulnet.data.cells import Cells
from rulnet.data.datasets import named
from rulnet.data.options import DataOptions
from rulnet.storage import outputs, table_kinds
from rulnet.storage.tables import write_table
from rulnet.storage.writing import writing


class Entry(NamedTuple):
    kind: str  # section, text, table or figure
    text: str  # the title, the words or the caption
    content: pd.DataFrame | Path | None = None


@dataclass
class Record:
    folder: Path
    seed: int = 0
    quick: bool = False  # small samples: a check that it runs, not a result
    show: Callable[[Entry], None] = lambda entry: None
    entries: list[Entry] = field(default_factory=list)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    writer: Any = None  # TensorBoard's, which then gets each table and figure

    def section(self, title: str) -> None:
        self._add(Entry("section", title))

    def say(self, text: str) -> None:
        self._add(Entry("text", text))

    def table(self, name: str, frame: pd.DataFrame, caption: str = "") -> None:
        """Show `frame` without its index, and save it as NAME.csv."""
        write_table(frame, self.folder / f"{name}.csv", table_kinds.table_like(frame))
        self.tables[name] = frame
        if self.writer is not None:
            self.writer.add_text(name, frame.to_html(index=False, na_rep="", float_format="{:.4g}".format))
        self._add(Entry("table", caption, frame))

    @contextmanager
    def figure(self, name: str, caption: str, rows: int = 1, columns: int = 1, **subplots: Any) -> Iterator[Any]:
        """Yield the axes of `Figure.subplots`, then save them as NAME.png."""
        width = 6.4 if columns == 1 else min(4.8 * columns, 14)
        figure = Figure(figsize=(width, 3.6 * rows), layout="constrained")
        yield figure.subplots(rows, columns, **subplots)
        with writing(self.folder / f"{name}.png", outputs.PICTURE) as scratch:
            figure.savefig(scratch, format="png", dpi=110, metadata={"Software": "rulnet"})
        if self.writer is not None:
            self.writer.add_figure(name, figure)
        self._add(Entry("figure", caption, self.folder / f"{name}.png"))

    def data(self, name: str, **options: Any) -> Cells | None:
        """A named set, whose lives end at a reading as the papers' do; or None after saying how to get it."""
        try:
            return named.load(name, DataOptions(eol_window=11, eol_between="reading").updated(**options))
        except named.MissingDataError as error:
            self.say(f"This part is skipped: {error}")
            return None

    def _add(self, entry: Entry) -> None:
        self.entries.append(entry)
        self.show(entry)
