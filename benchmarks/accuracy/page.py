"""docs/accuracy.md, from the scores of every forecast."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from string import Template

import pandas as pd

from benchmarks.accuracy.backtest import EVERY, FOLDS, MOST_HELD_SINGLY
from benchmarks.accuracy.entrants import UNTRAINED
from benchmarks.accuracy.summary import BASELINE, RESAMPLES, Estimate, summarise
from rulnet.data.named import SETS

_TITLES = {
    UNTRAINED: "`fleetnet`, untrained",
    "age_only": "*age only*",
    "surpyval": "*SurPyval*",
    "forest": "*quantile forest*",
}


def page(results: Mapping[str, pd.DataFrame], missing: Sequence[str]) -> str:
    found = {name: summarise(own, results[BASELINE]) for name, own in results.items()}
    ranked = sorted(found, key=lambda name: found[name]["ratio"]["all"].value)

    def by_fleet(score: str, digits: int, intervals: bool = True, skip: str = "") -> str:
        rows = (
            [_title(name), *(_shown(found[name][score][fleet], digits, intervals) for fleet in EVERY)]
            for name in ranked
            if name != skip
        )
        return _table(["", *EVERY], rows)

    def overall(name: str) -> list[str]:
        ratio, cover = found[name]["ratio"], found[name]["cover90"]
        worst, least = max(EVERY, key=lambda f: ratio[f].value), min(EVERY, key=lambda f: cover[f].value)
        return [
            _title(name),
            _shown(ratio["all"], 2, intervals=name != BASELINE),
            f"{ratio[worst].value:.2f} on {worst}" if name != BASELINE else "",
            _shown(cover["all"], 2),
            f"{cover[least].value:.2f} on {least}",
            f"{results[name].groupby('fleet')['cpu_seconds'].first().sum():.0f}",
        ]

    def about(fleet: str) -> list[str]:
        forecasts, named = results[BASELINE].query("fleet == @fleet"), SETS[fleet]
        counts = (forecasts["cell"].nunique(), len(forecasts), EVERY[fleet], named.threshold)
        return [fleet, *map(str, counts), named.credit]

    absent = f"\nNot measured: {', '.join(map(_title, missing))}.\n" if missing else ""
    titles = ["", "CRPS ratio, geometric mean", "Worst ratio", "Mean cover90", "Least cover90", "CPU seconds"]
    return Template(Path(__file__).with_name("page.md").read_text(encoding="utf-8")).substitute(
        overall=_table(titles, map(overall, ranked)) + absent,
        ratio=by_fleet("ratio", 2, skip=BASELINE),
        crps=by_fleet("crps", 1),
        cover90=by_fleet("cover90", 2),
        mae=by_fleet("mae", 1, intervals=False),
        fleets=_table(["", "Scored cells", "Forecasts", "Every", "Threshold, Ah", "Measured by"], map(about, EVERY)),
        folds=FOLDS,
        singly=MOST_HELD_SINGLY,
        resamples=f"{RESAMPLES:,}",
        hardware="; ".join(sorted({own["hardware"].iloc[0] for own in results.values()})),
    )


def _title(name: str) -> str:
    return _TITLES.get(name, f"`{name}`")


def _shown(estimate: Estimate, digits: int, intervals: bool = True) -> str:
    low, high = estimate.interval
    return f"{estimate.value:.{digits}f}" + (f" ({low:.{digits}f}–{high:.{digits}f})" if intervals else "")


def _table(titles: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in (titles, ["---"] * len(titles), *rows))
