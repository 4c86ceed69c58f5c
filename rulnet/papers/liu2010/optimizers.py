"""The paper's claim that RLM learns better than the classical training algorithms."""

import time

import pandas as pd

from rulnet.papers.liu2010.trials import PAPER_MODEL, PAPER_OPTIMIZER, Trial, fitted, forecasts, scores
from rulnet.papers.record import Record
from rulnet.report.style import tidy

_STEPS = {"rlm": (2, 5, 10, 20, 50), "adam": (5, 20, 50, 150, 500)}


def run(record: Record, trial: Trial) -> None:
    rows = []
    for name, counts in _STEPS.items():
        for steps in (2,) if record.quick else counts:
            start = time.process_time()
            forecaster = fitted(record, trial.training, {"name": "arnn"}, {"name": name, "steps": steps})
            seconds = time.process_time() - start
            error = float(forecaster.model.get_buffer("residuals").square().mean().sqrt())
            found = scores(forecasts(forecaster, trial), trial.horizon)
            row = {
                "optimizer": name,
                "steps": steps,
                "cpu_seconds": round(seconds, 2),
                "one_step_error": round(error, 3),
            }
            rows.append(row | {key: found[key] for key in ("within_10%", "mae")})
    table = pd.DataFrame(rows)
    record.table(
        "optimizers",
        table,
        "The default network, from the same weights and on the same batches; five steps are one pass over the data. "
        "one_step_error is the root mean square on cells that a member never saw, as a share of the target's spread.",
    )
    with record.figure("optimizers", "Learning on simulated cells, by steps and by time.", 1, 2, sharey=True) as pair:
        for axes, column, label in zip(pair, ("steps", "cpu_seconds"), ("steps", "CPU seconds"), strict=True):
            for name, part in table.groupby("optimizer", sort=False):
                axes.plot(part[column], part["one_step_error"], marker="o", label=name)
            tidy(axes).set(xlabel=label, ylim=(0, 1.1 * table["one_step_error"].max()))
        pair[0].set(xscale="log", ylabel="held-out one-step error")
        pair[0].legend(frameon=False)

    rows = []
    for optimizer in (
        PAPER_OPTIMIZER,
        {"name": "adam", "steps": PAPER_OPTIMIZER["steps"]},
        {"name": "adam", "steps": 300},
    ):
        forecaster = fitted(record, trial.training, PAPER_MODEL | {"adaptation": 0.0}, optimizer)
        row = {"optimizer": optimizer["name"], "steps": forecaster.training["optimizer"]["steps"]}
        rows.append(row | scores(forecasts(forecaster, trial), trial.horizon))
    record.table("optimizers_paper", pd.DataFrame(rows), "The same with the paper's settings, and no adaptation.")
