"""One Hydra job's config, as the objects that the Python route uses."""

import contextlib
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Self, cast

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import InterpolationResolutionError

from rulnet.addresses import withholding
from rulnet.cli import speak_to_stderr
from rulnet.cli.monitors import early_stopping_of, monitoring_of
from rulnet.cli.overrides import as_literals
from rulnet.data.cells import Cells
from rulnet.data.datasets.named import DataSet, locate
from rulnet.data.loading import as_cells
from rulnet.data.options import DataOptions
from rulnet.data.reading.account import listed
from rulnet.errors import RulnetError, RulnetWarning, unknown
from rulnet.evaluation.protocol import Protocol
from rulnet.evaluation.result import Evaluation
from rulnet.evaluation.splits import tested_part
from rulnet.forecasting.forecaster import Forecaster, load
from rulnet.models.outside import imported
from rulnet.models.registry import model_class, named
from rulnet.storage import outputs, table_kinds
from rulnet.storage.writing import check_outputs, write_json, writing
from rulnet.training.board import flattened
from rulnet.training.fit import CHECKPOINTS, environment
from rulnet.training.folder import claimed
from rulnet.training.hardware import TRAINER_KEYS, hardware_of, on_a_spare_gpu
from rulnet.training.recipe import Recipe
from rulnet.training.settings import Hardware

_SHARED_KEYS = (
    "model",
    "data",
    "optimizer",
    "trainer",
    "callbacks",
    "logger",
    "eval",
    "seed",
    "start_from",
    "validation_folds",
    "resume",
    "report",
    "workers",
    "impedance",
    "published",
)
_FILE_KEYS = ("checkpoint", "start_from", "impedance", "weights")  # beside those of the data
_OUTPUTS = CHECKPOINTS | {
    "config.yaml": outputs.CONFIG,
    "environment.json": outputs.ENVIRONMENT,
    "metrics.json": outputs.METRICS,
    "forecasts.csv": table_kinds.SCORED_FORECASTS,
    "report.html": outputs.REPORT,
}

OmegaConf.register_new_resolver("public_table", lambda file_name: str(locate(file_name)), replace=True)


@dataclass(frozen=True)
class Job:
    config: dict[str, Any]
    folder: Path
    in_sweep: bool
    hardware: Hardware
    #: Where the command was typed. `hydra.job.chdir` leaves it, but paths still start there.
    origin: Path
    #: The checkpoint that `start_from` names.
    start: Forecaster | None

    @classmethod
    @contextlib.contextmanager
    def of(cls, config: DictConfig, own_keys: tuple[str, ...]) -> Iterator[Self]:
        """The job that Hydra is running. If it fails before writing anything, its folder goes too."""
        hydra = HydraConfig.get()
        unresolved: Any = OmegaConf.to_container(cast(DictConfig, hydra))  # a `${` in the path is part of its name
        folder = Path(unresolved["runtime"]["output_dir"])
        origin = Path(unresolved["runtime"]["cwd"]) if hydra.job.chdir else Path.cwd()
        in_sweep = hydra.mode == RunMode.MULTIRUN
        try:
            plain = _checked(config, own_keys)
            hardware = hardware_of(plain["trainer"])
            # A launcher's worker is a new process, and its folds would only crowd the others'.
            speak_to_stderr(progress=hardware.progress and hardware.leads)
            if hardware.threads is not None:
                torch.set_num_threads(hardware.threads)
            if origin != Path.cwd():
                _hold_to(origin, plain)
            start = _start_of(plain, list(hydra.overrides.task))
            if in_sweep and hardware.is_distributed:
                raise RulnetError(
                    "A sweep runs its trials side by side, each in one process. Leave out trainer=ddp or -m."
                )
            with contextlib.ExitStack() as held:
                held.enter_context(_without_password(plain["data"]))
                if hardware.leads:
                    is_named_by_time = not in_sweep and "${now:" in unresolved["run"]["dir"]
                    folder = held.enter_context(claimed(folder, or_beside=is_named_by_time))
                    check_outputs((folder / name, kind) for name, kind in _OUTPUTS.items())
                if in_sweep:
                    hardware = held.enter_context(on_a_spare_gpu(hardware, folder.parent))
                yield cls(plain, folder, in_sweep, hardware, origin, start)
        finally:
            with contextlib.suppress(OSError):
                folder.rmdir()  # only if it is empty

    @property
    def shown_folder(self) -> Path:
        is_near = self.origin == Path.cwd() and self.folder.is_relative_to(self.origin)
        return self.folder.relative_to(self.origin) if is_near else self.folder

    @property
    def model_name(self) -> str:
        return model_class(named(self.config["model"], "model")[0]).name

    @property
    def recipe(self) -> Recipe:
        config = self.config
        return Recipe(
            config["model"] if self.start is None else self.start.model,
            config["optimizer"],
            config["validation_folds"],
            config["seed"],
            self.hardware,
            early_stopping=early_stopping_of(config),
            monitoring=monitoring_of(config),
        )

    @property
    def uses_tensorboard(self) -> bool:
        return self.config["logger"].get("tensorboard") is not None

    @property
    def protocol(self) -> Protocol:
        return Protocol(**self.config["eval"])

    @property
    def test_cells(self) -> list[str]:
        names = self.config["data"]["test_cells"] or []
        return [str(name) for name in (names if isinstance(names, list) else [names])]

    def cells(self, stored: DataOptions | None = None) -> Cells:
        """Every cell of the data, test cells too. Options that the config leaves open come from `stored`."""
        data = self.config["data"]
        if data["name"] != "files" and data["path"] is not None:
            raise RulnetError(f"data.path needs data=files; data={data['name']} is not read from a path.")
        given = {key: value for key, value in data.items() if key not in ("name", "path", "test_cells")}
        source = data["path"] if data["name"] == "files" else DataSet(data["name"])
        with contextlib.chdir(self.origin):
            return as_cells(source, stored or DataOptions(), given)

    def warn_of_seen(self, scored: Cells) -> None:
        """Of cells that are to be scored, although the model of `start_from` has learnt from them."""
        if self.start and (seen := sorted(set(scored.names).intersection(self.start.training.get("cells", ())))):
            message = f"The model of start_from was trained on {listed(seen)}, which flatters its scores on them."
            warnings.warn(message, RulnetWarning, stacklevel=2)

    def held_out(self, cells: Cells) -> Cells | None:
        """The cells on which `train` scores its model, if there are any."""
        if cells.options.split_column is None:
            return cells.select(self.test_cells) if self.test_cells else None
        if self.test_cells:
            raise RulnetError("data.test_cells and data.split_column both say which cells are scored. Give one.")
        return tested_part(cells)

    def training_cells(self, cells: Cells) -> Cells:
        """All but `data.test_cells`."""
        training = cells.without(self.test_cells) if self.test_cells else cells
        if not len(training):
            raise RulnetError("data.test_cells names every cell, which leaves none to train on.")
        return training

    def note_settings(self, scores: Evaluation) -> None:
        """Add to the settings on record those that only the config knows."""
        callbacks = {name: entry for name, entry in self.config["callbacks"].items() if "_target_" in (entry or ())}
        own = {"callbacks": callbacks, **{key: self.config.get(key) for key in ("start_from", "impedance")}}
        scores.metrics["settings"] |= flattened(own)

    def record(self) -> None:
        """Write the resolved config, and the versions that it runs with."""
        with writing(self.folder / "config.yaml", outputs.CONFIG) as scratch:
            scratch.write_text(OmegaConf.to_yaml(as_literals(self.config)), encoding="utf-8")
        write_json(self.folder / "environment.json", outputs.ENVIRONMENT, environment())


