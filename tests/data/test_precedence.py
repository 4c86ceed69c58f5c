"""Which option wins is the same for files, for cells that are already read, and for named sets."""

from dataclasses import fields

import pytest

import rulnet
from rulnet.data.options import DataOptions, Scope

STORED = {"threshold": 1.7, "eol_window": 3, "eol_between": "reading", "expected_life": 400.0, "signals": ()}
OTHER = {"threshold": 1.65, "eol_window": 5, "eol_between": "interpolate", "expected_life": 500.0, "signals": ("x",)}


@pytest.fixture(scope="module")
def table():
    return rulnet.read(name="demo").table


@pytest.mark.parametrize("stored", [STORED, OTHER])
@pytest.mark.parametrize("source", ["table", "read", "named"])
def test_a_models_options_reach_any_cells(table, source, stored):
    cells = {"table": table, "read": rulnet.read(table), "named": "demo"}[source]
    options = rulnet.untrained(**stored).cells(cells, {}).options
    assert {key: getattr(options, key) for key in stored} == stored


@pytest.mark.parametrize(("stored", "own"), [(STORED, OTHER), (OTHER, STORED)])
def test_the_cells_options_win_over_the_models_and_the_calls_over_both(table, stored, own):
    model, cells = rulnet.untrained(**stored), rulnet.read(table, **own)
    for given, expected in (({}, own), (stored, stored)):
        options = model.cells(cells, given).options
        assert {key: getattr(options, key) for key in expected} == expected


def test_the_layout_of_the_training_files_says_nothing_of_other_cells(table):
    model = rulnet.untrained(cell_column="Battery", decimal="comma")
    for cells in ("demo", rulnet.read(table)):
        assert model.cells(cells, {}).options.cell_column is None
    with pytest.raises(rulnet.RulnetError, match="too late"):
        model.cells(rulnet.read(table), {"decimal": "comma"})


def test_every_option_on_the_end_of_life_reaches_any_cells():
    on_life = [option for option in fields(DataOptions) if option.name.startswith("eol_")]
    assert {option.metadata["scope"] for option in on_life} == {Scope.ANY_CELLS}
