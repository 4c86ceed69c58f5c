"""From a fleet's files to the folder of its forecasts."""

import re
from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple

import pandas as pd

from rulnet.cluster.parts import Forecasting, Questions, common_types, conform, forecast
from rulnet.cluster.reading import FleetReader
from rulnet.cluster.workers import Cluster, connected
from rulnet.data.cells import Cells
from rulnet.data.reading.account import WARNING, counted, give_warnings
from rulnet.data.reading.assemble.clocks import age_unit
from rulnet.data.reading.files.sources import find, local_path
from rulnet.data.side_tables import Listing
from rulnet.errors import RulnetError
from rulnet.forecasting.forecaster import Forecaster
from rulnet.storage import table_kinds
from rulnet.storage.writing import writing_folder


class Outcome(NamedTuple):
    #: All parts' forecasts, in the order of one process's.
    table: pd.DataFrame
    #: Every cell, with a few of its readings.
    sample: Cells
    #: The number of rows that were left out.
    dropped: int


def predict(forecaster: Forecaster, paths: Sequence[str], out: str, questions: Questions, cluster: Cluster) -> Outcome:
    """Forecast the cells in the files at `paths`, into the folder `out`. That appears whole or not at all."""
    if forecaster.capacity_map is not None or "stresses" in forecaster.model.reads:
        read = "stresses" if forecaster.capacity_map is None else "impedance tests"
        raise RulnetError(f"--cluster cannot forecast with a model that reads {read}. Leave it out.")
    files = find([local_path(path).absolute() if path else path for path in paths])
    with writing_folder(out, table_kinds.FORECAST_PART) as folder:
        interim = folder.with_name("interim")  # it goes when the scratch folder does
        with connected(cluster, forecaster, interim) as workers:
            reader = FleetReader(files, interim, workers)
            sample = forecaster.cells(reader, questions.options)
            _warn(reader.warnings)
            forecaster.check_threshold(sample)

            tasks, unit, is_listed = [], age_unit(sample), "cell_table" in questions.options
            for number, (path, survey) in enumerate(reader.parts.items()):
                listing = Listing(sample.cell_table.loc[survey.appearances.index]) if is_listed else None
                file = interim / f"part-{number:05}.parquet"
                tasks.append(Forecasting(path, file, questions, sample.options.threshold, unit, listing))
            heads, doubts = zip(*workers.map_with_model("forecasting", forecast, tasks), strict=True)
            _warn(doubts)
            types = common_types(heads)
            odd = [task.out for task, head in zip(tasks, heads, strict=True) if not head.dtypes.equals(types)]
            workers.map("writing", partial(conform, types=types), odd)
        written = [task.out.rename(folder / task.out.name) for task in tasks]
        table = pd.concat(map(pd.read_parquet, written), ignore_index=True)
    order = sample.table["cell"].cat.categories.get_indexer(pd.Index(table["cell"])).argsort(kind="stable")
    return Outcome(table.take(order).reset_index(drop=True), sample, reader.dropped)


def _warn(by_part: Sequence[Iterable[str]]) -> None:
    """Give each kind of warning once. Its last sentence tells the kind, whichever cells and counts it names."""
    kinds: dict[str, list[str]] = {}
    for text in (text for texts in by_part for text in dict.fromkeys(texts)):
        kinds.setdefault(re.sub(r"[\d,]+|s\b", "", text.rpartition(". ")[2]), []).append(text)
    remarks = []
    for first, *others in kinds.values():
        is_of_all = others == [first] * (len(by_part) - 1) and not re.search(r"\d", first)
        like = f", and likewise in {counted(len(others), 'other')}" if others else ""
        remarks.append(WARNING + (first if is_of_all else f"In one part of the fleet{like}: {first}"))
    give_warnings(remarks)
