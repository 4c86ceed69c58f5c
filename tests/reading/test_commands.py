"""`rulnet inspect`, and `rulnet download` against a server on loopback."""

import hashlib
import threading
from dataclasses import fields
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

from rulnet.data.datasets import download, named
from rulnet.data.options import DataOptions
from rulnet.errors import RulnetError
from tests.reading.cycler import CAPACITIES, arbin, log, nasa_mat, read, workbook
from tests.reading.test_damage import zipped

NASA_CELLS = ("B0005", "B0006", "B0007", "B0018")
_INNER = zipped(**{f"{name}.mat": nasa_mat(name) for name in NASA_CELLS}, **{"README.txt": "About the data"})
NASA = zipped(**{"set/1.zip": _INNER, "set/2.zip": zipped(**{"B0005.mat": nasa_mat()})})


def calce(name):
    book = workbook({"Channel_1-008": arbin(log()[:-10])})
    return zipped(**{f"{name}/{name}_3_16_21.xlsx": book, f"{name}/{name}_3_17_21.xlsx": book})


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Serves `content` in place of the real hosts, after playing each of its `faults` once."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.requests += 1
            fault = server.faults.pop() if server.faults else None
            self.send_response(503 if fault == "busy" else 200)
            self.send_header("Content-Length", str(len(server.content)))
            self.end_headers()
            self.wfile.write(server.content[: 100 if fault else None])

        def log_message(self, *_):
            pass

    server = HTTPServer(("127.0.0.1", 0), Handler)
    server.content, server.faults, server.requests = NASA, [], 0
    server.url = f"http://127.0.0.1:{server.server_port}/"
    archives = {"nasa": {"nasa.zip": hashlib.sha256(NASA).hexdigest()}, "calce": {"CS2_35.zip": "0", "CS2_36.zip": "0"}}
    monkeypatch.setattr(
        download, "ORIGINS", {name: download.Origin(server.url, files) for name, files in archives.items()}
    )
    monkeypatch.setattr("pooch.core.time.sleep", lambda _: None)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("RULNET_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("RULNET_DATA", raising=False)
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()


def test_download_retries_caches_and_makes_the_named_set(server, command):
    with pytest.raises(RulnetError, match="rulnet download nasa"):
        named.load("nasa")
    server.faults = ["cut", "busy"]
    command("download", "nasa", "--mirror", server.url)
    assert "100%" in command.err
    assert "warning" not in command.err
    command("download", "nasa")
    assert server.requests == 3
    cells = named.load("nasa", DataOptions(eol_window=1))
    assert (cells.names, len(cells.dropped)) == (list(NASA_CELLS), 0)
    assert cells.options.chosen() == {"threshold": 1.4, "rated_ah": 2.0, "eol_window": 1}
    assert cells.table["capacity_ah"].tolist() == CAPACITIES.tolist() * 4
    assert pd.read_csv(named.locate("nasa_impedance.csv"))["discharges_before"].tolist() == [1, 2, 3, 4, 5] * 4


@pytest.mark.parametrize(
    ("fault", "message"),
    [("busy", "HTTP 503"), ("cut", "connection failed"), ("other", "checksum"), ("endless", "over 100 bytes")],
)
def test_a_failed_download_leaves_nothing(server, command, tmp_path, monkeypatch, fault, message):
    if fault == "other":
        server.content = NASA[::-1]
    elif fault == "endless":
        monkeypatch.setattr(download, "LARGEST_BYTES", 100)
    else:
        server.faults = [fault] * 9
    assert message in command("download", "nasa", fails=True)
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_archives_fetched_by_hand_add_up(server, command, tmp_path):
    for name in ("CS2_36", "CS2_35"):
        Path(f"{name}.zip").write_bytes(calce(name))
        command("download", "calce", "--archive", f"{name}.zip")
        assert "not the checksum" in command.err
        assert ("lacks CS2_35" in command.err) == (name == "CS2_36")
    Path("nasa.zip").write_bytes(NASA)
    assert "not the calce data" in command("download", "calce", "--archive", "nasa.zip", fails=True)
    cells = named.load("calce")
    assert (cells.names, server.requests) == (["CS2_35", "CS2_36"], 0)
    assert (cells.table["end_voltage_v"] > 2.71).tolist() == [False, False, False, False, True] * 2
    assert cells.table["start_time"].notna().all()


def test_each_set_has_a_config_and_each_option_a_key():
    conf = Path(__file__).parents[2] / "conf"
    configs = {path.stem: yaml.safe_load(path.read_text()) for path in conf.glob("data/*.yaml")}
    assert {name: config["name"] for name, config in configs.items()} == {
        name: name for name in ("files", "demo", *named.NAMED)
    }
    keys = yaml.safe_load((conf / "shared.yaml").read_text())["data"]
    assert all(keys[option.name] is None for option in fields(DataOptions))


@pytest.fixture
def eventful(command):
    cycle = np.arange(1, 61)
    capacity = 2000 - 8.0 * cycle
    capacity[[19, 29]] = 0, 900
    hours = 4 * cycle + 50 * (cycle >= 40)
    table = {"Battery": "=[red]\x1b[2J", "Cycle": cycle, "Capacity (mAh)": capacity}
    pd.DataFrame(table | {"Date": pd.Timestamp("2021") + pd.to_timedelta(hours, "h")}).to_csv(
        "in.csv", index=False, sep=";"
    )


def test_inspect_tells_all(command, eventful):
    lines = [" ".join(line.split()) for line in command("inspect", "in.csv", "--threshold", "1.6").splitlines()]
    name = r"=[red]\x1b[2J"
    assert {f"{name} 59 1 60 1.992 1.52 1 1 1 1.6 50", f"{name} 20 zero", f"{name} 40 50"} <= set(lines)
    assert any(line.startswith(f"{name} 30 0.9 1.7") for line in lines)
    assert all(words in " ".join(lines) for words in ("semicolons", "from mAh to Ah", "cell from 'Battery'"))
    assert "Give --threshold" in command("inspect", "in.csv")
    assert "(simulated)" in command("inspect", "demo")


def test_inspect_writes_the_clean_table_but_never_over_an_input(command, eventful):
    before = Path("in.csv").read_bytes()
    assert "is an input" in command("inspect", ".", "--out", "in.csv", fails=True)
    command("inspect", "in.csv", "--out", "clean.csv")
    assert "unit looks wrong" in command("inspect", "in.csv", "--threshold", "80", "--out", "clean.csv", fails=True)
    pd.testing.assert_frame_equal(read("clean.csv").table, read("in.csv").table)
    assert Path("in.csv").read_bytes() == before


def test_inspect_copes_with_cells_that_have_no_reading(command):
    Path("in.csv").write_text("cell,cycle,capacity_ah\na,1,0\n")
    assert "Dropped: 1 zero" in command("inspect", "in.csv", "--threshold", "1")
