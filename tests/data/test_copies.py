"""One cell under two names counts once. All cells are simulated."""

import warnings

import numpy as np
import pandas as pd
import pytest

import rulnet
from rulnet.data.copies import without_copies
from tests.fleet.simulated import fading

LIVES = np.linspace(90, 130, 6)
SAME = "with the same readings as another"


def copied(table, suffix=" (copy)"):
    return table.assign(cell=table.cell + suffix)


def kept(table):
    with warnings.catch_warnings(action="ignore"):
        return without_copies(rulnet.read(table)).names


@pytest.mark.parametrize("every", [1, 15])
def test_whole_copies_earlier_exports_and_renumbered_ones_are_found(every):
    table = fading(LIVES, every=every).round(4)
    earlier = table[table.cycle < table.groupby("cell").cycle.transform("max")]
    others = [copied(table), copied(earlier, "_old"), copied(table, "_new").assign(cycle=table.cycle + 7)]
    assert kept(pd.concat([*others, table])) == list(table.cell.unique())


@pytest.mark.parametrize(
    ("until", "every", "digits", "rated"), [(3, 1, 3, 1), (40, 1, 2, 1), (900, 100, 2, 1), (900, 100, 2, 2.37)]
)
def test_short_or_coarse_records_that_agree_by_chance_are_no_copies(until, every, digits, rated):
    table = fading(np.linspace(900, 1000, 200), until, every, noise=2e-4).round(digits)
    assert table.groupby("cell").capacity_ah.agg(tuple).duplicated().any()
    assert len(kept(table.assign(capacity_ah=table.capacity_ah * rated))) == 200


def test_they_count_once_in_a_fit_a_score_and_a_population_but_each_gets_its_forecast():
    table = fading(LIVES)
    twice = pd.concat([table, copied(table)])

    def results(cells):
        model = rulnet.fit(cells, "polynomial", threshold=1.6)
        scores = rulnet.evaluate("polynomial", cells, threshold=1.6, validation_folds=0, folds=2).metrics
        life = rulnet.lifetime(cells, "weibull", threshold=1.6).to_frame()
        return model.training["cells"], model.training["validation"], scores, life.to_dict()

    with pytest.warns(rulnet.RulnetWarning, match=rf"6 cells {SAME}: c0000 \(copy\) \(of c0000\)") as caught:
        assert results(twice) == results(table)
    assert len(caught) == 3
    assert len(rulnet.untrained(threshold=1.6).predict(twice)) == 12


def test_a_copy_of_a_test_cell_is_not_trained_on(command):
    table = fading(LIVES)
    pd.concat([table, copied(table.query("cell == 'c0002'"), "b")]).to_csv("aged.csv", index=False)
    data = ("data=files", "data.path=aged.csv", "data.threshold=1.6", "data.test_cells=c0002b")
    command("train", *data, "model=polynomial", "validation_folds=0", "report=false", "hydra.run.dir=run")
    assert SAME in command.err
    assert rulnet.load("run/model.ckpt").training["cells"] == ["c0000", "c0001", "c0003", "c0004", "c0005"]
