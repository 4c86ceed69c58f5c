"""Inputs that give the answer away are found by their values, and honest ones are left alone."""

import warnings

import numpy as np
import pytest

import rulnet
from rulnet.data.tensors import to_fleet
from rulnet.fleet.leakage import leaking_inputs
from tests.models.contract import simulated_table, training_table_with_inputs

LIVES = [60, 66, 75, 80, 88, 97, 105, 120, 130, 150]


@pytest.fixture(scope="module")
def table():
    """Simulated cells, each with its `life`."""
    cells = simulated_table(LIVES)
    fleet = to_fleet(rulnet.read(cells, threshold=1.6))
    return cells.assign(life=cells.cell.map(dict(zip(fleet.names, fleet.life.tolist(), strict=True))))


def found(table, kind, formula):
    return leaking_inputs(to_fleet(rulnet.read(table.assign(x=table.eval(formula)), threshold=1.6, **{kind: ["x"]})))


@pytest.mark.parametrize("formula", ["life", "life + 4", "life / 6.5", "log(life)"])
def test_a_life_among_the_covariates_is_found(table, formula):
    assert found(table, "covariates", formula) == ["x"]


@pytest.mark.parametrize("formula", ["life", "life - cycle", "4 * (life - cycle)", "cycle / life"])
def test_a_life_among_the_signals_is_found(table, formula):
    assert found(table, "signals", formula) == ["x"]


def test_a_capped_countdown_is_found_and_so_is_a_life_of_three_cells(table):
    assert found(table.assign(left=(table.life - table.cycle).clip(0, 40)), "signals", "left") == ["x"]
    assert found(table[table.cell < "cell3"], "covariates", "life") == ["x"]


@pytest.mark.parametrize("formula", ["cycle", "capacity_ah / 2", "500 - cycle", "25 - cycle % 25", "0 * cycle + 90"])
def test_an_honest_signal_is_not(table, formula):
    assert found(table, "signals", formula) == []


def test_inputs_that_foretell_life_are_not_even_on_three_references():
    demo = rulnet.read(name="demo", signals=["resistance_ohm"], covariates=["charge_c_rate", "temperature_c"])
    stressed = rulnet.read(
        training_table_with_inputs()[0], threshold=1.6, signals=["resistance_ohm"], covariates=["c_rate"]
    )
    random = np.random.default_rng(0)
    for fleet in map(to_fleet, (demo, stressed)):
        assert leaking_inputs(fleet) == []
        assert not any(leaking_inputs(fleet.select(random.permutation(12)[:3])) for _ in range(20))


def test_training_warns_and_uses_the_column(table):
    settings = {"model": {"name": "wpme", "time_scale": "linear"}, "threshold": 1.6, "validation_folds": 0}
    with pytest.warns(rulnet.RulnetWarning, match="'life' seems to give the answer away"):
        assert rulnet.fit(table, covariates=["life"], **settings).inputs.covariates == ("life",)
    with warnings.catch_warnings():
        warnings.simplefilter("error", rulnet.RulnetWarning)
        rulnet.fit(table, **settings)  # a column that is not named is not read
