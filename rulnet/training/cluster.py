"""A fit whose processes were started by torchrun or Slurm, on one machine or several."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import torch
from torch import distributed

from rulnet.errors import RulnetError

#: The other processes wait while the first validates.
_LONGEST_VALIDATION = timedelta(days=1)


@dataclass(frozen=True)
class Cluster:
    """This process's place among those that a launcher started."""

    rank: int
    local_rank: int  # on its machine
    nodes: int
    per_node: int

    @property
    def size(self) -> int:
        return self.nodes * self.per_node


def find_cluster(nodes: int | None, processes: int) -> Cluster | None:
    """The launcher's processes, or None if this one stands alone.

    torchrun is there to start one fit. The tasks of a Slurm job may be separate fits, so they join only when the
    settings ask for several `nodes`, or for as many `processes` as `srun` started.
    """
    rank, size = _number("RANK"), _number("WORLD_SIZE")
    asks_for_tasks = (nodes or 1) > 1 or 1 < processes == _number("SLURM_STEP_NUM_TASKS")
    found = None
    if size > 1 and _number("LOCAL_WORLD_SIZE"):
        found = _evenly_spread(rank, _number("LOCAL_RANK"), size, size // _number("LOCAL_WORLD_SIZE"))
    elif _number("SLURM_NTASKS") > 1 and asks_for_tasks:
        machines = _number("SLURM_STEP_NUM_NODES") or _number("SLURM_NNODES") or nodes or 1
        found = _evenly_spread(_number("SLURM_PROCID"), _number("SLURM_LOCALID"), _number("SLURM_NTASKS"), machines)

    if found is None and (nodes or 1) > 1:
        raise RulnetError(
            f"trainer.num_nodes={nodes} needs a launcher to start the processes. Run the command on each machine "
            f"behind `torchrun --nnodes {nodes} ... -m rulnet`, or in a Slurm job behind `srun`."
        )
    if found is not None and nodes not in (None, found.nodes):
        raise RulnetError(f"trainer.num_nodes={nodes}, but the launcher started {found.nodes}. Make them agree.")
    return found


def _number(variable: str) -> int:
    return int(os.environ.get(variable) or 0)


def _evenly_spread(rank: int, local_rank: int, size: int, nodes: int) -> Cluster:
    if size % nodes or local_rank != rank % (size // nodes):
        raise RulnetError(
            f"The launcher did not deal its {size} processes to the {nodes} machines in equal blocks. "
            "Use the same --nproc-per-node or --ntasks-per-node on each."
        )
    return Cluster(rank, local_rank, nodes, size // nodes)


@contextmanager
def joined(cluster: Cluster | None, device: torch.device) -> Iterator[Callable[[Any], Any]]:
    """Connect the cluster's processes. Yields a function that gives each of them the first one's argument."""
    if cluster is None:
        yield lambda value: value
        return
    if "MASTER_ADDR" not in os.environ or "MASTER_PORT" not in os.environ:
        from lightning.pytorch.plugins.environments import SLURMEnvironment

        slurm = SLURMEnvironment(auto_requeue=False)
        os.environ.update(MASTER_ADDR=slurm.main_address, MASTER_PORT=str(slurm.main_port))
    if device.type == "cuda":
        torch.cuda.set_device(device)
    backend = "nccl" if device.type == "cuda" else "gloo"
    distributed.init_process_group(backend, rank=cluster.rank, world_size=cluster.size)
    patient = distributed.new_group(backend="gloo", timeout=_LONGEST_VALIDATION)

    def from_first(value: Any) -> Any:
        shared = [value]
        try:
            distributed.broadcast_object_list(shared, src=0, group=patient)
        except RuntimeError as error:
            raise RulnetError("Another process of this fit has ended. Its own output says why.") from error
        return shared[0]

    try:
        yield from_first
    finally:
        distributed.destroy_process_group()
