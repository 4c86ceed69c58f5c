import numpy as np
import pandas as pd
import pytest

from rulnet.papers import hu2015
from rulnet.papers.hu2015.comparison import FILTERS, indices
from rulnet.papers.hu2015.setting import population
from rulnet.papers.record import Record

RULS = (80, 60, 40, 20, 10)
# Accuracy indices at those RULs from an independent implementation, on 100 cells of its own.
REFERENCE = {
    "UC, N=1,000": (0.60, 0.70, 0.81, 0.96, 1.1),
    "AE, N=1,000": (0.49, 0.86, 1.6, 3.5, 5.5),
    "KS 0.1": (0.21, 0.19, 0.16, 0.14, 0.13),
    "KS 0.5, N=1,000": (0.28, 0.15, 0.09, 0.09, 0.09),
    "tempered KS 0.1, N=1,000": (0.18, 0.16, 0.15, 0.12, 0.10),
}


def scores(cells, settings):
    return indices(population(cells, 0), settings, 0, RULS, window=1).groupby("true_rul")


def test_the_lives_span_about_the_papers_range():
    lives = population(100, 0).count
    assert (int(lives.min()), int(lives.max())) == pytest.approx((95, 182), rel=0.1)


@pytest.mark.parametrize("name", REFERENCE)
def test_the_accuracy_index_agrees_with_the_reference(name):
    found = scores(20, FILTERS[name])["accuracy_index"]
    assert (np.abs(found.mean()[list(RULS)] - np.array(REFERENCE[name])) < 3 * found.sem()[list(RULS)] + 0.02).all()


@pytest.mark.slow
def test_the_default_sampler_is_accurate_and_covers():
    found = scores(30, {}).mean()
    assert found["accuracy_index"][20] <= 0.06
    assert (found["cover90"] >= 0.85).all()


@pytest.mark.slow
def test_a_quick_run_draws_every_figure_and_the_experiment_reads_its_cells(tmp_path, command):
    hu2015.run(record := Record(tmp_path, quick=True))
    assert {path.stem for path in tmp_path.glob("*.png")} == {f"figure{number}" for number in range(3, 13)}
    assert list(record.tables["accuracy_index"]["filter"]) == list(FILTERS)
    assert not any(table.isna().any(axis=None) for table in record.tables.values())

    cells, run = tmp_path / "cells.csv", tmp_path / "run"
    command("train", "experiment=hu2015", f"data.path={cells}", "report=false", f"hydra.run.dir={run}")
    table = pd.read_csv(cells)
    table[table.cycle <= table.groupby("cell").cycle.transform("max") - 20].to_csv(cells, index=False)
    command("predict", cells, "--checkpoint", run / "model.ckpt", "--out", run / "rul.csv")
    assert pd.read_csv(run / "rul.csv").rul_q50.between(12, 32).all()
