"""What the loggers get beside the steps of the fit."""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from rulnet.fleet import Fleet
from rulnet.models.base import Model

if TYPE_CHECKING:  # a sweep's parent process, and a fit without a logger, need not wait for TensorBoard
    from torch.utils.tensorboard import SummaryWriter

# HParams shows only the first few in the alphabet, and the objective must be among them.
_SCORES = ("crps", "mae", "cover90", "width90", "alpha_lambda")
_TRACE_POINTS = 200


@contextmanager
def opened(folder: Path) -> Iterator["SummaryWriter"]:
    from torch.utils.tensorboard import SummaryWriter

    with SummaryWriter(str(folder)) as writer:
        yield writer


def flattened(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings under their dotted keys, without those left open."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        if isinstance(value, Mapping):
            flat |= flattened(value, f"{prefix}{key}.")
        elif value is not None:
            flat[prefix + key] = value if isinstance(value, int | float) and math.isfinite(value) else str(value)
    return flat


def log_run(loggers: Iterable[Any], config: Mapping[str, Any], scores: Mapping[str, Mapping[str, Any]]) -> None:
    """Give each of Lightning's `loggers` the run's settings and its final scores."""
    settings = flattened({key: value for key, value in config.items() if key != "logger"})
    numbers = {
        f"{group}/{name}": value
        for group, found in scores.items()
        for name, value in found.items()
        if isinstance(value, float)
    }
    for logger in loggers:
        from lightning.pytorch.loggers import TensorBoardLogger

        if isinstance(logger, TensorBoardLogger):
            shown = {key: value for key, value in numbers.items() if key.partition("/")[2] in _SCORES}
            _add_hparams_row(Path(logger.log_dir), settings, shown)
        else:
            logger.log_hyperparams(settings)
            if numbers:
                logger.log_metrics(numbers)
            logger.finalize("success")


def _add_hparams_row(folder: Path, settings: dict[str, Any], scores: dict[str, float]) -> None:
    from torch.utils.tensorboard.summary import hparams

    # Without the experiment's own summary, TensorBoard shows every run's columns and not just one run's.
    _, start, end = hparams(settings, scores)
    with opened(folder) as writer:
        assert writer.file_writer is not None
        writer.file_writer.add_summary(start)
        writer.file_writer.add_summary(end)
        for name, value in scores.items():
            writer.add_scalar(name, value)


def log_traces(writer: "SummaryWriter", model: Model, cells: Fleet) -> None:
    """A model's estimates along each history, with the reading's number as the step."""
    with torch.no_grad():
        traces = model.traces(cells)
    for name, values in traces.items():
        for cell, count, row in zip(cells.names, cells.count.tolist(), values.tolist(), strict=True):
            for reading in range(0, count, max(count // _TRACE_POINTS, 1)):
                writer.add_scalar(f"{name}/{cell}", row[reading], reading + 1)
