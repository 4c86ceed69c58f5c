"""A part: some of the fleet's cells, each with all of its rows."""

import pickle
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rulnet.cluster.shards import read_shard
from rulnet.data.cells import Cells
from rulnet.data.options import DataOptions
from rulnet.data.reading import assembled
from rulnet.data.reading.account import WARNING, Account
from rulnet.data.reading.assemble.clocks import OPENING_ROWS, age_unit, in_one_unit
from rulnet.data.reading.assemble.part import Part, join
from rulnet.data.reading.poll import Poll, Rule
from rulnet.data.side_tables import Listing
from rulnet.errors import RulnetError, RulnetWarning
from rulnet.forecasting.forecaster import Forecaster
from rulnet.forecasting.pipeline import forecast_cells
from rulnet.storage import outputs, table_kinds
from rulnet.storage.tables import write_table
from rulnet.storage.writing import writing
from rulnet.wording import option


@dataclass(frozen=True)
class Assembly:
    """The cells with these `hashes` in all `shards`, to be kept at `path`."""

    shards: Sequence[Path]
    hashes: range
    path: Path
    options: DataOptions
    #: Without rows, it says what the whole fleet's health and ages are.
    like: Part
    verdicts: Mapping[Rule, Any]


class Survey(NamedTuple):
    """What the fleet's decisions need to know of a part."""

    #: Its opening rows, each cell's first row, and the rows of the lowest and the highest health.
    sample: Cells
    #: By name, where each cell first appears: its `shard`, and its `rank` in that.
    appearances: pd.DataFrame
    votes: dict[Rule, tuple[Any, Any]]
    dropped: int
    warnings: list[str]


def assemble(task: Assembly) -> Survey:
    found = [read_shard(shard, task.hashes) for shard in task.shards]
    ranks = pd.concat(dict(enumerate(ranks for _, ranks in found)), names=["shard", "cell"])
    appearances = ranks.rename("rank").reset_index().drop_duplicates("cell").set_index("cell")
    account = Account(task.options, poll=Poll(task.verdicts, lambda name: tuple(appearances.loc[name])))
    joined = join([replace(task.like, rows=rows) for rows, _ in found])
    if task.options.eol_on == "checkup" and "checkup" not in joined.rows:
        raise RulnetError(
            f"With --cluster, {option('eol_on', 'checkup')} needs a column that marks the check-ups. "
            f"Add one, or name it with {option('checkup_column')}."
        )
    cells = assembled(join(in_one_unit([joined], account)), account)
    with writing(task.path, outputs.INTERIM) as scratch:
        scratch.write_bytes(pickle.dumps(cells))
    doubts = [note.removeprefix(WARNING) for note in cells.notes if note.startswith(WARNING)]
    return Survey(_sample(cells), appearances.loc[cells.names], account.poll.votes, len(cells.dropped), doubts)


def _sample(cells: Cells) -> Cells:
    health, counts = cells.table[cells.health].to_numpy(), cells.counts
    chosen = np.arange(len(health)) < OPENING_ROWS
    if len(health):
        chosen[[*(counts.cumsum() - counts)[counts > 0], health.argmin(), health.argmax()]] = True
    return replace(cells, table=cells.table[chosen], dropped=cells.dropped[:0].copy())


@dataclass(frozen=True)
class Questions:
    """The arguments of `Forecaster.predict` and of `Forecast.to_frame`."""

    options: dict[str, Any]
    every: float | None
    age: str
    seed: int | None
    columns: dict[str, Any]


@dataclass(frozen=True)
class Forecasting:
    """The cells that were kept at `path`, to be forecast into the file `out`."""

    path: Path
    out: Path
    questions: Questions
    #: Of the whole fleet: its threshold in the unit of its health, the unit of its ages, and its cell table.
    threshold: float | str | None
    unit: str
    listing: Listing | None


def forecast(task: Forecasting, forecaster: Forecaster) -> tuple[pd.DataFrame, list[str]]:
    """The first row of the table that was written, and the warnings."""
    asked = task.questions

    def read(options: DataOptions) -> Cells:
        return replace(pickle.loads(task.path.read_bytes()), options=replace(options, threshold=task.threshold))

    with warnings.catch_warnings(record=True, action="always", category=RulnetWarning) as caught:
        cells = forecaster.cells(read, asked.options | {"cell_table": task.listing})
        if len(cells.table) and (unit := age_unit(cells)) != task.unit:
            raise RulnetError(
                f"Some cells' ages seem to be in {task.unit}, and others' in {unit}. "
                f"Name the column of ages with {option('cycle_column')}."
            )
        found = forecast_cells(forecaster, cells, asked.every, None, asked.age, asked.seed, None)
        table = found.to_frame(**asked.columns)
    write_table(table, task.out, table_kinds.FORECASTS)
    return table[:1].copy(), [str(warning.message) for warning in caught or ()]


def common_types(tables: Sequence[pd.DataFrame]) -> pd.Series:
    """The columns that one table of all their cells would have, with their types.

    Dates, the condition and the model's own columns are there if any cell has them. The condition follows the dates.
    """
    widest, *others = sorted(tables, key=lambda table: (table.select_dtypes("datetime").shape[1], table.shape[1]))[::-1]
    columns = list(widest.columns)
    for labels in (list(table.columns) for table in others):
        for label, following in reversed(list(pairwise(labels))):
            if label not in columns:
                columns.insert(columns.index(following), label)
    types = pd.concat(tables).dtypes[columns]
    return types.mask(types == pd.Float64Dtype(), np.dtype(float))  # whole cycles with a blank, beside fractional ones


def conform(path: Path, types: pd.Series) -> None:
    """Write a part's table again, with the `common_types`."""
    table = pd.read_parquet(path)
    blanks = {label: pd.NaT if kind.kind == "M" else "" for label, kind in types.items() if label not in table}
    write_table(table.assign(**blanks)[types.index].astype(types), path, table_kinds.FORECASTS)