@contextlib.contextmanager
def _without_password(data: dict[str, Any]) -> Iterator[None]:
    """Take out one that a config file or an interpolation has put into `data.path`, before the config is recorded."""
    path = data["path"]
    with withholding(map(str, path if isinstance(path, list) else [path])) as safe:
        if isinstance(path, str | list):
            data["path"] = safe if isinstance(path, list) else safe[0]
        yield


def _start_of(config: dict[str, Any], overrides: list[str]) -> Forecaster | None:
    """The checkpoint that `start_from` names, whose model then takes the place of the config's."""
    if config.get("start_from") is None:
        return None
    chosen = model_class(named(config["model"], "model")[0]).name  # which imports a class of the user's
    start, keys = load(config["start_from"]), [word.lstrip("+").partition("=")[0] for word in overrides]
    for key in keys:
        if key == "checkpoint" or key.startswith("model.") or (key == "model" and chosen != start.model.name):
            raise RulnetError(
                f"start_from brings its own model, {start.model.name}, with its settings. Leave out {key}."
            )
    config["model"] = {"name": start.model.name, **start.arguments}
    return start


def _hold_to(origin: Path, settings: dict[str, Any]) -> None:
    """Make the files and the modules that these settings name be those of `origin`, whatever the present folder."""
    for key, value in settings.items():
        if isinstance(value, dict):
            _hold_to(origin, value)
        elif key == "_target_":
            imported(value, origin)
        elif key in _FILE_KEYS and isinstance(value, str) and (origin / value).exists():
            settings[key] = str(origin / value)


def _checked(config: DictConfig, own_keys: tuple[str, ...]) -> dict[str, Any]:
    """The resolved settings as plain values, if each is known and of the right kind."""
    _check_kinds(config)
    if config.data.name == "files" and (OmegaConf.is_missing(config.data, "path") or config.data.path is None):
        raise RulnetError("data=files needs data.path=YOUR_FILE.")
    try:
        plain: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except InterpolationResolutionError as error:
        raise RulnetError(str(error).splitlines()[0].split(" raised while resolving interpolation: ")[-1]) from error
    _check_keys(plain, "", (*_SHARED_KEYS, *own_keys))
    _check_keys(plain["eval"], "eval.", [field.name for field in fields(Protocol)])
    _check_keys(plain["trainer"], "trainer.", TRAINER_KEYS)
    return plain


def _check_kinds(config: DictConfig) -> None:
    for key in ("model", "data", "optimizer", "trainer", "callbacks", "logger", "eval", "stream"):
        if not isinstance(config.get(key), DictConfig) and (key != "stream" or config.get(key) is not None):
            raise RulnetError(f"{key} is a group of settings, not {config.get(key)!r}. `--cfg job` lists them.")
    for key in ("resume", "report", "trainer.progress", "trainer.prefetch", "trainer.deterministic"):
        if not isinstance(value := OmegaConf.select(config, key), bool | None):
            raise RulnetError(f"{key} must be true or false, not {value!r}.")


def _check_keys(given: dict[str, Any], prefix: str, known: tuple[str, ...] | list[str]) -> None:
    """Hydra accepts any key behind a plus sign."""
    for key in given.keys() - known:
        raise unknown("setting", prefix + key, [prefix + name for name in known])
