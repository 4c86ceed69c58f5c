"""`scripts/install`, with a stand-in for pip that lacks some versions."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
#: It notes each `pip install`, and fails those that match $REFUSED.
PYTHON = """#!/usr/bin/env bash
case "$*" in
  *find_spec*) exit "$LACKS_TORCH" ;;
  "-m pip"*)
    echo "${*:7}" >>calls
    if [[ $* =~ $REFUSED ]]; then echo "ERROR: $REASON" >&2; exit 1; fi
    printf '%s\\n' "Collecting torch" "  Downloading six.whl (11 kB)" "  Downloading torch.whl (899.7 MB)" ;;
esac
"""
PINNED_TORCH = next(line for line in (ROOT / "constraints.txt").read_text().split() if line.startswith("torch=="))
THE_REST = "--constraint .venv/constraints-without-torch.txt --editable ."


@pytest.fixture
def install(tmp_path):
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    for name in ("pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path)
    (tmp_path / ".venv" / "bin").mkdir(parents=True)
    for name in ("python", "pip"):
        (tmp_path / ".venv" / "bin" / name).write_text(PYTHON)
        (tmp_path / ".venv" / "bin" / name).chmod(0o755)

    def run(refused="^$", reason="No matching distribution found", has_torch=False):
        (tmp_path / "calls").write_text("")
        variables = {"PATH": os.environ["PATH"], "REFUSED": refused, "REASON": reason}
        variables["LACKS_TORCH"] = "0" if has_torch else "1"
        done = subprocess.run([tmp_path / "scripts/install"], env=variables, capture_output=True, text=True)
        assert not done.stdout
        return done, (tmp_path / "calls").read_text().splitlines()

    return run


def test_it_installs_the_tested_versions_once_and_shows_only_the_long_downloads(install, tmp_path):
    done, calls = install()
    assert (done.returncode, calls) == (0, [PINNED_TORCH, THE_REST])
    assert "Downloading torch.whl (899.7 MB)" in done.stderr
    assert not re.search("Collecting|six", done.stderr)
    assert "Collecting torch" in (tmp_path / ".venv" / "install.log").read_text()
    assert install()[1] == []


def test_a_torch_that_is_there_stays(install):
    assert install(has_torch=True)[1] == [THE_REST]


def test_a_pin_without_a_wheel_gives_way_to_the_range(install):
    done, calls = install(refused="torch==|--constraint")
    assert done.returncode == 0
    assert calls[1].startswith("torch>=")
    assert calls[2:] == [THE_REST, "--editable ."]
    assert f"There is no {PINNED_TORCH}" in done.stderr


def test_any_other_failure_is_shown_and_tried_again_next_time(install):
    done, calls = install(refused="torch==", reason="No space left on device")
    assert (done.returncode, calls) == (1, [PINNED_TORCH])
    assert "No space left on device" in done.stderr
    assert install()[1] == [PINNED_TORCH, THE_REST]
