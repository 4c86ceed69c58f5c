"""`rulnet evaluate`."""

from collections.abc import Callable
from typing import Any

import pandas as pd
from omegaconf import DictConfig

from rulnet.cli import hydra_app, sweep
from rulnet.cli.job import Job
from rulnet.cli.score_text import show_scores
from rulnet.cli.terminal import print_table, say
from rulnet.data.inputs.choice import choose_inputs
from rulnet.data.inputs.kinds import NO_INPUTS
from rulnet.errors import RulnetError
from rulnet.evaluation.evaluate import cross_validate, score_forecaster
from rulnet.evaluation.result import Evaluation
from rulnet.fleet.fingerprint import fingerprint
from rulnet.forecasting.forecaster import load
from rulnet.training import board
from rulnet.training.fit import training_fleet
from rulnet.training.monitoring import Watch

_ONLY_LOOKING = ("-h", "--help", "--hydra-help", "-c", "--cfg", "-i", "--info")


def main(argv: list[str]) -> None:
    if not hydra_app.is_sweep(argv) or any(word in _ONLY_LOOKING for word in argv):
        hydra_app.run("evaluate", evaluate, argv)
    else:
        sweep.run(evaluate, argv)


def evaluate(config: DictConfig) -> float:
    """Returns the sweep objective: pooled CRPS."""
    with Job.of(config, ("checkpoint",)) as job:
        work, data_hash = _planned(job)
        if job.in_sweep:
            return sweep.run_trial(job, work, data_hash)
        metrics = work().metrics
        show_scores(metrics)
        if job.config["published"]:
            _show_beside_published(metrics, job.model_name, job.config["published"])
        say(f"Saved in {job.shown_folder}")
        return metrics["crps"]


def _planned(job: Job) -> tuple[Callable[[], Evaluation], str]:
    """Read and check the data now, since a mistake there would fail every trial. Return the rest, and its hash."""
    if (job.folder / "model.ckpt").exists():
        raise RulnetError(
            f"{job.shown_folder} holds a training run, whose files this would replace. Choose another folder."
        )
    if job.hardware.cluster is not None:
        raise RulnetError("Only `rulnet train` runs under torchrun or across nodes. Run `rulnet evaluate` by itself.")
    config, recipe, protocol = job.config, job.recipe, job.protocol
    tests = config["impedance"]
    published = config["published"] or {}
    if not isinstance(published, dict) or not all(isinstance(row, dict) for row in published.values()):
        raise RulnetError("published gives each method's life_rmse on each test set, as in {paper: {test: 138}}.")
    forecaster = None if config["checkpoint"] is None else load(config["checkpoint"], recipe.hardware.device)
    if forecaster is None:
        cells = job.training_cells(job.cells())
        job.warn_of_seen(cells)
    else:
        config["model"] = {"name": forecaster.model.name, **forecaster.arguments}
        cells = job.cells(forecaster.options)
        cells = forecaster.cells(cells, {}) if tests is None else cells
        cells = cells.select(job.test_cells or cells.names)
    data_hash = fingerprint(training_fleet(cells, choose_inputs(cells, reads=()) if forecaster is None else NO_INPUTS))

    def work() -> Evaluation:
        if forecaster is None:
            found = cross_validate(cells, recipe, protocol, tests, job.folder)
        else:
            found = score_forecaster(forecaster, cells, protocol, tests)
        found.metrics["data_sha256"] = data_hash
        job.note_settings(found)
        job.record()
        found.save(job.folder, report=not job.in_sweep if config["report"] is None else config["report"])
        board.log_run(Watch(job.folder, recipe.monitoring).loggers, config, {"eval": found.metrics})
        return found

    return work, data_hash


def _show_beside_published(metrics: dict[str, Any], model: str, published: dict[str, dict[str, float]]) -> None:
    own = {name: found.get("life_rmse") for name, found in metrics.get("by_split", {"all": metrics}).items()}
    rows = {f"rulnet, {model}": own, **published}
    say("\nRMSE of the whole life, in cycles:")
    print_table(pd.DataFrame([{"method": method, **errors} for method, errors in rows.items()]).round())
