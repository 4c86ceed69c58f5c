"""Fetching public files, and turning them into the tables that the named sets read."""

import logging
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import pandas as pd
import pooch
from tqdm import tqdm

from rulnet.data.datasets.converters import CONVERTERS, Tables
from rulnet.data.datasets.named import SETS, how_to_get
from rulnet.data.options import DataOptions
from rulnet.data.reading.account import Account, listed
from rulnet.data.reading.assemble.gather import Gatherer
from rulnet.data.reading.assemble.part import DROP_REASON, join
from rulnet.data.reading.files.cache import cache_folder
from rulnet.data.reading.files.nasa import impedances
from rulnet.data.reading.files.sources import find
from rulnet.errors import RulnetError, RulnetWarning, unknown
from rulnet.storage import table_kinds
from rulnet.storage.tables import write_table
from rulnet.storage.writing import PathLike, check_outputs

RETRIES = 4
TIMEOUT_SECONDS = 60
LARGEST_BYTES = 2 * 10**9
GITHUB = "https://raw.githubusercontent.com/"


class Remote(NamedTuple):
    """A file to fetch."""

    address: str  # below its host's
    path: str  # among the cache's archives
    sha256: str


@dataclass(frozen=True)
class Origin:
    url: str  # of the folder
    archives: dict[str, str]  # each file's SHA-256


ORIGINS = {
    "nasa": Origin(
        "https://phm-datasets.s3.amazonaws.com/NASA/",
        {"5.+Battery+Data+Set.zip": "82302a7db4fc1b34e0b6676326610438d43b816bdf11a69d1d012a464ef2f92e"},
    ),
    # CALCE publishes no checksums. These were recorded by a third party.
    "calce": Origin(
        "https://web.calce.umd.edu/batteries/data/",
        {
            "CS2_33.zip": "ce375e3826e840ff0986ceade0d324ba6515f0446697c947353aca097f232505",
            "CS2_34.zip": "229dcdc836f140f746c26316569c357b346994fddd3be1223b1e457805c484b4",
            "CS2_35.zip": "84d88cb98a43c02049f16c78806a78ec19084776ea5df8a4b7c2f8f7ba4589e5",
            "CS2_36.zip": "2e674f58bb6dc005c73bef10e87edbbd97afd041dde77a1d461a3c4ecac1b027",
            "CS2_37.zip": "8ed8aecbcbea2bcb17f455923a974be01ea21d7389210e1912d177de5b6af4a5",
            "CS2_38.zip": "98787427c10478425efd4f54d823805724daff1d2fcbd822b3a2d7006a1051d8",
        },
    ),
}


DOWNLOADS = (*ORIGINS, *CONVERTERS)


def download(name: str, archives: Sequence[PathLike] = (), mirror: str | None = None) -> list[Path]:
    """Write the set's tables into the cache, and return their paths. Given `archives`, nothing is fetched."""
    if name in SETS and name not in DOWNLOADS:
        raise RulnetError(f"rulnet cannot fetch {name}. {how_to_get(SETS[name].file_name)}")
    if name not in DOWNLOADS:
        raise unknown("download", name, DOWNLOADS)
    if name in ORIGINS:
        return _from_archives(name, archives, mirror)
    if archives:
        raise RulnetError(
            f"--archive is for {' and '.join(ORIGINS)}. Without a network, download {name} on another machine, and "
            "copy its tables to a folder that RULNET_DATA names."
        )
    return _written(_from_repositories(name, mirror))


def pinned_files(name: str) -> pd.DataFrame:
    """The `repository`, `commit`, `path` and `sha256` of each file that a set is built from."""
    with resources.files(__package__).joinpath("sources.csv").open("rb") as listing:
        return pd.read_csv(listing, dtype=str).query("set == @name")


def _from_repositories(name: str, mirror: str | None) -> Tables:
    pinned = pinned_files(name)
    remotes = [
        Remote(quote(f"{file.repository}/{file.commit}/{file.path}"), f"{name}/{file.path}", file.sha256)
        for file in pinned.itertuples()
    ]
    files = _fetch(name, remotes, mirror or GITHUB, "Run the command again: it keeps the files that have arrived.")
    tables = CONVERTERS[name](dict(zip(pinned["path"], files, strict=True)))
    return {file_name: table.sort_values("cell", kind="stable") for file_name, table in tables.items()}


def _from_archives(name: str, archives: Sequence[PathLike], mirror: str | None) -> list[Path]:
    origin = ORIGINS[name]
    remotes = [Remote(archive, archive, sha256) for archive, sha256 in origin.archives.items()]
    by_hand = f"Try again later, or fetch it another way and run `rulnet download {name} --archive FILE`."
    files = find(archives or _fetch(name, remotes, mirror or origin.url, by_hand))
    if archives:
        _check_by_hand(name, [Path(file.path) for file in files])
    gatherer = Gatherer(Account(DataOptions(strict=True, cache=False)))
    with tqdm(desc="Reading", unit=" files", disable=None, leave=False) as bar:
        gatherer.add_files(files, bar.update)
    tables = _tables(name, gatherer)
    if archives:  # they may be added by hand one at a time
        tables = {file_name: _merged(cache_folder() / file_name, table) for file_name, table in tables.items()}
    paths = _written(tables, [file.path for file in files])
    usual = SETS[name].cells or [Path(archive).stem for archive in origin.archives]
    if missing := sorted(set(usual) - set(tables[SETS[name].file_name]["cell"])):
        warnings.warn(f"The {name} set still lacks {listed(missing, 6)}. Add their archives too.", RulnetWarning, 3)
    return paths


