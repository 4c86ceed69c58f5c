"""Each file to its reader, and each reading to its cell."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import PurePath

import pandas as pd

from rulnet.data.reading.account import Account, NotCellDataError, OwnOutputError, UnfinishedError, counted, listed
from rulnet.data.reading.assemble.identity import Entry, cell_name, with_final_names
from rulnet.data.reading.assemble.part import DROP_REASON, Part, one_name
from rulnet.data.reading.assemble.unreadable import affected_cells
from rulnet.data.reading.columns.labels import CAPACITIES, Columns, describe
from rulnet.data.reading.columns.times import AmbiguousDatesError
from rulnet.data.reading.files import nasa, workbook
from rulnet.data.reading.files.binary import WORKBOOKS, sheets_of
from rulnet.data.reading.files.sources import File, unpack
from rulnet.data.reading.series.cycles import to_cycles
from rulnet.data.reading.series.recording import is_series, read_series
from rulnet.data.reading.series.runs import OverlapError
from rulnet.data.reading.series.segments import Recording, record
from rulnet.data.reading.sheet import Sheet
from rulnet.data.reading.tables.table import read_table
from rulnet.errors import RulnetError


@dataclass
class Gatherer:
    account: Account
    entries: list[Entry] = field(default_factory=list)
    operations: list[pd.DataFrame] = field(default_factory=list)  # of NASA's files
    skipped: list[NotCellDataError] = field(default_factory=list)
    own_outputs: dict[PurePath, OwnOutputError] = field(default_factory=dict)
    #: The files that were found in a folder or by a glob, and should have held cells' data, but could not be read.
    lost: list[tuple[File, RulnetError]] = field(default_factory=list)
    #: The cells that those files are likely to have held, once `parts` has named all cells.
    incomplete: set[str] = field(default_factory=set)

    def add_files(self, files: Iterable[File], on_file: Callable[[], object] = lambda: None) -> None:
        """Read the files. One whose dates are ambiguous waits, since another may show how they are written."""
        waiting = []
        for outer in files:
            with self._skipping_unreadable(outer, outer):
                for file in unpack(outer, partial(self._skipping_unreadable, outer=outer)):
                    on_file()
                    try:
                        self._add_file(file, outer, self.account)
                    except AmbiguousDatesError:
                        # An archive is closed by the time that a member's turn comes again.
                        kept = file if file.path == outer.path else file.in_memory()
                        waiting.append((len(self.entries), kept, outer))
        for position, file, outer in reversed(waiting):
            later, self.entries[position:] = self.entries[position:], []
            try:
                self._add_file(file, outer, replace(self.account, guesses_dates=True))
            except AmbiguousDatesError as error:  # they are its ages, which are never guessed
                if self.account.options.strict or not outer.found:
                    raise
                self.lost.append((file, error))
            self.entries += later

    @contextmanager
    def _skipping_unreadable(self, file: File, outer: File) -> Iterator[None]:
        """Around reading a `file`, which is `outer` or a member of that archive. A fault costs no other file."""
        try:
            yield
        except OwnOutputError as error:
            self.own_outputs[file.path] = error
        except RulnetError as error:
            if not file.found or isinstance(error, AmbiguousDatesError):
                raise
            if isinstance(error, NotCellDataError) and not _is_unfinished(file, error):
                self.skipped.append(error)
            elif self.account.options.strict or not (outer.found or isinstance(error, NotCellDataError)):
                raise
            else:
                self.lost.append((file, error))

    def _add_file(self, file: File, outer: File, account: Account) -> None:
        """Add all of the file, or nothing."""
        account, place, before = account.about(str(file.path)), file.path.with_name(file.stem), len(self.entries)
        with self._skipping_unreadable(file, outer):
            try:
                if file.kind == "mat":
                    self._add_nasa(nasa.mat_operations(file, account), account)
                elif file.kind in WORKBOOKS:
                    self._add_workbook(sheets_of(file, account), place, account)
                else:
                    self.add_sheet(sheets_of(file, account)[0], place)
            except RulnetError:
                del self.entries[before:]
                raise
        for entry in self.entries[before:]:
            entry.kind, entry.file = file.kind, place

    def _add_workbook(self, sheets: list[Sheet], place: PurePath, account: Account) -> None:
        lost: list[str] = []
        if series := [sheet for sheet in sheets if is_series(sheet)]:  # the other sheets describe or summarise these
            read = [sheet for sheet in series if workbook.channel_of(sheet.title) is not None] or series
            channels = {workbook.channel_of(sheet.title) for sheet in read}
            titles: dict[str | None, str] = {}
            for sheet in read:
                channel = workbook.channel_of(sheet.title)
                title = sheet.title if channel is None else titles.setdefault(channel, sheet.title)
                is_alone = len(read) == 1 or (len(channels) == 1 and channel is not None)
                self.add_sheet(
                    replace(sheet, account=account) if len(read) == 1 else sheet, place, "" if is_alone else title
                )
        elif read := [sheet for sheet in sheets if nasa.is_metadata(sheet)]:
            self.add_sheet(read[0], place)
        else:
            tables, lost = workbook.tables_with_cells(sheets, account)
            read = [table.sheet for table in tables]
            for table in tables:
                title = table.sheet.title
                self._add_table(table.part, place, title if len(tables) > 1 or workbook.names_a_cell(title) else "")
        if others := [sheet.title for sheet in sheets if sheet.title not in [sheet.title for sheet in read]]:
            # A sheet with cycles that could not be read is more than a cover page.
            (account.warn if lost else account.note)(f"Sheets that were not read: {listed(others, 10)}.")

    def add_sheet(self, sheet: Sheet, place: PurePath, title: str = "") -> None:
        if nasa.is_metadata(sheet):
            self._add_nasa(nasa.metadata_operations(sheet), sheet.account)
        elif not is_series(sheet):
            self._add_table(
                read_table(sheet, cell_name(place, title, self.account.options.cell_per, is_series=False)[0]),
                place,
                title,
            )
        else:
            name, origin = cell_name(place, title, self.account.options.cell_per, is_series=True)
            for cell, slot, samples in read_series(sheet):
                recording, own = record(samples, sheet.account), cell or f"{name} {slot}".strip()
                self.entries.append(Entry(recording, own, None if cell else origin, place / title.replace("/", "_")))

    def _add_table(self, part: Part, place: PurePath, title: str) -> None:
        name, origin = cell_name(place, title, self.account.options.cell_per, is_series=False)
        self.entries.append(Entry(part, name, None if part.names_cells else origin, place / title.replace("/", "_")))

    def _add_nasa(self, operations: pd.DataFrame, account: Account) -> None:
        self.operations.append(operations)
        self.entries.append(Entry(_with_health(nasa.nasa_part(operations, account), account), "", None, PurePath()))

    def parts(self) -> list[Part]:
        """Everything read, in the order of the files."""
        if not self.entries:
            errors = [*(error for _, error in self.lost), *self.skipped, *self.own_outputs.values()]
            if len(errors) == 1:
                raise errors[0]
            reason = f" The first: {errors[0]}" if errors else ""
            raise RulnetError(f"None of the {counted(len(errors), 'file')} found holds cells' data.{reason}")
        for error in self.skipped[:3]:
            self.account.warn(f"Skipped a file. {error}")
        for error in [*self.skipped[3:], *self.own_outputs.values()]:
            self.account.note(f"Skipped a file. {error}")
        if self.skipped[3:]:
            self.account.warn(f"Skipped {counted(len(self.skipped) - 3, 'more file')}; `rulnet inspect` lists them.")
        self.entries = with_final_names(self.entries, self.account)
        self._warn_of_lost()
        groups: dict[object, list[Entry]] = {}
        for entry in self.entries:
            groups.setdefault(entry.name if isinstance(entry.content, Recording) else id(entry), []).append(entry)
        return [part for group in groups.values() for part in self._joined(group)]

    def _warn_of_lost(self) -> None:
        for file, error in reversed(self.lost):
            cells = affected_cells(file.path.with_name(file.stem), self.entries, self.account.options.cell_per)
            self.incomplete |= cells
            cause = str(error) if str(file.path) in str(error) else f"{file.path}: {error}"
            self.account.warn_first(f"Skipped a file, so {listed(sorted(cells))} may lack readings. {cause}")

    def _joined(self, group: list[Entry]) -> Iterator[Part]:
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


def _is_unfinished(file: File, error: NotCellDataError) -> bool:
    """Whether the file is empty or broken, rather than something else. A workbook may be blank before it is written."""
    is_no_workbook = file.path.suffix.lower()[1:] in WORKBOOKS and file.kind not in WORKBOOKS
    return isinstance(error, UnfinishedError) or is_no_workbook


def _with_health(part: Part, account: Account) -> Part:
    """A part that was worked out from a cycler's file, with the health that the options choose among its columns."""
    label = account.options.health_column
    if label is None or part.health != "capacity_ah":
        return part
    numeric = [
        name for name, kind in part.rows.dtypes.items() if kind.kind == "f" and name not in ("cycle", DROP_REASON)
    ]
    columns, wanted = Columns(numeric, {}, account.where), describe(label)
    if not columns.named(label) and (wanted.role in CAPACITIES or (wanted.quantity == "charge" and not wanted.role)):
        return part
    column = columns.chosen(label, "resistance", "charge", "energy")
    return replace(part, health=column.label) if column else part
