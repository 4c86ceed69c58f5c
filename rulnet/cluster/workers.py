"""Dask's workers, as a `map` that holds the model."""

import logging
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import cryptography  # noqa: F401  for the keys of a local cluster; if it is missing, so is the extra
import dask.config
from dask.system import CPU_COUNT
from distributed import Client, KilledWorker, LocalCluster, WorkerPlugin, as_completed, get_worker

from rulnet.addresses import shown
from rulnet.errors import RulnetError
from rulnet.forecasting.forecaster import Forecaster
from rulnet.version import __version__
from rulnet.wording import worded_for

Task = TypeVar("Task")
Report = TypeVar("Report")

_LOCAL_SETTINGS: dict[str, Any] = {
    # Dask's own value has each large array ask the system for fresh pages.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    # These feed only the dashboard, and wake each process up to a hundred times a second.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
}
#: Not every model may be shared between threads, and warnings are caught for the whole process.
_ONE_AT_A_TIME = threading.Lock()


class Cluster(NamedTuple):
    #: A scheduler's; or "local", to start so many `workers` here: by default, one for each core.
    address: str
    workers: int | None
    #: Given a label, it yields a function of (done, total).
    progress: Callable[[str], AbstractContextManager[Callable[[int, int], None]]]


class _Model(WorkerPlugin):
    """The scheduler hands it to each worker once, also to one that joins later or takes a dead one's place."""

    def __init__(self, forecaster: Forecaster) -> None:
        self.forecaster, self.version = forecaster, __version__

    def setup(self, worker: Any) -> None:
        if self.version != __version__:
            raise RulnetError(f"A worker has rulnet {__version__}, and this is {self.version}. Install the same.")


@dataclass(frozen=True)
class Workers:
    client: Client
    cluster: Cluster
    #: How many there were at the start.
    count: int
    plugin: str

    def map(self, label: str, work: Callable[[Task], Report], tasks: Sequence[Task]) -> list[Report]:
        """The `work` on each task, in their order."""
        futures = [self.client.submit(_run, partial(work, task), key=f"{label}-{uuid.uuid4()}") for task in tasks]
        reports = {}
        with self.cluster.progress(label) as advance:
            for future in as_completed(futures, loop=self.client.loop):
                reports[future.key] = _result(future)
                future.release()  # or the death of its worker would have it computed again
                advance(len(reports), len(futures))
        return [reports[future.key] for future in futures]

    def map_with_model(
        self, label: str, work: Callable[[Task, Forecaster], Report], tasks: Sequence[Task]
    ) -> list[Report]:
        return self.map(label, partial(_with_model, work, self.plugin), tasks)


@contextmanager
def connected(cluster: Cluster, forecaster: Forecaster, folder: Path) -> Iterator[Workers]:
    """The workers, which hold the `forecaster` within the block. Local ones keep their own files in the `folder`."""
    with ExitStack() as stack:
        scheduler = stack.enter_context(_local(cluster, folder)) if cluster.address == "local" else cluster.address
        try:
            client = stack.enter_context(Client(scheduler, set_as_default=False))
        except (OSError, ValueError) as error:
            raise RulnetError(
                f"No Dask scheduler answers at {shown(cluster.address)}. Check the address and Dask's keys, or give "
                "--cluster local."
            ) from error
        if not client.nthreads():
            logging.getLogger("rulnet").info("Waiting for the first worker to join the cluster.")
            client.wait_for_workers(1)
        plugin = f"rulnet-{uuid.uuid4()}"
        stack.callback(_unregister, client, plugin)
        try:
            client.register_plugin(_Model(forecaster), plugin)
        except ImportError as error:
            raise RulnetError(f"A worker cannot load the model ({error}). Install rulnet there, as here.") from error
        yield Workers(client, cluster, len(client.nthreads()) or 1, plugin)


@contextmanager
def _local(cluster: Cluster, folder: Path) -> Iterator[LocalCluster]:
    """Whoever reaches a scheduler can run code on it, so this one has keys that no other user of the machine knows."""
    with (
        dask.config.set(_LOCAL_SETTINGS | {"temporary-directory": str(folder)}),
        LocalCluster(
            n_workers=cluster.workers or CPU_COUNT,
            threads_per_worker=1,
            memory_limit=0,
            host="127.0.0.1",
            security=True,
            dashboard_address="127.0.0.1:0",  # Dask always opens this port, here with no page behind it
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        ) as local,
    ):
        yield local


def _unregister(client: Client, plugin: str) -> None:
    with suppress(Exception):  # a worker that failed to load it, or a scheduler that is gone, must hide no error
        client.unregister_worker_plugin(plugin)


def _run(task: Callable[[], Report]) -> Report:
    with _ONE_AT_A_TIME, worded_for("flags"):
        return task()


def _with_model(work: Callable[[Task, Forecaster], Report], plugin: str, task: Task) -> Report:
    return work(task, get_worker().plugins[plugin].forecaster)  # type: ignore[attr-defined]


def _result(future: Any) -> Any:
    try:
        return future.result()
    except KilledWorker as error:
        raise RulnetError(
            "One worker after another died at the same task, perhaps for want of memory. Give each more, use fewer "
            "workers, or split the largest files."
        ) from error
    except CancelledError as error:
        raise RulnetError("The connection to the scheduler was lost. Run the command again.") from error
