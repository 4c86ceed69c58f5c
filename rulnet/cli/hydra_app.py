"""Running a function as a Hydra app whose mistakes are one line long."""

import argparse
import contextlib
import json
import os
import re
import sys
from collections.abc import Callable, Iterator
from dataclasses import fields
from functools import partial, update_wrapper
from itertools import pairwise
from pathlib import Path
from typing import Any
from unittest import mock

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from rulnet.cli.overrides import quoted, split_flags
from rulnet.data.options import DataOptions
from rulnet.errors import RulnetError, unknown
from rulnet.models.outside import installed_models
from rulnet.models.registry import default_arguments, named
from rulnet.wording import config_key, worded_for

_GROUPS = ("model", "data", "optimizer", "trainer", "callbacks", "logger", "experiment", "search", "launcher")
_NONE_FOR_NULL = {"logger=null": "logger=none", "callbacks=null": "callbacks=none"}
#: Settings of Lightning's Trainer that belong to the optimizer here.
_OPTIMIZERS_OWN = {
    "trainer.max_steps": "optimizer.steps",
    "trainer.max_epochs": "optimizer.steps, which are dealt to optimizer.epochs",
    "trainer.accumulate_grad_batches": "optimizer.accumulate",
    "trainer.gradient_clip_val": "optimizer.clip_norm",
}
_INCIDENTAL = (
    "-",
    "resume=",
    "workers=",
    "launcher=",
    "report=",
    "logger=",
    "hydra.run",
    "hydra.sweep.",
    "hydra.launcher",
    "hydra/launcher",
    "hydra.sweeper.n_",
)
#: Hydra takes one of these flags at a time.
_MODES = ("-r", "--run", "-m", "--multirun", "-c", "--cfg", "-i", "--info", "-sc", "--shell-completion")


class _Mistake(BaseException):
    """Carries a user's mistake past Hydra, which prefaces every `Exception` with the whole command."""


def _guarded(task: Callable[[DictConfig], Any], config: DictConfig) -> Any:
    try:
        with worded_for("config"):
            return task(config)
    except RulnetError as error:
        raise _Mistake(str(error)) from error


def run(command: str, task: Callable[[DictConfig], Any], argv: list[str]) -> None:
    """Run `task` on `conf/COMMAND.yaml` with the user's flags and overrides."""
    flags, overrides = _checked(command, argv)
    guarded = update_wrapper(partial(_guarded, task), task)
    app = hydra.main(config_path="pkg://rulnet.conf", config_name=command, version_base="1.3")(guarded)
    try:
        with _as_hydra_expects([f"rulnet {command}", *flags, *overrides]):
            app()
    except _Mistake as mistake:
        raise RulnetError(*mistake.args) from None
    except (HydraException, OmegaConfBaseException) as error:
        raise _explained(error, command, overrides) from error


def first_config(command: str, argv: list[str]) -> DictConfig:
    """The config of a sweep before any swept setting is applied."""
    flags, overrides = _checked(command, argv)
    try:
        parsed = OverridesParser.create().parse_overrides(overrides)
        groups = [word for word, override in zip(overrides, parsed, strict=True) if not override.is_sweep_override()]
        # Which keys exist under a swept group differs from trial to trial.
        fixed = [word for word in groups if not word.lstrip("+").startswith(("model.", "optimizer.", "data."))]
        folders = [value for flag, value in pairwise(flags) if flag in ("-cd", "--config-dir")]
        return _compose(command, [*fixed, f"hydra.searchpath={[f'file://{Path(f).resolve()}' for f in folders]}"])
    except (HydraException, OmegaConfBaseException) as error:
        raise _explained(error, command, overrides) from error


def sweep_folder(config: DictConfig) -> Path:
    """The folder that a sweep's `first_config` names."""
    try:
        return Path(config.hydra.sweep.dir)
    except OmegaConfBaseException as error:
        raise RulnetError(f"Cannot settle hydra.sweep.dir: {str(error).splitlines()[0]}") from error


def _checked(command: str, argv: list[str]) -> tuple[list[str], list[str]]:
    """The flags and the quoted overrides. A model from outside gets its config."""
    flags, typed = split_flags(argv)
    for flag in flags:
        key = flag[2:].partition("=")[0].replace("-", "_")
        if key in {"query", *(option.name for option in fields(DataOptions))}:
            raise RulnetError(f"`rulnet {command}` takes {config_key(key)}=VALUE, not {flag}.")
    modes = [flag for flag in flags if flag.partition("=")[0] in _MODES]
    if len(modes) > 1:
        raise RulnetError(f"{modes[0]} and {modes[1]} cannot be combined. Leave out one or the other.")
    typed = [re.sub(r"^\+*model\._target_=", "model=", _NONE_FOR_NULL.get(word, word)) for word in typed]
    for word in typed:
        if "=" not in word and not word.startswith("~"):
            raise RulnetError(f"Cannot read '{word}': settings are KEY=VALUE, such as data=files data.path=cells.csv.")
        if word.partition("=")[::2] in [(group, "null") for group in _GROUPS]:
            raise RulnetError(f"Leave out {word}, or give a name. `rulnet {command} --help` lists them.")
    _store_outside_models(typed)
    return flags, [quoted(word, is_sweep(argv)) for word in typed]


