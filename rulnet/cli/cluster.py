"""`rulnet predict --cluster`. Dask is imported only once that is asked for."""

import argparse
from functools import partial

from rulnet.cli.arguments import data_options
from rulnet.cli.forecast_text import show_table
from rulnet.cli.terminal import progress
from rulnet.data.options import DataOptions
from rulnet.errors import RulnetError, needing
from rulnet.forecasting.decisions import check_age, check_questions
from rulnet.forecasting.forecaster import load, untrained
from rulnet.wording import flag

#: Each of these needs all the cells in one process.
_OF_ONE_PROCESS = ("report", "previous", "series", "packs", "curve", "rests", "query")
_FILE_ENDINGS = (".csv", ".json", ".xlsx", ".gz")


def add_cluster_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("a fleet too large for one process").add_argument
    add("--cluster", metavar="ADDRESS", help="a Dask scheduler, or local; --out is then a folder of Parquet files")
    add("--workers", type=int, metavar="N", help="of a local cluster (default: one for each core)")


def is_for_cluster(given: argparse.Namespace) -> bool:
    if given.workers is not None and (given.cluster != "local" or given.workers < 1):
        raise RulnetError("--workers is the number of processes, 1 or more, that --cluster local starts.")
    return given.cluster is not None


def predict_on_cluster(given: argparse.Namespace, levels: list[float]) -> None:
    _check(given)
    with needing("cluster"):
        from rulnet.cluster.parts import Questions
        from rulnet.cluster.predict import predict
        from rulnet.cluster.workers import Cluster

    forecaster = load(given.checkpoint) if given.checkpoint else untrained()
    columns = {name: getattr(given, name) for name in ("horizon", "by_cycle", "risk", "health_at")}
    questions = Questions(data_options(given), given.every, given.age, given.seed, columns | {"quantiles": levels})
    cluster = Cluster(given.cluster, given.workers, partial(progress, least=1))
    table, sample, dropped = predict(forecaster, given.files, given.out, questions, cluster)
    show_table(forecaster, sample, dropped, table, None, given)


def _check(given: argparse.Namespace) -> None:
    check_questions(given.horizon, given.by_cycle, given.risk)
    check_age(given.health_at)
    refused = [flag(name) for name in _OF_ONE_PROCESS if getattr(given, name)]
    if not isinstance(DataOptions(voltage_curves=given.voltage_curves).voltage_curves, bool | None):
        refused.append("--voltage-curves")
    if given.device != "cpu":
        refused.append(f"--device {given.device}")
    if refused:
        raise RulnetError(f"--cluster cannot be combined with {' or '.join(refused)}. Leave out one or the other.")
    if not given.out or given.out.lower().endswith(_FILE_ENDINGS):
        raise RulnetError("--cluster writes a folder of Parquet files. Name that folder with --out, such as --out rul.")
