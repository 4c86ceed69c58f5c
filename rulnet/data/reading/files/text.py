"""Delimited text, read in blocks: a regular block by Arrow, an irregular one line by line."""

import io
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TextIO

import charset_normalizer
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from rulnet.data.reading.account import Account, NotCellDataError, OwnOutputError, UnfinishedError, counted, listed
from rulnet.data.reading.columns.decimals import DecimalMarks, number_labels
from rulnet.data.reading.columns.labels import Columns, describe, distinct
from rulnet.data.reading.columns.values import STRING
from rulnet.data.reading.files import limits
from rulnet.data.reading.files.dialect import SEPARATORS, Dialect, is_log, records, sniff
from rulnet.data.reading.files.interleaved import flattened, is_interleaved
from rulnet.data.reading.files.records import JSON_OPENING, json_sheet
from rulnet.data.reading.files.sources import File
from rulnet.data.reading.sheet import HEAD_ROWS, Sheet
from rulnet.errors import RulnetError
from rulnet.numerics.threads import over_rows, parallel_map
from rulnet.storage import outputs
from rulnet.wording import option

#: Given a free choice, charset-normalizer takes short Western files for other alphabets.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "gb18030"]
#: By its usual limit, and its ranking, a table with `µAh` in its header is more likely Chinese than valid UTF-8.
_MOST_MESS = 10.0
_SAMPLE_BYTES = 2**24  # of a longer file, the encoding is judged by the whole lines within these
_FIRST_BLOCK, _BLOCK = 2**18, 2**20
# Arrow's own allocator keeps freed memory to itself, where NumPy could have used it again.
_POOL = pa.system_memory_pool()
_HEAD_LINES = 1000
_NAME = pa.dictionary(pa.int32(), pa.string())
_QUOTED_LINE = re.compile(r'(?m)^"((?:[^"\n]|"")*+)"[,;\t]*$')
Blocks = Callable[[], Iterator[str]]


def text_sheet(file: File, account: Account) -> Sheet:
    encoding = account.options.encoding or _encoding(file)
    with _as_text(file, encoding) as text:
        start = text.read(2000)
    if len(re.findall(r"[\x00-\x08\x0e-\x19]", start)) > 0.02 * len(start) + 1:
        raise _not_text(file)
    if JSON_OPENING.match(start):
        with _as_text(file, encoding) as text:
            return json_sheet(text.read(), account)
    if re.match(r"\W?\s*<[?!a-z]", start):
        if Path(file.path).is_file() and outputs.REPORT.recognises(Path(file.path)):
            raise OwnOutputError(f"{file.path} is a report, not a history.")
        raise NotCellDataError(f"{file.path} is XML or a web page, not a table. Save it as CSV.")
    form = ("gzip, " if file.packed else "") + encoding.upper().replace("_", "-").replace("CP", "Windows-")
    return delimited(lambda: _blocks(file, encoding), account, form)


def _encoding(file: File) -> str:
    with file.open() as stream:
        sample = stream.read(_SAMPLE_BYTES)
    sample = sample if len(sample) < _SAMPLE_BYTES else sample.rpartition(b"\n")[0]
    matches = charset_normalizer.from_bytes(sample, cp_isolation=_ENCODINGS, threshold=_MOST_MESS)
    match = min(matches, key=lambda found: found.encoding != "utf_8", default=None)
    if match is None:
        raise _not_text(file)
    return match.encoding


def _not_text(file: File) -> NotCellDataError:
    maccor = " If it is a Maccor raw file, export it as text." if file.path.suffix[1:].isdigit() else ""
    return NotCellDataError(
        f"{file.path} is binary, or damaged, and in no format that rulnet reads. Export it as CSV.{maccor} "
        f"If it is text, name its encoding, as in {option('encoding', 'cp1252')} or {option('encoding', 'utf-16-le')}."
    )


@contextmanager
def _as_text(file: File, encoding: str) -> Iterator[TextIO]:
    try:
        with file.open() as stream:
            yield io.TextIOWrapper(stream, encoding)
    except UnicodeError as error:
        raise UnfinishedError(
            f"{file.path} is not {encoding} text throughout. Save it as UTF-8, or name its encoding with "
            f"{option('encoding')}."
        ) from error


