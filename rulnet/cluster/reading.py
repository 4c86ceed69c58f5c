"""Reading a fleet on the workers, to the same effect as in one process.

What the reader decides for each file, a worker decides, since it reads whole files. What it decides for all the files
or all the cells is decided here, and the tasks that had assumed otherwise are done again.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd

from rulnet.cluster.parts import Assembly, Survey, assemble
from rulnet.cluster.shards import HASHES, SAMPLING, Batch, Shard, write_shard
from rulnet.cluster.workers import Workers
from rulnet.data.cells import Cells
from rulnet.data.options import DataOptions
from rulnet.data.reading.account import Account, listed
from rulnet.data.reading.assemble.clocks import kind_of_age
from rulnet.data.reading.assemble.gather import Gatherer
from rulnet.data.reading.assemble.identity import Entry
from rulnet.data.reading.assemble.part import Part, join
from rulnet.data.reading.files.sources import File
from rulnet.errors import RulnetError

Task = TypeVar("Task")
Report = TypeVar("Report")

#: These bound a worker's memory: the files of one batch, and the mean size of a part.
_BATCH_BYTES = 2**23
_PART_CELLS, _PART_ROWS = 5000, 1_000_000


@dataclass
class FleetReader:
    """Leaves the cells of the `files` in `parts`, within the `folder`."""

    files: Sequence[File]
    folder: Path
    workers: Workers
    #: What each part holds, by its file. One without a cell is left out.
    parts: dict[Path, Survey] = field(default_factory=dict)
    dropped: int = 0
    #: Those of each part.
    warnings: list[list[str]] = field(default_factory=list)

    def __call__(self, options: DataOptions) -> Cells:
        """A sample that stands for the fleet in every check of it as a whole, and has all its cells in order."""
        batches = [Batch(files, options, self.folder / f"shard-{n}") for n, files in enumerate(self._batches())]
        shards = self.workers.map("reading", write_shard, batches)
        if orders := _date_orders(shards, options):
            knows = [shard.gathered.account.date_orders == orders for shard in shards]
            batches = [replace(batch, date_orders=orders) for batch in batches]
            shards = self._again("reading", write_shard, batches, shards, knows)

        assumed = [_names(shard.gathered.entries) for shard in shards]
        like = _settle(shards, Account(options))
        batches = [replace(b, names=_names(s.gathered.entries)) for b, s in zip(batches, shards, strict=True)]
        is_right = [batch.names == names for batch, names in zip(batches, assumed, strict=True)]
        shards = self._again("naming", write_shard, batches, shards, is_right)

        written = [batch.shard for batch in batches if batch.names]
        tasks = [
            Assembly(written, hashes, self.folder / f"cells-{n}", options, like, {})
            for n, hashes in enumerate(self._ranges(shards))
        ]
        surveys = self._in_agreement(tasks)
        self.parts = {task.path: survey for task, survey in zip(tasks, surveys, strict=True) if len(survey.sample)}
        self.dropped = sum(survey.dropped for survey in surveys)
        self.warnings = [survey.warnings for survey in surveys]
        if not self.parts:
            raise RulnetError("No row of the files names its cell. `rulnet inspect` shows what was read.")
        return _sample(list(self.parts.values()))

    def _in_agreement(self, tasks: list[Assembly]) -> list[Survey]:
        """One verdict can change the evidence for later ones, so each round settles at least the first that is open."""
        surveys = self.workers.map("sorting", assemble, tasks)
        while True:
            votes = [survey.votes for survey in surveys]
            rules = {rule for own in votes for rule in own}
            verdicts = {rule: rule([own[rule][0] for own in votes if rule in own]) for rule in rules}
            stands = [all(taken == verdicts[rule] for rule, (_, taken) in own.items()) for own in votes]
            if all(stands):
                return surveys
            tasks = [replace(task, verdicts=verdicts) for task in tasks]
            surveys = self._again("sorting", assemble, tasks, surveys, stands)

    def _batches(self) -> Iterator[list[File]]:
        most = min(_BATCH_BYTES, sum(file.size for file in self.files) / self.workers.count)
        batch, size = list[File](), 0
        for file in self.files:
            if batch and size + file.size > most:
                yield batch
                batch, size = [], 0
            batch.append(file)
            size += file.size
        yield batch

    def _ranges(self, shards: Sequence[Shard]) -> list[range]:
        """Each part's hashes. All workers get as many parts."""
        cells = SAMPLING * len(np.unique(np.concatenate([shard.sampled_hashes for shard in shards])))
        needed = max(cells / _PART_CELLS, sum(shard.rows for shard in shards) / _PART_ROWS, 1)
        parts = self.workers.count * math.ceil(needed / self.workers.count)
        return [range(HASHES * part // parts, HASHES * (part + 1) // parts) for part in range(parts)]

    def _again(
        self, label: str, work: Callable[[Task], Report], tasks: list[Task], reports: list[Report], stands: list[bool]
    ) -> list[Report]:
        """The `reports`, with new ones in place of those that do not stand."""
        new = iter(self.workers.map(label, work, [task for task, ok in zip(tasks, stands, strict=True) if not ok]))
        return [report if ok else next(new) for report, ok in zip(reports, stands, strict=True)]


def _date_orders(shards: Sequence[Shard], options: DataOptions) -> frozenset[str]:
    """The order of day and month that some files prove, if the others may need it."""
    orders = frozenset(order for shard in shards for order in shard.gathered.account.date_orders)
    if len(orders) > 1 and not options.date_order:
        raise RulnetError(
            "Some files have dates with the day first, and others with the month first. Write them one way, or name "
            "the order of those that could have either with --date-order."
        )
    return frozenset() if options.date_order else orders


def _names(entries: Sequence[Entry]) -> list[str | None]:
    return [entry.name if entry.origin else None for entry in entries]


def _settle(shards: Sequence[Shard], account: Account) -> Part:
    """Give the shards' entries their final names, and the warnings on files. Returns what all tables have in common."""
    whole = Gatherer(account)
    for gathered in (shard.gathered for shard in shards):
        for _, error in gathered.lost:
            raise error
        account.adopt(gathered.account)
        whole.entries += gathered.entries
        whole.skipped += gathered.skipped
        whole.own_outputs |= gathered.own_outputs
    parts = whole.parts()
    account.close()
    if len(kinds := dict.fromkeys(map(kind_of_age, parts))) > 1:
        raise RulnetError(f"The files count age in different ways: {listed(kinds)}. With --cluster, read them apart.")
    return replace(join(parts), rows=pd.DataFrame())


def _sample(surveys: Sequence[Survey]) -> Cells:
    """The parts' samples as one. Its options are those of the part that has the fleet's first reading."""
    names = pd.concat(survey.appearances for survey in surveys).sort_values(["shard", "rank"]).index.rename(None)
    table = pd.concat({n: s.sample.table.astype({"cell": str}) for n, s in enumerate(surveys)})
    table["cell"] = pd.Categorical(table["cell"], names)
    table = table.sort_values("cell", kind="stable")
    first = surveys[table.index[0][0] if len(table) else 0].sample
    return replace(first, table=table.reset_index(drop=True), notes=())
