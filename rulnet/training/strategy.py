"""`Hardware`, in the terms of Lightning's Trainer."""

import os
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import profilers
from lightning.pytorch.plugins.environments import ClusterEnvironment, LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy

from rulnet.training.cluster import Cluster
from rulnet.training.settings import PROFILERS, Hardware


def trainer_arguments(hardware: Hardware, folder: Path | None) -> dict[str, Any]:
    """The keywords of `lightning.Trainer` that say where and how it computes. A profile goes to `folder`."""
    device, cluster = torch.device(hardware.device), hardware.cluster
    arguments: dict[str, Any] = {
        "accelerator": device.type,
        "devices": list(hardware.gpus) or hardware.processes,
        "precision": hardware.precision if hardware.is_mixed else None,
    }
    if hardware.profiler and folder is not None:
        arguments["profiler"] = getattr(profilers, PROFILERS[hardware.profiler])(dirpath=folder, filename="profile")
    if cluster is not None:
        strategy = DDPStrategy(find_unused_parameters=True)
        return arguments | {"strategy": strategy, "num_nodes": cluster.nodes, "plugins": [_Launched(cluster)]}

    alone = LightningEnvironment()  # this is one task, inside a Slurm job too
    alone.set_global_rank(0)  # or Lightning would go by SLURM_PROCID, and only the first task would log
    arguments["plugins"] = [alone]
    if hardware.processes > 1:
        # Spawned processes share only the loop. A relaunched command would read and validate once for each.
        arguments["strategy"] = DDPStrategy(start_method="spawn", find_unused_parameters=True)
    elif device.type == "cuda":
        arguments["devices"] = [device.index or 0]
    return arguments


class _Launched(ClusterEnvironment):
    """Tells Lightning what `find_cluster` found, so that the two cannot disagree."""

    def __init__(self, cluster: Cluster) -> None:
        self.cluster = cluster

    @property
    def creates_processes_externally(self) -> bool:
        return True

    @property
    def main_address(self) -> str:
        return os.environ["MASTER_ADDR"]

    @property
    def main_port(self) -> int:
        return int(os.environ["MASTER_PORT"])

    @staticmethod
    def detect() -> bool:
        return False

    def world_size(self) -> int:
        return self.cluster.size

    def global_rank(self) -> int:
        return self.cluster.rank

    def local_rank(self) -> int:
        return self.cluster.local_rank

    def node_rank(self) -> int:
        return self.cluster.rank // self.cluster.per_node

    def set_world_size(self, size: int) -> None:
        """The launcher has settled it."""

    def set_global_rank(self, rank: int) -> None:
        """The launcher has settled it."""
