"""A password reaches the driver, and nothing else. Every password here has `zq` in each of its pieces."""

import os
import re
import traceback
import zipfile
from pathlib import Path
from urllib.parse import quote

import pytest

import rulnet
from rulnet.addresses import for_libpq, shown, withholding

ALL = "SELECT * FROM readings"
FIT = ("model=polynomial", "data=files", f"data.query={ALL}", "data.threshold=1.6", "validation_folds=0")


def assert_nowhere(folder, *texts):
    contents = [text.encode() for text in texts]
    for path in Path(folder).rglob("*"):
        contents.append(os.fsencode(path.relative_to(folder)))
        if path.is_file() and zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                contents += map(archive.read, archive.namelist())
        elif path.is_file():
            contents.append(path.read_bytes())
    # Pictures and tensors hold any few letters by chance, so a piece is sought with what follows it.
    assert not [content[:200] for content in contents if re.search(rb"zq1(@|%40)zq2|zq2(/|%2F)zq3|zq6(&|%26)", content)]
    assert not any("zq" in text for text in texts)


def test_each_way_to_give_it_works(postgres, monkeypatch):
    encoded = quote(postgres.password, safe="")
    for address in (
        postgres.address(),
        postgres.address(encoded).replace("postgresql", "postgres", 1),
        postgres.address(encoded).replace("postgresql", "postgresql+psycopg2", 1) + "?sslmode=disable",
        f"{postgres.bare}?password={postgres.password}&application_name=a%40b",
    ):
        assert len(rulnet.read(address, query=ALL)) > 1
    with pytest.raises(rulnet.RulnetError, match="PGPASSWORD"):
        rulnet.read(postgres.bare, query=ALL)
    monkeypatch.setenv("PGPASSWORD", postgres.password)
    assert len(rulnet.read(postgres.bare, query=ALL)) > 1


@pytest.mark.parametrize(
    ("address", "expected"),
    [
        ("postgresql://me:zq@db:5432/fleet", "postgresql://me@db:5432/fleet"),
        ("postgresql://me@corp:1/zq@zq#zq@[::1]:1,b/fleet?sslmode=a", "postgresql://me@corp@[::1]:1,b/fleet?sslmode=a"),
        ("postgresql://db/fleet?Password=zq&zq=zq@zq&port=1&sslpassword=zq", "postgresql://db/fleet?port=1"),
        ("postgresql://me:zq?port=zq@db/fleet", "postgresql://..."),
        ("postgresql://me:12?port=zq@db/fleet", "postgresql://..."),
        ("postgresql://db:1/fleet?pwd=zq@zq", "postgresql://..."),
        ("postgresql://db/fleet?a=b&password=zq@zq", "postgresql://..."),
        ("postgresql://me:zq/fleet", "postgresql://..."),
        ("postgresql://me:zq%00@db", "postgresql://..."),
        ("postgresql://me:zq@[::1/fleet", "postgresql://..."),
        ("postgresql:/me:zq@db/fleet", "postgresql://..."),
        ("host=db password = 'zq zq' dbname=fleet", "postgresql://..."),
        ("jdbc:postgresql://db/fleet?password=zq", "jdbc://..."),
        ("mysql://me:zq@db/fleet", "mysql://..."),
    ],
)
def test_an_address_is_shown_without_it(address, expected):
    assert shown(address) == expected
    forms = ("{}", "--cell-table={}", "data.path={}", "+data.path='{}'", "data.path=[{}]")
    with withholding(form.format(address) for form in forms) as words:
        assert words == [form.format(expected) for form in forms]
    if expected.endswith("..."):
        with pytest.raises(rulnet.RulnetError, match="not shown"):
            for_libpq(address)


def test_each_address_of_a_sweep_keeps_its_own():
    with withholding(["data.path=postgresql://me:zq,1@a/fleet,postgresql://me:zq@2@b/fleet"]) as words:
        assert words == ["data.path=postgresql://me@a/fleet,postgresql://me@b/fleet"]
        assert for_libpq("postgresql://me@a/fleet").startswith("postgresql://me:zq%2C1@a/fleet?")
        assert for_libpq("postgresql://me@b/fleet").startswith("postgresql://me:zq%402@b/fleet?")


