from importlib import resources

import numpy as np
import pandas as pd
import pytest
from omegaconf import OmegaConf

from rulnet.data.datasets import gen2
from rulnet.data.datasets.named import MissingDataError, locate
from rulnet.papers import liu2010
from rulnet.papers.liu2010 import trials
from rulnet.papers.record import Record


def test_the_stand_in_is_called_simulated_and_crosses_at_its_lives():
    cells, lives = gen2.simulate([45] * 30 + [25], np.random.default_rng(0))
    assert cells.simulated
    assert lives[:30].mean() == pytest.approx(72, abs=3)
    assert lives.iloc[30] > 100
    for name, rows in list(cells.table.groupby("cell"))[:30]:
        assert np.interp(lives[name], rows.cycle, rows[cells.health]) == pytest.approx(1.6, abs=0.02)


def test_the_experiment_config_holds_the_settings_that_are_reproduced():
    config = OmegaConf.create((resources.files("rulnet.conf") / "experiment" / "liu2010.yaml").read_text())
    assert {"name": "arnn", **config.model} == trials.PAPER_MODEL
    assert {"name": "rlm", **config.optimizer} == trials.PAPER_OPTIMIZER


def test_scores_count_a_forecast_of_never_at_the_horizon():
    rows = pd.DataFrame({"true_rul": 50.0, "rul_q05": [45, 60], "rul_q50": [54, np.inf], "rul_q95": [65, np.inf]})
    found = trials.scores(rows.assign(in_cone=[0.5, 0.01], never=[0, 0.8]), horizon=200)
    expected = {"within_10%": 0.5, "mae": 77, "alpha_lambda": 0.5, "cover90": 0.5, "width90": 80, "never": 0.4}
    assert found == {"forecasts": 2} | expected


@pytest.mark.slow
def test_a_quick_run_compares_every_predictor(tmp_path):
    record = Record(tmp_path, quick=True)
    liu2010.run(record)
    table = record.tables["simulated_predictors"].set_index("predictor")
    assert set(table.index) == {
        *trials.IN_PAPERS_FORM.values(),
        "arnn",
        "rnn",
        "rnf",
        "particle",
        "gpr",
        "rvm",
        "polynomial",
    }
    assert table.notna().all(axis=None)
    assert table.loc["arnn", "mae"] < 5
    assert (tmp_path / "simulated_alpha_lambda.png").exists()
    assert set(record.tables["optimizers"].optimizer) == {"rlm", "adam"}
    assert record.tables["feedback"].mae.nunique() == 4
    assert record.tables["adaptation"].mae.nunique() == 3
    try:
        locate("nasa_impedance.csv")
    except MissingDataError:
        assert "skipped" in record.entries[-1].text
    else:
        assert record.tables["impedance_maps"].ah_per_ohm.between(-10, -5).all()
