"""What `rulnet evaluate` prints of its scores."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from rulnet.cli.terminal import print_fitted, say
from rulnet.report.content import rounded
from rulnet.report.score_tables import LOWER_BOUND, has_running_cells
from rulnet.report.titles import situation_in_words
from rulnet.report.trust import about_calibration

_ALONG_LIVES = ("crps", "mae", "cover90", "width90", "forecasts", "alpha_lambda", "prognostic_horizon")
_AT_ONE_CYCLE = ("life_rmse", "life_mape", "crps", "cover90", "width90")


def show_scores(metrics: Mapping[str, Any]) -> None:
    """The scores of all cells and of each group. With running cells, only the failed ones' CRPS can rank the groups."""
    keys = ["cells", "failed_cells", *(_ALONG_LIVES if metrics["eval"]["at"] is None else _AT_ONE_CYCLE)]
    grouping = "split" if "by_split" in metrics else "condition"
    groups = [("all", metrics), *metrics.get(f"by_{grouping}", {}).items()]
    if has_running_cells(metrics):
        keys.insert(keys.index("crps"), "crps_failed")
    table = pd.DataFrame([{grouping: name} | {key: found[key] for key in keys} for name, found in groups])
    if has_running_cells(metrics):
        texts = [crps_text(found) for _, found in groups]
        table["crps"] = [text.rjust(max(map(len, texts))) for text in texts]
    if left_out := print_fitted(table, spare=keys[keys.index("width90") + 1 :]):
        say(f"No room for {', '.join(left_out)}: metrics.json has every score.")
    if has_running_cells(metrics):
        say(LOWER_BOUND.replace("≥", ">="))
    if metrics["crps_low"] is not None:
        say(f"The CRPS has the 90% interval {metrics['crps_low']:.4g} to {metrics['crps_high']:.4g}.")
    for verdict in about_calibration(metrics):
        say(verdict.text)
    if metrics["eval"]["situation"] != "aged":
        say(situation_in_words(metrics["eval"]))
    if metrics["simulated"]:
        say("These cells are simulated.")


def crps_text(metrics: Mapping[str, Any]) -> str:
    """Marked, if it is only a lower bound."""
    return f"{'>=' if has_running_cells(metrics) else ''}{rounded(metrics['crps'])}"
