"""Tests that are replayed, with each cell taken off as soon as `channels` says that it can be."""

from dataclasses import replace

import numpy as np
import pandas as pd

import rulnet
from rulnet.data.datasets.named import SETS
from rulnet.data.tensors import to_fleet

_FEWEST_LIVES = 20
_LOOKS = np.arange(0.3, 1.55, 0.1)  # as shares of the median life


def replayed() -> pd.DataFrame:
    """Half of each public fleet trains the model. The other half is looked at every tenth of the median life."""
    rows = []
    for name in SETS:
        cells = rulnet.read(name=name)
        fleet = to_fleet(cells)
        lives, ends = (pd.Series(ages.numpy(), fleet.names) for ages in (fleet.life, fleet.end_reading))
        if lives.count() >= _FEWEST_LIVES:
            aged, tested = np.array_split(np.random.default_rng(0).permutation(fleet.names), 2)
            model = rulnet.fit(cells.select(aged), validation_folds=0)  # fleetnet's validation changes no forecast
            freed = _freed(model, cells.select(tested), lives[tested].median()).join(lives.rename("truth")).dropna()
            rows.append(
                {
                    "fleet": name,
                    "freed": len(freed),
                    "held": freed["truth"].between(np.floor(freed["low"]), np.ceil(freed["high"])).sum(),
                    "within": ((freed["truth"] / freed["life"] - 1).abs() <= 0.1).sum(),
                    "saved": (ends[freed.index] - freed["age"]).sum() / ends[tested].sum(),
                }
            )
            print(rows[-1], flush=True)
    table = pd.DataFrame(rows)
    whole = table[["freed", "held", "within"]].sum().to_dict() | {"fleet": "all", "saved": table["saved"].mean()}
    return pd.DataFrame([*rows, whole])


def _freed(model: rulnet.Forecaster, cells: rulnet.Cells, median_life: float) -> pd.DataFrame:
    """By cell, the row of `channels` that freed it while it ran, and its `age` then. Its record ends there."""
    table, freed = cells.table, pd.DataFrame(columns=["life", "low", "high", "age"], dtype=float)
    for now in median_life * _LOOKS:
        read_until = table["cell"].astype(str).map(freed["age"]).fillna(now)
        found = rulnet.lifetime(
            replace(cells, table=table[table["cycle"] <= read_until].reset_index(drop=True)), model=model
        )
        lives, advice = found.lives().set_index("cell"), found.channels().set_index("cell")
        is_new = (advice.pop("advice") == "free") & ~lives["failed"] & ~lives.index.isin(freed.index)
        freed = pd.concat([freed, advice.assign(age=lives["life"])[is_new]])
    return freed
