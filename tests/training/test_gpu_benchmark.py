"""`scripts/benchmark gpu`, with the CPU in the place of the GPU."""

import numpy as np
import pytest

import rulnet
from benchmarks import gpu
from rulnet.training import pretraining


@pytest.fixture(autouse=True)
def small(monkeypatch):
    monkeypatch.setattr(gpu, "built_in_names", lambda: ["polynomial"])
    monkeypatch.setattr(gpu, "AGED_CELLS", 4)
    monkeypatch.setattr(gpu, "YOUNG_CELLS", 2)


def test_a_device_that_forecasts_otherwise_or_raises_fails_the_command(monkeypatch, capsys):
    wrong = rulnet.untrained(threshold=1.2)
    monkeypatch.setattr(gpu, "_moved", lambda *_: wrong)
    monkeypatch.setattr(gpu, "check_pretraining", lambda _: 1 / 0)
    with pytest.raises(SystemExit, match="1"):
        gpu.main("cpu")
    printed = capsys.readouterr().out
    assert "FAILED: the same weights forecast otherwise; its fit differs |" in printed
    assert "FAILED: ZeroDivisionError" in printed


def test_the_cpu_agrees_with_itself(monkeypatch, capsys):
    monkeypatch.setattr(pretraining, "_ROTA", [pretraining._NONE._replace(fleets=1)])
    monkeypatch.setattr(gpu, "PRETRAINING_STEPS", 2)
    gpu.main("cpu")
    printed = capsys.readouterr().out
    assert printed.count("| 0 | ok |") == 2
    assert "nan" not in printed


def test_the_gap_is_in_widths_of_the_interval():
    expected = np.array([[0, 10, 20, 30, 100], [np.inf] * 5])
    assert gpu.gap(expected + 10, expected) == pytest.approx(0.05)
    assert np.isnan(gpu.gap(expected * np.nan, expected))