def test_other_words_are_left_alone():
    words = [
        *("a:b@c.csv", "sqlite:///a:b@c.db", "tcp://127.0.0.1:8786", "data.test_cells=[A, 'B']", "", "a=", "[]"),
        "SELECT * FROM t WHERE url = 'http://a:b@c' AND password = ''",
        "data.path=postgresql://me:${oc.env:SECRET}@db/fleet",
        *("--mirror", "https://me:zq@mirror/"),
    ]
    with withholding(words) as safe:
        assert safe == words


def test_no_error_has_it(postgres, command, tmp_path):
    right, wrong = postgres.address(), postgres.address(postgres.password + "zq")
    said = [
        command(*words, fails=True)
        for words in (
            ("inspect", wrong, "--query", ALL),
            ("inspect", right, "--query", "SELECT 1 AS nothing"),
            ("inspect", right, "--query", "SELEKT"),
            ("inspect", right),
            ("inspect", "demo", "--cell-table", right),
            ("predict", "demo", f"--checkpoint={right}"),
            ("predict", "demo", f"--database={right}"),
            (right,),
            ("train", right),
            ("train", f"data={right}"),
            ("train", *FIT, f"data.path={wrong}"),
            ("evaluate", "-m", *FIT, f"data.path={wrong}", "seed=0,1"),
        )
    ]
    assert 'password authentication failed for user "lab"' in said[0]
    for call in (
        lambda: rulnet.read(wrong, query=ALL),
        lambda: rulnet.read(right),
        lambda: rulnet.read(Path(right), query=ALL),
        lambda: rulnet.read("demo", cell_table=right),
        lambda: rulnet.fit("demo", "polynomial", impedance=right),
    ):
        with pytest.raises(rulnet.RulnetError) as caught:
            call()
        said += traceback.format_exception(caught.value)
    assert_nowhere(tmp_path, *said)


def test_nothing_that_is_written_has_it(postgres, command, tmp_path):
    address, said, before = postgres.address(), [], dict(os.environ)
    for words in (
        (
            "train",
            *FIT,
            f"data.path={address}",
            "hydra.run.dir=run",
            "hydra.output_subdir=.hydra",
            "data.test_cells=cell1",
        ),
        ("evaluate", "-m", *FIT, f"data.path={address}", "eval.folds=2", "seed=0,1", "logger=csv"),
        ("predict", address, "--query", ALL, "--checkpoint", "run/model.ckpt", "--report", "r.html", "--out", "r.xlsx"),
        ("inspect", address, "--query", ALL),
    ):
        said += [command(*words), command.err]
    assert f"path: {postgres.bare}\n" in (tmp_path / "run" / "config.yaml").read_text()
    assert len(list(tmp_path.glob("runs/evaluate/*/*/metrics.json"))) == 2
    assert "RULNET_WITHHELD_ADDRESSES" not in os.environ.keys() - before
    assert_nowhere(tmp_path, *said)


@pytest.mark.slow
def test_a_sweeps_workers_get_it(postgres, command, tmp_path):
    said = command("evaluate", "-m", *FIT, f"data.path={postgres.address()}", "seed=0,1", "launcher=joblib")
    assert len(list(tmp_path.glob("runs/evaluate/*/*/metrics.json"))) == 2
    assert_nowhere(tmp_path, said)


def test_one_from_a_config_file_or_the_environment_is_not_recorded(postgres, command, monkeypatch, tmp_path):
    monkeypatch.setenv("SECRET", postgres.password)
    (tmp_path / "own" / "data").mkdir(parents=True)
    address = postgres.address(quote(postgres.password, safe=""))
    (tmp_path / "own" / "data" / "fleet.yaml").write_text(f"name: files\npath: {address}\n")
    from_file = (*(word for word in FIT if word != "data=files"), "data=fleet", "--config-dir", "own")
    command("train", *from_file, "report=false", "hydra.run.dir=out/file")
    from_environment = f"data.path={postgres.address('${oc.env:SECRET}')}"
    command("train", *FIT, from_environment, "report=false", "hydra.run.dir=out/environment")
    assert "PGPASSWORD" in command("evaluate", "-m", *from_file, "seed=0,1", "hydra.sweep.dir=out/sweep", fails=True)
    assert_nowhere(tmp_path / "out")


def test_a_search_refuses_a_password_in_its_storage(command):
    storage = "hydra.sweeper.storage=mysql://ann:s3cret@127.0.0.1:1/studies"
    command("evaluate", "-m", "model=arnn", "search=arnn", storage, "hydra.sweep.dir=sweep", fails=True)
    assert "hydra.sweeper.storage has a password" in command.err
    assert "s3cret" not in command.err
    assert not Path("sweep").exists()
