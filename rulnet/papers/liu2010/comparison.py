"""The paper's Figures 3 to 6, and its claims about them."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from rulnet.papers.liu2010.trials import (
    ALPHA,
    BETA,
    IN_PAPERS_FORM,
    PAPER_ARNN,
    PAPER_MODEL,
    PAPER_OPTIMIZER,
    Trial,
    fitted,
    forecasts,
    in_papers_form,
    scores,
)
from rulnet.papers.record import Record
from rulnet.report.style import FORECAST, INK, LIMIT, RULE, tidy

_BETTER, _WORSE = ("arnn", "rnn", "particle"), ("rnf", "gpr", "rvm", "polynomial")
_PREDICTORS: dict[str, tuple[Mapping[str, Any], Mapping[str, Any]]] = {
    PAPER_ARNN: (PAPER_MODEL, PAPER_OPTIMIZER),
    **{IN_PAPERS_FORM[name]: (in_papers_form(name), {"name": "auto"}) for name in ("rnn", "rnf")},
    **{name: ({"name": name}, {"name": "auto"}) for name in (*_BETTER, *_WORSE)},
}


def run(record: Record, name: str, trials: Sequence[Trial]) -> dict[str, pd.DataFrame]:
    """Record the comparison, and return each predictor's forecasts."""
    rows = {
        label: pd.concat(forecasts(fitted(record, trial.training, *choice), trial) for trial in trials)
        for label, choice in _PREDICTORS.items()
    }
    trial = trials[0]
    table = pd.DataFrame([{"predictor": label} | scores(found, trial.horizon) for label, found in rows.items()])
    record.table(
        f"{name}_predictors",
        table,
        f"Default settings unless named, uncalibrated. within_10% and mae ({trial.unit}, capped at {trial.horizon}) "
        f"are of the median. alpha_lambda is the share of forecasts with at least {BETA:.0%} of their mass within "
        "10% of the truth. never is the mean mass that does not reach the threshold.",
    )
    by_label = table.set_index("predictor")
    defaults = by_label.drop(list(IN_PAPERS_FORM.values()))
    record.table(f"{name}_claims", _claims(defaults), "The paper's claims, for the defaults.")
    papers = by_label.drop(list(IN_PAPERS_FORM)).rename({label: key for key, label in IN_PAPERS_FORM.items()})
    record.table(f"{name}_claims_paper", _claims(papers), "The same, with all three networks in the paper's form.")

    cell = trial.test.names[0]
    shown = {label: found[found["cell"] == cell] for label, found in rows.items()}
    about = f"the first {'simulated ' * trial.test.simulated}test cell ({cell})"
    with record.figure(
        f"{name}_predictions", f"As Figure 3: median forecasts of {about}. A missing point is 'never'."
    ) as axes:
        _cone(axes, shown["arnn"], trial.unit)
        for label, found in shown.items():
            line = "--" if label in IN_PAPERS_FORM.values() else "-"
            axes.plot(found["cycle"], found["rul_q50"], line, marker="o", markersize=3, linewidth=1, label=label)
        axes.legend(fontsize=7, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    caption = (
        f"As Figures 4 to 6, for {about}: the median, the 50% and 90% intervals, and the share of each forecast "
        f"inside the 10% cone. Red marks a share below beta = {BETA}."
    )
    with record.figure(f"{name}_alpha_lambda", caption, 2, 3) as grid:
        for axes, label in zip(grid.flat, (*IN_PAPERS_FORM, *IN_PAPERS_FORM.values()), strict=True):
            _alpha_lambda(axes, shown[label], trial.unit)
            axes.set_title(f"{label} (simulated)" if trial.test.simulated else label, fontsize=10)
    return rows


def _claims(table: pd.DataFrame) -> pd.DataFrame:
    mae, width, within = table["mae"], table["width90"], table.loc["arnn", "within_10%"]
    worst_better, best_worse = mae[list(_BETTER)].idxmax(), mae[list(_WORSE)].idxmin()

    def listed(values: pd.Series, *labels: Any) -> str:
        return f"{values.name} " + ", ".join(f"{label} {values[label]:.3g}" for label in labels)

    claims = [
        ("ARNN is within 10% (here: in 90% of forecasts)", within >= 0.9, f"{within:.0%}"),
        ("ARNN is the most accurate", mae.idxmin() == "arnn", listed(mae, "arnn", mae.drop("arnn").idxmin())),
        (
            "ARNN, RNN and particle filter beat the rest",
            mae[worst_better] < mae[best_worse],
            listed(mae, worst_better, best_worse),
        ),
        ("RNF is worse than both networks", mae["rnf"] > mae[["arnn", "rnn"]].max(), listed(mae, "arnn", "rnn", "rnf")),
        (
            "ARNN has the narrowest interval of the three",
            width["arnn"] < width[["rnn", "rnf"]].min(),
            listed(width, "arnn", "rnn", "rnf"),
        ),
    ]
    return pd.DataFrame(
        [{"claim": text, "holds": "yes" if held else "no", "found": found} for text, held, found in claims]
    )


def _cone(axes: Axes, rows: pd.DataFrame, unit: str) -> None:
    cycle, truth = rows["cycle"].to_numpy(float), rows["true_rul"]
    axes.fill_between(cycle, (1 - ALPHA) * truth, (1 + ALPHA) * truth, color=RULE, label="within 10%")
    axes.plot(cycle, truth, color=INK, linestyle="--", linewidth=1, label="true")
    tidy(axes).set(xlabel=f"age, {unit}", ylabel=f"remaining life, {unit}", ylim=(0, 1.8 * truth.max()))


def _alpha_lambda(axes: Axes, rows: pd.DataFrame, unit: str) -> None:
    _cone(axes, rows, unit)
    top = axes.get_ylim()[1]
    drawn = rows.filter(like="rul_q").clip(upper=2 * top)  # a bar to "never" leaves by the top
    axes.vlines(rows["cycle"], drawn["rul_q05"], drawn["rul_q95"], color=FORECAST, linewidth=1)
    axes.vlines(rows["cycle"], drawn["rul_q25"], drawn["rul_q75"], color=FORECAST, linewidth=4)
    axes.plot(rows["cycle"], drawn["rul_q50"], "o", color=INK, markersize=3)
    for cycle, share in zip(rows["cycle"], rows["in_cone"], strict=True):
        colour, backing = INK if share >= BETA else LIMIT, {"color": "white", "pad": 1}
        axes.text(cycle, 0.95 * top, f"{share:.0%}", ha="center", fontsize=7, color=colour, bbox=backing)
