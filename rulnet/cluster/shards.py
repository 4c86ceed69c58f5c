"""A shard: the rows of a few files, sorted by a hash of their cells' names. A part is a range of that hash."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from rulnet.data.options import DataOptions
from rulnet.data.packing import of_one_type
from rulnet.data.reading.account import Account
from rulnet.data.reading.assemble.gather import Gatherer
from rulnet.data.reading.assemble.identity import outline
from rulnet.data.reading.assemble.part import Part, join, one_name
from rulnet.data.reading.columns.times import AmbiguousDatesError
from rulnet.data.reading.files.sources import File
from rulnet.errors import RulnetError
from rulnet.storage import outputs
from rulnet.storage.writing import writing

HASHES = 2**63
#: The cells of a fleet are counted from the one in so many whose hashes are lowest.
SAMPLING = 64


@dataclass(frozen=True)
class Batch:
    """Files for one task to read, with what other files have shown about them."""

    files: Sequence[File]
    options: DataOptions
    shard: Path
    date_orders: frozenset[str] = frozenset()
    #: For each table, the name of its one cell, or None where its own names hold. By default, as these files suggest.
    names: Sequence[str | None] | None = None


class Shard(NamedTuple):
    """What a batch held."""

    #: Its entries are only outlines.
    gathered: Gatherer
    rows: int
    sampled_hashes: np.ndarray


def write_shard(batch: Batch) -> Shard:
    gatherer = Gatherer(Account(batch.options, date_orders=set(batch.date_orders)))
    try:
        gatherer.add_files(batch.files)
    except AmbiguousDatesError as error:  # another batch may show how they are written
        gatherer.lost.append((batch.files[0], error))
    parts = []
    for entry in gatherer.entries:
        if not isinstance(entry.content, Part) or entry.kind not in ("text", "parquet"):
            raise RulnetError(
                f"{entry.file} is no CSV or Parquet table of cycles, and --cluster reads only those. "
                "`rulnet inspect FILE --out TABLE` writes one."
            )
        parts.append(entry.content)
    outlines = replace(gatherer, entries=list(map(outline, gatherer.entries)))
    outlines.lost = [(batch.files[0], error) for _, error in gatherer.lost]  # an archive's member cannot be sent
    if not parts:
        return Shard(outlines, 0, np.empty(0, np.int64))
    for part, name in zip(parts, batch.names, strict=True) if batch.names else ():
        if name is not None:
            part.rows["cell"] = one_name(name, len(part.rows))
    rows = join(parts).rows
    hashes = _write(rows, batch.shard)
    return Shard(outlines, len(rows), hashes[hashes < HASHES // SAMPLING])


def _write(rows: pd.DataFrame, shard: Path) -> np.ndarray:
    """Write the cells and their rows, each cell's in their own order and those without a cell first."""
    cell = rows.pop("cell").array
    # Names that differ only in case must meet, since they may be one cell's.
    folded = np.array([name.casefold() for name in cell.categories.tolist()], object)
    hashes = pd.util.hash_array(folded, categorize=False) >> 1
    order = hashes.argsort()
    hashes, place = hashes[order].astype(np.int64), np.append(order.argsort(), -1)[cell.codes]
    cells = {"hash": hashes, "name": cell.categories[order], "rank": order}
    # Every part would have to go through all the categories of a column.
    rows = rows.astype(dict.fromkeys(rows.select_dtypes("category"), object))
    # With the row's number in its key, the plain sort is stable, and several times as fast as NumPy's stable one.
    keys = np.sort((place + 1) * len(rows) + np.arange(len(rows)))
    rows = of_one_type(rows).assign(cell=place).take(keys % max(len(rows), 1))
    for table, path in ((pd.DataFrame(cells), shard.with_suffix(".cells")), (rows, shard.with_suffix(".rows"))):
        columns = pa.Table.from_pandas(table, preserve_index=False, nthreads=1).combine_chunks()
        with writing(path, outputs.INTERIM) as scratch, pa.ipc.new_file(scratch, columns.schema) as writer:
            writer.write_table(columns)
    return hashes


def read_shard(shard: Path, hashes: range) -> tuple[pd.DataFrame, pd.Series]:
    """The rows of the cells with these `hashes`; and by name, each cell's rank in the order of first appearance."""
    cells, rows = (pa.ipc.open_file(pa.memory_map(f"{shard}.{kind}")).read_all() for kind in ("cells", "rows"))
    first, stop = (
        int(cells["hash"].to_numpy().searchsorted(limit, "right")) for limit in (hashes.start - 1, hashes.stop - 1)
    )
    place = rows["cell"].to_numpy()
    start, end = place.searchsorted([first if hashes.start else -1, stop])
    own = rows[start:end].to_pandas(use_threads=False).copy()
    ranks = pd.Series(cells["rank"][first:stop].to_numpy(), pd.Index(cells["name"][first:stop].to_pandas(), dtype=str))
    order = ranks.to_numpy().argsort()
    codes = np.append(order.argsort(), -1)[own.pop("cell").to_numpy() - first]
    own.insert(0, "cell", pd.Categorical.from_codes(codes, ranks.index[order], validate=False))
    return own, ranks.iloc[order]
