"""Correcting the forecast by the filter's errors on the training cells."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch

import rulnet
from rulnet.data.tensors import to_fleet
from rulnet.models.particle.correction import Correction, Hindcasts, Outlook
from rulnet.numerics.random import seeded
from rulnet.training import validation
from tests.models.contract import _NoMeta

#: A straight line, which cannot foresee the knee of the cells below.
STRAIGHT = {"name": "particle", "law": "power", "ranges": {"fade_power": 1}, "particles": 128, "paths": 256}
STRAIGHT |= {"training_particles": 32, "block_share": 0.2}
LIFE = torch.tensor(100.0, dtype=torch.float64)

pytestmark = pytest.mark.filterwarnings("ignore::rulnet.RulnetWarning")


def with_knees(lives, until=1.1, seed=0):
    """Cells that lose a quarter of their margin steadily, and the rest as the fourth power of their age."""
    random, tables = np.random.default_rng(seed), []
    for number, life in enumerate(lives):
        share = np.arange(2, until * life, 2) / life
        capacity = random.normal(2 - 0.1 * share - 0.3 * share**4, 0.002)
        tables.append(pd.DataFrame({"cell": f"cell{number:02}", "cycle": share * life, "capacity_ah": capacity}))
    return pd.concat(tables, ignore_index=True).round({"cycle": 0})


def fit(cells, **settings):
    aged = with_knees(np.geomspace(100, 200, cells))
    optimizer = {"name": "lbfgs", "steps": 2}
    return rulnet.fit(aged, STRAIGHT | settings, optimizer=optimizer, threshold=1.6, validation_folds=0)


def made_up(factor, cells=12, stops=5, seed=0):
    """Hindcasts whose true times are `factor(belief)` times the forecast ones, with a scatter of 10% between cells."""
    generator = seeded(seed)
    cell = torch.arange(cells).repeat(stops)
    belief = torch.linspace(-1, 1, cells, dtype=torch.float64)[cell]
    age = torch.linspace(10, 70, stops, dtype=torch.float64).repeat_interleave(cells)
    crossings = (LIFE - age)[:, None] * torch.linspace(0.8, 1.2, 21, dtype=torch.float64)
    scatter = (0.1 * torch.randn(cells, generator=generator, dtype=torch.float64)).exp()[cell]
    remaining = (LIFE - age) * factor(belief) * scatter
    outlook = Outlook(age, belief[:, None], crossings)
    return Hindcasts(outlook, cell, remaining, torch.zeros_like(cell, dtype=torch.bool), torch.ones_like(age))


def corrected_by(hindcasts):
    correction = Correction()
    correction.fit(hindcasts, tuple(f"cell{number}" for number in hindcasts.cell.unique().tolist()), LIFE)
    return correction


@pytest.fixture(scope="module")
def model():
    return fit(16)


def test_the_stretch_follows_an_error_that_depends_on_the_filters_belief():
    hindcasts = made_up(lambda belief: (0.5 * belief).exp(), cells=40)
    stretch = corrected_by(hindcasts).stretch(hindcasts.outlook)
    assert (stretch.log() - 0.5 * hindcasts.outlook.beliefs[:, 0]).abs().mean() < 0.06


def test_errors_that_are_only_scatter_are_seldom_corrected():
    active = [corrected_by(made_up(torch.ones_like, seed=seed)).is_active for seed in range(40)]
    assert np.mean(active) <= 0.1


def test_a_cell_unlike_all_that_were_seen_is_left_alone():
    hindcasts = made_up(lambda belief: 1.5 + 0 * belief)
    correction = corrected_by(hindcasts)
    far = Outlook(hindcasts.outlook.age + 1e4, hindcasts.outlook.beliefs + 50, hindcasts.outlook.crossings * 8)
    assert correction.stretch(hindcasts.outlook).median() == pytest.approx(1.5, rel=0.1)
    assert correction.stretch(far).tolist() == pytest.approx([1] * len(far.age), abs=0.02)


def test_the_residuals_of_a_cell_that_is_left_out_are_those_of_a_fit_without_it():
    hindcasts = made_up(lambda belief: (0.5 * belief).exp())
    regression = corrected_by(hindcasts)._fitted
    scores, errors, noise_var = (values.numpy() for values in regression[:3])
    kernel = np.exp(-np.square(scores[:, None] - scores).mean(2) / 2)
    expected = np.empty_like(errors)
    for cell in hindcasts.cell.unique():
        own = (hindcasts.cell == cell).numpy()
        coefficients = np.linalg.solve(kernel[~own][:, ~own] + np.diag(noise_var[~own]), errors[~own])
        expected[own] = errors[own] - kernel[own][:, ~own] @ coefficients
    np.testing.assert_allclose(regression.left_out_residuals(hindcasts.cell), expected, atol=1e-10)


def test_a_censored_cell_can_lengthen_the_forecast_but_not_shorten_it():
    def censored(factor):
        hindcasts = made_up(lambda belief: factor + 0 * belief)
        return hindcasts._replace(censored=~hindcasts.censored)

    outlasting = censored(1.6)
    assert corrected_by(outlasting).stretch(outlasting.outlook).min() > 1.2
    assert not corrected_by(censored(0.3)).is_active


def test_a_law_that_misses_the_knee_errs_less_once_corrected(model):
    lives = np.array([110, 140, 180])
    errors = []
    for each in (model, fit(16, corrected=False)):
        forecasts = [each.predict(with_knees(lives, until, seed=1)) for until in (0.3, 0.5, 0.7)]
        ends = [forecast.to_frame()["cycle"] + forecast.quantile(0.5) for forecast in forecasts]
        errors.append(np.abs(np.array(ends) / lives - 1).mean())
    assert errors[0] < 0.1 < errors[1] / 2


def test_the_band_meets_the_threshold_at_the_corrected_life(model, monkeypatch):
    particle = model.model
    monkeypatch.setattr(particle, "paths", 16_384)  # the band is half an Ah wide, so its median needs many
    state = particle.init_state(to_fleet(rulnet.read(with_knees([110, 180], 0.5), threshold=1.6)))
    half = torch.tensor([0.5], dtype=torch.float64)
    life = particle.forecast(state, seeded(0)).quantile(half)
    assert particle.curve(state, life, half, seeded(0)).flatten().tolist() == pytest.approx([1.6, 1.6], abs=0.015)


def test_a_horizon_changes_no_chance_within_it(model):
    young = with_knees([120, 150, 180], 0.6)
    capped = fit(16, horizon=60).predict(young)
    np.testing.assert_allclose(capped.cdf([45, 59]), model.predict(young).cdf([45, 59]), atol=0.01)
    assert capped.cdf(59).max() > 0.3
    assert np.isinf(capped.quantile(0.95)).all()


def test_a_checkpoint_keeps_the_correction(model, tmp_path):
    model.save(tmp_path / "model.ckpt")
    loaded, young = rulnet.load(tmp_path / "model.ckpt"), with_knees([150], 0.5)
    assert loaded.model.correction.is_active
    pd.testing.assert_frame_equal(loaded.predict(young).to_frame(), model.predict(young).to_frame())


def test_too_few_failed_cells_get_no_correction():
    assert not fit(7).model.correction.is_active


def test_calibration_scores_each_training_cell_by_a_correction_that_has_not_seen_it(model, monkeypatch):
    scored, backtest = [], validation.backtest

    def watched(particle, calibration, truth, *arguments):
        scored.append((set(truth.cells.names), set(particle.memorised_cells)))
        return backtest(particle, calibration, truth, *arguments)

    monkeypatch.setattr(validation, "backtest", watched)
    cells = to_fleet(rulnet.read(with_knees(np.geomspace(100, 200, 16)), threshold=1.6))
    validation.validate(cells, lambda *_: model.model, [{}], folds=1, calibrate=True, seed=0)
    assert sorted(name for names, _ in scored for name in names) == sorted(cells.names)
    assert all(memorised == set(cells.names) - names for names, memorised in scored)


def test_the_correction_makes_no_tensor_on_the_wrong_device(model):
    particle = copy.deepcopy(model.model)
    cells = to_fleet(rulnet.read(with_knees(np.geomspace(100, 200, 9)), threshold=1.6))
    with _NoMeta(), torch.device("meta"):
        particle.finish(cells)
        particle.forecast(particle.init_state(cells.until(40)), seeded(0, device=cells.device))
    assert particle.correction.cells == set(cells.names)
