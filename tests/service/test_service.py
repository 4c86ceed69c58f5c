"""`rulnet serve` runs as a process of its own on loopback, and is called over HTTP."""

import gzip
import http.client
import io
import json
import math
import re
import socket
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from typing import NamedTuple

import pandas as pd
import pytest
import uvicorn

import rulnet
from benchmarks.service import running
from rulnet.service.access import allowed_address
from rulnet.service.app import make_app
from tests.models.contract import simulated_table, training_table

YOUNG = simulated_table([85, 100], 1, "né").query("cycle <= 40").round({"capacity_ah": 5})
CSV = YOUNG.to_csv(index=False).encode()
ROWS = json.loads(YOUNG.to_json(orient="records", date_format="iso"))
LIMIT = 200_000


class Answer(NamedTuple):
    status: int
    content: object
    warnings: list | None


def call(port, path="/forecast", body=None, **headers):
    body = json.dumps(body).encode() if isinstance(body, dict) else body
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        named = {name.replace("_", "-"): value for name, value in headers.items()}
        connection.request("GET" if body is None else "POST", path, body, named)
        response = connection.getresponse()
        content = response.read().decode()
    if response.getheader("content-type") == "application/json":
        content = json.loads(content, parse_constant=pytest.fail)
    return Answer(response.status, content, json.loads(response.getheader("Rulnet-Warnings", "null")))


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    path = tmp_path_factory.mktemp("service") / "model.ckpt"
    rulnet.fit(training_table(), "wpme", threshold=1.6, validation_folds=0).save(path)
    return path


@pytest.fixture(scope="module")
def port(checkpoint):
    with running("--checkpoint", checkpoint, "--max-mb", str(LIMIT / 1e6)) as port:
        yield port


def test_the_answer_is_the_table_of_predict(port, checkpoint, command, tmp_path):
    (tmp_path / "cells.csv").write_bytes(CSV)
    flags = ("--horizon", 50, "--by-cycle", 90, "--risk", 0.1, "--health-at", 60, "--quantiles", "0.1,0.5")
    command("predict", "cells.csv", "--checkpoint", checkpoint, *flags, "--out", "rul.json")
    written = [pytest.approx(row) for row in json.loads((tmp_path / "rul.json").read_text("utf-8"))]
    asked = {"horizon": 50, "by_cycle": 90, "risk": 0.1, "health_at": 60, "quantiles": [0.1, 0.5]}
    query = "horizon=50&by_cycle=90&risk=0.1&health_at=60&quantiles=0.1,0.5"
    assert call(port, f"/forecast?{query}", CSV, content_type="text/csv") == (200, written, [])
    assert call(port, "/forecast?horizon=1", {"readings": ROWS, **asked}) == (200, written, [])
    assert call(port, "/health") == (200, {"status": "ok"}, None)


def test_a_request_has_its_own_options_and_tables_and_leaves_none_behind(port):
    first = call(port, body=CSV).content
    ratings = [{"cell": "né0", "rated_ah": 2}, {"cell": "né1", "rated_ah": 2.1}]
    own = call(port, body={"readings": ROWS, "threshold": "80%", "cell_table": ratings}).content
    assert [row["threshold"] for row in own] == pytest.approx([1.6, 1.68])
    earlier = [first[0] | {"rul_q50": first[0]["rul_q50"] + 7}, first[1] | {"rul_q50": None}]
    assert call(port, body={"readings": ROWS, "previous": earlier}).content[0]["eol_change"] == pytest.approx(-7)
    assert call(port, body=CSV).content == first


def test_blanks_and_infinity_come_back_as_null(port):
    rows = [
        *ROWS,
        {"cell": "blank", "cycle": 1, "capacity_ah": math.nan},
        ROWS[-1] | {"cycle": 41, "capacity_ah": math.inf},
    ]
    *_, blank = call(port, body={"readings": rows}).content
    assert (blank["status"], blank["rul_q50"]) == ("no_data", None)


