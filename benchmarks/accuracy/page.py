"""docs/accuracy.md, from the entrants' results."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from statistics import geometric_mean, mean
from string import Template

from benchmarks.accuracy.backtest import EVERY, FOLDS, GROUPS, MOST_HELD_SINGLY
from benchmarks.accuracy.entrants import UNTRAINED
from benchmarks.accuracy.results import Figure, Results
from benchmarks.accuracy.situations import SITUATIONS
from benchmarks.accuracy.summary import BASELINE, RESAMPLES
from rulnet.data.datasets.named import SETS

_TITLES = {"age_only": "*age only*", "surpyval": "*SurPyval*", "forest": "*quantile forest*"}
_DEFAULT = "fleetnet"
#: An entrant with a greater ratio is no model to choose, and gets one line in place of a row.
_FAR_BEHIND = 2.0
#: The situations without aged cells, whose forecasts start from the same cycles as those of `aged`.
_WITHOUT_AGED = {"expected_life": "with a datasheet's life", "untrained": "with only each cell's own history"}


def page(results: Results, missing: Sequence[str]) -> str:
    """The page's text. `missing` names the entrants that were never measured."""
    entrants = [name for name in results.scores if name != UNTRAINED]  # that one is among the situations
    ranked = sorted(entrants, key=lambda name: _overall(results, name, "ratio")[0])
    contenders = [name for name in ranked if _overall(results, name, "ratio")[0] <= _FAR_BEHIND]
    absent = f"\n\nNot measured: {', '.join(map(_title, missing))}." if missing else ""
    return Template(Path(__file__).with_name("page.md").read_text(encoding="utf-8")).substitute(
        situations=_situations(results),
        without_aged=_without_aged(results),
        errors=_errors(results, ranked),
        models=_models(results, contenders),
        comparators=_far_behind(results, ranked[len(contenders) :]) + absent,
        situations_by_fleet=_situations_by_fleet(results),
        fleets=_fleets(results),
        folds=FOLDS,
        singly=MOST_HELD_SINGLY,
        resamples=f"{RESAMPLES:,}",
        hardware="; ".join(sorted(set(results.hardware.values()))),
    )


def _situations(results: Results) -> str:
    rows = []
    for name, fleets in results.situations.items():
        ratios = {fleet: own["crps"] / own["rival"] for fleet, own in fleets.items()}
        covers = {fleet: own["cover90"] for fleet, own in fleets.items()}
        rows.append(
            [
                SITUATIONS[name].title,
                SITUATIONS[name].rival_title,
                f"{geometric_mean(ratios.values()):.2f}",
                f"{mean(covers.values()):.0%}",
                _least_coverage(covers),
                _worst_ratio(ratios),
                str(len(fleets)),
            ]
        )
    return _table(["You have", "Rival", "Ratio", "Coverage", "Least coverage", "Worst ratio", "Fleets"], rows)


def _without_aged(results: Results) -> str:
    """A sentence on how much the error grows without aged cells."""
    measured = results.situations
    if not measured.keys() >= {"aged", *_WITHOUT_AGED}:
        return ""
    phrases = []
    for name, words in _WITHOUT_AGED.items():
        growth = geometric_mean(own["crps"] / measured["aged"][fleet]["crps"] for fleet, own in measured[name].items())
        phrases.append(f"{growth:.1f} times as large {words}")
    return f"Compared with the first row, the CRPS is {', and '.join(phrases)}."


def _errors(results: Results, names: Sequence[str]) -> str:
    """The default model on each fleet, beside the best of the others there."""
    if not results.scores.keys() >= {_DEFAULT, UNTRAINED}:
        return ""
    ratios = {name: results.figures(name, "ratio") for name in names if name != BASELINE}
    own_ratios = ratios.pop(_DEFAULT)
    rows = []
    for fleet in EVERY:
        errors = [f"{results.figures(name, 'mae')[fleet][0]:.0f}" for name in (_DEFAULT, UNTRAINED)]
        others = {name: ratio[fleet][0] for name, ratio in ratios.items() if fleet in ratio}
        best = min(others, key=others.__getitem__, default=None)
        runner_up = "" if best is None else f"{others[best]:.2f}, {_title(best)}"
        rows.append([fleet, *errors, _with_interval(own_ratios[fleet]), runner_up])
    return _table(["Fleet", "Error, most aged", "Error, untrained", "Ratio", "Best ratio of another model"], rows)


def _models(results: Results, names: Sequence[str]) -> str:
    rows = []
    for name in names:
        is_baseline = name == BASELINE
        covers = _on_each_fleet(results, name, "cover90")
        rows.append(
            [
                _title(name),
                "1" if is_baseline else _with_interval(_overall(results, name, "ratio")),
                f"{_overall(results, name, 'cover90')[0]:.0%}",
                _least_coverage(covers),
                "" if is_baseline else _worst_ratio(_on_each_fleet(results, name, "ratio")),
                str(results.cpu_seconds[name]),
                str(len(covers)),
            ]
        )
    return _table(["Model", "Ratio", "Coverage", "Least coverage", "Worst ratio", "CPU seconds", "Fleets"], rows)


def _far_behind(results: Results, names: Sequence[str]) -> str:
    """A line for each of these entrants."""
    lines = [f"The rest err more than {_FAR_BEHIND:g} times as much as the forest:", ""] if names else []
    for name in names:
        ratio, coverage = (_overall(results, name, score)[0] for score in ("ratio", "cover90"))
        ratios = _on_each_fleet(results, name, "ratio")
        lines.append(
            f"- {_title(name)} has a ratio of {ratio:.2f} on {len(ratios)} fleets, at worst {_worst_ratio(ratios)}, "
            f"and a coverage of {coverage:.0%}."
        )
    return "\n".join(lines)


def _situations_by_fleet(results: Results) -> str:
    def shown(own: dict[str, float] | None) -> str:
        return "" if own is None else f"{own['crps']:.1f}, {own['cover90']:.0%}"

    rows = [[fleet, *(shown(fleets.get(fleet)) for fleets in results.situations.values())] for fleet in EVERY]
    return _table(["Fleet", *(f"`{name}`" for name in results.situations)], rows)


def _fleets(results: Results) -> str:
    rows = []
    for fleet, every in EVERY.items():
        counts = (len(results.baseline_cells[fleet]), results.forecasts[fleet], every)
        rows.append([fleet, *map(str, counts), SETS[fleet].credit])
    return _table(["Fleet", "Scored cells", "Forecasts", "Cycles between them", "Measured by"], rows)


def _overall(results: Results, name: str, score: str) -> Figure:
    """An entrant's figure on the widest group of fleets that it was measured on."""
    figures = results.figures(name, score)
    return [figures[group] for group in GROUPS if group in figures][-1]


def _on_each_fleet(results: Results, name: str, score: str) -> dict[str, float]:
    return {fleet: figure[0] for fleet, figure in results.figures(name, score).items() if fleet in EVERY}


def _worst_ratio(ratios: Mapping[str, float]) -> str:
    fleet = max(ratios, key=ratios.__getitem__)
    return f"{ratios[fleet]:.2f} on {fleet}"


def _least_coverage(covers: Mapping[str, float]) -> str:
    fleet = min(covers, key=covers.__getitem__)
    return f"{covers[fleet]:.0%} on {fleet}"


def _title(name: str) -> str:
    return _TITLES.get(name, f"`{name}`")


def _with_interval(figure: Figure) -> str:
    value, *ends = (f"{number:.2f}" for number in figure)
    return f"{value} ({'–'.join(ends)})" if ends else value


def _table(titles: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in (titles, ["---"] * len(titles), *rows))
