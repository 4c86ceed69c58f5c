"""`predict --cluster` on two real workers. The oracle is the same command in one process."""

import ipaddress
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster, WorkerPlugin

import rulnet
from rulnet.cluster import reading, workers
from tests.models.contract import training_table

pytestmark = pytest.mark.filterwarnings("always::rulnet.RulnetWarning")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    folder = tmp_path_factory.mktemp("dask")
    with LocalCluster(n_workers=2, threads_per_worker=1, memory_limit=0, local_directory=folder, **settings) as local:
        yield local


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "model.ckpt"
    rulnet.fit(training_table(), "wpme", threshold=1.6, validation_folds=0).save(path)
    return path


@pytest.fixture(autouse=True)
def small_tasks(monkeypatch):
    """Each file is a batch, and a part has a cell or two."""
    monkeypatch.setattr(reading, "_BATCH_BYTES", 1)
    monkeypatch.setattr(reading, "_PART_ROWS", 80)


@pytest.fixture
def both(command, cluster, model):
    """Forecast the folder `fleet` in both ways, which must agree. Returns the table."""

    def run(*flags, model=("--checkpoint", model), address=cluster.scheduler_address):
        alone = command("predict", "fleet", *model, *flags, "--out", "alone.parquet")
        assert command("predict", "fleet", *model, *flags, "--out", "rul", "--cluster", address) == alone
        expected, found = (
            pd.read_parquet(path).sort_values(["cell", "cycle"], ignore_index=True) for path in ("alone.parquet", "rul")
        )
        pd.testing.assert_frame_equal(found, expected, rtol=1e-5)
        assert not list(Path().rglob(".rulnet-*"))
        return found

    return run


@pytest.fixture
def refused(command, cluster, model):
    def run(*flags, out="rul"):
        words = ("predict", "fleet", "--checkpoint", model, "--cluster", cluster.scheduler_address, "--out", out)
        return command(*words, *flags, fails=True).strip().splitlines()[-1]

    return run


def fleet(cells=8, readings=30):
    random, cycle = np.random.default_rng(0), np.arange(1, readings + 1)
    fade = 0.4 * cycle / random.uniform(70, 110, (cells, 1)) + random.normal(0, 0.001, (cells, readings))
    names = np.repeat([f"c{number}" for number in range(cells)], readings)
    return pd.DataFrame({"cell": names, "cycle": np.tile(cycle, cells), "capacity_ah": (2 - fade).round(5).ravel()})


def write(files):
    for name, table in files.items():
        (path := Path("fleet", name)).parent.mkdir(parents=True, exist_ok=True)
        (table.to_parquet if name.endswith(".parquet") else table.to_csv)(path, index=False)


def strewn(table):
    """In no order, over files of both kinds."""
    rows = table.sample(frac=1, random_state=0)
    write({"a.csv": rows[::3], "b.parquet": rows[1::3], "more/c.csv.gz": rows[2::3]})


def test_rows_that_lie_anywhere_give_one_process_s_table_and_summary(both):
    table = fleet(12)
    table["condition"] = np.where(table.cell < "c3", "warm", "cool")
    table.loc[table.cell == "c4", "capacity_ah"] -= 0.3
    strewn(table)
    Path("fleet/_SUCCESS").touch()
    found = both("--horizon", 60, "--by-cycle", 90, "--risk", 0.1, "--health-at", 50, "--every", 20)
    assert found.cell.nunique() == 12
    assert set(found.status) == {"ok", "failed"}
    assert len(list(Path("rul").iterdir())) > 2


def test_columns_that_only_some_parts_would_have_are_in_all(both):
    table = fleet()
    timed = table[table.cell == "c0"]
    timed = timed.assign(start_time=pd.Timestamp("2024-01-01") + pd.to_timedelta(5 * timed.cycle, "h"))
    write({"timed.csv": timed, "named.csv": table[table.cell == "c1"].assign(condition="warm")})
    write({"blank.csv": table[table.cell == "c2"].assign(capacity_ah=np.nan), "plain.csv": table[table.cell > "c2"]})
    assert both("--risk", 0.1).date_q50.notna().sum() == 1
    write({"halves.csv": table[table.cell == "c3"].assign(cell="half", cycle=lambda rows: rows.cycle + 0.5)})
    assert both().cycle.max() == 30.5


