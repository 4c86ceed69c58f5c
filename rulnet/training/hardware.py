"""The `trainer.*` settings, under rulnet's names or Lightning's, as the `Hardware` of a fit."""

import itertools
import socket
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from rulnet.errors import RulnetError, unknown
from rulnet.numerics.devices import checked_device
from rulnet.training.cluster import find_cluster
from rulnet.training.folder import first_free
from rulnet.training.settings import Hardware, whole_number

_PASSED_ON = ("threads", "checkpoint_seconds", "progress", "prefetch", "profiler", "deterministic")
TRAINER_KEYS = ("device", "processes", "accelerator", "devices", "num_nodes", "precision", *_PASSED_ON)

_ACCELERATORS = ("cpu", "gpu", "cuda", "auto")
#: Lightning's other spellings of a precision. None leaves each model its own.
_PRECISIONS = {"None": None, "32": "32-true", "64": "64-true", "16": "16-mixed", "bf16": "bf16-mixed"}


def hardware_of(trainer: Mapping[str, Any]) -> Hardware:
    """Lightning's `accelerator` and `devices` count before `device` and `processes`, and a launcher before both."""
    device = _device(trainer.get("accelerator"), trainer["device"])
    processes, gpus = _devices(trainer.get("devices"), device, trainer["processes"])
    nodes = trainer.get("num_nodes")
    if nodes is not None:
        whole_number("trainer.num_nodes", nodes)
    cluster = find_cluster(nodes, processes)
    if cluster is not None:
        if trainer.get("devices") not in (None, "auto", -1) and processes != cluster.per_node:
            raise RulnetError(
                f"trainer.devices asks for {processes} processes on each machine, but the launcher started "
                f"{cluster.per_node}. Make them agree."
            )
        processes = cluster.per_node
    if device.type == "cuda" and (gpus or cluster):
        own = cluster.local_rank if cluster else 0
        device = torch.device("cuda", gpus[own] if gpus else own)
    precision = str(trainer.get("precision"))
    return Hardware(
        str(device),
        processes,
        gpus=gpus,
        cluster=cluster,
        precision=_PRECISIONS.get(precision, precision),
        **{key: trainer[key] for key in _PASSED_ON if key in trainer},
    )


def _device(accelerator: str | None, device: str) -> torch.device:
    if accelerator is None:
        return checked_device(device)
    if accelerator == "mps":
        return checked_device(accelerator)  # which says why not
    if accelerator not in _ACCELERATORS:
        raise unknown("trainer.accelerator", accelerator, _ACCELERATORS)
    if accelerator == "cpu" or (accelerator == "auto" and not torch.cuda.device_count()):
        return torch.device("cpu")
    return checked_device(device if str(device).startswith("cuda") else "cuda")


def _devices(devices: Any, device: torch.device, processes: int) -> tuple[int, tuple[int, ...]]:
    """The number of processes on a machine, and their GPUs if those are named."""
    if devices is None:
        return processes, ()
    if devices in ("auto", -1):
        return (torch.cuda.device_count() if device.type == "cuda" else 1), ()
    if not isinstance(devices, list):
        return whole_number("trainer.devices", devices), ()
    if device.type != "cuda":
        raise RulnetError(f"trainer.devices={devices} names GPUs. Add trainer.accelerator=gpu, or give a number.")
    for index in devices:
        checked_device(f"cuda:{index}")
    if not devices or len(set(devices)) < len(devices):
        raise RulnetError(f"trainer.devices={devices} must name at least one GPU, and each only once.")
    return len(devices), tuple(devices)


@contextmanager
def on_a_spare_gpu(hardware: Hardware, sweep_folder: Path) -> Iterator[Hardware]:
    """Deal this machine's GPUs to the trials that run at once, unless the settings name one.

    A trial holds the lowest free slot while it runs, so the next takes the GPU of whichever trial ended.
    """
    if hardware.device != "cuda" or torch.cuda.device_count() < 2:
        yield hardware
        return
    slots = (sweep_folder / f".gpu-{socket.gethostname()}.{number}" for number in itertools.count())
    with first_free(slots) as slot:
        assert slot is not None
        number = int(slot.suffix.removeprefix("."))
        yield replace(hardware, device=f"cuda:{number % torch.cuda.device_count()}")
