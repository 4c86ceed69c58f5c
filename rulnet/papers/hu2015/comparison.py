"""Figures 9 to 12: the four indices over many cells."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch

from rulnet.evaluation.backtest import with_quantiles
from rulnet.evaluation.metrics import score_rows
from rulnet.fleet import Fleet
from rulnet.forecasting.walk import walk
from rulnet.papers.hu2015.setting import HORIZON, paper_filter, population, ranges
from rulnet.papers.record import Record
from rulnet.storage import table_kinds
from rulnet.storage.tables import write_table

RULS = (90, 80, 60, 40, 20, 10)
INDICES = {
    "precision_index": "Precision index (lower is narrower)",
    "accuracy_index": "Accuracy index (lower is better)",
    "steadiness_index": "Steadiness index (lower is steadier)",
    "risk_index": "Risk index (calibrated is about 0.5)",
}
_TABLES = INDICES | {
    "steadiness_as_printed": "Steadiness as printed: of the RUL, not the end of life. A perfect forecast scores 1.87.",
    "cover90": "Share of true lives inside the 90% interval",
}
_LEVELS = [number / 200 for number in range(1, 200)]


def _settings(sampler: str, particles: int = 10_000, **more: Any) -> dict[str, Any]:
    return {"sampler": sampler, "particles": particles} | more


FILTERS = {
    "UC": _settings("uc"),
    "AE": _settings("ae"),
    "KS 0.01": _settings("ks", smoothing=0.01),
    "KS 0.1": _settings("ks"),
    "KS 0.5": _settings("ks", smoothing=0.5),
    "KS 0.1, very uncertain prior": _settings("ks", ranges=ranges("very uncertain")),
    "KS 0.1, well defined prior": _settings("ks", ranges=ranges("well defined")),
    "KS 0.1, N=5,000": _settings("ks", 5000),
    "KS 0.1, N=1,000": _settings("ks", 1000),
    "UC, N=1,000": _settings("uc", 1000),
    "AE, N=1,000": _settings("ae", 1000),
    "KS 0.01, N=1,000": _settings("ks", 1000, smoothing=0.01),
    "KS 0.5, N=1,000": _settings("ks", 1000, smoothing=0.5),
    "tempered KS 0.1, N=1,000": _settings("tempered_ks", 1000),
    "resample-move, N=512": {},
}
_DEFAULT = "resample-move, N=512"
_FIGURES = {
    9: ("the smoothing parameter h", ["KS 0.01", "KS 0.1", "KS 0.5"]),
    10: ("the ways of handling parameters", ["UC", "AE", "KS 0.1", _DEFAULT]),
    11: ("the prior", ["KS 0.1, very uncertain prior", "KS 0.1", "KS 0.1, well defined prior"]),
    12: ("the number of particles", ["KS 0.1, N=1,000", "KS 0.1, N=5,000", "KS 0.1"]),
}


def indices(
    cells: Fleet, settings: dict[str, Any], seed: int, ruls: Sequence[int] = RULS, window: int = 6
) -> pd.DataFrame:
    """Each cell's scores at each true RUL. Steadiness needs the `window` forecasts that lead up to it."""
    wanted = torch.tensor([rul + back for rul in ruls for back in range(window)])
    # Cells of one seed share their filters' noise, and the paper's samplers are at its mercy.
    sharing = 10 if "sampler" in settings else 50
    parts, quantiles = [], []
    for number, group in enumerate(torch.arange(len(cells)).split(sharing)):
        model, some = paper_filter(seed * len(cells) + number, **settings), cells.select(group)
        for stop in walk(model, some, torch.isin(some.last_cycle[:, None] - some.cycle, wanted) & some.mask):
            cycle, keep = stop.history.last_cycle, stop.wanted.numpy()
            columns = {"cell": group[stop.cell], "cycle": cycle, "true_rul": some.last_cycle[stop.cell] - cycle}
            parts.append(pd.DataFrame({name: values.numpy()[keep] for name, values in columns.items()}))
            quantiles.append(stop.law(model, model.seed).quantile(torch.tensor(_LEVELS)).numpy()[keep])
    rows = pd.concat(parts, ignore_index=True).assign(censored=False)
    scores = score_rows(with_quantiles(rows, np.concatenate(quantiles), _LEVELS), HORIZON)
    mean = pd.Series(np.concatenate(quantiles).clip(0, HORIZON).mean(1))
    scores["steadiness_as_printed"] = mean.groupby(rows["cell"]).rolling(window).std().droplevel(0)  # eq. 26
    return rows[["cell", "true_rul"]].join(scores[list(_TABLES)])[rows["true_rul"].isin(ruls)]


