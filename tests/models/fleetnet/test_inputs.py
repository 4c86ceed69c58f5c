"""How fleetnet reads signals and voltage curves, and how it weighs them. All cells are simulated."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import rulnet
from rulnet.models.fleetnet import gaussian_process
from rulnet.numerics.random import seeded

LEVELS = [0.05, 0.5, 0.95]
EARLY = 60

pytestmark = pytest.mark.filterwarnings("ignore::rulnet.RulnetWarning")


def cells_with_curves(count, seed):
    """The capacity says nothing of the life by cycle 60, but the curve sags the faster, the shorter the life."""
    random = np.random.default_rng(seed)
    lives = 600 * np.exp(0.35 * random.standard_normal(count))
    rows = pd.concat(
        pd.DataFrame({"cell": f"{seed}-{number:02d}", "cycle": np.arange(0, 1.1 * life, 4), "life": life})
        for number, life in enumerate(lives)
    )
    capacity = 2 - 0.4 * (rows.cycle / rows.life) ** 5 + random.normal(0, 0.002, len(rows))
    table = rows[["cell", "cycle"]].assign(capacity_ah=capacity, c_rate=rows.cell.str[-1].astype(float))
    points = rows[rows.cycle <= EARLY].merge(pd.Series(np.linspace(3, 4.1, 40), name="voltage_v"), how="cross")
    drawn = (4.1 - points.voltage_v) / 1.1
    sag = 0.1 * points.cycle / points.life * np.sin(np.pi * drawn) + random.normal(0, 1e-4, len(points))
    return table, points[["cell", "cycle", "voltage_v"]].assign(capacity_ah=2 * (drawn - sag)), lives


AGED, AGED_CURVES, AGED_LIVES = cells_with_curves(30, 0)
NEW, CURVES, LIVES = cells_with_curves(20, 1)
YOUNG = NEW[NEW.cycle <= EARLY]


def fit(**inputs):
    return rulnet.fit(AGED, optimizer={"name": "adam", "steps": 0}, threshold=1.6, validation_folds=0, **inputs)


def error(forecast):
    return np.abs(np.log((forecast.quantile(0.5) + EARLY) / LIVES)).mean()


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("curves") / "model.ckpt"
    fit(voltage_curves=AGED_CURVES, covariates=["c_rate"]).save(path)
    return rulnet.load(path)


@pytest.fixture(scope="module")
def plain():
    return fit().predict(YOUNG)


def corrupt(curves):
    wild = curves.capacity_ah.where(curves.cycle != EARLY, 30 * curves.capacity_ah)
    return curves.assign(capacity_ah=wild.where(curves.cycle != 4, wild.sample(frac=1, random_state=0).to_numpy()))


@pytest.mark.parametrize(
    "change",
    [
        lambda curves: curves,
        corrupt,
        lambda curves: curves.query("cycle in (0, 28, 56)"),
        lambda curves: curves.query("3.05 < voltage_v < 4.05"),
    ],
    ids=["as they are", "corrupt", "for a few cycles", "in a narrower window"],
)
def test_curves_foretell_a_life_that_the_capacity_does_not(model, plain, change):
    assert error(model.predict(YOUNG, voltage_curves=change(CURVES))) < 0.5 * error(plain)


@pytest.mark.parametrize(("cycle", "factor"), [(0, 0.1), (0, 3), (56, 0.8), (56, 1.2)])
def test_one_curve_of_the_wrong_capacity_counts_as_none(model, cycle, factor):
    few = CURVES.query("cycle in (0, 20, 40, 56)")
    wrong = few.assign(capacity_ah=few.capacity_ah.where(few.cycle != cycle, factor * few.capacity_ah))
    with_it, without = (model.predict(YOUNG, voltage_curves=curves) for curves in (wrong, few[few.cycle != cycle]))
    np.testing.assert_allclose(with_it.quantile(LEVELS), without.quantile(LEVELS), rtol=1e-3)


def test_a_wild_value_of_an_input_costs_little():
    def with_wear(table, lives):
        return table.assign(wear=(600 / lives)[pd.factorize(table.cell)[0]])

    aged, young = with_wear(AGED, AGED_LIVES), with_wear(YOUNG, LIVES)
    options = {"optimizer": {"name": "adam", "steps": 0}, "threshold": 1.6, "validation_folds": 0}
    sound = rulnet.fit(aged, covariates=["wear"], **options)
    spoilt = rulnet.fit(aged.assign(wear=aged.wear.mask(aged.cell == "0-03", 9999)), covariates=["wear"], **options)
    assert error(spoilt.predict(young)) < error(sound.predict(young)) + 0.06

    wild = sound.predict(young.assign(wear=9999))
    low, _, high = wild.quantile(LEVELS).T
    assert ((low <= LIVES - EARLY) & (high >= LIVES - EARLY)).mean() >= 0.85
    assert wild.to_frame().note.str.contains("unfamiliar").all()


def test_the_gains_tell_the_input_that_matters_from_the_one_that_does_not(model):
    gains = model.model.input_gains()
    assert gains["voltage_curves"] > 0.3
    assert abs(gains["c_rate"]) < 0.1


def test_a_cell_without_the_inputs_gets_the_forecast_of_a_model_without_them(model, plain):
    forecast = model.predict(YOUNG.drop(columns="c_rate"))
    np.testing.assert_allclose(forecast.quantile(LEVELS), plain.quantile(LEVELS), rtol=1e-4)
    assert forecast.to_frame().note.str.contains("inputs_missing").all()


def test_curves_in_another_window_count_as_missing(model, plain):
    forecast = model.predict(YOUNG, voltage_curves=CURVES.assign(voltage_v=CURVES.voltage_v - 0.9))
    low, _, high = forecast.quantile(LEVELS).T
    assert ((low <= LIVES - EARLY) & (high >= LIVES - EARLY)).mean() >= 0.75
    assert np.median(high - low) > 0.7 * np.median(np.ptp(plain.quantile(LEVELS), axis=1))


def test_a_value_outside_the_references_range_is_unfamiliar_and_widens_the_interval(model):
    usual, strange = (model.predict(YOUNG.assign(c_rate=value), voltage_curves=CURVES) for value in (9.0, 12.0))
    assert strange.to_frame().note.str.contains("unfamiliar").all()
    assert usual.to_frame().note.str.contains("unfamiliar").mean() < 0.3
    assert np.median(np.ptp(strange.quantile(LEVELS), axis=1) / np.ptp(usual.quantile(LEVELS), axis=1)) > 1.2


@pytest.fixture(scope="module")
def sample():
    scores = torch.randn(2, 40, 4, generator=seeded(0), dtype=torch.float64)
    outcome = 0.9 * scores[..., 0] + 0.3 * torch.randn(2, 40, generator=seeded(1), dtype=torch.float64)
    scores[0, 3, 1] = torch.nan
    present = torch.arange(40) < torch.tensor([[40], [30]])
    return gaussian_process.Sample(
        scores, outcome * present, 0.5 * (torch.arange(40) == 5).double().expand(2, -1), present
    )


def test_the_fitted_weights_single_out_the_column_that_matters(sample):
    kernel = gaussian_process.Kernel.of(gaussian_process.fit_log_weights(sample), 2)
    assert (kernel.linear[..., 0] > 4 * kernel.linear[..., 1:].amax(-1)).all()
    assert kernel.noise.flatten().tolist() == pytest.approx([0.3, 0.3], abs=0.12)


def test_the_gradient_is_that_of_the_normal_density(sample):
    def log_density(log_weights):
        covariance = gaussian_process.Kernel.of(log_weights, 2).among(sample)
        return sum(
            stats.multivariate_normal(cov=own).logpdf(y) for own, y in zip(covariance, sample.outcome, strict=True)
        )

    at, way = 0.5 * torch.randn(2, 2, 10, generator=seeded(2), dtype=torch.float64)
    expected = (log_density(at + 1e-5 * way) - log_density(at - 1e-5 * way)) / 2e-5
    assert float((gaussian_process.likelihood_gradient(at, sample) * way).sum()) == pytest.approx(expected, rel=1e-5)


def test_holding_a_cell_out_equals_fitting_without_it(sample):
    kernel = gaussian_process.Kernel.of(gaussian_process.fit_log_weights(sample), 2)
    queries, others = sample.scores[:, :3] + 0.1, sample.present & (torch.arange(40) != 7)
    without = gaussian_process.Processes.of(kernel, sample._replace(present=others, outcome=sample.outcome * others))
    held_out = gaussian_process.Processes.of(kernel, sample).held_out(queries, torch.full((3,), 7))
    torch.testing.assert_close(held_out, without.predict(queries))
