"""Installed away from the checkout, rulnet finds its configs, templates and weights."""

import os
import shutil
import site
import subprocess
import sys
import venv
from pathlib import Path

import pytest

from tests.models.contract import training_table

ROOT = Path(__file__).parents[1]


def run(*words, cwd):
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    done = subprocess.run(list(map(str, words)), cwd=cwd, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("route", ["wheel", pytest.param("git", marks=pytest.mark.slow)])
def test_the_commands_work_from_any_folder(tmp_path, route):
    source, home, elsewhere = tmp_path / "source", tmp_path / "venv", tmp_path / "elsewhere"
    for folder in ("rulnet", "conf", "checkpoints"):
        shutil.copytree(ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, source)
    if route == "wheel":
        run(
            sys.executable,
            "-m",
            "pip",
            "wheel",
            "--no-deps",
            "--no-build-isolation",
            "-w",
            tmp_path,
            source,
            cwd=tmp_path,
        )
        (target,) = tmp_path.glob("*.whl")
    else:
        for words in ("init", "add .", "-c user.name=test -c user.email=test@example.invalid commit -m test"):
            run("git", *words.split(), cwd=source)
        target = f"git+{source.as_uri()}"

    # The dependencies are borrowed by path. That runs none of their folder's .pth files, so the checkout stays unseen.
    venv.create(home)
    (next(home.glob("lib/*/site-packages")) / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    python = home / "bin" / "python"
    run(python, "-m", "pip", "install", "--no-deps", "--no-build-isolation", "--ignore-installed", target, cwd=tmp_path)
    shutil.rmtree(source)

    elsewhere.mkdir()
    training_table().to_csv(elsewhere / "cells.csv", index=False)
    places = run(
        python,
        "-c",
        "import rulnet.conf, rulnet.checkpoints as c; print(rulnet.conf.__file__, c.__file__)",
        cwd=elsewhere,
    )
    assert all(Path(place).is_relative_to(home) for place in places.split())
    rulnet = home / "bin" / "rulnet"
    short_fit = ("optimizer.steps=2", "validation_folds=0", "hydra.run.dir=run")
    run(rulnet, "train", "data=files", "data.path=cells.csv", "data.threshold=1.6", *short_fit, cwd=elsewhere)
    assert (elsewhere / "run" / "report.html").exists()
    assert "cell5" in run(rulnet, "predict", "cells.csv", "--checkpoint", "run/model.ckpt", cwd=elsewhere)
    assert "in_service_1" in run(rulnet, "predict", "demo", cwd=elsewhere)
    assert "B10" in run(rulnet, "lifetime", "demo", cwd=elsewhere)
    assert "depot" in run(rulnet, "project", "demo", "--duty", "demo", "--years", "10", cwd=elsewhere)