def test_each_file_has_its_own_unit_and_columns_and_the_first_reading_settles_the_threshold(both):
    table = fleet()
    table.loc[table.cell > "c0", "capacity_ah"] *= 4  # by these, 1600 would not plainly be in mAh
    table = table.assign(capacity_ah=1000 * table.capacity_ah)
    early = table[table.cycle <= 15].set_axis(["Battery", "Cycle Number", "Capacity (mAh)"], axis=1)
    write({"a.csv": early, "b.csv": table[table.cycle > 15].rename(columns={"capacity_ah": "capacity_mah"})})
    assert set(both("--threshold", 1600).threshold) == {1.6}


def test_cells_are_named_after_their_files_and_told_apart_by_their_folders(both):
    own = [rows.drop(columns="cell") for _, rows in fleet().groupby("cell")]
    write({"north/data.csv": own[0], "south/data.csv": own[1], "x.csv": own[2]})
    write({"first.csv": own[3].assign(cell=1), "second.csv": own[4].assign(cell=1)})
    assert list(both().cell) == ["first", "north/data", "second", "south/data", "x"]


def test_one_file_s_dates_show_how_another_s_are_written(both):
    table = fleet(4, 24)
    table["date"] = (pd.Timestamp("2024-03-01") + pd.to_timedelta(table.pop("cycle") - 1, "D")).dt.strftime("%d/%m/%Y")
    is_late = table.date > "13"
    write({"a.csv": table[~is_late], "b.csv": table[is_late]})
    assert set(both().cycle) == {23}


def test_one_stored_cell_makes_days_the_age_of_all(both):
    table = fleet().assign(days=lambda rows: 2.0 * rows.cycle)
    table.loc[table.cell == "c5", "cycle"] = 0
    strewn(table)
    assert set(both().cycle) == {60}


def test_a_cell_in_mah_is_known_by_another_part_s_cells_and_two_spellings_are_one_cell(both):
    table = fleet()
    table.loc[table.cell > "c1", "capacity_ah"] *= 1000
    table.loc[(table.cell == "c0") & (table.cycle > 15), "cell"] = "C0"
    write({"a.csv": table})
    found = both("--threshold", "80%initial")
    assert len(found) == 8
    assert found.health.max() < 2


@pytest.mark.parametrize(("jumping", "left_out"), [(3, 0), (5, 5)])
def test_jumping_capacities_are_partial_cycles_only_if_most_of_the_fleet_has_them(both, jumping, left_out):
    table = fleet()
    table["capacity_ah"] *= np.where((table.cell < f"c{jumping}") & (table.cycle % 2 == 0), 0.6, 1)
    strewn(table)
    assert (both().status == "no_data").sum() == left_out


def test_mistyped_repeated_and_nameless_rows_are_left_out_alike(both, command):
    table = fleet().sort_values("cycle", kind="stable")
    table.loc[(table.cell == "c3") & (table.cycle == 12), "cycle"] = 120
    table.loc[(table.cell == "c6") & (table.cycle == 5), "cell"] = None
    write({"a.csv": table, "b.csv": table[table.cycle == 30].assign(capacity_ah=1.0)})
    found = both()
    assert set(found.cycle) == {30}
    assert found.health.min() > 1.7
    assert "120 of c3 as mistyped" in command.err
    assert command.err.count("whose cycle was already read") == 1
    assert "Left out 10 of the rows" in command.err


def test_the_threshold_is_checked_against_the_fleet_and_the_cell_table_reaches_every_part(both, refused):
    strewn(fleet())
    pd.DataFrame({"cell": ["c1", "c6"], "rated_ah": [2.0, 2.1], "site": "x"}).to_csv("cells.csv", index=False)
    found = both("--threshold", "80%", "--cell-table", "cells.csv", "--condition-column", "site", "--horizon", 50)
    assert found.threshold.dropna().tolist() == [1.6, 1.68]
    assert "far above every reading" in refused("--threshold", 80)


class _DiesOnce(WorkerPlugin):
    """Kills the first worker that starts on a forecast after it has finished one."""

    def __init__(self, mark):
        self.mark, self.begun = mark, 0

    def transition(self, key, start, finish, **_):
        if finish == "executing" and key.startswith("forecasting"):
            self.begun += 1
            if self.begun == 2:
                try:
                    self.mark.touch(exist_ok=False)
                except FileExistsError:
                    return
                os.kill(os.getpid(), signal.SIGKILL)


def test_a_killed_worker_loses_no_cell(both, cluster, tmp_path):
    strewn(fleet(24))
    with Client(cluster, set_as_default=False) as client:
        before = set(client.run(os.getpid).values())
        client.register_plugin(_DiesOnce(tmp_path / "killed"), "dies")
        assert len(both("--horizon", 60)) == 24
        client.wait_for_workers(2)
        client.unregister_worker_plugin("dies")
        assert len(before - set(client.run(os.getpid).values())) == 1
        plugins = client.run(lambda dask_worker: list(dask_worker.plugins)).values()
        assert not [name for names in plugins for name in names if name.startswith("rulnet")]