def run(record: Record) -> None:
    cells = population(3 if record.quick else 100, record.seed)
    record.section(f"{len(cells)} cells (Figures 9 to 12)")
    record.say(
        f"Lives run from {int(cells.count.min())} to {int(cells.count.max())} cycles (the paper: 95 to 182). Unless "
        "its name says otherwise, a filter has 10,000 particles and the intermediate prior. The point estimate is "
        f"the mean of 500 paths, capped at {HORIZON} cycles. The cells are saved as cells.csv."
    )
    cell, reading = cells.mask.nonzero(as_tuple=True)
    columns = {"cell": cell + 1, "cycle": reading + 1, "capacity_ah": cells.measured[cell, reading]}
    table = pd.DataFrame({name: values.numpy() for name, values in columns.items()}).assign(simulated=True)
    write_table(table, record.folder / "cells.csv", table_kinds.table_like(table))

    small, window = ({"particles": 64, "paths": 32}, 2) if record.quick else ({}, 6)
    ruls = (90, 20) if record.quick else RULS
    scored = {name: indices(cells, own | small, record.seed, ruls, window) for name, own in FILTERS.items()}
    groups = pd.concat(scored, names=["filter"]).drop(columns="cell").groupby(["filter", "true_rul"])
    means, errors = groups.mean(), groups.sem()

    for number, (subject, names) in _FIGURES.items():
        caption = f"Figure {number}: the effect of {subject}. Bars are one standard error."
        with record.figure(f"figure{number}", caption, 2, 2) as axes:
            for axis, (index, title) in zip(axes.flat, INDICES.items(), strict=True):
                for name in names:
                    mean = means.loc[name, index]
                    axis.errorbar(mean.index, mean, errors.loc[name, index], marker="o", markersize=3, label=name)
                dwarfed = "AE" in names and index in ("precision_index", "accuracy_index")
                axis.set(xlabel="true RUL, cycles", title=title, yscale="log" if dwarfed else "linear")
                axis.invert_xaxis()
            axis.figure.legend(*axis.get_legend_handles_labels(), loc="outside upper center", ncols=len(names))
    for index, title in _TABLES.items():
        table = means[index].unstack().loc[list(FILTERS), list(ruls)].rename(columns=lambda rul: f"RUL {rul:g}")
        table = table.assign(**{"largest s.e.": errors[index].groupby("filter").max()})
        record.table(index, table.round(2).reset_index(), title)
    record.table("claims", _claims(means), "The paper's statements, against the means at RUL 20.")


def _claims(means: pd.DataFrame) -> pd.DataFrame:
    late = means.xs(20, level="true_rul")
    precision, accuracy, steadiness, risk = (late[index] for index in INDICES)

    def claim(text: str, values: pd.Series, names: list[str], test: str) -> dict[str, str]:
        """About the first name. Alike means within a factor of 1.5."""
        first, others = values[names[0]], values[names[1:]]
        holds = {
            "lowest": first < others.min(),
            "highest": first > others.max(),
            "alike": values[names].max() < 1.5 * values[names].min(),
        }[test]
        found = " / ".join(f"{value:.2f}" for value in values[names])
        return {"the paper": text, "here": found, "holds": "yes" if holds else "no"}

    three = ["KS 0.1", "UC", "AE"]
    return pd.DataFrame(
        [
            claim("KS is more accurate than UC and AE", accuracy, three, "lowest"),
            claim("KS is steadier than UC and AE", steadiness, three, "lowest"),
            claim("KS has a higher risk index than UC and AE", risk, three, "highest"),
            claim("UC is narrower than KS and AE", precision, ["UC", "KS 0.1", "AE"], "lowest"),
            claim("h = 0.1 is more accurate than 0.01", accuracy, ["KS 0.1", "KS 0.01"], "lowest"),
            claim("h = 0.1 is more accurate than 0.5", accuracy, ["KS 0.1", "KS 0.5"], "lowest"),
            claim("Wide to narrow priors end about as accurate", accuracy, _FIGURES[11][1], "alike"),
            claim("1,000 to 10,000 particles are about as accurate", accuracy, _FIGURES[12][1], "alike"),
        ]
    )
