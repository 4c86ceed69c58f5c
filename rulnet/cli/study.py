"""The Optuna study of a search, and how it goes on after an interruption."""

import logging
import math
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

log = logging.getLogger("rulnet")


def continued(config: DictConfig, folder: Path, records: Collection[dict[str, Any]], has_run: bool) -> dict[str, str]:
    """The settings with which a study goes on to its `n_trials` in all. Hydra alone would add that many each time.

    Args:
        config: The sweep's.
        folder: The sweep's, where the study is kept unless the config has a storage.
        records: Its trials so far. One that failed, and did not merely diverge, is run again.
        has_run: Whether the sweep has run in this folder before.
    """
    import optuna
    from optuna.trial import TrialState

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sweeper = config.hydra.sweeper
    # As a URI, the path has none of the braces that Hydra and Optuna would each expand.
    usual = {"storage": f"sqlite:///{(folder.resolve() / 'study.db').as_uri()}?uri=true", "study_name": "rulnet"}
    settings = {f"hydra.sweeper.{key}": value for key, value in usual.items() if sweeper[key] is None}
    chosen: dict[str, Any] = {key: sweeper[key] or value for key, value in usual.items()}
    study = optuna.create_study(**chosen, direction="minimize", load_if_exists=True)
    for trial in study.get_trials(states=(TrialState.RUNNING,)) if has_run else ():
        study.tell(trial.number, state=TrialState.FAIL)  # it was cut off

    complete, waiting = (study.get_trials(states=(state,)) for state in (TrialState.COMPLETE, TrialState.WAITING))
    begun, queued = len(study.trials) - len(waiting), [trial.params for trial in waiting]
    lost = [trial for trial in complete if trial.value == math.inf and "failed" in _statuses(trial.params, records)]
    for trial in lost:
        if _statuses(trial.params, records) == {"failed"} and trial.params not in queued:
            queued.append(trial.params)
            with warnings.catch_warnings(action="ignore", category=optuna.exceptions.ExperimentalWarning):
                study.enqueue_trial(trial.params)

    done = len(complete) - len(lost)
    settings["hydra.sweeper.n_trials"] = str(max(sweeper.n_trials - done, 0))
    if "seed" in sweeper.sampler:  # the same seed would propose the same trials again
        seed = config.seed if sweeper.sampler.seed is None else sweeper.sampler.seed
        settings["hydra.sweeper.sampler.seed"] = str(seed + begun)
    if begun:
        log.info("Resuming the study %s: %d of %d trials are done.", study.study_name, done, sweeper.n_trials)
        unresolved: Any = OmegaConf.to_container(config.hydra.sweep)
        settings["hydra.sweep.subdir"] = f"{begun}+{unresolved['subdir']}"
    return settings


def _statuses(params: dict[str, Any], records: Collection[dict[str, Any]]) -> set[str]:
    """Of the trials that had these settings."""
    words = {f"{key}={value}" for key, value in params.items()}
    return {record["status"] for record in records if words <= set(record["overrides"])}
