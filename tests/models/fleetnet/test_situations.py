"""fleetnet where users really are: running tests, late starts, check-ups, bad news and datasheets. All simulated."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import rulnet
from rulnet.models.fleetnet import FleetNet, cache
from rulnet.models.fleetnet.predictor import Predictor
from rulnet.numerics.threads import one_thread

LEVELS = [0.05, 0.5, 0.95]
THRESHOLD = 0.88

pytestmark = pytest.mark.filterwarnings("ignore::rulnet.RulnetWarning")


def smooth_cells(lives, seed=0, every=1):
    """Like Severson's: 1.08 Ah, little noise, and a knee down to the threshold at these cycles."""
    random, tables = np.random.default_rng(seed), []
    for number, life in enumerate(lives):
        cycle = np.arange(0, 1.03 * life + 2 * every, every)
        steady, share = random.uniform(0.2, 0.3), cycle / life
        lost = 0.2 * (steady * share + (1 - steady) * share ** random.uniform(5, 7))
        capacity = 1.08 - lost + random.normal(0, 0.0003, len(cycle))
        tables.append(pd.DataFrame({"cell": f"{seed}-{number}", "cycle": cycle, "capacity_ah": capacity}))
    return pd.concat(tables, ignore_index=True)


def fit(table, **options):
    options = {"threshold": THRESHOLD, "validation_folds": 0} | options
    return rulnet.fit(table, optimizer={"name": "adam", "steps": 0}, **options)


def holds(quantiles, truth):
    return (quantiles[:, 0] <= truth) & (truth <= quantiles[:, -1])


LIVES = np.geomspace(500, 1200, 14)
NEW_LIVES = np.array([600, 700, 800, 900, 1000])
NEW = smooth_cells(NEW_LIVES, seed=1)


@pytest.fixture(scope="module")
def models():
    return {"trained": fit(smooth_cells(LIVES)), "untrained": rulnet.untrained(threshold=THRESHOLD)}


@pytest.mark.parametrize("kind", ["trained", "untrained"])
@given(st.integers(0, 4), st.floats(0.1, 0.9), st.integers(1, 30), st.floats(0.001, 0.15), st.booleans())
def test_lowering_the_latest_readings_never_lengthens_the_median(models, kind, cell, share, readings, fall, gradual):
    history = NEW[(NEW.cell == f"1-{cell}") & (NEW.cycle <= share * NEW_LIVES[cell])]
    progress = ((history.cycle - history.cycle.max() + readings) / readings).clip(0)
    lowered = history.assign(
        cell="lowered", capacity_ah=history.capacity_ah * (1 - fall * (progress if gradual else progress > 0))
    )
    before, after = models[kind].predict(pd.concat([history, lowered])).quantile(0.5)
    assert after <= 1.05 * before


@pytest.mark.parametrize("kind", ["trained", "untrained"])
@given(st.integers(0, 4), st.floats(0.1, 0.7), st.floats(0.0025, 0.008))
def test_fourteen_cycles_into_a_collapse_the_forecast_is_near_the_truth(models, kind, cell, share, rate):
    onset = round(share * NEW_LIVES[cell])
    whole = NEW[NEW.cell == f"1-{cell}"]
    whole = whole.assign(capacity_ah=whole.capacity_ah - 1.08 * rate * (whole.cycle - onset).clip(0))
    truth = whole.cycle[whole.capacity_ah <= THRESHOLD].min() - onset - 14
    low, median, _ = models[kind].predict(whole[whole.cycle <= onset + 14]).quantile(LEVELS)[0]
    assert low < truth
    assert truth / 3 < median < 3 * truth


@pytest.mark.parametrize("first", [50, 200, 380])
def test_a_record_that_starts_in_mid_life(models, first):
    quantiles = models["trained"].predict(NEW[NEW.cycle.between(first, 450)]).quantile(LEVELS)
    assert holds(quantiles, NEW_LIVES - 450).sum() >= 4
    assert quantiles[:, 1] == pytest.approx(NEW_LIVES - 450, rel=0.25)


def test_check_ups_beside_references_that_were_read_at_every_cycle(models):
    quantiles = models["trained"].predict(NEW[(NEW.cycle <= 450) & (NEW.cycle % 50 == 0)]).quantile(LEVELS)
    assert quantiles[:, 1] == pytest.approx(NEW_LIVES - 450, rel=0.2)


def test_a_life_that_is_defined_to_end_at_a_check_up_does(models):
    young = NEW[(NEW.cycle <= 450) & (NEW.cycle % 75 == 0)]
    for model in (fit(smooth_cells(LIVES, every=75)), models["untrained"]):
        assert (model.predict(young, eol_between="reading").quantile([0.05, 0.5]) % 75 == 0).all()


def test_no_match_is_made_twice_however_the_cells_are_ordered(monkeypatch):
    model, made, make = fit(smooth_cells(LIVES[::4], every=10)), [], Predictor._reference_set
    monkeypatch.setattr(Predictor, "_reference_set", lambda self, view: made.append(view) or make(self, view))
    monkeypatch.setattr(cache, "MOST_ENTRIES", 4)
    monkeypatch.setattr(FleetNet, "matches_at_once", 2)
    monkeypatch.setattr(FleetNet, "cells_per_chunk", 6)
    record = NEW.query("cell == '1-0' and cycle <= 400")
    starts = [0, 30, 100, 200, 300, 360] * 3
    table = pd.concat(record[record.cycle >= start].assign(cell=f"c{number}") for number, start in enumerate(starts))
    medians = model.predict(table).quantile(0.5).reshape(3, -1)
    assert len(made) == len(set(made)) > cache.MOST_ENTRIES
    np.testing.assert_allclose(medians, medians[[0, 0, 0]], rtol=1e-3)


