import pytest

from rulnet.data.datasets import named
from rulnet.models.rests.multiphase import Multiphase
from rulnet.papers import zhang2017
from rulnet.papers.record import Record
from rulnet.papers.zhang2017 import cs2_34
from tests.models.rests.shared import case


def test_the_simulated_part_needs_no_data(tmp_path, monkeypatch):
    monkeypatch.setenv("RULNET_DATA", str(tmp_path))
    monkeypatch.setenv("RULNET_CACHE", str(tmp_path))
    record = Record(tmp_path, quick=True)
    zhang2017.run(record)
    assert "rulnet download calce" in record.entries[-1].text
    fixed = record.tables["lifetimes"].iloc[0]
    assert fixed["closed form"] < 0.04 < 0.2 < fixed["plain Wiener"]
    found = record.tables["table2"].query("source == 'our mean' and paths == 10").iloc[0]
    assert found[["mu", "mu1", "sigma1", "lambda2"]].tolist() == pytest.approx([0.01, 5, 3, 0.02], rel=0.15)
    assert found["sigma_b"] == pytest.approx(0.1, rel=0.01)


def test_cs2_34(real_data, tmp_path):
    expected = case("case.zhang_cs2_34")[1]
    cell = cs2_34.papers_record(named.load("calce"))
    assert int(cell.count) == expected["cycles"]
    assert cell.cycle[0, 1:][cell.rest_hours[0, 1:] > 0].tolist() == expected["first_cycle_after_each_rest"]
    assert cell.cycle[cell.health < 0.8][0] == expected["first_cycle_below_threshold"]

    record = Record(tmp_path, quick=True)
    cs2_34.run(record)
    paper, _, ours = record.tables["cs2_34"].drop(columns="source").to_dict("records")
    assert paper["loglik"] == pytest.approx(expected["loglik_paper"], abs=0.01)
    assert ours.pop("loglik") == pytest.approx(expected["loglik_mle"], abs=0.01)
    assert ours == pytest.approx(expected["mle"], rel=1e-3)
    moved = record.tables["around_a_rest"].set_index("forecast").diff(axis=1).iloc[:, 1]
    assert moved["printed parameters, simulated"] < moved["plain Wiener"] / 3

    assert record.tables["cs2_34_ecm"].loglik.max() <= expected["loglik_mle"]
    by_ecm, _ = cs2_34.ecm(cell, None, Multiphase.optimizers["em"]["steps"])
    assert by_ecm._asdict() == pytest.approx(expected["mle"], rel=1e-3)
