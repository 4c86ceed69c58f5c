"""What the commands print of their scores."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from rulnet.cli.terminal import print_fitted, say
from rulnet.report import score_tables
from rulnet.report.content import rounded
from rulnet.report.score_tables import has_running_cells
from rulnet.report.titles import situation_in_words
from rulnet.report.trust import about_calibration

LOWER_BOUND = score_tables.LOWER_BOUND.replace("≥", ">=")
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
        table["crps"] = marked(table["crps"], [has_running_cells(found) for _, found in groups])
    if left_out := print_fitted(table, spare=keys[keys.index("width90") + 1 :]):
        say(f"No room for {', '.join(left_out)}: metrics.json has every score.")
    if has_running_cells(metrics):
        say(LOWER_BOUND)
    if metrics["crps_low"] is not None:
        what = "That bound, for all cells," if has_running_cells(metrics) else "The CRPS"
        say(f"{what} has the 90% interval {rounded(metrics['crps_low'])} to {rounded(metrics['crps_high'])}.")
    for verdict in about_calibration(metrics):
        say(verdict.text)
    if metrics["eval"]["situation"] != "aged":
        say(situation_in_words(metrics["eval"]))
    if metrics["simulated"]:
        say("These cells are simulated.")


def crps_text(metrics: Mapping[str, Any]) -> str:
    """Marked, if it is only a lower bound."""
    return marked([metrics["crps"]], [has_running_cells(metrics)])[0]


def marked(scores: Iterable[float], are_bounds: Iterable[bool]) -> list[str]:
    """A column of CRPS, in which each lower bound is marked."""
    texts = [f"{'>=' * is_bound}{rounded(score)}" for score, is_bound in zip(scores, are_bounds, strict=True)]
    return [text.rjust(max(map(len, texts))) for text in texts]