def test_matching_ahead_spares_a_forecast_that_match_and_changes_no_number(monkeypatch, tmp_path, two_threads):
    fit(smooth_cells(LIVES, every=10)).save(tmp_path / "model.ckpt")
    young, made, make = NEW.query("cycle <= 300"), [], Predictor._reference_set
    usual = rulnet.load(tmp_path / "model.ckpt").predict(young).quantile(LEVELS)
    monkeypatch.setattr(Predictor, "_reference_set", lambda self, view: made.append(view) or make(self, view))
    ahead = rulnet.load(tmp_path / "model.ckpt")
    with one_thread():
        ahead.model.match_ahead()
    assert len(made) == 1
    np.testing.assert_array_equal(ahead.predict(young).quantile(LEVELS), usual)
    assert len(made) == len(set(made))


def test_cells_that_were_references_and_forecast_can_still_take_part_in_a_gradient():
    cells = rulnet.read(smooth_cells(LIVES[::4], every=10), threshold=THRESHOLD).to_fleet()
    model, weight = FleetNet(), torch.ones((), dtype=torch.float64, requires_grad=True)
    model.finish(cells)
    model.forecast(model.init_state(cells), torch.Generator())
    (weight * cells.initial).sum().backward()
    assert weight.grad == pytest.approx(float(cells.initial.sum()))


def test_a_running_test_is_not_misled_by_its_early_failures():
    lives = 800 * np.exp(0.3 * np.random.default_rng(0).standard_normal(40))
    running = smooth_cells(lives).query("cycle <= 620")
    survives = lives > 630
    forecast = fit(running).predict(running).quantile(LEVELS)[survives]
    assert 3 < (~survives).sum() < 12
    assert holds(forecast, lives[survives] - 620).mean() >= 0.85
    assert np.median(forecast[:, 1] / (lives[survives] - 620)) == pytest.approx(1, abs=0.25)


def test_a_running_test_that_goes_on_after_training_is_forecast_as_widely():
    whole = smooth_cells(800 * np.exp(0.3 * np.random.default_rng(0).standard_normal(40)))
    model = fit(whole.query("cycle <= 620"))
    alive = whole[whole.groupby("cell").cycle.transform("max") > 800]
    before, after = (model.predict(alive[alive.cycle <= cycle]).quantile(LEVELS) for cycle in (645, 660))
    assert np.median(np.ptp(after, axis=1) / np.ptp(before, axis=1)) > 0.85
    assert np.median((after[:, 1] + 660) / (before[:, 1] + 645)) == pytest.approx(1, abs=0.03)


def test_references_that_have_only_just_started_change_little(models):
    started = smooth_cells(np.full(30, 800), seed=2).query("cycle <= 4")
    young = NEW[NEW.cycle <= 450]
    medians = fit(pd.concat([smooth_cells(LIVES), started])).predict(young).quantile(0.5)
    assert medians == pytest.approx(models["trained"].predict(young).quantile(0.5), rel=0.15)


def test_a_late_record_is_forecast_alike_under_inference_mode(models):
    late = NEW[NEW.cycle.between(120, 450)]
    with torch.inference_mode():
        found = models["trained"].predict(late).quantile(LEVELS)
    np.testing.assert_allclose(found, fit(smooth_cells(LIVES)).predict(late).quantile(LEVELS), rtol=1e-4)


def test_an_expected_life_counts_from_new_for_a_very_short_record_too(models):
    glimpse = NEW[(NEW.cell == "1-4") & NEW.cycle.between(600, 603)]
    found = models["untrained"].predict(glimpse, expected_life=1000).quantile(LEVELS)
    # An age is believed up to 100 lengths of the record, and the expected life must lose as many cycles as it does.
    believed = models["untrained"].predict(glimpse.assign(cycle=glimpse.cycle - 303), expected_life=1000 - 303)
    np.testing.assert_allclose(found, believed.quantile(LEVELS), rtol=1e-6)
    assert holds(found, 397).all()


def test_an_expected_life_sharpens_an_early_forecast_and_a_wrong_one_yields_to_the_readings(models):
    def forecast(cycle, **given):
        return models["untrained"].predict(NEW[(NEW.cell == "1-2") & (NEW.cycle <= cycle)], **given).quantile(LEVELS)[0]

    assert np.ptp(forecast(80, expected_life=800)) < 0.8 * np.ptp(forecast(80))
    assert forecast(80, expected_life=400)[1] < forecast(80, expected_life=800)[1] < forecast(80, expected_life=1600)[1]
    assert forecast(720, expected_life=3000)[1] == pytest.approx(80, rel=0.4)


@pytest.mark.parametrize("origin", [45000, -2000])
def test_ages_that_count_from_a_date_are_counted_from_the_first_reading(models, origin):
    young = NEW[NEW.cycle <= 400]
    dated = fit(smooth_cells(LIVES).eval(f"cycle = cycle + {origin}")).predict(
        young.eval(f"cycle = cycle + {origin} + 1000")
    )
    np.testing.assert_allclose(dated.quantile(LEVELS), models["trained"].predict(young).quantile(LEVELS), rtol=1e-3)


def test_a_condition_that_no_reference_had_is_unfamiliar():
    aged = smooth_cells(LIVES, every=5)
    model = fit(aged.assign(condition=np.where(aged.cell.str[-1] < "5", "slow", "fast")))
    young = NEW[(NEW.cell == "1-2") & (NEW.cycle <= 400) & (NEW.cycle % 5 == 0)]
    notes = [model.predict(young.assign(condition=name)).to_frame().note[0] for name in ("fast", "pulsed")]
    assert notes == ["", "unfamiliar"]
