"""`rulnet download` of the sets that are built from repositories, against a server on loopback."""

import hashlib
import shutil
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pandas as pd
import pytest

import rulnet
from rulnet.data.datasets import download
from rulnet.data.datasets.converters import CONVERTERS
from rulnet.data.datasets.named import NAMED, how_to_get


@pytest.fixture
def host(tmp_path, monkeypatch):
    """Takes the real host's place. `host.serve(files)` pins those files of a set, and no others."""

    class Handler(SimpleHTTPRequestHandler):
        def log_request(self, *_):
            server.requests += 1

        def log_message(self, *_):
            pass

    def serve(pinned, contents):
        for file, content in zip(pinned.itertuples(), contents, strict=True):
            path = tmp_path / "host" / file.repository / file.commit / file.path
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
        monkeypatch.setattr(download, "pinned_files", lambda _: pinned)

    server = HTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path / "host"))
    server.serve, server.requests = serve, 0
    monkeypatch.setattr(download, "GITHUB", f"http://127.0.0.1:{server.server_port}/")
    monkeypatch.setattr("pooch.core.time.sleep", lambda _: None)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("RULNET_DATA", raising=False)
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()


def made_up_tju(host):
    """Two files under their real paths, which have spaces and a #."""
    contents = [b"CC Q,capacity\n0.7,3.25\n0.6,3.2\n", b"CC Q,capacity\n0.7,3.3\n"]
    pinned = download.pinned_files("tju").iloc[[0, -1]]
    pinned = pinned.assign(sha256=[hashlib.sha256(content).hexdigest() for content in contents])
    host.serve(pinned, contents)
    return pinned, contents


def test_a_set_is_fetched_once_and_then_read_by_name(host, command):
    with pytest.raises(rulnet.RulnetError, match="rulnet download tju"):
        rulnet.read("tju")
    made_up_tju(host)
    printed = command("download", "tju")
    assert "Zhu et al. 2022" in printed
    assert "wang-fujin/PINN4SOH" in printed
    assert "2/2" in command.err
    command("download", "tju")
    assert host.requests == 2
    assert rulnet.read("tju").table[["cell", "cycle", "capacity_ah", "temperature_c"]].to_numpy().tolist() == [
        ["NCA_CY25-1_1-1", 1, 3.25, 25],
        ["NCA_CY25-1_1-1", 2, 3.2, 25],
        ["NCM_CY45-05_1-28", 1, 3.3, 45],
    ]


@pytest.mark.parametrize("cause", ["checksum", "HTTP 404"])
def test_a_changed_or_missing_file_writes_no_table_and_costs_no_other_file(host, command, own_cache, tmp_path, cause):
    pinned, contents = made_up_tju(host)
    host.serve(pinned, [contents[0], b"changed"])
    if cause == "HTTP 404":
        shutil.rmtree(next(tmp_path.rglob("Dataset_2*")))
    assert cause in command("download", "tju", fails=True)
    assert not (own_cache / "tju.csv").exists()
    host.serve(pinned, contents)
    host.requests = 0
    command("download", "tju")
    assert host.requests == 1


def test_what_cannot_be_fetched_says_what_to_do(host, command):
    assert "from its authors (Baumhöfer" in command("download", "rwth", fails=True)
    assert "Did you mean 'hust'" in command("download", "hsut", fails=True)
    assert "RULNET_DATA" in command("download", "hust", "--archive", "1-1.csv", fails=True)
    missing = command("evaluate", "experiment=severson2019", fails=True)
    assert missing.startswith("error: severson_")
    assert "rulnet download severson" in missing
    assert not host.requests


def test_every_set_that_can_be_fetched_is_offered_and_pinned(command, capsys):
    offered = [name for name, named in NAMED.items() if "rulnet download" in how_to_get(named.file_name)]
    assert set(offered) == set(download.DOWNLOADS)
    with pytest.raises(SystemExit):
        command("download", "--help")
    shown = capsys.readouterr().out
    assert all(name in shown for name in offered)
    for name in CONVERTERS:
        pinned = download.pinned_files(name)
        assert len(pinned) == pinned.path.nunique() > 0
        assert (pinned.commit + pinned.sha256).str.fullmatch("[0-9a-f]{104}").all()


@pytest.mark.parametrize("name", CONVERTERS)
def test_real_files_give_the_rows_of_the_public_tables(real_data, host, command, own_cache, name):
    """Of those source files that lie in `sources/NAME` beside the tables, under their pinned checksums."""
    folder, pinned = real_data.parent / "sources" / name, download.pinned_files(name)
    pinned = pinned[[(folder / path).exists() for path in pinned.path]]
    if pinned.empty:
        pytest.skip(f"{folder} has no source files")
    host.serve(pinned, [(folder / path).read_bytes() for path in pinned.path])
    command("download", name)
    tables = sorted(own_cache.glob("*.*"))
    assert [path.name for path in tables] == sorted(path.name for path in real_data.glob(f"{name}*"))
    for path in tables:
        read = pd.read_csv if path.suffix == ".csv" else pd.read_parquet
        found, expected = read(path), read(real_data / path.name)
        expected = expected[expected.cell.isin(found.cell)].sort_values("cell", kind="stable", ignore_index=True)
        if name == "isu_ilcc":  # two throughputs lie on half a cycle
            assert sorted((found.pop("cycle") - expected.pop("cycle")).abs())[-3:] == [0, 1, 1]
        if "min_dq" in found:  # of the cells whose curves are among the files
            assert found.min_dq.count() > 0
            expected.loc[found.min_dq.isna(), ["log10_var_dq", "min_dq", "mean_dq"]] = None
        pd.testing.assert_frame_equal(found, expected, check_dtype=False, rtol=5e-6, atol=6e-6)
    assert len(rulnet.read(name)) == pd.read_csv(tables[0]).cell.nunique()
