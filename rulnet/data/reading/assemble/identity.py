"""Which files and sheets are one cell, and what that cell is called."""

import math
import re
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePath

import pandas as pd

from rulnet.data.reading.account import Account, listed
from rulnet.data.reading.assemble.part import Part
from rulnet.data.reading.columns.vendors import BY_LIBRARY
from rulnet.data.reading.series.runs import PART_NUMBER
from rulnet.data.reading.series.segments import Recording
from rulnet.wording import option

#: File names that hold a cell's name and something more: CALCE's, the Battery Data Format's, and numbered parts.
_PIECES = (
    r"(.+?)_(?:1[0-2]|0?\d)_[0-3]?\d_\d\d(?:\W.*|_\D.*)?",
    r".+?__(.+?)__\d{4}-?\d\d-?\d\d.*",
    rf"(.+?){PART_NUMBER}",
)
_ARCHIVE_ENDINGS = re.compile(r"_(cycle_data|timeseries(_data)?)$")


@dataclass
class Entry:
    """What one sheet gave for one cell or, if it names its cells, for all of them."""

    content: Part | Recording
    name: str
    #: Entries of the same name and origin are one cell. None: the data state the name, so it holds everywhere.
    origin: PurePath | None
    place: PurePath  # the file, without its extension, and the sheet
    kind: str = ""  # of the file
    file: PurePath = field(default_factory=PurePath)  # without its extension

    @property
    def cycles(self) -> set[float]:
        """The cycle numbers that it states."""
        rows = self.content.segments if isinstance(self.content, Recording) else self.content.rows
        return set(rows["cycle"].dropna())


def cell_name(place: PurePath, title: str, cell_per: str | None, is_series: bool) -> tuple[str, PurePath]:
    """The name of a cell that no column names, and where that name holds."""
    if cell_per == "folder":
        folder = Path(place).absolute().parent
        return folder.resolve().name.removesuffix(".zip") or "cell", folder.parent
    if title:
        return title, place
    name = _ARCHIVE_ENDINGS.sub("", place.name) or place.name
    if is_series and cell_per is None:
        for pattern in _PIECES:
            if match := re.fullmatch(pattern, name):
                return match[1], place.parent
    return name, place.parent


def with_final_names(entries: list[Entry], account: Account) -> list[Entry]:
    """The entries that are to be read, so named that those of one name are one cell."""
    entries = _without_duplicates(entries, account)
    _split_same_names(entries, account)
    _name_by_folder(entries, account)
    _tell_apart(entries)
    return entries


def outline(entry: Entry) -> Entry:
    """A table's entry, with no more of its rows than `with_final_names` reads."""
    part = entry.content
    assert isinstance(part, Part)
    rows = part.rows[["cell", "cycle", part.health]]
    if _small_number(entry) is None:
        rows = rows[:0].assign(cell=pd.Categorical([], pd.Index([], dtype=str)))
    return replace(entry, content=replace(part, rows=rows))


def _small_number(entry: Entry) -> str | None:
    """The number by which a table of one cell calls it, if that is a small one."""
    if not (isinstance(part := entry.content, Part) and part.names_cells):
        return None
    names = part.rows["cell"].cat.categories
    return names[0] if len(names) == 1 and re.fullmatch(r"\d{1,2}", names[0]) else None


def _without_duplicates(entries: list[Entry], account: Account) -> list[Entry]:
    """Of a tester's own file and its export, or of a summary and its time series, one is enough."""

    def form(entry: Entry) -> tuple[bool, bool]:
        return isinstance(entry.content, Recording), entry.kind not in BY_LIBRARY

    def worth(entry: Entry) -> tuple[float, tuple[bool, bool]]:
        """The longer is better, but for a cycle or two; then a time series; then the one that the user exported."""
        return (len(entry.cycles) or math.inf) + 2 * isinstance(entry.content, Recording), form(entry)

    namesakes: dict[tuple[PurePath, str, str], list[Entry]] = {}
    for entry in entries:
        if entry.origin:
            namesakes.setdefault((entry.origin, entry.name, _ARCHIVE_ENDINGS.sub("", entry.place.name)), []).append(
                entry
            )
    twins = set()
    for group in (group for group in namesakes.values() if len(group) > 1):
        best = max(group, key=worth)
        for entry in group:
            is_covered = not best.cycles or len(entry.cycles & best.cycles) >= len(entry.cycles) / 2
            if form(entry) != form(best) and is_covered:
                twins.add(id(entry))
                account.note(
                    f"Two files hold the same test of {best.name}, and {best.place.name} ({best.kind}) was read."
                )
    return [entry for entry in entries if id(entry) not in twins]


def _split_same_names(entries: list[Entry], account: Account) -> None:
    """A channel's or a position's number is the same in many tests, so tables that share one may be of other cells."""
    tables: dict[str, list[tuple[Entry, pd.Series]]] = {}
    for entry in entries:
        if isinstance(part := entry.content, Part) and len(entries) > 1 and (number := _small_number(entry)):
            tables.setdefault(number, []).append((entry, part.rows.groupby("cycle")[part.health].first()))
    for name, group in tables.items():
        values_by_cycle = pd.concat([readings for _, readings in group]).groupby(level=0).nunique()
        if (values_by_cycle > 1).mean() > 0.25:
            account.warn(
                f"{listed([entry.name for entry, _ in group], 3)} all call their cell {name}, but give different "
                "readings for the same cycles, so each is its own cell."
            )
            for entry, _ in group:
                entry.origin = entry.place.parent


def _name_by_folder(entries: list[Entry], account: Account) -> None:
    """In a folder named after the cell whose pieces it holds, every time series is that cell's."""
    if account.options.cell_per:
        return
    series = [entry for entry in entries if isinstance(entry.content, Recording) and entry.origin]
    affected_cells = {
        entry.origin: entry.name
        for entry in series
        if entry.name != entry.place.name and entry.name == Path(entry.place).absolute().parent.name
    }
    for entry in series:
        if entry.origin in affected_cells and entry.name == entry.place.name:
            entry.name = affected_cells[entry.origin]
    spans: dict[PurePath | None, dict[str, tuple[float, float]]] = {}
    for entry in series:
        if isinstance(entry.content, Recording) and entry.content.dated and entry.name == entry.place.name:
            clock = entry.content.segments
            spans.setdefault(entry.origin, {})[entry.name] = clock["clock_start"].min(), clock["clock_end"].max()
    for cells in spans.values():
        times = [time for span in sorted(cells.values()) for time in span]
        if len(cells) > 1 and times == sorted(times):
            account.warn(
                f"{listed(cells, 3)} follow one another in time, and were read as separate cells. "
                f"If they are one cell, give {option('cell_per', 'folder')}."
            )


def _tell_apart(entries: list[Entry]) -> None:
    """Where files or sheets in different places share a name, put enough of each place before it."""
    origins: dict[str, dict[PurePath, None]] = {}
    for entry in entries:
        if entry.origin:
            origins.setdefault(entry.name, {})[Path(entry.origin).resolve()] = None
    prefixes: dict[tuple[str, PurePath], str] = {}
    for name, places in origins.items():
        depth = 1
        while max(Counter(place.parts[-depth:] for place in places).values()) > 1:
            depth += 1
        if len(places) > 1:
            prefixes |= {(name, place): "/".join(place.parts[-depth:]) + "/" for place in places}
    for entry in entries:
        if entry.origin and prefixes:
            entry.name = prefixes.get((entry.name, Path(entry.origin).resolve()), "") + entry.name
