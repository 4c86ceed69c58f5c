"""`at` on finished public fleets, at settings that the fit did not see."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

import rulnet
from rulnet.data.datasets.named import locate
from rulnet.lifetimes.methods import learn_from_test

_TEMPERATURE = "temperature_c"
_RATES = ["charge_c_rate", "discharge_c_rate", "depth_of_discharge"]
_DESIGNS = {
    "stroebl": [_TEMPERATURE, *_RATES, "soc_max"],
    "isu_ilcc": _RATES,
    "severson": ["charge_c_rate_1", "switch_soc_percent", "charge_c_rate_2"],
    "tsinghua": [_TEMPERATURE],
}
_FOLDS = 4


def designs() -> pd.DataFrame:
    """The B50 of each setting of four designed tests, from the settings of the other three folds."""
    tables = []
    for name, stresses in _DESIGNS.items():
        cells = rulnet.read(name=name, cell_table=locate("severson_cells.csv") if name == "severson" else None)
        settings = _settings(cells, stresses)
        level = settings.round(1).groupby(stresses).ngroup()
        for fold in np.array_split(np.random.default_rng(0).permutation(level.max() + 1), _FOLDS):
            tables.append(_carried(cells, settings, level[level.isin(fold)]).assign(fleet=name))
    table = pd.concat(tables)
    scores = {
        "held": table["observed"].between(table["low"], table["high"]),
        "error": np.log(table["life"] / table["observed"]).abs(),
        "width": table["high"] / table["low"],
    }
    summaries = {"observed": "size", "held": "mean", "error": "mean", "width": "median"}
    return table.assign(**scores).groupby(["exact_law", "fleet"]).agg(summaries).reset_index()


def temperatures() -> pd.DataFrame:
    """The B50 at the lowest temperature from the others, beside the median life of its own cells."""
    tables = []
    for name, cells in _hot_tests():
        settings = _settings(cells, [_TEMPERATURE])
        coldest = settings[_TEMPERATURE][settings[_TEMPERATURE] == settings[_TEMPERATURE].min()]
        tables.append(_carried(cells, settings, coldest).assign(fleet=name))
    return pd.concat(tables)


def _hot_tests() -> Iterator[tuple[str, rulnet.Cells]]:
    # The whole of TJU mixes two chemistries, and has its faster charges at 25 °C alone.
    tju = rulnet.read(name="tju")
    condition = tju.table.groupby("cell", observed=True)["condition"].first().astype(str)
    for chemistry in ("NCA", "NCM"):
        yield f"tju {chemistry} 0.5C", tju.select(condition.index[condition.str.fullmatch(rf"{chemistry}_CY\d+-05_1")])
    yield "tsinghua", rulnet.read(name="tsinghua")


def _settings(cells: rulnet.Cells, stresses: list[str]) -> pd.DataFrame:
    read = cells.table.groupby("cell", observed=True).median(numeric_only=True)
    return cells.cell_table.combine_first(read.set_axis(read.index.astype(str)))[stresses].astype(float)


def _carried(cells: rulnet.Cells, settings: pd.DataFrame, left_out: pd.Series) -> pd.DataFrame:
    """A row for each level of the cells `left_out` at which half have failed, with and without `exact_law`."""
    lives = rulnet.lifetime(cells, "lognormal").lives().set_index("cell")
    observed = lives["life"].where(lives["failed"], np.inf).groupby(left_out).median().loc[np.isfinite]
    others, rows = cells.without(left_out.index), []
    model = learn_from_test(others, 0)
    for exact_law in (False, True):
        found = rulnet.lifetime(others, stress=list(settings), model=model, exact_law=exact_law)
        for level, at in settings.groupby(left_out).median().loc[observed.index].iterrows():
            row = found.to_frame(50, at=at.to_dict()).loc[0, ["life", "low", "high"]]
            rows.append({"exact_law": exact_law, "observed": observed[level], **row})
    return pd.DataFrame(rows)
