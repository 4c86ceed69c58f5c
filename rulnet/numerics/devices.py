"""The devices on which the models can compute."""

import torch

from rulnet.errors import RulnetError


def checked_device(name: str) -> torch.device:
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        device = torch.device("meta")
    if device.type not in ("cpu", "cuda"):
        raise RulnetError(f"Cannot use the device '{name}'. The models need float64: choose cpu, cuda or cuda:N.")
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise RulnetError(
            f"There is no GPU '{name}' for torch {torch.__version__}. Use the CPU, or install a CUDA build of torch."
        )
    return device
