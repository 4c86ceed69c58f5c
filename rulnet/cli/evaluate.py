"""`rulnet evaluate`."""

from typing import Any

import pandas as pd
from omegaconf import DictConfig

from rulnet.api.evaluating import Evaluation, cross_validate, score_forecaster
from rulnet.api.forecaster import load
from rulnet.cli import hydra_app
from rulnet.cli.job import Job
from rulnet.cli.terminal import print_table, say
from rulnet.training import board

HEADLINE = ("crps", "mae", "cover90", "width90", "alpha_lambda", "prognostic_horizon")


def main(argv: list[str]) -> None:
    hydra_app.run("evaluate", evaluate, argv)


def evaluate(config: DictConfig) -> float:
    """Returns the sweep objective: pooled CRPS."""
    with Job.of(config, ("checkpoint",)) as job:
        evaluation = run_job(job)
        _show(evaluation.metrics)
        say(f"Saved in {job.shown_folder}")
        return evaluation.metrics["crps"]


def run_job(job: Job) -> Evaluation:
    config = job.config
    if config["checkpoint"] is None:
        evaluation = cross_validate(job.training_cells(job.cells()), job.recipe, job.protocol)
    else:
        forecaster = load(config["checkpoint"], job.recipe.hardware.device)
        config["model"] = {"name": forecaster.model.name, **forecaster.arguments}
        cells = forecaster.cells(job.cells(forecaster.options), {})
        evaluation = score_forecaster(forecaster, cells.select(job.test_cells or cells.names), job.protocol)
    job.record()
    evaluation.save(job.folder, report=not job.in_sweep if config["report"] is None else config["report"])
    with board.opened(job.folder) as writer:
        board.log_run(writer, config, {"eval": evaluation.metrics})
    return evaluation


def _show(metrics: dict[str, Any]) -> None:
    groups = [("all", metrics), *metrics.get("by_condition", {}).items()]
    keys = ("cells", "failed_cells", "forecasts", *HEADLINE)
    print_table(pd.DataFrame([{"condition": name} | {key: found[key] for key in keys} for name, found in groups]))
    if metrics["simulated"]:
        say("These cells are simulated.")