def test_a_run_that_fails_leaves_the_earlier_output_and_a_later_one_leaves_no_old_part(both, refused, monkeypatch):
    strewn(fleet(12))
    earlier = both()
    assert "must be a positive number" in refused("--every", -1)  # which only the workers find
    pd.testing.assert_frame_equal(pd.read_parquet("rul").sort_values("cell", ignore_index=True), earlier)
    assert "must be a positive number" in refused("--every", -1, out="other")
    assert not Path("other").exists()
    strewn(fleet(2))
    assert len(both()) == 2


def test_no_folder_of_the_user_s_is_replaced(refused):
    write({"part-0.parquet": fleet()})
    assert "would destroy it" in refused(out="fleet")
    assert "it is a file" in refused(out="fleet/part-0.parquet")
    assert len(pd.read_parquet("fleet")) == 240


def test_files_that_could_not_give_one_process_s_result_are_refused(refused):
    table = fleet()
    write({"a.csv": table})
    assert "needs a column that marks the check-ups" in refused("--eol-on", "checkup")
    write({"b.csv": table.rename(columns={"cycle": "weeks"})})
    assert "cycles, weeks" in refused()
    Path("fleet/b.csv").write_bytes(b"PAR1 cut short")
    assert "b.csv is damaged" in refused()
    Path("fleet/b.csv").write_bytes((Path(__file__).parents[1] / "reading/cases/pybamm.csv").read_bytes())
    assert "no CSV or Parquet table of cycles" in refused()


@pytest.mark.parametrize(
    "flag",
    ["--report", "--previous", "--series", "--packs", "--curve", "--rests", "--query", "--voltage-curves", "--device"],
)
def test_an_option_that_cannot_work_is_refused_by_name(command, flag):
    assert f"combined with {flag}" in command(
        "predict", "fleet", "--cluster", "local", "--out", "rul", flag, "x", fails=True
    )


def test_the_output_must_be_a_folder_and_workers_a_local_cluster_s(command):
    assert "Name that folder" in command("predict", "fleet", "--cluster", "local", "--out", "rul.csv", fails=True)
    assert "Name that folder" in command("predict", "fleet", "--cluster", "local", fails=True)
    assert "--cluster local" in command("predict", "fleet", "--workers", 2, fails=True)


def test_an_address_where_nothing_answers_is_one_line(command, model):
    write({"a.csv": fleet()})
    with socket.socket() as unheard, workers.dask.config.set({"distributed.comm.timeouts.connect": "200ms"}):
        unheard.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unheard.getsockname()[1]}"
        said = command("predict", "fleet", "--checkpoint", model, "--cluster", address, "--out", "rul", fails=True)
    assert said.startswith(f"error: No Dask scheduler answers at {address}")


def test_local_workers_forecast_with_the_shipped_weights_and_listen_only_on_loopback(both, monkeypatch):
    strewn(fleet())
    hosts, schemes, usual = set(), set(), workers.Workers.map

    def watched(self, *arguments):
        schemes.update(address.partition(":")[0] for address in self.client.nthreads())
        for process in (psutil.Process(), *psutil.Process().children(recursive=True)):
            hosts.update(link.laddr.ip for link in process.net_connections() if link.status == psutil.CONN_LISTEN)
        return usual(self, *arguments)

    monkeypatch.setattr(workers, "CPU_COUNT", 2)
    monkeypatch.setattr(workers.Workers, "map", watched)
    both("--horizon", 50, model=("--threshold", 1.6), address="local")
    assert hosts
    assert all(ipaddress.ip_address(host).is_loopback for host in hosts)
    assert schemes == {"tls"}


def test_without_the_extra_only_the_cluster_fails_and_in_one_line(tmp_path, model):
    fleet().to_csv(tmp_path / "cells.csv", index=False)
    script = f"""
import sys
sys.modules["dask"] = sys.modules["distributed"] = None
from rulnet.cli import main
words = ["predict", "cells.csv", "--checkpoint", {str(model)!r}]
assert main(words) == 0
print("then", file=sys.stderr)
sys.exit(main([*words, "--cluster", "local", "--out", "rul"]))
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 2
    (line,) = done.stderr.partition("then\n")[2].splitlines()
    assert "pip install 'rulnet[cluster]'" in line
