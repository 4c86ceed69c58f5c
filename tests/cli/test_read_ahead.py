"""`rulnet predict` reads its files while torch is imported, and nothing but the time may show it."""

import gzip
import os
import subprocess
import sys
import threading
import warnings
from pathlib import Path

import pytest
import torch

import rulnet
from rulnet.data import reading
from rulnet.data.options import DataOptions
from rulnet.errors import RulnetError, RulnetWarning
from rulnet.storage.checkpoint import peek_options, read_checkpoint
from tests.models.contract import simulated_table

RELEASED = Path(__file__).parents[1] / "storage" / "checkpoints"
TABLE = simulated_table([85, 100], 1, "new").query("cycle <= 40")
WITH_STRAY_LINE = TABLE.to_csv(index=False) + "checked\n"


@pytest.fixture
def readings(monkeypatch):
    """The options of each reading of files."""
    seen, read_files = [], reading._read_files
    monkeypatch.setattr(reading, "_read_files", lambda *given: seen.append(given[1]) or read_files(*given))
    return seen


def test_reading_needs_no_torch(tmp_path):
    TABLE.to_csv(tmp_path / "new.csv", index=False)
    rulnet.untrained(threshold=1.6).save(tmp_path / "model.ckpt")
    code = (
        "import sys; from rulnet.cli.predict import peek_options, read_ahead;"
        "read_ahead(['new.csv'], peek_options('model.ckpt'), {}); print(*sys.modules)"
    )
    assert "torch" not in subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True).split()


@pytest.mark.parametrize("words", [["--threshold", "1.6"], ["--checkpoint", "model.ckpt", "--eol-window", "3"]])
def test_the_files_are_read_once_and_warn_once(command, tmp_path, readings, words):
    (tmp_path / "new.csv").write_text(WITH_STRAY_LINE)
    rulnet.untrained(threshold=1.6, signals=[], health_column="capacity_ah").save(tmp_path / "model.ckpt")
    assert "new1" in command("predict", "new.csv", *words)
    assert [options.threshold for options in readings] == [1.6]
    assert command.err.count("outside the table") == 1


@pytest.mark.parametrize("file", ["new.csv", "absent.csv"])
def test_a_fault_of_the_model_comes_before_any_word_on_the_files(command, tmp_path, file):
    (tmp_path / "new.csv").write_text(WITH_STRAY_LINE)
    said = command("predict", file, "--threshold", "1.6", "--device", "abacus", fails=True)
    assert "abacus" in said
    assert file not in said


def test_an_error_waits_for_its_turn(tmp_path):
    (tmp_path / "new.csv").write_text("cell,age,wear\na,1,2\n")
    ahead = reading.ReadAhead([tmp_path / "new.csv"], DataOptions())
    with pytest.raises(RulnetError, match="column"):
        reading.read(ahead)
    assert reading.read(ahead, DataOptions(cycle_column="age", health_column="wear")).health == "wear"


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_can_be_read_again_under_other_options(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    threading.Thread(target=(tmp_path / "pipe").write_text, args=[WITH_STRAY_LINE], daemon=True).start()
    with warnings.catch_warnings(action="error"):
        ahead = reading.ReadAhead([tmp_path / "pipe"], DataOptions())
    with pytest.warns(RulnetWarning, match="outside the table"):
        cells = reading.read(ahead, DataOptions(threshold=1.6))
    assert cells.options.threshold == 1.6
    assert len(cells.table) == len(TABLE)


@pytest.mark.parametrize("name", ["wpme-1", "wpme-2", "fleetnet-1", "fleetnet-2", "wpme-impedance-1"])
def test_peeking_gives_the_options_that_loading_does(tmp_path, name):
    (tmp_path / "model.ckpt").write_bytes(gzip.decompress((RELEASED / f"{name}.ckpt.gz").read_bytes()))
    saved = read_checkpoint(tmp_path / "model.ckpt")
    assert peek_options(tmp_path / "model.ckpt") == (None if saved.capacity_map else saved.options)


def test_peeking_runs_no_code_and_raises_nothing(tmp_path):
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    torch.save({"options": {"threshold": 1.6}, "state": MakesFolder()}, tmp_path / "model.ckpt")
    assert peek_options(tmp_path / "model.ckpt") == {"threshold": 1.6}
    assert not (tmp_path / "made").exists()
    (tmp_path / "cut.ckpt").write_bytes((tmp_path / "model.ckpt").read_bytes()[:200])
    assert [peek_options(tmp_path / name) for name in ("cut.ckpt", "absent.ckpt", ".")] == [None] * 3
