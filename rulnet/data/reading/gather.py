"""Each file to its reader, and each reading to its cell."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path, PurePath

import pandas as pd

from rulnet.data.reading import nasa
from rulnet.data.reading.account import Account, NotCellDataError, counted, listed
from rulnet.data.reading.binary import parquet_sheet, workbook_texts
from rulnet.data.reading.columns import CAPACITIES, Columns, describe
from rulnet.data.reading.cycles import to_cycles
from rulnet.data.reading.part import FAULT, Part, one_name
from rulnet.data.reading.runs import OverlapError
from rulnet.data.reading.segments import Recording, record
from rulnet.data.reading.series import is_series, read_series
from rulnet.data.reading.sheet import Sheet
from rulnet.data.reading.sources import File, refuse_foreign, unpack
from rulnet.data.reading.table import read_table
from rulnet.data.reading.text import delimited, text_sheet
from rulnet.data.reading.times import AmbiguousDatesError
from rulnet.errors import RulnetError
from rulnet.wording import option

#: File names that hold a cell's name and something more: CALCE's, the Battery Data Format's, and numbered parts.
_PIECES = (
    r"(.+?)_(?:1[0-2]|0?\d)_[0-3]?\d_\d\d(?:\W.*|_\D.*)?",
    r".+?__(.+?)__\d{4}-?\d\d-?\d\d.*",
    r"(?i)(.+?)[ _.-]+(?:part|wb)[ _-]?\d+",
)
_ARCHIVE_ENDINGS = re.compile(r"_(cycle_data|timeseries(_data)?)$")
_PLAIN_TITLE = re.compile(r"(?i)\D*|(sheet|tabelle|feuil|hoja|foglio|blad|table|data) ?\d+|statistics.*")
_CONTINUED_TITLE = re.compile(r"(?i)(channel[_ -]?\d+(?:-\d+)?).*|(?:record|detail|sheet|data|raw).*")


@dataclass
class _Entry:
    """What one sheet gave for one cell or, if it names its cells, for all of them."""

    content: Part | Recording
    name: str
    #: Entries of the same name and origin are one cell. None: the data state the name, so it holds everywhere.
    origin: PurePath | None
    place: PurePath  # the file, without its extension, and the sheet


@dataclass
class Gatherer:
    account: Account
    entries: list[_Entry] = field(default_factory=list)
    operations: list[pd.DataFrame] = field(default_factory=list)  # of NASA's files
    skipped: list[NotCellDataError] = field(default_factory=list)

    def add_files(self, files: Iterable[File], on_file: Callable[[], object] = lambda: None) -> None:
        """Read the files. One whose dates are ambiguous waits, since another may show how they are written."""
        waiting = []
        for outer in files:
            for file in unpack(outer):
                on_file()
                before = len(self.entries)
                try:
                    self._add_file(file, self.account)
                except AmbiguousDatesError:
                    del self.entries[before:]
                    # An archive is closed by the time that a member's turn comes again.
                    waiting.append((before, file if file.path == outer.path else file.in_memory()))
        for position, file in reversed(waiting):
            later, self.entries[position:] = self.entries[position:], []
            self._add_file(file, self.account, last_try=True)
            self.entries += later

    def _add_file(self, file: File, account: Account, last_try: bool = False) -> None:
        account = account.about(str(file.path))
        try:
            refuse_foreign(file)
            if file.kind == "mat":
                self._add_nasa(nasa.mat_operations(file, account), account)
            elif file.kind == "xlsx":
                self._add_workbook(file, account, last_try)
            else:
                sheet = parquet_sheet(file, account) if file.kind == "parquet" else text_sheet(file, account)
                self.add_sheet(sheet, file.path.with_name(file.stem), last_try=last_try)
        except NotCellDataError as error:
            if not file.found:
                raise
            self.skipped.append(error)

    def _add_workbook(self, file: File, account: Account, last_try: bool) -> None:
        texts = {title: text for title, text in workbook_texts(file).items() if text.strip()}
        sheets = [
            delimited(partial(iter, [text]), account.about(f"{file.path} [{title}]"), "Excel workbook", title, "\t")
            for title, text in texts.items()
        ]
        series = [sheet for sheet in sheets if is_series(sheet)]
        if series:  # the other sheets describe or summarise these
            series = [sheet for sheet in series if _CONTINUED_TITLE.fullmatch(sheet.title)] or series
            sheets = [replace(sheet, account=account) for sheet in series] if len(series) == 1 else series
        keys = {sheet.title: _sheet_key(sheet.title) if series else sheet.title for sheet in sheets}
        before, errors, read = len(self.entries), [], []
        for sheet in sheets:
            try:
                title = keys[sheet.title] if len(set(keys.values())) > 1 or not series else ""
                self.add_sheet(sheet, file.path.with_name(file.stem), title, last_try)
                read.append(sheet.title)
            except NotCellDataError as error:
                errors.append(error)
        if not read:
            raise errors[0] if errors else NotCellDataError(f"{file.path} is empty.")
        if len(read) == 1 and not series and _PLAIN_TITLE.fullmatch(read[0]):
            for entry in self.entries[before:]:
                if entry.origin:
                    entry.name, entry.origin = self._named(entry.place.parent, "", is_series=False)
        if others := [title for title in texts if title not in read]:
            # A sheet with cycles that could not be read is more than a cover page.
            lost = not series and any(sheet.title in others and sheet.columns.first("cycle") for sheet in sheets)
            (account.warn if lost else account.note)(f"Sheets that were not read: {listed(others, 10)}.")

    def add_sheet(self, sheet: Sheet, place: PurePath, title: str = "", last_try: bool = True) -> None:
        if nasa.is_metadata(sheet):
            self._add_nasa(nasa.metadata_operations(sheet), sheet.account)
            return
        series = is_series(sheet)
        name, origin = self._named(place, title, series)
        place = place / title.replace("/", "_")
        if not series:
            part, names_itself = read_table(sheet, name)
            self.entries.append(_Entry(part, name, None if names_itself else origin, place))
            return
        try:
            cells = list(read_series(sheet))
        except AmbiguousDatesError as error:
            if not last_try:
                raise
            # No capacity depends on it.
            sheet.account.warn(f"{str(error).removeprefix(sheet.account.where + ': ')} The month was taken first.")
            guessing = replace(sheet.account, options=sheet.account.options.updated(date_order="mdy"))
            cells = list(read_series(replace(sheet, account=guessing)))
        for cell, samples in cells:
            self.entries.append(_Entry(record(samples, sheet.account), cell or name, None if cell else origin, place))

    def _add_nasa(self, operations: pd.DataFrame, account: Account) -> None:
        self.operations.append(operations)
        self.entries.append(_Entry(_with_health(nasa.nasa_part(operations, account), account), "", None, PurePath()))

    def _named(self, place: PurePath, title: str, is_series: bool) -> tuple[str, PurePath]:
        """The name of a cell that no column names, and where that name holds."""
        cell_per = self.account.options.cell_per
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

    def parts(self) -> list[Part]:
        """Everything read, in the order of the files."""
        if not self.entries:
            if len(self.skipped) == 1:
                raise self.skipped[0]
            reason = f" The first: {self.skipped[0]}" if self.skipped else ""
            raise RulnetError(f"None of the {counted(len(self.skipped), 'file')} found holds cells' data.{reason}")
        for error in self.skipped[:3]:
            self.account.warn(f"Skipped a file. {error}")
        for error in self.skipped[3:]:
            self.account.note(f"Skipped a file. {error}")
        if self.skipped[3:]:
            self.account.warn(f"Skipped {counted(len(self.skipped) - 3, 'more file')}; `rulnet inspect` lists them.")
        self._adopt_strays()
        _tell_apart(self.entries)
        groups: dict[object, list[_Entry]] = {}
        for entry in self.entries:
            groups.setdefault(entry.name if isinstance(entry.content, Recording) else id(entry), []).append(entry)
        return [part for group in groups.values() for part in self._joined(group)]

    def _adopt_strays(self) -> None:
        """In a folder named after the cell whose pieces it holds, every time series is that cell's."""
        if self.account.options.cell_per:
            return
        series = [entry for entry in self.entries if isinstance(entry.content, Recording) and entry.origin]
        owners = {
            entry.origin: entry.name
            for entry in series
            if entry.name != entry.place.name and entry.name == Path(entry.place).absolute().parent.name
        }
        for entry in series:
            if entry.origin in owners and entry.name == entry.place.name:
                entry.name = owners[entry.origin]
        spans: dict[PurePath | None, dict[str, tuple[float, float]]] = {}
        for entry in series:
            if isinstance(entry.content, Recording) and entry.content.dated and entry.name == entry.place.name:
                clock = entry.content.segments
                spans.setdefault(entry.origin, {})[entry.name] = clock["clock_start"].min(), clock["clock_end"].max()
        for cells in spans.values():
            times = [time for span in sorted(cells.values()) for time in span]
            if len(cells) > 1 and times == sorted(times):
                self.account.warn(
                    f"{listed(cells, 3)} follow one another in time, and were read as separate cells. "
                    f"If they are one cell, give {option('cell_per', 'folder')}."
                )

    def _joined(self, group: list[_Entry]) -> Iterator[Part]:
        first = group[0]
        if isinstance(first.content, Part):
            if first.origin:
                first.content.rows["cell"] = one_name(first.name, len(first.content.rows))
            yield first.content
            return
        recordings = [entry.content for entry in group if isinstance(entry.content, Recording)]
        try:
            parts = [to_cycles(first.name, recordings)]
        except OverlapError:
            places = listed([recording.account.where for recording in recordings], 3)
            if (
                len({entry.place.name for entry in group}) < len(group)
                or self.account.options.cell_per
                or not first.origin
            ):
                raise RulnetError(
                    f"{places} were taken for one cell, {first.name}, but cover the same hours with different "
                    "readings. Give each cell its own name, file or folder."
                ) from None
            self.account.warn(f"{places} cover the same hours with different readings, so each is its own cell.")
            parts = [to_cycles(entry.place.name, [one]) for entry, one in zip(group, recordings, strict=True)]
        else:
            if len(group) > 1:
                self.account.note(f"Joined {len(group)} files or sheets into the cell {first.name}.")
        for part in parts:
            yield _with_health(part, recordings[0].account)


def _sheet_key(title: str) -> str:
    """What the sheets share over which one channel's rows are spread."""
    match = _CONTINUED_TITLE.fullmatch(title)
    return title if match is None else match[1] or ""


def _tell_apart(entries: list[_Entry]) -> None:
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


def _with_health(part: Part, account: Account) -> Part:
    """A part that was worked out from a cycler's file, with the health that the options choose among its columns."""
    label = account.options.health_column
    if label is None or part.health != "capacity_ah":
        return part
    numeric = [name for name, kind in part.rows.dtypes.items() if kind.kind == "f" and name not in ("cycle", FAULT)]
    columns, wanted = Columns(numeric, {}, account.where), describe(label)
    if not columns.named(label) and (wanted.role in CAPACITIES or (wanted.quantity == "charge" and not wanted.role)):
        return part
    column = columns.chosen(label, "resistance", "charge")
    return replace(part, health=column.label) if column else part
