"""Backtest models and rivals on twelve public fleets, and write docs/accuracy.md."""

import argparse
import fcntl
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from benchmarks.accuracy.backtest import EVERY, GROUPS, Entrant, backtest, load
from benchmarks.accuracy.entrants import entrants
from benchmarks.accuracy.page import page
from benchmarks.accuracy.results import Results
from benchmarks.accuracy.situations import SITUATIONS, measure_situation
from benchmarks.accuracy.summary import BASELINE
from benchmarks.harness import hardware
from rulnet.data.datasets.named import SETS
from rulnet.errors import RulnetError, unknown
from rulnet.storage.outputs import starting_like
from rulnet.storage.writing import writing

ROOT = Path(__file__).resolve().parents[2]


def main(argv: list[str] | None = None, root: Path = ROOT) -> None:
    known, stored = entrants(), root / "benchmarks" / "accuracy" / "results.json"
    parser = argparse.ArgumentParser("scripts/accuracy", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="MODEL", help=f"default: all, which are {', '.join(known)}")
    parser.add_argument("--page", action="store_true", help=f"only write the page, from {stored.name}")
    parser.add_argument(
        "--situations",
        nargs="*",
        choices=SITUATIONS,
        metavar="NAME",
        help="measure fleetnet in these situations, or all",
    )
    given = parser.parse_args(argv)
    for name in set(given.names).difference(known):
        raise unknown("model", name, known)
    names = given.names or ([] if given.page or given.situations is not None else list(known))
    if BASELINE in names or BASELINE not in Results.read(stored).scores:
        names = [BASELINE, *names]

    tables = {fleet: load(fleet) for fleet in EVERY} if names else {}
    for name in dict.fromkeys(names):
        forecasts = pd.concat(measure(name, known[name], fleet, table) for fleet, table in tables.items())
        with _alone():
            results = Results.read(stored)
            results.record(name, forecasts, hardware())
            results.write(stored)
        for group in GROUPS:
            ratio, cover = (results.figures(name, score)[group][0] for score in ("ratio", "cover90"))
            print(f"{name} on {group} fleets: ratio {ratio:.3f}, cover90 {cover:.3f}")

    for name in () if given.situations is None else given.situations or SITUATIONS:
        figures = measure_situation(name)
        with _alone():
            results = Results.read(stored)
            measured = results.situations | {name: figures}
            results.situations = {each: measured[each] for each in SITUATIONS if each in measured}
            results.write(stored)

    with _alone(), writing(root / "docs" / "accuracy.md", starting_like("page", rb"# Accuracy")) as scratch:
        results = Results.read(stored)
        text = page(results, [name for name in known if name not in results.scores])
        scratch.write_text(text.rstrip() + "\n", encoding="utf-8")
    print("Wrote docs/accuracy.md")


@contextmanager
def _alone() -> Iterator[None]:
    """Of several runs at once, each must read what the others have recorded before it writes."""
    with Path(__file__).open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def measure(name: str, entrant: Entrant, fleet: str, table: pd.DataFrame) -> pd.DataFrame:
    start = time.process_time()
    scores = backtest(entrant, table, SETS[fleet].threshold, EVERY[fleet])
    seconds = time.process_time() - start
    crps, mae, cover = scores[["crps", "mae", "cover90"]].mean()
    said = f"{len(scores)} forecasts, crps {crps:.2f}, mae {mae:.2f}, cover90 {cover:.3f}, {seconds:.0f} s"
    print(f"{name} on {fleet}: {said}", flush=True)
    return scores.assign(fleet=fleet, cpu_seconds=seconds)


if __name__ == "__main__":
    try:
        main()
    except RulnetError as error:
        raise SystemExit(f"error: {error}") from None
