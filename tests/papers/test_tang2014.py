import pandas as pd
import pytest
import torch
from scipy import optimize

from rulnet.models.wiener.inference import evidence
from rulnet.papers.record import Record
from rulnet.papers.tang2014 import case_study, examples


def test_without_the_nasa_data_it_runs_the_rest_and_says_how_to_get_it(command, monkeypatch, tmp_path):
    monkeypatch.delenv("RULNET_DATA", raising=False)
    monkeypatch.setenv("RULNET_CACHE", str(tmp_path / "empty"))
    printed = " ".join(command("reproduce", "tang2014", "--quick", "--out", "out").split())
    assert "rulnet download nasa" in printed
    remark = pd.read_csv(tmp_path / "out" / "remark2.csv")
    assert remark.ours.abs().tolist() == pytest.approx(remark.paper.tolist(), rel=1e-4)
    assert {"figure2.png", "figure4.png", "table1.csv", "report.html"} <= {p.name for p in (tmp_path / "out").iterdir()}


def test_peng_and_tsengs_closed_form_is_the_maximum(tmp_path):
    steps, elapsed = examples._steps(*examples._simulated(Record(tmp_path, seed=3), 1))
    found = examples.offline_estimates(steps, elapsed)["Peng-Tseng"][0]

    def cost(scale):
        parameters = found[:4] * torch.tensor(scale)
        return -evidence(steps, elapsed, *parameters[2:]).log_likelihood(*parameters[:2]).sum().item()

    assert -optimize.minimize(cost, [1.05, 0.9, 1.1, 0.9], method="Nelder-Mead").fun == pytest.approx(
        found[4].item(), abs=1e-3
    )


def test_the_case_study(real_data, tmp_path):
    record = Record(tmp_path)
    case_study.run(record)
    errors = record.tables["errors"].set_index(["prior", "update"]).mae
    assert (errors["right", "heuristic"], errors["right", "bayes"]) == pytest.approx((9.0, 11.2), abs=0.05)
    assert record.tables["claims"]["by mae"].tolist() == ["reproduces"] * 2 + ["does not reproduce"] * 2
    assert len(list(tmp_path.glob("figure*.png"))) == 5
