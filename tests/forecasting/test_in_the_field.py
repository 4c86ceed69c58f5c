"""Records as they come from the field: used cells, seasons, formation, rate tests and steps. All are simulated."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import rulnet
from rulnet import RulnetError
from rulnet.data.tensors import to_fleet
from tests.fleet.simulated import fading

pytestmark = pytest.mark.filterwarnings("ignore::rulnet.RulnetWarning")

LIVES = np.geomspace(700, 900, 8)


@pytest.fixture(scope="module")
def untrained():
    return rulnet.untrained(threshold=1.6)


@pytest.fixture(scope="module")
def trained():
    return rulnet.fit(fading(np.geomspace(560, 800, 12), prefix="aged"), threshold=1.6, validation_folds=0)


def change_of_median(model, table, added):
    changed = table.assign(capacity_ah=table.capacity_ah + added)
    return np.median(model.predict(changed).quantile(0.5) / model.predict(table).quantile(0.5))


@pytest.mark.parametrize("cycles", [5, 10])
def test_slow_formation_cycles_are_no_collapse(untrained, cycles):
    table = fading(LIVES, 14)
    assert 0.6 < change_of_median(untrained, table, 0.1 * (table.cycle <= cycles)) < 1.6


def test_nor_is_a_rate_test_that_the_cell_has_come_back_from_before(untrained):
    table = fading(LIVES, 399)
    assert 0.7 < change_of_median(untrained, table, -0.04 * (table.cycle % 100 - 94).clip(0)) < 1.4


def test_a_step_between_check_ups_adds_only_the_life_that_it_is_worth(untrained):
    table = fading(LIVES + 100, 501, every=50)
    assert 0.9 < change_of_median(untrained, table, 0.08 * (table.cycle > 380)) < 1.6


def used(lives, first):
    table = fading(lives, first + 10, seed=3).query("cycle > @first")
    return table.assign(cycle=table.cycle - first)


@pytest.mark.parametrize("age", ["auto", "unknown"])
def test_a_used_cell_that_is_numbered_from_one_is_compared_with_references_cut_alike(trained, age):
    lives = np.geomspace(590, 760, 10)
    table = trained.predict(used(lives, 390), age=age).to_frame()
    assert table.note.str.contains("age_unknown").all()
    assert ((table.rul_q05 <= lives - 400) & (lives - 400 <= table.rul_q95)).mean() >= 0.8
    np.testing.assert_allclose(table.soh, table.health / 2, rtol=0.01)


def test_with_its_age_unknown_a_cells_numbers_change_nothing(trained):
    table = used([650, 700], 390)
    found = [
        trained.predict(table.assign(cycle=table.cycle + shift), age="unknown").quantile(0.5) for shift in (0, 5000)
    ]
    np.testing.assert_allclose(*found, rtol=1e-3)


def test_an_age_that_is_said_to_be_known_is_believed(trained):
    assert not trained.predict(used([650], 390), age="known").to_frame().note.str.contains("age_unknown").any()


def test_a_used_cells_first_readings_cannot_set_its_threshold(untrained):
    with pytest.raises(RulnetError, match="not those of a new cell"):
        untrained.predict(used([650], 390), age="unknown", threshold="80%initial")
    with pytest.raises(RulnetError, match="Did you mean 'unknown'"):
        untrained.predict(used([650], 390), age="unkown")


def seasonal(days, swing, phase=0.0, cells=3, life=3650):
    """Daily capacities that cross 80 Ah at `life` when read at 20 °C, and move by `swing` with ten degrees."""
    random, day = np.random.default_rng(0), np.arange(days)
    warmth = np.sin(2 * np.pi * (day / 365 + phase))
    capacity = 100 * (1 - 0.1 * np.sqrt(day / life) - 0.1 * day / life) * (1 + swing * warmth)
    columns = {"cell": np.arange(cells).repeat(days), "cycle": np.tile(day, cells)}
    columns["capacity_ah"] = np.tile(capacity, cells) + random.normal(0, 0.3, cells * days)
    return pd.DataFrame(
        columns | {"temperature_c": np.tile(20 + 10 * warmth, cells) + random.normal(0, 1, cells * days)}
    )


@settings(max_examples=8)
@given(st.floats(0, 1), st.integers(800, 1300))
def test_the_seasons_are_not_ageing(untrained, phase, days):
    swinging, steady = (untrained.predict(seasonal(days, swing, phase), threshold=80).to_frame() for swing in (0.02, 0))
    assert swinging.rul_q50.median() == pytest.approx(steady.rul_q50.median(), rel=0.25)
    np.testing.assert_allclose(swinging.health, steady.health, atol=0.5)


def test_a_cold_winter_does_not_end_a_life():
    cells = to_fleet(rulnet.read(seasonal(2500, 0.02, life=2000), threshold=80))
    np.testing.assert_allclose(cells.life, 2000, rtol=0.03)


@pytest.mark.parametrize("model", ["fleetnet", "wpme"])
def test_references_tell_how_a_short_record_moves_with_temperature(model):
    fitted = rulnet.fit(seasonal(1200, 0.02, life=1000, cells=4), model, threshold=80, validation_folds=0)
    assert fitted.training["share_per_degree"] == pytest.approx(0.0018, rel=0.2)
    record = seasonal(40, 0, life=1000, cells=1).query("cycle % 8 == 0").assign(temperature_c=20.0)
    chilled = record.assign(
        temperature_c=[20, 20, 20, 20, 0], capacity_ah=record.capacity_ah * [1, 1, 1, 1, 1 - 20 * 0.002]
    )
    expected = record.capacity_ah.iloc[-1] * (1 - 4 * 0.002)  # its usual temperature is now 16 °C
    assert fitted.predict(chilled).to_frame().health.item() == pytest.approx(expected, abs=0.7)


@given(st.floats(2, 15), st.floats(1, 5), st.integers(0, 100))
def test_fade_is_not_taken_out_of_a_cell_that_runs_warmer_as_it_wears(degrees, power, seed):
    table = fading([600], 600, seed=seed)
    noise = np.random.default_rng(seed + 1).normal(0, 0.3, len(table))
    cells = to_fleet(rulnet.read(table.assign(temperature_c=30 + degrees * (table.cycle / 600) ** power + noise)))
    torch.testing.assert_close(cells.at_usual_temperature().health, cells.health, rtol=0, atol=0.01)


def test_evaluate_scores_used_cells_and_knows_less_of_them(trained):
    table = fading([600, 680, 760], seed=5)
    aged, unknown = (
        rulnet.evaluate(trained, table, situation=each, every=100).metrics for each in ("aged", "unknown_age")
    )
    assert aged["crps"] < unknown["crps"] < 60
    assert unknown["cover90"] >= 0.8


def test_a_late_record_without_a_rating_is_not_called_as_good_as_new():
    late = fading([600], 500, knee=0).query("cycle > 400")
    fitted = rulnet.fit(fading([500, 600, 700], knee=0, seed=1, prefix="aged"), threshold=1.6, validation_folds=0)
    row = fitted.predict(late).to_frame().iloc[0]
    assert "late_start" in row.note
    assert row.soh == pytest.approx(row.health / 2, rel=0.01)
    assert rulnet.untrained(threshold=1.6).predict(late).to_frame().soh.isna().all()
