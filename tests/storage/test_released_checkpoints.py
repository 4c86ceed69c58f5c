"""A checkpoint saved by a release opens in every later one, and forecasts as it did.

`python -m tests.storage.test_released_checkpoints` adds the files of a new model or format version, and pins their
forecasts. It never replaces a file or a pin. The made-up histories are a file too, so that no pin rests on a simulator.
"""

import gzip
import json
import multiprocessing
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
import torch

import rulnet
from rulnet.data.tensors import to_fleet
from rulnet.forecasting.quantiles import SCORED_LEVELS
from rulnet.models.fleetnet.generation1 import FirstPredictor
from rulnet.models.registry import built_in_names, default_arguments
from rulnet.storage.checkpoint import FORMAT_VERSION

FOLDER = Path(__file__).with_name("checkpoints")
PINS = FOLDER / "quantiles.json"
#: Another processor rounds single precision differently. A changed constant moves a quantile far more than this.
TOLERANCE = 2e-3
OTHER_THRESHOLD = 1.7
PORTABLE_ARITHMETIC = {"MKL_CBWR": "COMPATIBLE", "ATEN_CPU_CAPABILITY": "avx2"}

pytestmark = pytest.mark.filterwarnings("ignore::rulnet.RulnetWarning")


def histories(kind):
    """`aged` (24 cells that fail), `censored` (the same, stopped early) or `young`."""
    table = pd.read_csv(FOLDER / "histories.csv.gz")
    young = table.cell.str.startswith("new")
    return {"aged": table[~young], "censored": table[~young & (table.cycle <= 55)], "young": table[young]}[kind]


def impedance_tests(table):
    return table[["cell", "cycle"]].assign(re_ohm=0.04, rct_ohm=(3 - table.capacity_ah) / 10 - 0.04)


def forecasts(forecaster):
    """19 quantiles of each young cell, at the model's own threshold and at another."""
    young = impedance_tests(histories("young")) if forecaster.capacity_map else histories("young")
    asked = {"own threshold": {}, "other threshold": {"threshold": OTHER_THRESHOLD}}
    return {name: forecaster.predict(young, **options).quantile(SCORED_LEVELS) for name, options in asked.items()}


@contextmanager
def portable_process():
    """A process that rounds alike on all x86 processors with AVX2.

    For another threshold, fleetnet grows a new forest. One last digit can change a cut there, and so the forecast.
    """
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        with patch.dict(os.environ, PORTABLE_ARITHMETIC):
            pool.submit(os.getpid).result()  # the process starts with its first task
        yield pool


@pytest.fixture(scope="module")
def process():
    with portable_process() as pool:
        yield pool


def assert_as_pinned(answers, name):
    pinned = json.loads(PINS.read_text())[name]
    for question, found in answers.items():
        np.testing.assert_allclose(
            found, np.array(pinned[question], float), rtol=TOLERANCE, atol=1e-3, err_msg=question
        )


def forecasts_of_file(path):
    with tempfile.TemporaryDirectory() as scratch:
        return forecasts(opened(path, Path(scratch)))


def forecasts_of_generation_1():
    first = {"name": "fleetnet", "weights": "generation1"}
    settings = {"optimizer": {"name": "adam", "steps": 3}, "validation_folds": 0, "threshold": 1.6}
    return forecasts(rulnet.untrained(first, threshold=1.6)), forecasts(
        rulnet.fit(histories("aged"), first, **settings)
    )


def opened(path, folder):
    (folder / "model.ckpt").write_bytes(gzip.decompress(path.read_bytes()))
    return rulnet.load(folder / "model.ckpt")


@pytest.mark.parametrize("name", built_in_names())
def test_every_model_has_a_checkpoint_of_the_present_format(name):
    assert (FOLDER / f"{name}-{FORMAT_VERSION}.ckpt.gz").exists()


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ckpt.gz")), ids=lambda path: path.name)
def test_it_opens_and_forecasts_as_it_did(path, process):
    assert_as_pinned(process.submit(forecasts_of_file, path).result(), path.name)


def test_generation_1_can_still_be_named_and_forecasts_as_it_did(process):
    untrained, fitted = process.submit(forecasts_of_generation_1).result()
    assert_as_pinned(untrained, "generation 1, untrained")
    assert_as_pinned(fitted, "generation 1, fitted")


def test_generation_1_sees_the_features_that_it_saw():
    cells = to_fleet(rulnet.read(histories("young"), threshold=1.6))
    found = FirstPredictor.describe(cells, cells.count[:, None] - 1).features[:, 0]
    np.testing.assert_allclose(found, json.loads((FOLDER / "generation1_features.json").read_text()), atol=2e-5)


def test_a_migrated_checkpoint_can_be_saved_again_and_started_from(tmp_path, process):
    keep(opened(FOLDER / "fleetnet-censored-1.ckpt.gz", tmp_path), tmp_path / "again.ckpt.gz")
    assert_as_pinned(
        process.submit(forecasts_of_file, tmp_path / "again.ckpt.gz").result(), "fleetnet-censored-1.ckpt.gz"
    )
    started = rulnet.untrained({"name": "fleetnet", "weights": str(tmp_path / "model.ckpt")})
    assert started.arguments["generation"] == 1


def coarsened(forecaster, steps_per_spread=1):
    """Coarse weights compress, and test the format as well."""
    with torch.no_grad():
        for weights in forecaster.model.parameters():
            if weights.numel() > 5000:
                step = weights.std() / steps_per_spread
                weights.copy_((weights / step).round() * step)
    return forecaster


def keep(forecaster, target):
    with tempfile.TemporaryDirectory() as scratch:
        forecaster.save(f"{scratch}/model.ckpt")
        target.write_bytes(gzip.compress(Path(scratch, "model.ckpt").read_bytes(), mtime=0))


def pin(answers):
    return {question: [[f"{value:.6g}" for value in row] for row in found] for question, found in answers.items()}


def write_pins(pins):
    lines = (f" {json.dumps(name)}: {json.dumps(own)}" for name, own in sorted(pins.items()))
    PINS.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def add_missing():
    for name in built_in_names():
        target = FOLDER / f"{name}-{FORMAT_VERSION}.ckpt.gz"
        if not target.exists():
            small = {"members": 4, "draws": 64} if {"members", "draws"} <= default_arguments(name).keys() else {}
            six = histories("aged").query("cell < 'cell06'")
            keep(coarsened(rulnet.fit(six, {"name": name, **small}, threshold="80%", rated_ah=2)), target)
    pins = json.loads(PINS.read_text())
    with portable_process() as pool:
        for path in FOLDER.glob("*.ckpt.gz"):
            if path.name not in pins:
                pins[path.name] = pin(pool.submit(forecasts_of_file, path).result())
    write_pins(pins)


if __name__ == "__main__":
    add_missing()
