"""No slip of the keyboard, other thread, kill or full disk costs a file."""

import gzip
import signal
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
from matplotlib.figure import Figure

import rulnet
from rulnet.report.style import png
from rulnet.storage.outputs import PICTURE, starting_like
from rulnet.storage.table_kinds import BAND
from rulnet.storage.tables import write_table
from rulnet.storage.writing import check_output, writing
from tests.models.contract import simulated_table, training_table
from tests.storage.disk import room_for

pytestmark = pytest.mark.filterwarnings("ignore::rulnet.RulnetWarning")

TEXT = starting_like("text", b"")
FILES = ("A.csv", "B.csv", "C.csv")
THRESHOLD = ("--threshold", "1.6")
LIFETIME = ("lifetime", "aged.csv", *THRESHOLD, "--method", "weibull")
TRAIN = ("train", "data=files", "data.path=aged.csv", "data.threshold=1.6", "model=polynomial", "validation_folds=0")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in FILES:
        simulated_table([100], 1, name[0]).query("cycle <= 40").assign(pack="P").to_csv(name, index=False)
    training_table().to_csv("aged.csv", index=False)


@pytest.fixture(scope="module")
def model():
    return rulnet.untrained(threshold=1.6)


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "words",
    [
        *(f"predict {flag}" for flag in ("--report", "--out", "--curve", "--series pack --packs")),
        "lifetime --report",
        "lifetime --out",
        "inspect --out",
    ],
)
def test_a_flag_whose_name_was_forgotten_does_not_take_the_first_file(command, words):
    before = contents()
    assert "A.csv exists and is no earlier" in command(*words.split(), *FILES, *THRESHOLD, fails=True)
    assert contents() == before


def test_no_output_replaces_one_of_another_kind(command, model):
    forecast, life = model.predict("A.csv"), rulnet.lifetime("aged.csv", "weibull", threshold=1.6)
    writers = {
        "model": model.save,
        "tracker": model.track("A.csv").save,
        "report": forecast.report,
        "forecasts": lambda path: command("predict", "A.csv", *THRESHOLD, "--out", path),
        "band": lambda path: command("predict", "A.csv", *THRESHOLD, "--curve", path),
        "lives": lambda path: command(*LIFETIME, "--out", path),
        "readings": lambda path: command("inspect", "B.csv", "--out", path),
    }
    for _ in range(2):  # each replaces its own
        for name, write in writers.items():
            write(name)
    life.report("report")
    Path("page").write_text("<!DOCTYPE html><title>On rulnet</title>")
    before = contents()
    for name, write in writers.items():
        for other in {*writers, "page", "C.csv"} - {name}:
            with pytest.raises((rulnet.RulnetError, AssertionError), match="would destroy it"):
                write(other)
    assert contents() == before


@pytest.mark.parametrize("name", ["rul.csv", "rul.csv.gz", "rul.json", "rul.xlsx", "rul.parquet"])
def test_a_table_of_each_format_replaces_only_its_own_kind(command, name):
    for file in FILES[:2]:
        command("predict", file, *THRESHOLD, "--out", name)
    assert "no earlier band" in command("predict", "A.csv", *THRESHOLD, "--curve", name, fails=True)


def test_a_table_that_a_spreadsheet_saved_is_still_known_but_added_sheets_are_kept(command):
    words = ("predict", "A.csv", *THRESHOLD, "--out")
    command(*words, "rul.xlsx")
    pd.read_excel("rul.xlsx", engine="calamine").rename(columns=str.upper).to_csv("rul.csv", sep=";", encoding="utf-16")
    command(*words, "rul.csv")
    book = openpyxl.load_workbook("rul.xlsx")
    book.create_sheet("my sums").append([1, 2])
    book.save("rul.xlsx")
    assert "would destroy it" in command(*words, "rul.xlsx", fails=True)


def test_a_clean_table_is_replaced_once_its_cells_have_gone_on(command):
    command("inspect", "A.csv", "--out", "clean.csv")
    command("inspect", *FILES, "--out", "clean.csv")
    assert pd.read_csv("clean.csv").cell.nunique() == 3
    assert "would destroy it" in command("inspect", "A.csv", "--out", "clean.csv", fails=True)


def test_another_batch_with_the_same_names_is_no_earlier_clean_table(command):
    for name, fade in (("first.csv", 0.01), ("second.csv", 0.02)):
        pd.DataFrame({"cell": "A", "cycle": range(9), "capacity_ah": [2 - fade * n for n in range(9)]}).to_csv(
            name, index=False
        )
    before = Path("first.csv").read_text()
    command("inspect", "--out", "first.csv", "second.csv", fails=True)
    assert Path("first.csv").read_text() == before


