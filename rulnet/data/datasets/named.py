"""Public ageing data by name, each set with its usual cells, rating and threshold."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from rulnet.data.cells import Cells
from rulnet.data.demo import demo_cells
from rulnet.data.options import DataOptions
from rulnet.data.reading import read
from rulnet.data.reading.files.cache import cache_folder
from rulnet.errors import RulnetError, unknown


class MissingDataError(RulnetError):
    """A public table that is not on this machine."""


class DataSet(str):
    """The name of a data set, where no file can be meant."""


@dataclass(frozen=True)
class NamedSet:
    file_name: str
    rated_ah: float
    threshold: float
    credit: str
    cells: tuple[str, ...] = ()  # empty for all


SETS = {
    "nasa": NamedSet("nasa.csv", 2.0, 1.4, "Saha and Goebel 2007, NASA Ames", ("B0005", "B0006", "B0007", "B0018")),
    "calce": NamedSet("calce_cs2.csv", 1.1, 0.88, "He et al. 2011, CALCE, University of Maryland"),
    "severson": NamedSet("severson.csv", 1.1, 0.89, "Severson et al. 2019"),
    "hust": NamedSet("hust.csv", 1.1, 0.91, "Ma et al. 2022"),
    "tju": NamedSet("tju.csv", 3.5, 2.8, "Zhu et al. 2022"),
    "snl_nmc": NamedSet("snl_nmc.csv", 3.0, 2.4, "Preger et al. 2020, Sandia, through Battery Archive"),
    "isu_ilcc": NamedSet("isu_ilcc.csv", 0.25, 0.2, "Li, Zhou, Thelen, Howey and Hu 2024"),
    "rwth": NamedSet("rwth.csv", 2.05, 1.48, "Baumhöfer et al. 2014, RWTH Aachen"),
    "sdu": NamedSet("sdu.csv", 2.4, 1.44, "Wang, Gao and Tian 2025"),
    # Its capacities are fractions of the nominal one.
    "stanford_dynamic": NamedSet("stanford_dynamic.csv", 1.0, 0.85, "Geslin et al. 2024"),
    "stroebl": NamedSet("stroebl.csv", 4.9, 4.6, "Stroebl et al. 2024"),
    "tsinghua": NamedSet("tsinghua.csv", 1.1, 0.88, "Tao et al. 2025"),
}
#: Tests of stored and cycled cells under designed stresses, whose ages are in days. They are for `model=duty`.
DESIGNED_TESTS = {
    "naumann_storage": NamedSet("naumann_storage.csv", 3.0, 2.4, "Naumann et al. 2018"),
    "denso": NamedSet("denso.csv", 50.0, 40.0, "Gasper et al. 2022, NREL and DENSO"),
}
NAMED = SETS | DESIGNED_TESTS
_NOT_FETCHED = ("rwth", "sdu", "stanford_dynamic")


def locate(file_name: str) -> Path:
    """The table of this name in the folder `RULNET_DATA`, else in the cache."""
    chosen = os.environ.get("RULNET_DATA")
    folders = [*([Path(chosen).expanduser()] if chosen else []), cache_folder()]
    for folder in folders:
        if (folder / file_name).is_file():
            return folder / file_name
    raise MissingDataError(f"{file_name} is not in {' or '.join(map(str, folders))}. {how_to_get(file_name)}")


def how_to_get(file_name: str) -> str:
    """Each of a set's tables has a name that starts with the set's."""
    name = next(filter(file_name.startswith, NAMED), None)
    if name is None:
        return "Set RULNET_DATA to a folder that holds it."
    if name not in _NOT_FETCHED:
        return f"Run `rulnet download {name}`, or set RULNET_DATA to a folder that holds it."
    return (
        f"Get the data from its authors ({NAMED[name].credit}), save it as {file_name} with the columns cell, cycle "
        "and capacity_ah, and set RULNET_DATA to its folder."
    )


def name_in(source: object) -> str | None:
    """The data set that `source` stands for: its name as text, given alone, where no file or folder has that name."""
    if isinstance(source, DataSet):
        return source
    if not isinstance(source, Iterable) or isinstance(source, pd.DataFrame | Iterator):  # a look would use one up
        return None
    match [source] if isinstance(source, str) else list(source):
        case [str(name)] if name in ("demo", *NAMED) and not Path(name).exists():
            return name
    return None


def files_of(name: str) -> list[Path]:
    """What the named set is read from. The demo has no file."""
    return [locate(NAMED[name].file_name)] if name in NAMED else []


def load(name: str, options: DataOptions | None = None) -> Cells:
    """The named set. What is chosen in `options` overrides its usual settings."""
    chosen = (options or DataOptions()).chosen()
    if name == "demo":
        return _demo(chosen)
    if name not in NAMED:
        raise unknown("data set", name, ["demo", *NAMED])
    named = NAMED[name]
    threshold = named.threshold if _is_of_capacity(chosen) else None
    cells = read(locate(named.file_name), DataOptions(threshold, named.rated_ah).updated(**chosen))
    return cells.select(named.cells) if named.cells and "cell_column" not in chosen else cells


def _demo(chosen: dict[str, Any]) -> Cells:
    demo = demo_cells()
    options = (demo.options if _is_of_capacity(chosen) else replace(demo.options, threshold=None)).updated(**chosen)
    if any(key.endswith("_column") and key != "split_column" for key in chosen):
        cells = read(demo.table, options)
        return replace(cells, notes=(*demo.notes, *cells.notes), simulated=True)
    return replace(demo, options=options.once_read())


def _is_of_capacity(chosen: dict[str, Any]) -> bool:
    """A set's usual threshold is a capacity, and means nothing for another column."""
    return bool(chosen.get("health_column", "capacity_ah") == "capacity_ah")
