"""Backtest models and rivals on six public fleets, and write docs/accuracy.md."""

import argparse
import fcntl
import time
from pathlib import Path

import pandas as pd

from benchmarks.accuracy.backtest import EVERY, Entrant, backtest, load
from benchmarks.accuracy.entrants import entrants
from benchmarks.accuracy.page import page
from benchmarks.accuracy.summary import BASELINE, summarise
from benchmarks.harness import hardware
from rulnet.data.named import SETS
from rulnet.errors import RulnetError, unknown
from rulnet.files import replacing

ROOT = Path(__file__).resolve().parents[2]


def main(argv: list[str] | None = None, root: Path = ROOT) -> None:
    known, cache = entrants(), root / ".accuracy"
    parser = argparse.ArgumentParser("scripts/accuracy", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="MODEL", help=f"default: all, which are {', '.join(known)}")
    parser.add_argument("--page", action="store_true", help="only write the page, from the scores in .accuracy/")
    given = parser.parse_args(argv)
    for name in set(given.names).difference(known):
        raise unknown("model", name, known)
    names = given.names or ([] if given.page else list(known))
    if BASELINE in names or not (cache / f"{BASELINE}.csv").exists():
        names = [BASELINE, *names]

    tables = {fleet: load(fleet) for fleet in EVERY} if names else {}
    for name in dict.fromkeys(names):
        scores = pd.concat(measure(name, known[name], fleet, table) for fleet, table in tables.items())
        with replacing(cache / f"{name}.csv") as scratch:
            scores.assign(hardware=hardware()).to_csv(scratch, index=False)
        found = summarise(scores, _read(cache / f"{BASELINE}.csv"))
        print(f"{name}: ratio {found['ratio']['all'].value:.3f}, cover90 {found['cover90']['all'].value:.3f}")

    # Of several runs at once, the last to write must have read what all the others measured.
    with (cache / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        results = {name: _read(cache / f"{name}.csv") for name in known if (cache / f"{name}.csv").exists()}
        with replacing(root / "docs" / "accuracy.md") as scratch:
            text = page(results, [name for name in known if name not in results])
            scratch.write_text(text.rstrip() + "\n", encoding="utf-8")
    print("Wrote docs/accuracy.md")


def measure(name: str, entrant: Entrant, fleet: str, table: pd.DataFrame) -> pd.DataFrame:
    start = time.process_time()
    scores = backtest(entrant, table, SETS[fleet].threshold, EVERY[fleet])
    seconds = time.process_time() - start
    crps, mae, cover = scores[["crps", "mae", "cover90"]].mean()
    said = f"{len(scores)} forecasts, crps {crps:.2f}, mae {mae:.2f}, cover90 {cover:.3f}, {seconds:.0f} s"
    print(f"{name} on {fleet}: {said}", flush=True)
    return scores.assign(fleet=fleet, cpu_seconds=seconds)


def _read(path: Path) -> pd.DataFrame:
    return pd.read_csv(path, dtype={"cell": str})


if __name__ == "__main__":
    try:
        main()
    except RulnetError as error:
        raise SystemExit(f"error: {error}") from None
