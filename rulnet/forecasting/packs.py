"""Cells in series, whose pack's life ends with that of its weakest cell."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from rulnet.data.cells import Cells
from rulnet.data.named_columns import required_for_each_cell
from rulnet.data.reading.account import listed
from rulnet.data.reading.columns import values
from rulnet.errors import RulnetError, RulnetWarning
from rulnet.forecasting.notes import about_the_cell
from rulnet.forecasting.quantiles import column_name


def pack_of_each_cell(cells: Cells | None, series: str) -> pd.Series:
    """What the column `series`, of the readings or the cell table, says of each cell. One in no pack is left out."""
    if cells is None:
        raise RulnetError("A tracker follows one cell, which makes no pack. Give all of the pack's cells to predict.")
    packs = pd.Series(values.names(required_for_each_cell(cells, series, "column")), cells.names).astype(object)
    if packs.isna().all():
        raise RulnetError(f"The column '{series}' is blank for every cell. Give each cell its pack's name there.")
    return packs.dropna()


def pack_table(
    latest: pd.DataFrame, lives: np.ndarray, packs: pd.Series, levels: Sequence[float], horizon: float | None
) -> pd.DataFrame:
    """One row for each pack, from each cell's `latest` row and its joint draws of remaining life, [cells, draws]."""
    latest = latest.assign(pack=packs.reindex(latest["cell"]).to_numpy()).reset_index(drop=True)
    outside = latest[latest["pack"].isna()]
    if len(outside):
        message = f"No pack is named for {listed(outside['cell'])}. If these cells are in one, it may fail sooner."
        warnings.warn(message, RulnetWarning, stacklevel=4)
    return pd.DataFrame(
        {"pack": pack, **_of_one_pack(own, lives[own.index], levels, horizon)}
        for pack, own in latest.groupby("pack", sort=False)
    )


def _of_one_pack(
    rows: pd.DataFrame, lives: np.ndarray, levels: Sequence[float], horizon: float | None
) -> dict[str, Any]:
    is_known, failed = ~np.isnan(lives).any(1), rows[rows["status"] == "failed"]
    names, lives = rows["cell"].to_numpy()[is_known], lives[is_known]
    first = lives.min(0) if len(lives) else np.full(1, np.nan)

    weakest, chance = "", np.nan
    if len(failed):
        weakest, chance = failed["cell"].iloc[(failed["eol_cycle"] - failed["cycle"]).argmin()], 1.0
    elif np.isfinite(first).any():
        # Cells that fail in the same cycle share the draw.
        is_first = (lives == first) & np.isfinite(first)
        chances = (is_first / is_first.sum(0).clip(min=1)).mean(1)
        weakest, chance = names[chances.argmax()], chances.max()

    found: dict[str, Any] = {
        "cells": len(rows),
        "status": "failed" if len(failed) else "ok" if len(lives) else "no_data",
    }
    quantiles = np.quantile(first, levels, method="inverted_cdf")
    found |= {column_name("rul", level): life for level, life in zip(levels, quantiles, strict=True)}
    if horizon is not None:
        found["p_fail"] = (first <= horizon).mean() if len(lives) else np.nan
    words = [word for note in rows["note"] for word in about_the_cell(note)]
    note = " ".join(dict.fromkeys(words if is_known.all() else ["cells_missing", *words]))
    return found | {"weakest_cell": weakest, "p_weakest": chance, "note": note}
