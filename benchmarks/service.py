"""One cell through a running service, beside the same `predict` in Python."""

import http.client
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path

import rulnet
from benchmarks.harness import Ratio, Result, least_times

_TARGET = 1 / 1.5
_CLIENTS, _REQUESTS, _REPEATS = 8, 1000, 30


@contextmanager
def running(*flags: str | Path, token: str = "") -> Iterator[int]:
    """Start `rulnet serve` on a free port of loopback, and yield that port."""
    command = [sys.executable, "-m", "rulnet", "serve", "--port", "0", *map(str, flags)]
    with tempfile.TemporaryDirectory() as folder, Path(folder, "log").open("w") as log:
        server = subprocess.Popen(command, stderr=log, env=os.environ | {"RULNET_TOKEN": token})
        try:
            while not (started := re.search(r"http://127\.0\.0\.1:(\d+),", Path(log.name).read_text())):
                if server.poll() is not None:
                    raise RuntimeError(f"The service did not start:\n{Path(log.name).read_text()}")
                time.sleep(0.05)
            yield int(started[1])
        finally:
            server.kill()
            server.wait()


def _post(port: int, body: bytes) -> tuple[int, bytes]:
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=120)) as connection:
        connection.request("POST", "/forecast", body)
        response = connection.getresponse()
        return response.status, response.read()


def _beside_python(port: int, checkpoint: Path, cell: Path) -> tuple[float, float]:
    """The wall times of the two routes, which must agree."""
    model, body = rulnet.load(checkpoint), cell.read_bytes()
    (row,) = json.loads(_post(port, body)[1])
    if abs(row["rul_q50"] - model.predict(cell).to_frame()["rul_q50"].item()) > 1e-6:
        raise SystemExit("The service and Python disagree.")
    python, served = least_times(lambda: model.predict(cell).to_frame(), partial(_post, port, body), repeats=_REPEATS)
    return python.wall, served.wall


def _crowd(port: int, body: bytes) -> tuple[int, float]:
    """How many answers differ from that of a lone request, and the seconds that all take."""
    alone, start = _post(port, body), time.perf_counter()
    with ThreadPoolExecutor(_CLIENTS) as clients:
        errors = sum(answer != alone for answer in clients.map(partial(_post, port), [body] * _REQUESTS))
    return errors, time.perf_counter() - start


def measure() -> Result:
    cells, times = rulnet.read(name="demo"), {}
    with tempfile.TemporaryDirectory() as folder:
        cell, checkpoint = Path(folder, "cell.csv"), Path(folder, "model.ckpt")
        table = cells.select(["in_service_3"]).table
        table.to_csv(cell, index=False)
        for name in ("wpme", "fleetnet"):
            rulnet.fit(cells, name, validation_folds=0).save(checkpoint)
            with running("--checkpoint", checkpoint) as port:
                times[name] = _beside_python(port, checkpoint, cell)
                if name == "fleetnet":
                    errors, seconds = _crowd(port, cell.read_bytes())
    if errors:
        raise SystemExit(f"{errors} of {_REQUESTS:,} requests got an error or another answer.")
    each = "; ".join(f"{name}, {1e3 * own:.0f} ms and {1e3 * served:.0f} ms" for name, (own, served) in times.items())
    ratio = min(own / served for own, served in times.values())
    return Result(
        [Ratio("python", ratio, "One cell through a running service (the worse of two models)", _TARGET)],
        f"The least wall time of {_REPEATS} runs, from the CSV of a simulated cell with {len(table)} readings to its "
        f"table, on one thread. Each request opens a connection on loopback. In Python and through the service: {each}. "
        f"{_CLIENTS} clients at once got fleetnet's same answer in all of {_REQUESTS:,} requests, at "
        f"{_REQUESTS / seconds:.0f} a second.",
    )
