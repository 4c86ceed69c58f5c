"""From blocks of delimited text to columns: a regular block by Arrow, an irregular one line by line."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from rulnet.data.reading.account import Account, counted, listed
from rulnet.data.reading.columns.values import STRING
from rulnet.data.reading.files.dialect import Dialect, records
from rulnet.errors import RulnetError
from rulnet.numerics.threads import over_rows, parallel_map

# Arrow's own allocator keeps freed memory to itself, where NumPy could have used it again.
_POOL = pa.system_memory_pool()
_NUMBERS = pa.float64(), pa.timestamp("us")
_SPARE = 1.25  # times the rows that a block suggests, since later lines may be shorter
NAME = pa.dictionary(pa.int32(), pa.string())


@dataclass
class Loader:
    dialect: Dialect
    labels: list[str]
    types: dict[str, pa.DataType]
    account: Account
    line: int = 0  # lines before the present block
    short: list[int] = field(default_factory=list)
    long: list[int] = field(default_factory=list)
    stray: list[int] = field(default_factory=list)

    def load(self, blocks: Iterator[str], size: int) -> pd.DataFrame:
        """The `blocks` have about `size` characters, as far as is known."""
        columns, rows, self.line = {label: _Column() for label in self.types}, 0, self.dialect.skip
        for block, lines, regular in parallel_map(self._parsed, self._below_header(blocks)):
            table = self._irregular(block) if regular is None else regular
            for label, column in columns.items():
                column.extend(table[label], expected=int(_SPARE * lines * size / max(len(block), 1)))
            rows, self.line = rows + len(table), self.line + lines
        self._report(rows)
        joined = over_rows(lambda label: columns.pop(label).series(), self.types, rows)
        return pd.DataFrame(dict(zip(self.types, joined, strict=True)), copy=False)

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
            {label: NAME if kind == NAME else pa.string() for label, kind in self.types.items()},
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
    if kind == NAME:
        return pa.array(texts, pa.string()).dictionary_encode()
    try:
        return pa.array([text.strip() or None for text in texts], pa.string()).cast(kind)
    except pa.ArrowInvalid:
        return pa.array(texts, pa.string())


class _Column:
    """Numbers go straight into one array, so that each block's memory serves the next. Text stays in chunks."""

    def __init__(self) -> None:
        self._room, self._filled, self._texts = np.empty(0), 0, list[pa.Array]()

    def extend(self, values: pa.ChunkedArray, expected: int) -> None:
        """`expected` is a guess at the length of the whole column."""
        if not len(values):
            return
        if self._texts or values.type not in _NUMBERS:
            self._texts += values.chunks
            return
        numbers, stop = values.to_numpy(), self._filled + len(values)
        if stop > len(self._room):
            earlier, self._room = self._room[: self._filled], np.empty(max(2 * stop, expected), numbers.dtype)
            self._room[: self._filled] = earlier
        self._room[self._filled : stop], self._filled = numbers, stop

    def series(self) -> pd.Series:
        numbers, chunks = self._room[: self._filled], self._texts
        if len(numbers) and not chunks:
            return pd.Series(numbers, copy=False)
        if len(numbers):  # a later block had text among them
            chunks = [pa.array(numbers, from_pandas=True), *chunks]
        if len({chunk.type for chunk in chunks}) != 1:
            chunks = [chunk.cast(pa.string()) for chunk in chunks]
        joined = pa.chunked_array(chunks, chunks[0].type if chunks else pa.string())
        series = joined.to_pandas(memory_pool=_POOL, types_mapper={pa.string(): STRING}.get, use_threads=False)
        return series.copy() if len(chunks) == 1 else series  # a single chunk is only lent, and cannot be written to
