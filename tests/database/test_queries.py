"""A query's rows are read as a file's would be, and it can change nothing."""

import sqlite3
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rulnet
from rulnet import RulnetError, RulnetWarning
from tests.models.contract import training_table

ALL = "SELECT * FROM readings"
YOUNG = "SELECT cell, cycle, capacity_ah, start_time FROM readings WHERE cycle <= 40 AND cell <> 'a,${b}'"


def test_the_rows_are_those_of_the_table(database):
    query = f"-- the fleet\nWITH own AS ({ALL})\nSELECT * FROM own ORDER BY cell, cycle; -- all of it\n"
    pd.testing.assert_frame_equal(
        rulnet.read(database, query=query).table, rulnet.read(training_table()).table, check_exact=True
    )


def test_the_commands_answer_as_they_do_for_a_file(database, command):
    training_table().to_parquet("all.parquet")
    training_table().query("cycle <= 40").drop(columns="temperature_c").to_parquet("young.parquet")
    fit = ("train", "model=wpme", "data=files", "data.threshold=1.6", "validation_folds=0", "report=false")
    command(*fit, "data.path=all.parquet", "hydra.run.dir=file")
    command(
        *fit,
        f"data.path={database}",
        f"data.query={ALL}\nWHERE \"cell\" <> 'a,\\${{b}}\\' {' ' * 300}",
        "hydra.run.dir=db",
    )
    assert command("predict", database, "--query", YOUNG, "--checkpoint", "db/model.ckpt") == command(
        "predict", "young.parquet", "--checkpoint", "file/model.ckpt"
    )
    assert "new" not in command("predict", "young.parquet", "--checkpoint", "db/model.ckpt")  # it keeps no query
    asked = ("--threshold", "1.6", "--method", "weibull")
    assert command("lifetime", database, "--query", ALL, *asked) == command("lifetime", "all.parquet", *asked)
    shown = command("inspect", database, "--query", ALL)
    assert shown.partition("\n\n")[2] == command("inspect", "all.parquet").partition("\n\n")[2]


def test_python_takes_a_query_wherever_it_takes_cells(sqlite):
    model = rulnet.fit(sqlite, "polynomial", query=ALL, threshold=1.6, validation_folds=0)
    assert model.predict(sqlite, query=YOUNG).to_frame()["cycle"].eq(40).all()
    assert model.track(sqlite, cell="cell0", query=YOUNG).forecast().to_frame()["cycle"].item() == 40
    with pytest.warns(RulnetWarning, match="flatters"):
        assert rulnet.evaluate(model, sqlite, query=ALL).metrics["crps"] > 0
    assert rulnet.read(sqlite, query=ALL).files == (sqlite,)


def test_a_table_of_lives(database):
    query = "SELECT cell, max(cycle) AS life, max(cycle) < 120 AS failed FROM readings GROUP BY cell ORDER BY cell"
    lives = training_table().groupby("cell")["cycle"].max()
    table = pd.DataFrame({"life": lives, "failed": lives < 120}).reset_index()
    pd.testing.assert_frame_equal(
        rulnet.lifetime(database, "weibull", query=query).to_frame(), rulnet.lifetime(table, "weibull").to_frame()
    )


def test_no_query_writes(database):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o777)  # for the server
        for query in (
            "DELETE FROM readings",
            "DELETE FROM readings RETURNING *",
            "WITH gone AS (DELETE FROM readings RETURNING *) SELECT * FROM gone",
            f"{ALL}; DROP TABLE readings",
            f"COMMIT; SET TRANSACTION READ WRITE; DELETE FROM readings; {ALL}",
            "SELECT * INTO twin FROM readings",
            f"COPY readings TO '{folder}/copy'",
            f"ATTACH '{folder}/other.db' AS other",
            f"VACUUM INTO '{folder}/copy.db'",
        ):
            with pytest.raises(RulnetError, match="must be one SELECT"):
                rulnet.read(database, query=query)
        assert not list(Path(folder).iterdir())
    assert len(rulnet.read(database, query=ALL).table) == len(training_table())


def test_postgresql_refuses_a_select_that_writes_through_a_function(postgres):
    with postgres.connect() as connection, connection.cursor() as cursor:
        cursor.execute("CREATE FUNCTION purge() RETURNS int AS 'DELETE FROM readings; SELECT 1' LANGUAGE sql")
    with pytest.raises(RulnetError, match="cannot execute DELETE in a read-only transaction"):
        rulnet.read(postgres.address(), query="SELECT purge()")


