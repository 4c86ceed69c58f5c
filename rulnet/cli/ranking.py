"""The end of a sweep: its trials as a comparison of their settings, and the command that trains the winner."""

import shlex
from collections import defaultdict
from pathlib import Path
from typing import Any

import pandas as pd

from rulnet.cli.overrides import escaped, quoted
from rulnet.cli.score_text import LOWER_BOUND, marked
from rulnet.cli.terminal import print_table, say
from rulnet.data.inputs.kinds import INPUT_KINDS
from rulnet.errors import RulnetError
from rulnet.evaluation.comparison import Ranking, ranked
from rulnet.evaluation.runs import SEEDS, read_run
from rulnet.storage import table_kinds
from rulnet.storage.tables import write_table
from rulnet.wording import config_key

#: Each trial's record, by the name of its folder.
Trials = dict[str, dict[str, Any]]

#: Trials that differ only in these keys of the data are scored on the same forecasts.
_INPUT_KEYS = {config_key(kind) for kind in INPUT_KINDS}
_SCORES = ("crps", "low", "high", "ratio", "ratio_low", "ratio_high", "crps_failed", "mae", "cover90", "width90")
_NOT_FOR_TRAINING = ("search", "launcher", "workers", "report", "resume", "checkpoint", "eval.", "hydra")


def conclude(folder: Path, trials: Trials) -> None:
    """Print and save the ranking. Trials that differ only in their seeds share a row."""
    if not trials:
        raise RulnetError(
            "The study has all its trials already. Raise hydra.sweeper.n_trials, or change its study_name."
        )
    settings = pd.DataFrame([_words(trial) for trial in trials.values()], index=list(trials))
    varied = settings.loc[:, settings.nunique(dropna=False) > 1].fillna("")
    scoring = [key for key in varied if key.startswith(("data", "eval.")) and key not in (*_INPUT_KEYS, *SEEDS)]
    contests = defaultdict(list)
    for name in (name for name, trial in trials.items() if trial["status"] == "ok"):
        contests[tuple(varied.loc[name, scoring])].append(name)
    compared = [each for names in contests.values() for each in _compared(folder, varied.loc[names], trials)]
    outcomes = pd.DataFrame(trials.values(), list(trials), ["status", "error"]).join(varied)
    unscored = outcomes[outcomes["status"] != "ok"].reset_index(names="trial")
    table = pd.concat([*(each.with_failed() for each in compared), unscored])
    are_bounds = [bool(each.running) for each in compared for _ in each.table.index] + [False] * len(unscored)
    scores = [key for key in _SCORES if key != "crps_failed" or any(are_bounds)]
    table = table.reindex(columns=["rank", "trial", *varied, *scores, "status", "error"])
    table["rank"] = table["rank"].astype("Int64")
    write_table(table, folder / "trials.csv", table_kinds.TRIALS)
    if not compared:
        raise RulnetError(f"Every trial failed. The first: {table['error'].iloc[0]}")
    shown = table.drop(columns="error").assign(**{key: table[key].map(_short) for key in varied})
    print_table(shown.assign(crps=marked(table["crps"], are_bounds)) if any(are_bounds) else shown)
    if len(compared) > 1:
        say("\nThe trials differ in their data or scoring, so only those that share them are ranked together.")
        if any(are_bounds):
            say(LOWER_BOUND)
    else:
        (ranking,) = compared
        if len(ranking.table) > 1:
            say(f"\n{ranking.verdict()}")
        if ranking.running:
            say(ranking.caveat())
        _say_how_to_train(trials[table["trial"].iloc[0].partition(",")[0]], set(SEEDS).intersection(varied))
    say(f"\nSaved in {folder}. For the trials' curves: tensorboard --logdir {shlex.quote(str(folder))}")


def _compared(folder: Path, varied: pd.DataFrame, trials: Trials) -> list[Ranking]:
    """The ranking of the trials with these `varied` settings; or one for each, if they cannot be paired."""
    repeats = defaultdict(list)
    for trial, settings in varied.drop(columns=list(SEEDS), errors="ignore").iterrows():
        repeats[" ".join(f"{key}={value}" for key, value in settings.items())].append(str(trial))
    runs = {name: [read_run(folder / trial) for trial in own] for name, own in repeats.items()}
    try:
        rankings = [ranked(runs)]
    except RulnetError:  # checkpoints, for one, may each bring a threshold of their own
        rankings = [ranked({name: own}) for name, own in runs.items()]

    def row(name: str) -> dict[str, Any]:
        own = repeats[name]
        means = pd.DataFrame(
            [trials[trial]["metrics"] for trial in own], columns=["mae", "width90"], dtype=float
        ).mean()
        settings = {key: ",".join(varied.loc[own, key].unique()) for key in varied}
        return {"trial": ",".join(own), **settings, **means, "status": "ok", "error": ""}

    def described(table: pd.DataFrame) -> pd.DataFrame:
        return table.join(pd.DataFrame(map(row, table["name"]))).assign(rank=table.index + 1)

    return [ranking._replace(table=described(ranking.table)) for ranking in rankings]


def _say_how_to_train(trial: dict[str, Any], left_out: set[str]) -> None:
    words = {key: value for key, value in _words(trial).items() if key not in left_out}
    if "checkpoint" not in words:
        chosen = {} if words.get("start_from", "null") != "null" else {"model": trial["choices"]["model"]}
        chosen |= {} if trial["choices"]["optimizer"] == "auto" else {"optimizer": trial["choices"]["optimizer"]}
        kept = (
            f"{key}={value}"
            for key, value in (chosen | words).items()
            if not key.lstrip("+").startswith(_NOT_FOR_TRAINING)
        )
        say(f"\nTo train the winner:\n  rulnet train {' '.join(map(_typed, kept))}")


def _words(trial: dict[str, Any]) -> dict[str, str]:
    return dict(word.partition("=")[::2] for word in trial["overrides"])


def _short(value: object) -> object:
    try:
        return f"{float(str(value)):.4g}" if len(str(value)) > 8 else value
    except ValueError:
        return value


def _typed(override: str) -> str:
    """As a user would type it into a shell, without the quotes that were added for Hydra where they need not be."""
    bare = override.replace("'", "")
    return shlex.quote(bare if quoted(bare, sweeping=False) in (override, escaped(override)) else override)
