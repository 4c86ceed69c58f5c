"""`python -m benchmarks.vehicles`: forecasts for the 20 electric vehicles of Deng et al. (2023), in docs/field.md.

It needs baticm_ev.csv in RULNET_DATA: `cell, days, capacity_ah`, with weekly estimates of each pack's capacity.
"""

from functools import partial

import pandas as pd

from benchmarks.accuracy.backtest import Entrant, Fold, answered, ask, cuts_along, lives, questions
from benchmarks.accuracy.entrants import UNTRAINED, answer, fleetnet
from benchmarks.accuracy.rivals import age_only, forest, straight_line
from rulnet.data.datasets.named import locate

_THRESHOLD = 118.0  # Ah, a level that all the packs reach within their records
_EVERY = 56  # days


def main() -> None:
    table = pd.read_csv(locate("baticm_ev.csv")).rename(columns={"days": "cycle"})
    life = lives(table, _THRESHOLD)
    aged = list(questions(table, _THRESHOLD, _EVERY))
    alone = [ask(table, _THRESHOLD, life, table[:0], cuts_along(life, life, _EVERY))]

    entrants: dict[str, tuple[Entrant, list[Fold]]] = {
        "fleetnet, trained on the other vehicles": (fleetnet, aged),
        "A quantile forest, likewise": (forest, aged),
        "The other vehicles' lives alone": (age_only, aged),
        "fleetnet, untrained": (partial(answer, UNTRAINED), alone),
        "A straight line": (straight_line, alone),
    }
    print(f"{len(life)} lives, with a median of {pd.Series([each.end for each in life.values()]).median():.0f} days.")
    print("| Forecaster | CRPS, days | Error of the median, days | 90% interval holds |\n|---|---|---|---|")
    for title, (entrant, folds) in entrants.items():
        crps, error, cover = answered(entrant, folds, 2 * table["cycle"].max())[["crps", "mae", "cover90"]].mean()
        print(f"| {title} | {crps:.0f} | {error:.0f} | {cover:.0%} |")


if __name__ == "__main__":
    main()
