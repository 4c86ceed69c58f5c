import pytest
import torch

from rulnet.data.datasets import named
from rulnet.papers import xu2019
from rulnet.papers.record import Record
from tests.models.rests.shared import case


def test_tables_1_and_2(real_data):
    fleet = xu2019.papers_fleet(named.load("nasa"))
    training = fleet.select(torch.tensor([name != "B0005" for name in fleet.names]))
    model, _ = xu2019.fit(training)
    found, expected = xu2019.estimates(model), case("case.xu_table1")[1] | case("case.xu_table2")[1]
    keys = ("m0", "v0_divisor_N", "var_b", "var_r", "a", "b")
    assert list(found.values()) == pytest.approx([expected[key] for key in keys], rel=1e-4)
    fade, _ = model.split(training)
    assert (fade.count - 1).tolist() == expected["kept_increments"]
    drifts = (fade.health[:, -1] - fade.health[:, 0]) / (fade.count - 1)
    assert drifts.tolist() == pytest.approx(expected["drifts"], rel=1e-4)


def test_the_errors_on_b0005(real_data, tmp_path):
    record = Record(tmp_path, quick=True)
    xu2019.run(record)
    errors = record.tables["errors"].set_index("future rests")[["MAPE", "RMSE", "largest error"]]
    assert errors.loc[xu2019.LEAK].tolist() == pytest.approx([0.96, 4.20, 7.5], rel=0.01)
    assert errors.loc[xu2019.CAUSAL].tolist() == pytest.approx([2.83, 5.38, 8.1], rel=0.01)
    assert errors.loc[xu2019.BASELINE].tolist() == pytest.approx([3.00, 21.52, 23.3], rel=0.01)
    assert errors.loc[xu2019.DRAWN, "RMSE"] > errors.loc[xu2019.CAUSAL, "RMSE"]
    assert {path.stem for path in tmp_path.glob("*.png")} == {f"figure{number}" for number in (3, 5, 7, 8, 9, 10)}


def test_without_the_data_it_says_how_to_get_them(tmp_path, monkeypatch):
    monkeypatch.setenv("RULNET_DATA", str(tmp_path))
    monkeypatch.setenv("RULNET_CACHE", str(tmp_path))
    record = Record(tmp_path)
    xu2019.run(record)
    assert "rulnet download nasa" in record.entries[-1].text
