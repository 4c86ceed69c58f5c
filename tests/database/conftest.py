"""A PostgreSQL server of the tests' own, on a free port of loopback, and an SQLite file with the same readings."""

import os
import shutil
import socket
import sqlite3
import subprocess
import tempfile
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

import pyarrow as pa
import pytest
from adbc_driver_postgresql import dbapi

from tests.models.contract import training_table

#: Its pieces appear nowhere else, and it has each character that means something to a URL, to Hydra or to a shell.
PASSWORD = "zq1@zq2/zq3?zq4#=zq5:,%zq6&'zq7\" ${zq8}[ü]\\zq9"


@dataclass(frozen=True)
class Server:
    port: int
    password: str = PASSWORD

    @property
    def bare(self):
        return f"postgresql://lab@127.0.0.1:{self.port}/postgres"

    def address(self, password=PASSWORD):
        return self.bare.replace("lab@", f"lab:{password}@")

    def connect(self):
        return dbapi.connect(self.address(quote(PASSWORD, safe="")), autocommit=True)


@pytest.fixture(autouse=True)
def no_settings_of_libpq(monkeypatch, tmp_path):
    for name in [name for name in os.environ if name.startswith("PG")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("PGPASSFILE", str(tmp_path / "none"))


@pytest.fixture(scope="session")
def postgres():
    """Its one user is a superuser, whom no privilege keeps from writing."""
    initdb = max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=shutil.which("initdb"))
    if initdb is None:
        pytest.skip("install postgresql to test against a real server")
    owner = {"user": "nobody", "extra_groups": []} if os.geteuid() == 0 else {}  # it refuses to run as root
    with tempfile.TemporaryDirectory() as folder, socket.socket() as free:
        Path(folder, "password").write_text(PASSWORD, encoding="utf-8")
        if owner:
            shutil.chown(folder, owner["user"])

        def run(program, *words):
            subprocess.run([Path(initdb).with_name(program), "-D", "data", *words], cwd=folder, check=True, **owner)

        run("initdb", "-U", "lab", "--pwfile=password", "-A", "scram-sha-256", "-E", "UTF8", "--no-locale", "--no-sync")
        free.bind(("127.0.0.1", 0))
        server = Server(free.getsockname()[1])
        free.close()
        run("pg_ctl", "-l", "log", "-o", f"-h 127.0.0.1 -p {server.port} -k '' -F", "start")
        try:
            with server.connect() as connection, connection.cursor() as cursor:
                cursor.adbc_ingest("readings", pa.Table.from_pandas(training_table()))
            yield server
        finally:
            run("pg_ctl", "-m", "immediate", "stop")


@pytest.fixture
def sqlite(tmp_path):
    path = tmp_path / "fleet #1?.db"
    with closing(sqlite3.connect(path)) as connection:
        training_table().to_sql("readings", connection, index=False)
    return path


@pytest.fixture(params=["sqlite", "postgres"])
def database(request):
    found = request.getfixturevalue(request.param)
    return f"sqlite:///{found}" if request.param == "sqlite" else found.address()
