"""A checkpoint saved by a release opens in every later one, and forecasts as it did.

`python -m tests.api.test_released_checkpoints` adds the files of a new model or format version. It never replaces one.
"""

import gzip
import json
import tempfile
from pathlib import Path

import numpy as np
import pytest
import torch

import rulnet
from rulnet.api.forecaster import FORMAT_VERSION
from rulnet.models.registry import built_in_names, default_arguments
from tests.models.contract import simulated_table, training_table

FOLDER = Path(__file__).with_name("checkpoints")


def medians(path):
    young = simulated_table([85, 100], 1, "new").query("cycle <= 40")
    return rulnet.load(path).predict(young).quantile(0.5).tolist()


@pytest.mark.parametrize("name", built_in_names())
def test_every_model_has_a_checkpoint_of_the_present_format(name):
    assert (FOLDER / f"{name}-{FORMAT_VERSION}.ckpt.gz").exists()


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ckpt.gz")), ids=lambda path: path.name)
def test_it_opens_and_forecasts_as_it_did(path, tmp_path):
    (tmp_path / "model.ckpt").write_bytes(gzip.decompress(path.read_bytes()))
    expected = json.loads((FOLDER / "medians.json").read_text())[path.name]
    np.testing.assert_allclose(medians(tmp_path / "model.ckpt"), expected, rtol=0.05)  # random draws may differ


def add_missing():
    record = FOLDER / "medians.json"
    expected = json.loads(record.read_text()) if record.exists() else {}
    for name in built_in_names():
        target = FOLDER / f"{name}-{FORMAT_VERSION}.ckpt.gz"
        if target.exists():
            continue
        small = {"members": 4, "draws": 64} if {"members", "draws"} <= default_arguments(name).keys() else {}
        fitted = rulnet.fit(training_table(), {"name": name, **small}, threshold="80%", rated_ah=2)
        with torch.no_grad():
            for weights in fitted.model.parameters():
                if weights.numel() > 5000:  # coarse weights compress, and test the format as well
                    weights.copy_((weights / weights.std()).round() * weights.std())
        with tempfile.TemporaryDirectory() as scratch:
            fitted.save(f"{scratch}/model.ckpt")
            target.write_bytes(gzip.compress(Path(scratch, "model.ckpt").read_bytes(), mtime=0))
            expected[target.name] = medians(f"{scratch}/model.ckpt")
    record.write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    add_missing()
