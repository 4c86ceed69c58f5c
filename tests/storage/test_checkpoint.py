import pickle

import pytest
import torch

import rulnet
from rulnet import RulnetError
from tests.models.contract import training_table


@pytest.fixture(scope="module")
def model():
    return rulnet.fit(training_table(), "wpme", threshold="80%", rated_ah=2, validation_folds=0)


@pytest.fixture
def saved(model, tmp_path):
    model.save(tmp_path / "model.ckpt")
    return tmp_path / "model.ckpt"


def test_options_are_stored(model, saved):
    assert rulnet.load(saved).options == model.options


@pytest.mark.parametrize("share", [0, 0.001, 0.5, 0.99])
def test_a_truncated_file(saved, share):
    saved.write_bytes(saved.read_bytes()[: int(share * saved.stat().st_size)])
    with pytest.raises(RulnetError, match="cut short or damaged"):
        rulnet.load(saved)


def test_a_flipped_bit_in_a_weight(model, saved):
    content = bytearray(saved.read_bytes())
    content[content.index(model.model.log_variances.detach().numpy().tobytes())] ^= 1
    saved.write_bytes(content)
    with pytest.raises(RulnetError, match="damaged"):
        rulnet.load(saved)


@pytest.mark.parametrize(
    "write",
    [
        lambda path: path.write_text("cell,cycle\n"),
        lambda path: path.write_bytes(pickle.dumps({"version": 1})),
        lambda path: torch.save({"weight": torch.ones(2)}, path),
        lambda path: torch.save(torch.nn.Linear(1, 1), path),
    ],
)
def test_a_foreign_file(saved, write):
    write(saved)
    with pytest.raises(RulnetError, match="not a rulnet checkpoint"):
        rulnet.load(saved)


@pytest.mark.parametrize(
    ("change", "words"), [({"version": 99}, "version 99.*Upgrade"), ({"model": "theirs"}, "'theirs'.*install")]
)
def test_a_file_from_a_newer_release(saved, change, words):
    torch.save(torch.load(saved, weights_only=True) | change, saved)
    with pytest.raises(RulnetError, match=words):
        rulnet.load(saved)


def test_a_failed_save_leaves_the_old_file_whole(model, saved, monkeypatch):
    def fill_the_disk(content, file):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(torch, "save", fill_the_disk)
    with pytest.raises(RulnetError, match="No space left"):
        model.save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]