def _blocks(file: File, encoding: str) -> Iterator[str]:
    """The text in blocks of whole lines."""
    with _as_text(file, encoding) as text:
        block = text.read(_FIRST_BLOCK).lstrip("\ufeff")
        while block:
            ending = [text.readline(limits.LINE_CHARACTERS + 1)]
            limits.check(len(ending[0]), limits.LINE_CHARACTERS, "characters in one line", str(file.path))
            quotes = block.count('"') + ending[0].count('"') if '"' in block else 0
            while quotes % 2 and len(ending) < 20:
                ending.append(text.readline(limits.LINE_CHARACTERS))
                quotes += ending[-1].count('"')
            yield block + "".join(ending)
            block = text.read(_BLOCK)


def delimited(
    blocks: Blocks,
    account: Account,
    form: str,
    title: str = "",
    separator: str | None = None,
    has_stored_fractions: bool = False,
    may_be_quoted: bool = True,
) -> Sheet:
    """The sheet in this text. A `separator` is given only for text that stands for a workbook."""
    if account.strict:
        blocks = partial(_without_comments, blocks)
    first = next(blocks(), "")
    lines = first.split("\n", _HEAD_LINES)[:_HEAD_LINES]
    again = partial(
        delimited,
        account=account,
        form=form,
        title=title,
        separator=separator,
        has_stored_fractions=has_stored_fractions,
    )
    if may_be_quoted and _is_quoted(lines):
        account.note("Each whole line is in quotes, which were removed.")
        return again(lambda: _unquoted(blocks()), may_be_quoted=False)
    if interleaved := is_interleaved(lines, separator):
        account.note("Cycle, step and record rows are interleaved, as Neware writes them; the records were read.")
        return again(lambda: flattened(blocks(), interleaved))
    dialect = sniff(lines, account.options, separator)
    if dialect is None:
        raise UnfinishedError(f"{account.where} is empty. It needs the columns cell, cycle and capacity_ah.")
    if is_log(lines, dialect, account.options):
        raise NotCellDataError(
            f"{account.where} is a log of names and values, such as {lines[dialect.skip].strip()[:60]!r}, and not a "
            "table. Write it with one row for each reading, under a header such as cycle,capacity_ah."
        )
    limits.check(len(dialect.header), limits.COLUMNS, "columns", account.where)
    labels = distinct(dialect.header)
    units = {label: dialect.units[index] for index, label in enumerate(labels) if dialect.units.get(index)}
    columns = Columns(labels, units, account.where)
    rows = [(row + [""] * len(labels))[: len(labels)] for row in dialect.rows[:HEAD_ROWS]]
    head = pd.DataFrame(rows, columns=labels, dtype=object)

    def number_texts() -> Iterator[pa.Array]:
        wanted = number_labels(columns, account.options)
        yield pa.array(head[wanted].to_numpy().ravel(), pa.string())
        if wanted and len(head) == HEAD_ROWS:
            yield from _Loader(dialect, labels, dict.fromkeys(wanted, pa.string()), account.draft()).texts(blocks())

    marks = DecimalMarks(number_texts, account.options.decimal, dialect.separator, has_stored_fractions)

    def load(wanted: Sequence[str], verbatim: Collection[str]) -> pd.DataFrame:
        if dialect.above:
            account.note(f"Skipped {counted(dialect.above, 'line')} above the header.")
        if dialect.units:
            account.note("Took the row under the header for units.")
        clocks = [column.label for column in columns.having("clock")[:1]]
        types = {label: _NAME if label in verbatim else _type(head[label], marks, label in clocks) for label in wanted}
        return _Loader(dialect, labels, types, account).load(blocks())

    form = form if separator else f"text with {SEPARATORS[dialect.separator]}, {form}"
    preamble = "\n".join(lines[: dialect.above])
    return Sheet(columns, head, load, account, form, marks, title, preamble, dialect.over_header)


def _without_comments(blocks: Blocks) -> Iterator[str]:
    return (re.sub(r"(?m)^#.*", "", block) for block in blocks())


