"""`at` on finished public fleets, at a temperature that the fit did not see."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

import rulnet
from rulnet.lifetimes.lifetime import METHODS

_STRESS = "temperature_c"
_WARNINGS = ("energy is negative", "does not fit", "cannot be checked")


def left_out() -> pd.DataFrame:
    """The B50 at each middle temperature from the others, beside the Kaplan-Meier median of its own cells."""
    rows = []
    for name, cells in _fleets():
        temperature = cells.table.groupby("cell", observed=True)[_STRESS].median()
        observed = rulnet.lifetime(cells, "lognormal", by=_STRESS).kaplan_meier()
        medians = observed[observed["survival"] <= 0.5].groupby("group")["age"].min()
        print(f"{name}, observed medians: {medians.to_dict()}")
        for middle in np.unique(temperature)[1:-1]:
            others = cells.select(temperature.index[temperature != middle])
            for method in METHODS:
                row = {"fleet": name, _STRESS: middle, "observed": medians.get(f"{middle:g}"), "method": method}
                rows.append(row | _estimate(others, method, middle))
    return pd.DataFrame(rows)


def _fleets() -> Iterator[tuple[str, rulnet.Cells]]:
    tju = rulnet.read(name="tju")
    yield "tju", tju
    # The whole fleet mixes two chemistries, and has its faster charges at 25 °C alone.
    condition = tju.table.groupby("cell", observed=True)["condition"].first().astype(str)
    for chemistry in ("NCA", "NCM"):
        yield f"tju {chemistry} 0.5C", tju.select(condition.index[condition.str.fullmatch(rf"{chemistry}_CY\d+-05_1")])
    yield "tsinghua", rulnet.read(name="tsinghua")


def _estimate(cells: rulnet.Cells, method: str, temperature: float) -> dict[str, object]:
    try:
        found = rulnet.lifetime(cells, method, stress=_STRESS)
    except rulnet.RulnetError as error:
        return {"remark": str(error)}
    row = found.to_frame(50, at={_STRESS: temperature}).iloc[0]
    said = [words for words in _WARNINGS if any(words in warning for warning in found.warnings)]
    return {**row[["life", "low", "high"]].astype(float).round(), "remark": ", ".join(said)}
