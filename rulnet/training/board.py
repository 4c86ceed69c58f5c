"""What TensorBoard shows beside the steps of the fit."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from rulnet.fleet import Fleet
from rulnet.models.base import Model

# HParams shows only the first few in the alphabet, and the objective must be among them.
_SCORES = ("crps", "mae", "cover90", "width90", "alpha_lambda")
_TRACE_POINTS = 200


@contextmanager
def opened(folder: Path) -> Iterator[SummaryWriter]:
    with SummaryWriter(str(folder)) as writer:
        yield writer


def flattened(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings under their dotted keys, without those left open."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        if isinstance(value, Mapping):
            flat |= flattened(value, f"{prefix}{key}.")
        elif value is not None:
            flat[prefix + key] = value if isinstance(value, int | float | str) else str(value)
    return flat


def log_run(writer: SummaryWriter, config: Mapping[str, Any], scores: Mapping[str, Mapping[str, Any]]) -> None:
    """The run's settings and scores, as one row of the HParams view."""
    numbers = {
        f"{group}/{name}": value
        for group, found in scores.items()
        for name, value in found.items()
        if name in _SCORES and value is not None
    }
    settings = {key: value for key, value in config.items() if key != "logger"}
    # Without the experiment's own summary, TensorBoard shows every run's columns and not just one run's.
    _, start, end = hparams(flattened(settings), numbers)
    assert writer.file_writer is not None
    writer.file_writer.add_summary(start)
    writer.file_writer.add_summary(end)
    for name, value in numbers.items():
        writer.add_scalar(name, value)


def log_traces(writer: SummaryWriter, model: Model, cells: Fleet) -> None:
    """A model's estimates along each history, with the reading's number as the step."""
    with torch.no_grad():
        traces = model.traces(cells)
    for name, values in traces.items():
        for cell, count, row in zip(cells.names, cells.count.tolist(), values.tolist(), strict=True):
            for reading in range(0, count, max(count // _TRACE_POINTS, 1)):
                writer.add_scalar(f"{name}/{cell}", row[reading], reading + 1)