def _is_quoted(lines: list[str]) -> bool:
    """Whether each line is one quotation, as a spreadsheet saves text that it had read into a single column."""
    rows = [line for line in lines if line.strip()][-50:-1]
    quoted = [match[1] for line in rows if (match := _QUOTED_LINE.fullmatch(line))]
    return sum(bool(re.search("[,;\t]", line)) for line in quoted) > len(rows) / 2


def _unquoted(blocks: Iterator[str]) -> Iterator[str]:
    for block in blocks:
        yield _QUOTED_LINE.sub(lambda match: match[1].replace('""', '"'), block)


def _type(head: pd.Series, marks: DecimalMarks, is_clock: bool) -> pa.DataType:
    """The type that the first rows suggest. It only saves time and memory: text is converted later."""
    texts = pa.array([text.strip() for text in head.tolist() if text.strip()], pa.string())
    has_points = marks.is_decimal(".", describe(str(head.name)), beside_hundreds=True) is True
    for kind in [pa.float64()] * has_points + [pa.timestamp("us")] * is_clock:
        try:
            if len(texts):
                return texts.cast(kind).type
        except pa.ArrowInvalid:
            continue
    return pa.string()


@dataclass
class _Loader:
    dialect: Dialect
    labels: list[str]
    types: dict[str, pa.DataType]
    account: Account
    line: int = 0  # lines before the present block
    short: list[int] = field(default_factory=list)
    long: list[int] = field(default_factory=list)
    stray: list[int] = field(default_factory=list)

    def load(self, blocks: Iterator[str]) -> pd.DataFrame:
        tables, self.line = [], self.dialect.skip
        for block, lines, table in parallel_map(self._parsed, self._below_header(blocks)):
            tables.append(self._irregular(block) if table is None else table)
            self.line += lines
        rows = sum(map(len, tables))
        self._report(rows)
        chunks = {label: [chunk for table in tables for chunk in table[label].chunks] for label in self.types}
        del tables, table  # so that each column's chunks are freed as soon as they are joined
        columns = over_rows(lambda label: _series(chunks.pop(label)), self.types, rows)
        return pd.DataFrame(dict(zip(self.types, columns, strict=True)), copy=False)

    def texts(self, blocks: Iterator[str]) -> Iterator[pa.Array]:
        """The values of each block that could hold a decimal comma, in no order."""
        for block in self._below_header(blocks):
            if self.dialect.separator != "," or '"' in block:
                table = self._parsed(block)[2] or self._irregular(block)
                yield pa.concat_arrays([column.combine_chunks() for column in table.columns])

    def _below_header(self, blocks: Iterator[str]) -> Iterator[str]:
        for index, block in enumerate(blocks):
            if index == 0:
                block = "".join(block.split("\n", self.dialect.skip)[self.dialect.skip :])
            yield block if block.endswith("\n") else self._ended(block)

    def _parsed(self, block: str) -> tuple[str, int, pa.Table | None]:
        """The block, its number of lines, and its table if it is regular. This changes nothing, so any thread may."""
        data = pa.BufferOutputStream(_POOL)  # Arrow's own memory, which its threads can free while Python shuts down
        data.write(block.encode())
        buffer = data.getvalue()
        lines = int(np.count_nonzero(np.frombuffer(buffer, np.uint8) == ord("\n")))
        return block, lines, self._regular(block, buffer, lines)

    def _ended(self, block: str) -> str:
        """The last block, whose last line has no line end and so may have been cut."""
        before = block.rsplit("\n", 21)[-21:]
        *rows, last = [fields for fields, _ in records(before, self.dialect.separator, multiline=False)]
        rows = [row for row in rows if len(row) > 1] or [self.dialect.header]
        if self.account.strict or not any(map(str.strip, last)):
            return block + "\n"
        if len(last) < min(map(len, rows)):
            self.account.warn(
                f"The file stops in the middle of its last line, which was left out: {before[-1][:60]!r}."
            )
            return block[: len(block) - len(before[-1])]
        if self.labels[-1] in self.types and len(rows) > 1 and len(last[-1]) < min(len(row[-1]) for row in rows):
            self.account.warn(f"The last line has no line end, and its last value, {last[-1]!r}, may be cut short.")
        return block + "\n"

    def _regular(self, block: str, buffer: pa.Buffer, lines: int) -> pa.Table | None:
        dialect = self.dialect
        if dialect.separator == " " or (dialect.separator + ' "' in block if '"' in block else False):
            return None
        # Either the header or the rows may end in a separator that the other lacks.
        width = len(dialect.rows[0]) if dialect.rows else len(self.labels)
        spare = [f" {position}" for position in range(len(self.labels), width)]
        if any(map(str.strip, dialect.header[width:])) or not set(self.types).issubset(self.labels[:width]):
            return None
        for types in (
            self.types,
            {label: _NAME if kind == _NAME else pa.string() for label, kind in self.types.items()},
        ):
            try:
                table = pyarrow.csv.read_csv(
                    buffer,
                    pyarrow.csv.ReadOptions(
                        use_threads=False, block_size=len(buffer) + 1, column_names=self.labels[:width] + spare
                    ),
                    pyarrow.csv.ParseOptions(delimiter=dialect.separator),
                    pyarrow.csv.ConvertOptions(
                        column_types=types | dict.fromkeys(spare, pa.null()),
                        include_columns=[*types, *spare],
                        null_values=[""],
                    ),
                    memory_pool=_POOL,
                )
            except pa.ArrowInvalid:
                continue
            return table if len(table) == lines or '"' not in block else None
        return None

    def _irregular(self, block: str) -> pa.Table:
        width = max(position for position, text in enumerate(self.dialect.header, 1) if text.strip())
        rows = []
        for fields, line in records(block.split("\n"), self.dialect.separator):
            if len(fields) != len(self.labels):
                if not any(map(str.strip, fields)):
                    continue
                if (len(fields) == 1 and not self.account.strict) or fields[0].startswith("#"):
                    self.stray.append(self.line + line)
                    continue
                if any(map(str.strip, fields[len(self.labels) :])):
                    self.long.append(self.line + line)
                    continue
                if len(fields) < width:
                    self.short.append(self.line + line)
                fields = fields + [""] * (len(self.labels) - len(fields))
            rows.append(fields)
        positions = {label: position for position, label in enumerate(self.labels)}
        return pa.table(
            {label: _typed([row[positions[label]] for row in rows], kind) for label, kind in self.types.items()}
        )

    def _report(self, rows: int) -> None:
        if len(self.long) > (0 if self.account.strict else rows):
            raise RulnetError(
                f"{self.account.where} has more values than column names, first in line {self.long[0]}. "
                "If its numbers have decimal commas, save it with semicolons or tabs between the columns."
            )
        if self.account.strict:
            return
        for lines, text in (
            (self.long, "Left out {} with more values than the header has columns"),
            (self.short, "Filled {} with too few values with blanks"),
            (self.stray, "Left out {} outside the table"),
        ):
            if lines:
                self.account.warn(f"{text.format(counted(len(lines), 'line'))}: line {listed(lines)}.")


def _typed(texts: list[str], kind: pa.DataType) -> pa.Array:
    if kind == _NAME:
        return pa.array(texts, pa.string()).dictionary_encode()
    try:
        return pa.array([text.strip() or None for text in texts], pa.string()).cast(kind)
    except pa.ArrowInvalid:
        return pa.array(texts, pa.string())


def _series(chunks: list[pa.Array]) -> pd.Series:
    chunks = [chunk for chunk in chunks if len(chunk)]
    if len({chunk.type for chunk in chunks}) != 1:
        chunks = [chunk.cast(pa.string()) for chunk in chunks]
    if chunks and chunks[0].type in (pa.float64(), pa.timestamp("us")):
        # NumPy asks the system for large pages, which fill several times as fast as the memory that Arrow asks for.
        return pd.Series(np.concatenate([chunk.to_numpy(zero_copy_only=False) for chunk in chunks]), copy=False)
    joined = pa.chunked_array(chunks, chunks[0].type if chunks else pa.string())
    series = joined.to_pandas(memory_pool=_POOL, types_mapper={pa.string(): STRING}.get, use_threads=False)
    return series.copy() if len(chunks) == 1 else series  # a single chunk is only lent, and cannot be written to
