"""`rulnet evaluate -m`: trials that survive a failure or a kill."""

import json
import math
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from rulnet.addresses import has_password
from rulnet.cli import hydra_app, study
from rulnet.cli.job import Job
from rulnet.cli.ranking import conclude
from rulnet.cli.score_text import crps_text
from rulnet.cli.terminal import say
from rulnet.errors import DivergedError, RulnetError
from rulnet.evaluation.result import Evaluation
from rulnet.storage import outputs
from rulnet.storage.writing import write_json
from rulnet.training.folder import claimed


def run(task: Callable[[DictConfig], float], argv: list[str]) -> None:
    """Run the trials that are left, and rank them all."""
    argv = hydra_app.with_earlier_folder("evaluate", argv)
    given = dict(word.partition("=")[::2] for word in argv)
    if "hydra.run.dir" in given and "hydra.sweep.dir" not in given:
        raise RulnetError("A sweep's folder is hydra.sweep.dir, not hydra.run.dir.")
    if "search" in given and "checkpoint" in given:
        raise RulnetError("A search cross-validates on the training cells, so it takes no checkpoint.")
    config = hydra_app.first_config("evaluate", argv)
    _refuse_passwords(config)
    with claimed(hydra_app.sweep_folder(config), or_beside="hydra.sweep.dir" not in given) as folder:
        argv, unfinished = _prepared(argv, config, folder)
        try:
            if unfinished:
                hydra_app.run("evaluate", task, argv)
        except KeyboardInterrupt:
            raise KeyboardInterrupt("The same command with resume=true keeps the finished trials.") from None
        conclude(folder, _trials(folder))


def _refuse_passwords(config: DictConfig) -> None:
    """Hydra copies the config, as it is written, into the sweep's folder."""
    written: Any = OmegaConf.to_container(config)
    addresses = {
        "data.path": written["data"]["path"],
        "hydra.sweeper.storage": written["hydra"]["sweeper"].get("storage"),
    }
    for key, given in addresses.items():
        if any(has_password(str(item)) for item in (given if isinstance(given, list) else [given])):
            raise RulnetError(
                f"{key} has a password, which Hydra would copy into the sweep's folder. Put it in the environment "
                "variable PGPASSWORD, or write ${oc.env:NAME} in its place."
            )


def _prepared(argv: list[str], config: DictConfig, folder: Path) -> tuple[list[str], bool]:
    """The command with its folder and its study settled, and whether any trial is left to run."""
    record, command = folder / "command.json", hydra_app.command_identity(argv)
    if _trials(folder) and record.exists() and json.loads(record.read_text(encoding="utf-8")) != command:
        raise RulnetError(f"{folder} holds the trials of another command. Choose another hydra.sweep.dir.")
    added = {"hydra.sweep.dir": str(folder), "hydra.mode": "MULTIRUN"}
    has_run = record.exists()
    write_json(record, outputs.COMMAND, command)
    if "study_name" in config.hydra.sweeper:
        added |= study.continued(config, folder, _trials(folder).values(), has_run)
    kept = [word for word in argv if word.partition("=")[0] not in added]
    return [*kept, *(f"{key}={value}" for key, value in added.items())], added.get("hydra.sweeper.n_trials") != "0"


def run_trial(job: Job, work: Callable[[], Evaluation], data_hash: str) -> float:
    """The trial's objective; `inf`, with the reason on record, if it failed or diverged."""
    hydra, path = HydraConfig.get(), job.folder / "trial.json"
    overrides = [
        word for word in hydra.overrides.task if word.partition("=")[0] not in ("resume", "workers", "launcher")
    ]
    trial = json.loads(path.read_text(encoding="utf-8")) if job.config["resume"] and path.exists() else {}
    searching = hydra.runtime.choices["search"] is not None
    if searching and any(other["data_sha256"] != data_hash for other in _trials(job.folder.parent).values()):
        raise RulnetError("The data has changed since this search began. Choose another hydra.sweep.dir.")
    # A fit that diverged would do so again, but a failure may have been the machine's.
    if (trial.get("overrides"), trial.get("data_sha256")) != (overrides, data_hash) or trial["status"] == "failed":
        (job.folder / "forecasts.csv").unlink(missing_ok=True)  # an earlier trial's
        chosen = {group: hydra.runtime.choices[group] for group in ("model", "optimizer")}
        trial = {
            "overrides": overrides,
            "data_sha256": data_hash,
            "choices": chosen,
            "status": "ok",
            "error": "",
            "metrics": {},
        }
        try:
            trial["metrics"] = work().metrics
        except RulnetError as error:
            trial |= {"status": "diverged" if isinstance(error, DivergedError) else "failed", "error": str(error)}
        except Exception as error:  # a user's model may raise anything
            reason = f"{type(error).__name__}: {error}"
            trial |= {"status": "failed", "error": reason, "traceback": traceback.format_exc()}
        write_json(path, outputs.TRIAL, trial)
    outcome = trial["error"] or f"CRPS {crps_text(trial['metrics'])}"
    say(f"Trial {job.folder.name}: {outcome}", error=True)
    return trial["metrics"].get("crps", math.inf)


def _trials(folder: Path) -> dict[str, dict[str, Any]]:
    paths = sorted(folder.glob("*/trial.json"), key=lambda path: (len(path.parent.name), path))
    return {path.parent.name: json.loads(path.read_text(encoding="utf-8")) for path in paths}