def _written(tables: Tables, inputs: Sequence[PathLike] = ()) -> list[Path]:
    kinds = {cache_folder() / name: table_kinds.table_like(table.iloc[:, :2]) for name, table in tables.items()}
    check_outputs(kinds.items(), inputs)
    for path, kind in kinds.items():
        write_table(tables[path.name], path, kind)
    return list(kinds)


class _Bar(tqdm):
    """The progress bar that pooch drives. It also ends a transfer that has no end."""

    def __bool__(self) -> bool:
        return True  # tqdm's own fails while the total is unknown

    def update(self, n: float | None = 1) -> Any:
        self.received = getattr(self, "received", 0) + (n or 0)
        if self.received > LARGEST_BYTES:
            raise OverflowError
        return super().update(n)

    def reset(self, total: float | None = None) -> None:
        self.received = 0  # pooch resets the bar to fill it once more when it is done
        super().reset(total)


def _fetch(name: str, remotes: Sequence[Remote], host: str, cure: str) -> list[Path]:
    """Each file in the cache, fetched unless it is there with the right checksum."""
    if not host.startswith(("http://", "https://")):
        raise RulnetError(f"The mirror {host} is not an http or https address. For a local file, use --archive.")
    pooch.get_logger().setLevel(logging.WARNING)
    urls = {remote.path: f"{host.rstrip('/')}/{remote.address}" for remote in remotes}
    checksums = {remote.path: remote.sha256 for remote in remotes}
    store = pooch.Pooch(cache_folder() / "archives", host, checksums, urls, retry_if_failed=RETRIES)
    return [_fetch_one(store, path, cure) for path in tqdm(urls, name, unit=" files", mininterval=0.5)]


def _fetch_one(store: pooch.Pooch, path: str, cure: str) -> Path:
    def transfer(address: str, target: str, _: object) -> None:
        with _Bar(desc=Path(path).name, unit="B", unit_scale=True, mininterval=0.5, delay=2, leave=False) as bar:
            pooch.HTTPDownloader(bar, chunk_size=2**16, timeout=TIMEOUT_SECONDS)(address, target, store)

    url = store.get_url(path)
    try:
        return Path(store.fetch(path, downloader=transfer))
    except OSError as error:
        if not hasattr(error, "response"):  # which every error of the network has
            raise RulnetError(
                f"Cannot save {url} in {store.abspath}: {error.strerror or error}. "
                "Set RULNET_CACHE to choose another folder."
            ) from error
        cause = "the connection failed" if error.response is None else f"HTTP {error.response.status_code}"
        raise RulnetError(f"Cannot fetch {url} in {RETRIES + 1} tries: {cause}. {cure}") from error
    except OverflowError:
        raise RulnetError(f"{url} is over {LARGEST_BYTES:,} bytes, so it is not the file that is wanted.") from None
    except ValueError as error:
        raise RulnetError(
            f"{url} does not have the expected checksum, and was not kept. The transfer was damaged or the file has "
            f"changed. {cure}"
        ) from error


def _check_by_hand(name: str, paths: list[Path]) -> None:
    strange = []
    for path in paths:
        try:
            if pooch.file_hash(str(path)) not in ORIGINS[name].archives.values():
                strange.append(path)
        except OSError as error:
            raise RulnetError(f"Cannot read {path}: {error.strerror}.") from error
    if strange:
        text = f"{listed(strange, 3)}: not the checksum of the published archive, so results may differ from the docs."
        warnings.warn(text, RulnetWarning, 4)


def _tables(name: str, gatherer: Gatherer) -> Tables:
    rows = join(gatherer.parts()).rows
    is_calce = "longest_pause_h" in rows and all(cell.startswith("CS2_") for cell in rows["cell"].cat.categories)
    if not (is_calce if name == "calce" else gatherer.operations):
        expected = "NASA's .mat files or metadata.csv" if name == "nasa" else "workbooks such as CS2_35_8_17_10.xlsx"
        raise RulnetError(f"That is not the {name} data: it should hold {expected}, and no other cells.")
    for error in gatherer.skipped:
        if ".xls" in str(error).split(" ")[0] or "Excel" in str(error):
            warnings.warn(f"Skipped a file. {error}", RulnetWarning, 3)
    if name == "calce":
        # Cut-off discharges stay, as in the literature; `end_voltage_v` tells them.
        return {SETS[name].file_name: _tidy(rows[rows["capacity_ah"].notna()])}
    tests = pd.concat([impedances(operations) for operations in gatherer.operations])
    return {SETS[name].file_name: _tidy(rows), "nasa_impedance.csv": _tidy(tests)}


def _tidy(rows: pd.DataFrame) -> pd.DataFrame:
    """In order of name, without the cells that an archive holds twice."""
    rows = rows.drop(columns=DROP_REASON, errors="ignore").astype({"cell": str})
    rows = rows.drop_duplicates(["cell", "test_id" if "test_id" in rows else "cycle"])
    counts = [name for name in ("cycle", "file_cycle", "test_id") if name in rows]
    return rows.astype(dict.fromkeys(counts, "Int64")).sort_values("cell", kind="stable")


def _merged(path: Path, table: pd.DataFrame) -> pd.DataFrame:
    try:
        old = pd.read_csv(path, dtype=str, keep_default_na=False)
        old = old[~old["cell"].isin(table["cell"])]
    except (OSError, ValueError, KeyError):  # absent, or of no use
        return table
    return pd.concat([old, table.astype(object)]).sort_values("cell", kind="stable")