def _store_outside_models(typed: list[str]) -> None:
    """Make a config of its defaults for each installed model, and for each that is typed as `model=module.Class`."""
    store = partial(ConfigStore.instance().store, group="model")
    for name in installed_models():
        store(name, {"name": name})
        with contextlib.suppress(Exception):  # a broken package must stop only the runs that use it
            store(name, {"name": name, **default_arguments(name)})
    chosen = (word.removeprefix("model=") for word in typed if word.startswith("model="))
    for target in re.findall(r"\w+(?:\.\w+)+", ",".join(chosen)):
        if not target.endswith(".yaml"):
            kind, _ = named({"_target_": target}, "model")
            store(target, {"_target_": target, **default_arguments(kind)})


def is_sweep(argv: list[str]) -> bool:
    return any(word in ("-m", "--multirun", "hydra.mode=MULTIRUN") or word.startswith("search=") for word in argv)


def _compose(command: str, overrides: list[str]) -> DictConfig:
    with hydra.initialize_config_module("rulnet.conf", version_base="1.3"):
        return hydra.compose(command, overrides, return_hydra_config=True)


def with_earlier_folder(command: str, argv: list[str]) -> list[str]:
    """With resume=true and no folder named, go on in that of the latest run of the same command."""
    key = "hydra.sweep.dir" if is_sweep(argv) else "hydra.run.dir"
    if "resume=true" not in map(str.lower, argv) or any(word.startswith(f"{key}=") for word in argv):
        return argv
    for record in sorted(Path("runs").glob(f"{command}/*/command.json"), reverse=True):
        with contextlib.suppress(ValueError, OSError):
            if json.loads(record.read_text(encoding="utf-8")) == command_identity(argv):
                return [*argv, f"{key}={record.parent}"]
    return argv


def command_identity(argv: list[str]) -> list[str]:
    """What `command.json` holds: the words by which a later `resume=true` knows its run."""
    return sorted(word for word in argv if not word.lstrip("+").startswith(_INCIDENTAL))


@contextlib.contextmanager
def _as_hydra_expects(argv: list[str]) -> Iterator[None]:
    """Hydra reads `sys.argv`, and hands errors on only if asked for them in full."""
    before, asked = sys.argv, os.environ.get("HYDRA_FULL_ERROR")
    sys.argv, os.environ["HYDRA_FULL_ERROR"] = argv, "1"
    try:
        # From Python 3.14, argparse checks that each help is a string, and one of Hydra's is not.
        with mock.patch.object(argparse.ArgumentParser, "_check_help", lambda *_: None, create=True):
            yield
    finally:
        sys.argv = before
        if asked is None:
            del os.environ["HYDRA_FULL_ERROR"]


def _explained(error: Exception, command: str, overrides: list[str]) -> RulnetError:
    text = str(error).strip()
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.rpartition("/")
        if group.startswith("hydra/"):
            return RulnetError(
                f"{error.missing_cfg_file} is not installed. In the checkout, run `scripts/install sweep`."
            )
        return unknown(group, name, [*(error.options or ()), *(installed_models() if group == "model" else ())])
    if isinstance(error, OverrideParseException):
        return RulnetError(f"Cannot read the setting {error.override}. Put its value in quotes: \"KEY='VALUE'\".")
    if found := re.search(r"Could not override '([^']+)'", text):
        return _unknown_key(found[1], command, overrides)
    if found := re.search(r"Ambiguous value for argument '([^']+)'", text):
        return RulnetError(f"{found[1]} has several values. Add -m to sweep over them, or write a list as [a,b].")
    return RulnetError(text.splitlines()[0])


def _unknown_key(key: str, command: str, overrides: list[str]) -> RulnetError:
    if key in _OPTIMIZERS_OWN:
        return RulnetError(f"Unknown setting '{key}'. Use {_OPTIMIZERS_OWN[key]}.")
    if key.startswith("callbacks.early_stopping") and "callbacks=early_stopping" not in overrides:
        return RulnetError(f"To set {key}, add callbacks=early_stopping.")
    groups = [word if "=[" in word else word.split(",")[0] for word in overrides if word.partition("=")[0] in _GROUPS]
    parent = key.rpartition(".")[0]
    try:
        config = _compose(command, groups)
        node = OmegaConf.select(config, parent) if parent else config
    except (HydraException, OmegaConfBaseException):
        return RulnetError(f"Unknown setting '{key}'. `rulnet {command} --cfg job` lists the settings.")
    if parent == "data" and key == "data.path":
        return RulnetError("data.path needs data=files.")
    if parent == "optimizer" and config.optimizer.get("name") == "auto":
        return RulnetError(
            f"To set {key}, name the optimizer too, such as optimizer=adam. With a _target_, put + before it."
        )
    if not isinstance(node, DictConfig):
        return unknown("setting", key.partition(".")[0], map(str, config))
    return unknown("setting", key, [f"{parent}.{name!s}".lstrip(".") for name in node if name != "name"])
