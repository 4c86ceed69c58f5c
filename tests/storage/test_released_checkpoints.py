"""A checkpoint saved by a release opens whole in every later one, and forecasts sensibly.

Each file is named for its model and format, and was written from `stored_cells` by the release of that format.
`python -m tests.storage.test_released_checkpoints` adds those of the present format, and replaces none: run it when a
format is released.
"""

import gzip
import io
import tempfile
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
import torch

import rulnet
from rulnet.models.registry import built_in_names, default_arguments
from rulnet.storage.checkpoint import FORMAT_VERSION
from tests.storage.stored_cells import FOLDER, histories, voltage_curves, with_inputs

LEVELS = [0.05, 0.5, 0.95]
THRESHOLD = 1.6  # Ah, in every stored model
FILES = sorted(FOLDER.glob("*.ckpt.gz"))
#: Cells that no stored model, but for the tuned and the censored fleetnet, was trained on.
HELD_OUT = histories("aged").query("cell >= 'cell12'")
START = 50

every_file = pytest.mark.parametrize("path", FILES, ids=lambda path: path.name)
pytestmark = pytest.mark.filterwarnings("ignore::rulnet.RulnetWarning")


def opened(path, folder):
    (folder / "model.ckpt").write_bytes(gzip.decompress(path.read_bytes()))
    return rulnet.load(folder / "model.ckpt")


def as_stored(path):
    return torch.load(io.BytesIO(gzip.decompress(path.read_bytes())), weights_only=True)


def quantiles(forecaster):
    """Of the held-out cells at `START`, given whatever the model reads."""
    table, options = HELD_OUT[HELD_OUT.cycle <= START], {}
    if forecaster.capacity_map:
        table = table[["cell", "cycle"]].assign(re_ohm=0.04, rct_ohm=(3 - table.capacity_ah) / 10 - 0.04)
    if forecaster.inputs.voltage_curves:
        table, options = with_inputs(table), {"voltage_curves": voltage_curves(table)}
    return forecaster.predict(table, **options).quantile(LEVELS)


def shared_entries(found, stored):
    """Each dictionary's entries under the keys that both have. Options and settings come and go between releases."""
    return [{key: own[key] for key in found.keys() & stored.keys()} for own in (found, stored)]


@every_file
def test_it_opens_with_its_options_inputs_and_training_record(path, tmp_path):
    stored, forecaster = as_stored(path), opened(path, tmp_path)
    assert (forecaster.model.name, forecaster.model.seed) == (stored["model"], stored["seed"])
    assert forecaster.training == stored["training"]
    assert forecaster.training["cells"]
    if (stored["model"], stored["version"]) == ("fleetnet", 1):
        stored["arguments"]["weights"] = "shipped"  # on which it was rebuilt
    options = {key: list(own) if isinstance(own, tuple) else own for key, own in asdict(forecaster.options).items()}
    for found, kept in (
        shared_entries(options, stored["options"]),
        shared_entries(forecaster.arguments, stored["arguments"]),
    ):
        assert found == kept
    assert forecaster.options.threshold == stored["options"]["threshold"]
    assert forecaster.arguments.keys() == default_arguments(stored["model"]).keys()
    assert stored.get("inputs", {}).items() <= forecaster.inputs.to_plain().items()
    assert (forecaster.calibration is None) == (stored["calibration"] is None)


@every_file
def test_it_forecasts_sensibly_and_alike_once_saved_again(path, tmp_path):
    forecaster = opened(path, tmp_path)
    found = quantiles(forecaster)
    truth = HELD_OUT[HELD_OUT.capacity_ah <= THRESHOLD].groupby("cell").cycle.min().to_numpy() - START
    assert (np.diff(found) >= 0).all()
    assert np.median(np.abs(np.log(found[:, 1] / truth))) < np.log(1.5)
    assert np.corrcoef(found[:, 1], truth)[0, 1] > 0.5
    forecaster.save(tmp_path / "again.ckpt")
    np.testing.assert_array_equal(quantiles(rulnet.load(tmp_path / "again.ckpt")), found)


