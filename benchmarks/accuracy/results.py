"""results.json: every entrant's measured figures, so that one entrant can be measured again without the others."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from statistics import geometric_mean
from typing import Self

import pandas as pd

from benchmarks.accuracy.backtest import GROUPS
from benchmarks.accuracy.summary import BASELINE, cell_totals, summarise
from rulnet.storage.outputs import starting_like
from rulnet.storage.writing import writing

#: A value, then the two ends of its 95% interval if that is known.
Figure = list[float]

_DIGITS = 3


@dataclass
class Results:
    #: Entrant, then score, then fleet or group of fleets. A ratio is kept only while its baseline stands.
    scores: dict[str, dict[str, dict[str, Figure]]] = field(default_factory=dict)
    cpu_seconds: dict[str, int] = field(default_factory=dict)
    hardware: dict[str, str] = field(default_factory=dict)
    #: The number of forecasts on each fleet.
    forecasts: dict[str, int] = field(default_factory=dict)
    #: For each fleet, the baseline's summed CRPS of each scored cell, in order of name.
    baseline_cells: dict[str, list[float]] = field(default_factory=dict)
    #: fleetnet in each situation, then on each fleet: its `crps` and `cover90`, and the CRPS of its `rival`.
    situations: dict[str, dict[str, dict[str, float]]] = field(default_factory=dict)

    @classmethod
    def read(cls, path: Path) -> Self:
        return cls(**json.loads(path.read_text("utf-8"))) if path.exists() else cls()

    def write(self, path: Path) -> None:
        """One line for each entrant or fleet of each part, so that a diff shows who was measured."""
        parts = []
        for part, entries in asdict(self).items():
            lines = ",\n".join(f'    "{key}": {json.dumps(value)}' for key, value in entries.items())
            parts.append(f'  "{part}": {{\n{lines}\n  }}')
        with writing(path, starting_like("file of results", rb"\{")) as scratch:
            scratch.write_text("{\n" + ",\n".join(parts) + "\n}\n", "utf-8")

    def record(self, name: str, forecasts: pd.DataFrame, hardware: str) -> None:
        """Replace an entrant's figures with those of its `forecasts`, a row for each."""
        if name == BASELINE:
            self._replace_baseline(forecasts)
        self.scores[name] = {
            score: {fleet: _rounded([estimate.value, *estimate.interval]) for fleet, estimate in by_fleet.items()}
            for score, by_fleet in summarise(forecasts, self.baseline_cells, GROUPS).items()
        }
        self.cpu_seconds[name] = round(forecasts.groupby("fleet")["cpu_seconds"].first().sum())
        self.hardware[name] = hardware

    def figures(self, name: str, score: str) -> dict[str, Figure]:
        """An entrant's figure for each fleet and group that it was measured on."""
        own = self.scores[name]
        if score in own:
            return own[score]
        # The entrant's cells were paired with an earlier baseline's, so its ratios have no intervals.
        ratios = {fleet: crps[0] / self.scores[BASELINE]["crps"][fleet][0] for fleet, crps in own["crps"].items()}
        for group, fleets in GROUPS.items():
            if ratios.keys() >= set(fleets):
                ratios[group] = geometric_mean(ratios[fleet] for fleet in fleets)
        return {fleet: [ratio] for fleet, ratio in ratios.items()}

    def _replace_baseline(self, forecasts: pd.DataFrame) -> None:
        cells = {fleet: _rounded(totals) for fleet, totals in cell_totals(forecasts).items()}
        if cells != self.baseline_cells:
            for own in self.scores.values():
                own.pop("ratio", None)
        self.baseline_cells = cells
        self.forecasts = forecasts.groupby("fleet").size().to_dict()


def _rounded(values: list[float]) -> list[float]:
    return [round(value, _DIGITS) for value in values]