def test_each_of_eight_clients_gets_its_own_table_and_warnings(port):
    def ask(number):
        return call(
            port, body=CSV.replace(b"n\xc3\xa9", b"c%d_" % number) + b"c%d_1,41,w%d\xc3\xa9,,\n" % (number, number)
        )

    with ThreadPoolExecutor(8) as clients:
        for number, answer in enumerate(clients.map(ask, range(32))):
            assert [row["cell"] for row in answer.content] == [f"c{number}_0", f"c{number}_1"]
            assert re.findall(r"w\d+é", "".join(answer.warnings)) == [f"w{number}é"]


@pytest.mark.parametrize(
    ("query", "body", "said"),
    [
        ("", b"", "The body has no rows"),
        ("", CSV.replace(b"\n", b""), "--data-binary"),
        ("", b"name,colour\nA,red\n", "The body has no"),
        ("", gzip.compress(CSV), "binary"),
        ("", b'{"readings": [', "no JSON that can be read"),
        ("", b'{"readings": ' + b"[" * 5000, "no JSON that can be read"),
        ("", b'{"readings": [{"cell": "\\ud800"}]}', "no JSON that can be read"),
        ("", {"readings": []}, "no rows"),
        ("", {"horizon": 1}, "readings must be a list of rows"),
        ("", {"readings": ROWS, "horizn": 1}, "Did you mean 'horizon'?"),
        ("", {"readings": ROWS, "horizon": True}, "Cannot use True as horizon"),
        ("", {"readings": ROWS, "horizon": math.nan}, "must be a positive number"),
        ("", {"readings": ROWS, "quantiles": [0.5] * 101}, "at most 100"),
        ("", {"readings": ROWS, "rests": [{"cycle": 50, "hours": 9}]}, "cannot take a plan of rests"),
        ("", {"readings": ROWS, "previous": [{"cell": [1]}]}, "has no column cycle"),
        ("?risk=2", CSV, "between 0 and 1"),
        ("?horizon=soon", CSV, "Cannot use 'soon' as horizon"),
        ("?threshold=80%25", CSV, "rated_ah="),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_gets_rulnets_own_message(port, query, body, said):
    answer = call(port, f"/forecast{query}", body)
    assert answer.status == 422
    assert said in answer.content["detail"]


def test_a_request_cannot_name_a_file_or_an_address(port, tmp_path):
    (tmp_path / "cells.csv").write_bytes(CSV)
    with socket.create_server(("127.0.0.1", 0)) as bait:
        address = f"postgresql://127.0.0.1:{bait.getsockname()[1]}/fleet"
        for name in ("demo", str(tmp_path / "cells.csv"), address):
            assert call(port, body=f"{name}\n".encode()).status == 422
            for key in ("readings", "previous", "cell_table", "voltage_curves", "rests", "checkpoint", "query"):
                assert call(port, f"/forecast?{key}={name}", CSV).status == 422
                for value in (name, [name]):
                    said = call(port, body={"readings": ROWS, key: value}).content["detail"]
                    assert "reads no file" in said or "Unknown keyword" in said
        bait.setblocking(False)
        with pytest.raises(BlockingIOError):
            bait.accept()


@pytest.mark.parametrize(
    ("header", "sent"),
    [
        (f"Content-Length: {LIMIT + 1}", b""),
        (f"Content-Length: {10**12}\r\nExpect: 100-continue", b""),
        ("Transfer-Encoding: chunked", b"%x\r\n%s\r\n" % (1000, b"1" * 1000) * (LIMIT // 1000 + 1)),
    ],
    ids=["stated", "awaited", "chunked"],
)
def test_a_body_over_the_limit_is_refused_before_it_ends(port, header, sent):
    with socket.create_connection(("127.0.0.1", port), timeout=30) as client:
        client.sendall(f"POST /forecast HTTP/1.1\r\nHost: localhost\r\n{header}\r\n\r\n".encode() + sent)
        assert client.recv(12, socket.MSG_PEEK) == b"HTTP/1.1 413"
        response = http.client.HTTPResponse(client)
        response.begin()
        assert "limit of 0.2 MB" in json.load(response)["detail"]


def test_a_body_may_come_in_chunks_but_not_in_a_form(port):
    assert call(port, body=iter(io.BytesIO(CSV))) == call(port, body=CSV)
    assert call(port, body=CSV, content_type="multipart/form-data; boundary=x").status == 415


def test_without_a_token_a_web_page_cannot_ask(port):
    for host in (f"localhost:{port}", f"[::1]:{port}"):
        assert call(port, body=CSV, host=host, origin=f"http://{host}").status == 200
    for headers in ({"host": "127.0.0.1.example.invalid"}, {"origin": "https://example.invalid"}, {"origin": "null"}):
        assert call(port, body=CSV, **headers).status == 403


def test_with_a_token_only_its_holder_can_ask():
    with running("--threshold", "1.6", token="s3cret") as port:
        for wrong in (
            {},
            {"authorization": "Bearer s3cre"},
            {"authorization": "Bearer é"},
            {"authorization": "s3cret"},
        ):
            assert call(port, "/forecast?horizon=soon", CSV, **wrong).status == 401
        answer = call(port, body=CSV, authorization="Bearer s3cret", host="fleet.example.invalid")
        expected = rulnet.untrained(threshold=1.6).predict(YOUNG).quantile(0.5)
        assert pd.DataFrame(answer.content)["rul_q50"].to_numpy() == pytest.approx(expected)
        assert call(port, "/health").status == 200
        assert call(port, "/openapi.json").content["paths"]["/forecast"]["post"]["security"]


def test_any_address_but_loopback_needs_a_token():
    """Nothing is bound here."""
    for host in ("0.0.0.0", "::", "0", "192.0.2.1"):
        for blank in (None, ""):
            with pytest.raises(rulnet.RulnetError, match="RULNET_TOKEN"):
                allowed_address(host, 8000, blank)
    assert allowed_address("0.0.0.0", 8000, "s3cret") == (socket.AF_INET, ("0.0.0.0", 8000))
    assert allowed_address("localhost", 8000, None) == (socket.AF_INET, ("127.0.0.1", 8000))


def test_a_slow_forecast_does_not_block_health():
    begun, released = threading.Event(), threading.Event()

    class Slow:
        def predict(self, *_, **__):
            begun.set()
            released.wait()
            raise RuntimeError("/a/path/of/the/server")

    server = uvicorn.Server(uvicorn.Config(make_app(Slow(), {}, None, LIMIT), log_config=None))
    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor(2) as threads:
        port = listener.getsockname()[1]
        threads.submit(server.run, [listener])
        try:
            slow = threads.submit(call, port, body=CSV)
            assert begun.wait(30)
            assert call(port, "/health").status == 200
            assert not slow.done()
        finally:
            released.set()
            server.should_exit = True
    assert slow.result()[:2] == (500, {"detail": "The forecast broke down. The server's log says where."})


def test_the_docs_need_no_internet_and_their_examples_work(port):
    links = re.findall(r'(?:src|href)="([^"]+)"', call(port, "/docs").content)
    assert all(link.startswith("/") for link in links)
    assert [call(port, link).status for link in links if link.endswith((".js", ".css"))] == [200, 200]
    bodies = call(port, "/openapi.json").content["paths"]["/forecast"]["post"]["requestBody"]["content"]
    for body in (bodies["application/json"]["example"], bodies["text/csv"]["example"].encode()):
        assert call(port, body=body).content[0]["status"] == "ok"


def test_a_service_that_cannot_start_says_why_in_one_line(port, command, monkeypatch):
    assert "Address already in use" in command("serve", "--port", port, fails=True)
    assert "Cannot read the threshold" in command("serve", "--port", port, "--threshold", "soon", fails=True)
    monkeypatch.setitem(sys.modules, "uvicorn", None)
    (line,) = command("serve", "--port", port, fails=True).splitlines()
    assert "pip install 'rulnet[serve]'" in line