def test_postgresqls_types_keep_their_values(postgres):
    query = """
        SELECT (98765432109876543210 + serial)::numeric AS cell, n::int2 AS cycle,
            (2 - n / 1000.0)::numeric(6, 3) AS capacity_ah, 2.1::real AS rated_ah, n = 1 AS checkup,
            CASE n WHEN 3 THEN 'infinity' ELSE timestamptz '2025-03-01 12:00+02' + n * interval '48h' END AS start_time,
            interval '1 day 30 minutes' AS rest_hours, 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'::uuid AS condition,
            date '2025-01-01' AS made, ARRAY[1, 2] AS channels, '{}'::jsonb AS extra, NULL AS nothing
        FROM generate_series(0, 1) AS serial, generate_series(1, 3) AS n ORDER BY 1, 2"""
    cells = rulnet.read(postgres.address(), query=query)
    assert cells.names == ["98765432109876543210", "98765432109876543211"]
    table = cells.table.head(3)
    assert table["capacity_ah"].tolist() == [1.999, 1.998, 1.997]
    assert table["start_time"].tolist() == [pd.Timestamp("2025-03-03 10:00"), pd.Timestamp("2025-03-05 10:00"), pd.NaT]
    assert table["checkup"].tolist() == [True, False, False]
    first = table.iloc[0]
    assert (first["rated_ah"], first["rest_hours"]) == (2.1, 24.5)
    assert first["condition"] == "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"


@pytest.mark.parametrize(("label", "week"), [("days", 7), ("age", 7), ("storage_hours", 168)])
def test_an_interval_is_an_age(postgres, label, week):
    query = f"SELECT n * interval '7 days' AS {label}, 2 - n / 100.0 AS capacity_ah FROM generate_series(0, 3) AS n"
    cells = rulnet.read(postgres.address(), query=query)
    assert cells.table["cycle"].tolist() == [0, week, 2 * week, 3 * week]


def test_each_of_sqlites_values_may_have_its_own_type(tmp_path):
    """What the first thousand rows show does not hold for the last ones."""
    rows = [[2**60 + 1, cycle, 2, None, 1.7e9 + 3600.5 * cycle] for cycle in range(1, 1501)]
    rows[-4][2:4], rows[-3][2], rows[-2][2], rows[-1][4] = (1.987654321012, 25.5), "1.98", "it's off", ""
    rows += [[2**60 + 2, 1, 1.9, None, None], [None, 1, 1.9, None, None]]
    with closing(sqlite3.connect(tmp_path / "loose.db")) as connection, connection:
        connection.execute("CREATE TABLE readings (cell, cycle, capacity_ah, temperature_c, start_time)")
        connection.executemany("INSERT INTO readings VALUES (?, ?, ?, ?, ?)", rows)
    with pytest.warns(RulnetWarning) as caught:
        cells = rulnet.read(tmp_path / "loose.db", query=ALL)
    assert any("it's off" in str(warning.message) for warning in caught)
    assert cells.names == [str(2**60 + 1), str(2**60 + 2)]
    table = cells.select(cells.names[:1]).table.set_index("cycle")
    assert table.loc[1496:, "capacity_ah"].tolist() == [2, 1.987654321012, 1.98, 2]
    assert table.loc[1497, "temperature_c"] == 25.5
    assert np.diff(table.loc[:3, "start_time"]).tolist() == [pd.Timedelta(seconds=3600.5)] * 2


def test_the_databases_own_words_come_in_one_line(database, command):
    said = command("inspect", database, "--query", "SELECT wrong\nFROM readings", fails=True)
    assert said.endswith((": no such column: wrong.\n", ': column "wrong" does not exist.\n'))
    assert "found no rows" in command("inspect", database, "--query", f"{ALL} WHERE cycle < 0", fails=True)
    for name in ("inspect", "lifetime", "predict"):
        assert "is a database. Add --query SQL, and give no file of readings beside it" in command(
            name, database, fails=True
        )


def test_a_wrong_file_is_named_and_none_is_made(sqlite, command, tmp_path):
    (tmp_path / "cells.csv").write_text("cycle,capacity_ah\n1,2\n")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for words, expected in {
        ("sqlite:///absent.db", "--query", ALL): "There is no SQLite file 'absent.db'",
        ("sqlite:///absent.db?mode=rwc", "--query", ALL): "There is no SQLite file",
        ("cells.csv", "--query", ALL): "is no SQLite database",
        (sqlite, "cells.csv", "--query", ALL): "takes one database",
        (sqlite, "--query", " "): "must be SQL",
        (sqlite,): "is an SQLite database. Add --query",
        (sqlite, "--query", ALL, "--out", sqlite): "is an input",
    }.items():
        assert expected in command("inspect", *words, fails=True)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_missing_extra_is_one_line(sqlite, command, monkeypatch):
    monkeypatch.setitem(sys.modules, "adbc_driver_manager", None)
    (line,) = command("inspect", sqlite, "--query", ALL, fails=True).splitlines()
    assert "pip install 'rulnet[database]'" in line
