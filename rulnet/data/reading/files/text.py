"""A file of text as a sheet: its encoding, its blocks of lines, and the types of its columns."""

import io
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TextIO

import charset_normalizer
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from rulnet.data.reading.account import Account, NotCellDataError, OwnOutputError, UnfinishedError, counted
from rulnet.data.reading.columns.decimals import DecimalMarks, number_labels
from rulnet.data.reading.columns.labels import Columns, describe, distinct
from rulnet.data.reading.files import limits
from rulnet.data.reading.files.dialect import SEPARATORS, is_log, sniff
from rulnet.data.reading.files.interleaved import flattened, is_interleaved
from rulnet.data.reading.files.loader import NAME, Loader
from rulnet.data.reading.files.records import JSON_OPENING, json_sheet
from rulnet.data.reading.files.sources import File
from rulnet.data.reading.sheet import HEAD_ROWS, Sheet
from rulnet.storage import outputs
from rulnet.wording import option

#: Given a free choice, charset-normalizer takes short Western files for other alphabets.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "gb18030"]
#: By its usual limit, and its ranking, a table with `µAh` in its header is more likely Chinese than valid UTF-8.
_MOST_MESS = 10.0
_SAMPLE_BYTES = 2**24  # of a longer file, the encoding is judged by the whole lines within these
_FIRST_BLOCK, _BLOCK = 2**18, 2**20
_HEAD_LINES = 1000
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
    return delimited(lambda: _blocks(file, encoding), account, form, size=file.size)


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
    size: int = 0,
) -> Sheet:
    """The sheet in this text. A `separator` is given only for text that stands for a workbook.

    A guess at its `size` in characters saves memory.
    """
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
            yield from Loader(dialect, labels, dict.fromkeys(wanted, pa.string()), account.draft()).texts(blocks())

    marks = DecimalMarks(number_texts, account.options.decimal, dialect.separator, has_stored_fractions)

    def load(wanted: Sequence[str], verbatim: Collection[str]) -> pd.DataFrame:
        if dialect.above:
            account.note(f"Skipped {counted(dialect.above, 'line')} above the header.")
        if dialect.units:
            account.note("Took the row under the header for units.")
        clocks = [column.label for column in columns.having("clock")[:1]]
        types = {label: NAME if label in verbatim else _type(head[label], marks, label in clocks) for label in wanted}
        return Loader(dialect, labels, types, account).load(blocks(), size)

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