@pytest.mark.parametrize("path", sorted(FOLDER.glob("fleetnet*.ckpt.gz")), ids=lambda path: path.name)
def test_fleetnet_keeps_its_reference_cells(path, tmp_path):
    forecaster = opened(path, tmp_path)
    cells = forecaster.model.get_extra_state()["references"]
    assert cells["names"] == forecaster.training["cells"]
    assert int(cells["count"].sum()) == len(cells["columns"]["measured"]) == forecaster.training["readings"]


def test_fleetnet_keeps_its_inputs_and_its_own_weights(tmp_path):
    path = FOLDER / "fleetnet-inputs-2.ckpt.gz"
    model, aged = opened(path, tmp_path).model, with_inputs(histories("aged").query("cell < 'cell12'"))
    cells, by_cell = model.get_extra_state()["references"], aged.groupby("cell").first()
    np.testing.assert_allclose(cells["columns"]["measured"], aged.capacity_ah)
    np.testing.assert_allclose(cells["signals"]["resistance_ohm"], aged.resistance_ohm)
    np.testing.assert_allclose(cells["covariates"]["charge_rate"], by_cell.charge_rate)
    np.testing.assert_array_equal(cells["covariates"]["supplier=Süd"], by_cell.supplier == "Süd")
    assert cells["voltage_curves"]["cycle"].isfinite().sum() == (aged.cycle % 10 == 1).sum()
    assert torch.equal(model.network.inform.weight, as_stored(path)["state"]["network.inform.weight"])


@pytest.mark.parametrize("name", ["fleetnet-1", "fleetnet-censored-1", "fleetnet-tuned-1"])
def test_the_first_fleetnet_is_rebuilt_on_the_shipped_weights_with_one_warning(name, tmp_path):
    with pytest.warns(rulnet.RulnetWarning, match=r"rebuilt from its \d+ stored cells") as caught:
        forecaster = opened(FOLDER / f"{name}.ckpt.gz", tmp_path)
    assert len(caught) == 1
    shipped = rulnet.untrained().model.network.state_dict()
    torch.testing.assert_close(forecaster.model.network.state_dict(), shipped, rtol=0, atol=0)


def test_an_option_that_is_gone_warns_only_if_it_had_another_value(tmp_path, recwarn):
    stored = as_stored(FOLDER / "polynomial-2.ckpt.gz")
    opened(FOLDER / "polynomial-2.ckpt.gz", tmp_path)
    assert not recwarn
    torch.save(stored | {"options": stored["options"] | {"initial_from": "five"}}, tmp_path / "five.ckpt")
    with pytest.warns(rulnet.RulnetWarning, match='five.ckpt was saved by an earlier.*initial_from="five"'):
        rulnet.load(tmp_path / "five.ckpt")


def coarsened(forecaster):
    """Coarse weights compress, and test the format as well."""
    with torch.no_grad():
        for weights in forecaster.model.parameters():
            if weights.numel() > 5000:
                weights.copy_((weights / weights.std()).round() * weights.std())
    return forecaster


def add_missing():
    six = histories("aged").query("cell < 'cell06'")
    for name in built_in_names():
        target = FOLDER / f"{name}-{FORMAT_VERSION}.ckpt.gz"
        if not target.exists():
            small = {"members": 4, "draws": 64} if {"members", "draws"} <= default_arguments(name).keys() else {}
            forecaster = coarsened(rulnet.fit(six, {"name": name, **small}, threshold="80%", rated_ah=2))
            with tempfile.TemporaryDirectory() as scratch:
                forecaster.save(f"{scratch}/model.ckpt")
                target.write_bytes(gzip.compress(Path(scratch, "model.ckpt").read_bytes(), mtime=0))


if __name__ == "__main__":
    add_missing()