def test_the_names_of_columns_count_only_in_a_header(command):
    Path("lives.csv").write_text("group,load,life,failed\nA,low,500,1\nB,high,400,1\nB,low,450,1\n")
    Path("other.csv").write_text(Path("lives.csv").read_text())
    command("lifetime", "--out", "lives.csv", "other.csv", fails=True)
    assert Path("lives.csv").read_text() == Path("other.csv").read_text()


@pytest.mark.parametrize("name", ["config.yaml", "model.ckpt", "last.ckpt", "forecasts.csv", "command.json"])
def test_a_run_leaves_the_users_own_files_in_its_folder_alone(command, name):
    Path(name).write_text("mine")
    before = contents()
    assert f"{name} exists and is no earlier" in command(*TRAIN, "hydra.run.dir=.", fails=True)
    assert contents() == before


def test_a_checkpoint_that_was_cut_short_and_an_empty_file_may_be_replaced(model):
    released = gzip.decompress((Path(__file__).with_name("checkpoints") / "wpme-1.ckpt.gz").read_bytes())
    for content in (released[:1000], b""):
        Path("model.ckpt").write_bytes(content)
        model.save("model.ckpt")
        assert rulnet.load("model.ckpt").model.name == "fleetnet"


def test_a_read_only_file_is_left_alone(model):
    model.save("model.ckpt")
    Path("model.ckpt").chmod(0o444)
    with pytest.raises(rulnet.RulnetError, match="read-only"):
        model.save("model.ckpt")


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_rewritten_file_keeps_its_mode_and_is_private_meanwhile(mode):
    Path("A.csv").chmod(mode)
    with writing("A.csv", TEXT) as scratch:
        scratch.write_text("new")
        assert not scratch.parent.stat().st_mode & 0o077
    assert stat.S_IMODE(Path("A.csv").stat().st_mode) == mode
    assert Path("A.csv").read_text() == "new"


def test_threads_that_save_one_path_leave_one_whole_file():
    def save(letter):
        for _ in range(20):
            with writing("out/shared", TEXT) as scratch, scratch.open("w") as file:
                for _ in range(20):
                    print(letter * 100, end="", file=file, flush=True)
            assert Path("out/shared").read_text() in [each * 2000 for each in "abcd"]

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(save, "abcd"))
    assert [path.name for path in Path("out").iterdir()] == ["shared"]


def half_written(then):
    code = f"""
import signal, sys
from rulnet.storage.outputs import starting_like
from rulnet.storage.writing import writing
signal.signal(signal.SIGHUP, signal.SIG_DFL)
with writing("out/rul.csv", starting_like("text", b"")) as scratch:
    scratch.write_text("half")
    print(flush=True)
    {then}
"""
    Path("out").mkdir()
    Path("out/rul.csv").write_text("old")
    return subprocess.Popen([sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE)


@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
def test_a_signal_in_the_middle_of_a_write_leaves_only_the_old_file(name):
    with half_written(f"signal.raise_signal(signal.{name})") as process:
        assert process.wait() == -getattr(signal, name)
    assert [path.read_text() for path in Path("out").iterdir()] == ["old"]


def test_the_next_write_removes_what_a_kill_left_but_not_what_is_being_written():
    def names_after_a_write():
        with writing("out/other.csv", TEXT) as scratch:
            scratch.write_text("other")
        return sorted(path.name for path in Path("out").iterdir())

    with half_written("sys.stdin.read()") as process:
        process.stdout.readline()
        assert len(names_after_a_write()) == 3
        process.kill()
        process.wait()
    assert names_after_a_write() == ["other.csv", "rul.csv"]
    assert Path("out/rul.csv").read_text() == "old"


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("name", ["band.csv", "band.json", "band.xlsx", "band.parquet"])
def test_a_full_disk_names_the_file(name):
    table = pd.DataFrame({"cell": "A", "cycle": range(3000), "health_q50": 1.5})
    before = contents()
    with room_for(2000), pytest.raises(rulnet.RulnetError, match=f"Cannot write {name}: .*Free some space"):
        write_table(table, name, BAND)
    assert contents() == before


def test_only_rulnets_own_pictures_are_replaced():
    Figure().savefig("mine.png")
    Path("earlier.png").write_bytes(png(Figure()))
    check_output("earlier.png", PICTURE)
    with pytest.raises(rulnet.RulnetError, match="no earlier picture"):
        check_output("mine.png", PICTURE)
