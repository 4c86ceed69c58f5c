"""docs/accuracy.md, from the entrants' results."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from statistics import geometric_mean, mean
from string import Template

from benchmarks.accuracy.backtest import EVERY, FOLDS, GROUPS, MOST_HELD_SINGLY
from benchmarks.accuracy.entrants import UNTRAINED
from benchmarks.accuracy.results import Figure, Results
from benchmarks.accuracy.situations import SITUATIONS
from benchmarks.accuracy.summary import BASELINE, RESAMPLES
from rulnet.data.named import SETS

_TITLES = {
    UNTRAINED: "`fleetnet`, untrained",
    "age_only": "*age only*",
    "surpyval": "*SurPyval*",
    "forest": "*quantile forest*",
}
_FLEETS_PER_TABLE = 6


def page(results: Results, missing: Sequence[str]) -> str:
    """The page's text. `missing` names the entrants that were never measured."""
    ranked = sorted(results.scores, key=lambda name: results.figures(name, "ratio")["six"][0])
    absent = f"\nNot measured: {', '.join(map(_title, missing))}.\n" if missing else ""
    return Template(Path(__file__).with_name("page.md").read_text(encoding="utf-8")).substitute(
        overall=_overall(results, ranked) + absent,
        situations=_situations(results),
        situations_by_fleet=_situations_by_fleet(results),
        ratio=_by_fleet(results, [name for name in ranked if name != BASELINE], "ratio", 2),
        crps=_by_fleet(results, ranked, "crps", 1),
        cover90=_by_fleet(results, ranked, "cover90", 2),
        mae=_by_fleet(results, ranked, "mae", 1, intervals=False),
        fleets=_fleets(results),
        folds=FOLDS,
        singly=MOST_HELD_SINGLY,
        resamples=f"{RESAMPLES:,}",
        hardware="; ".join(sorted(set(results.hardware.values()))),
    )


def _overall(results: Results, names: Sequence[str]) -> str:
    rows = []
    for name in names:
        ratio, cover = results.figures(name, "ratio"), results.figures(name, "cover90")
        widest = [group for group in GROUPS if group in ratio][-1]
        worst = max(GROUPS[widest], key=ratio.__getitem__)
        least = min(GROUPS[widest], key=cover.__getitem__)
        rows.append(
            [
                _title(name),
                *(_shown(ratio[group], 2, name != BASELINE) if group in ratio else "" for group in GROUPS),
                f"{ratio[worst][0]:.2f} on {worst}" if name != BASELINE else "",
                _shown(cover[widest], 2),
                f"{cover[least][0]:.2f} on {least}",
                str(results.cpu_seconds[name]),
            ]
        )
    ratios = [f"Ratio, {group} fleets" for group in GROUPS]
    return _table(["", *ratios, "Worst ratio", "Mean cover90", "Least cover90", "CPU seconds"], rows)


def _situations(results: Results) -> str:
    rows = []
    for name, fleets in results.situations.items():
        ratios = {fleet: own["crps"] / own["rival"] for fleet, own in fleets.items()}
        covers = {fleet: own["cover90"] for fleet, own in fleets.items()}
        worst, least = max(ratios, key=ratios.__getitem__), min(covers, key=covers.__getitem__)
        figures = [f"{geometric_mean(ratios.values()):.2f}", f"{ratios[worst]:.2f} on {worst}"]
        figures += [f"{mean(covers.values()):.2f}", f"{covers[least]:.2f} on {least}"]
        rows.append([SITUATIONS[name].title, str(len(fleets)), SITUATIONS[name].rival_title, *figures])
    return _table(["You have", "Fleets", "Rival", "Ratio", "Worst ratio", "Mean cover90", "Least cover90"], rows)


def _situations_by_fleet(results: Results) -> str:
    def shown(own: dict[str, float] | None) -> str:
        return "" if own is None else f"{own['crps']:.1f}, {own['cover90']:.2f}"

    rows = [[fleet, *(shown(fleets.get(fleet)) for fleets in results.situations.values())] for fleet in EVERY]
    return _table(["", *(f"`{name}`" for name in results.situations)], rows)


def _by_fleet(results: Results, names: Sequence[str], score: str, digits: int, intervals: bool = True) -> str:
    figures = {name: results.figures(name, score) for name in names}
    tables = []
    for start in range(0, len(EVERY), _FLEETS_PER_TABLE):
        fleets = list(EVERY)[start : start + _FLEETS_PER_TABLE]
        rows = [
            [_title(name), *(_shown(own[fleet], digits, intervals) for fleet in fleets)]
            for name, own in figures.items()
            if own.keys() >= set(fleets)
        ]
        if rows:
            tables.append(_table(["", *fleets], rows))
    return "\n".join(tables)


def _fleets(results: Results) -> str:
    rows = []
    for fleet, every in EVERY.items():
        counts = (len(results.baseline_cells[fleet]), results.forecasts[fleet], every, SETS[fleet].threshold)
        rows.append([fleet, *map(str, counts), SETS[fleet].credit])
    return _table(["", "Scored cells", "Forecasts", "Every", "Threshold, Ah", "Measured by"], rows)


def _title(name: str) -> str:
    return _TITLES.get(name, f"`{name}`")


def _shown(figure: Figure, digits: int, intervals: bool = True) -> str:
    value, *ends = (f"{number:.{digits}f}" for number in figure)
    return f"{value} ({'–'.join(ends)})" if intervals and ends else value


def _table(titles: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in (titles, ["---"] * len(titles), *rows))
