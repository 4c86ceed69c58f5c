from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
import torch

import rulnet
from rulnet.errors import RulnetError
from rulnet.models.fleetnet import FleetNet
from tests.models.contract import ModelContract
from tests.models.inputs import InputsContract

LEVELS = [0.05, 0.5, 0.95]


class TestContract(ModelContract):
    model: ClassVar = {"name": "fleetnet"}
    optimizer: ClassVar = {"name": "adam", "steps": 2}
    monte_carlo_error = 0.001  # single precision rounds differently in batches of other sizes


class TestInputs(InputsContract):
    model: ClassVar = "fleetnet"
    keywords: ClassVar = {"validation_folds": 0, "optimizer": {"name": "adam", "steps": 5}}


def kneeing(lives, until=1.15, every=5, prefix="aged"):
    """Cells that fall from 2 Ah to 1.6 Ah at these cycles, with little warning, read for `until` of their lives."""
    random, tables = np.random.default_rng(len(lives)), []
    for number, life in enumerate(lives):
        cycle = np.arange(1, until * life, every)
        capacity = capacity_at(cycle / life) + random.normal(0, 0.0005, len(cycle))
        tables.append(pd.DataFrame({"cell": f"{prefix}{number}", "cycle": cycle, "capacity_ah": capacity}))
    return pd.concat(tables, ignore_index=True)


def capacity_at(share):
    return 2 - 0.1 * share - 0.3 * share**6


def fit(table, steps=0, **options):
    options = {"threshold": 1.6, "validation_folds": 0} | options
    return rulnet.fit(table, "fleetnet", optimizer={"name": "adam", "steps": steps}, **options)


def width(quantiles):
    return quantiles[:, -1] - quantiles[:, 0]


AGED = kneeing([400, 500, 600, 700, 800, 900, 1000, 1100])
YOUNG = kneeing([520, 880], until=0.4, prefix="young")
TRUTH = np.array([520, 880]) - YOUNG.groupby("cell").cycle.max().to_numpy()


@pytest.fixture(scope="module")
def trained():
    return fit(AGED, steps=3)


@pytest.fixture(scope="module")
def untrained():
    return rulnet.untrained("fleetnet", threshold=1.6)


def test_untrained_it_forecasts_a_knee_and_says_that_it_has_no_references(untrained):
    table = untrained.predict(kneeing([1000], until=0.8)).to_frame()
    assert table.rul_q05[0] < 204 < table.rul_q95[0] < 600
    assert (table.note[0], table.similar_cells[0]) == ("no_reference_cells", "")


def test_references_sharpen_the_forecast_and_the_nearest_are_named(trained, untrained):
    forecast = trained.predict(YOUNG)
    assert forecast.quantile(0.5) == pytest.approx(TRUTH, rel=0.15)
    assert (width(forecast.quantile(LEVELS)) < width(untrained.predict(YOUNG).quantile(LEVELS)) / 3).all()
    table = forecast.to_frame()
    assert list(table.note) == ["", ""]
    assert "aged1" in table.similar_cells[0].split("; ")
    assert "aged5" in table.similar_cells[1].split("; ")


@pytest.mark.parametrize(
    "references",
    [kneeing([700]), kneeing([500, 700, 900], until=0.85), kneeing(np.linspace(400, 1100, 1000), every=50)],
    ids=["one", "only censored", "a thousand"],
)
def test_any_references_beat_none(untrained, references):
    def error(forecaster):
        return np.abs(forecaster.predict(YOUNG).quantile(LEVELS) - TRUTH[:, None]).mean()

    assert error(fit(references, steps=2)) < error(untrained) / 2


def test_a_reference_with_one_reading_or_none_before_its_end_does_no_harm():
    odd = pd.DataFrame({"cell": ["lone", "dead", "dead"], "cycle": [0, 1, 2], "capacity_ah": [2.0, 1.5, 1.5]})
    assert fit(pd.concat([AGED, odd]), steps=2).predict(YOUNG).quantile(0.5) == pytest.approx(TRUTH, rel=0.25)


def test_another_threshold_consults_the_references_lives_to_that_threshold(trained, tmp_path):
    trained.save(tmp_path / "model.ckpt")
    threshold = float(capacity_at(0.75))
    found = rulnet.load(tmp_path / "model.ckpt").predict(YOUNG, threshold=threshold).quantile(0.5)
    assert found == pytest.approx(TRUTH - 0.25 * np.array([520, 880]), rel=0.2)


def test_units_of_age_and_health_change_nothing(untrained):
    def converted(table):
        return pd.DataFrame({"cell": table.cell, "hour": 4 * table.cycle, "energy": 8 * table.capacity_ah})

    options = {"cycle_column": "hour", "health_column": "energy", "threshold": 8 * 1.6, "eol_window": 1}
    alone = untrained.predict(converted(YOUNG), **options).quantile(LEVELS)
    np.testing.assert_allclose(alone, 4 * untrained.predict(YOUNG).quantile(LEVELS), rtol=1e-3)
    expected = 4 * fit(AGED, eol_window=1).predict(YOUNG).quantile(LEVELS)
    np.testing.assert_allclose(
        fit(converted(AGED), **options).predict(converted(YOUNG)).quantile(LEVELS), expected, rtol=0.03
    )


def test_strange_cells_are_called_unfamiliar(trained, untrained):
    cycle = np.arange(1, 300, 5)
    swelling = pd.DataFrame({"cell": "swelling", "cycle": cycle, "capacity_ah": 2 + cycle / 400})
    assert "unfamiliar" in untrained.predict(swelling).to_frame().note[0]
    slowing = pd.DataFrame({"cell": "slowing", "cycle": cycle, "capacity_ah": 2 - 0.018 * cycle**0.5})
    strange = pd.concat([swelling, slowing, kneeing([5000], until=0.4)])
    assert trained.predict(strange).to_frame().note.str.contains("unfamiliar").all()


def test_fine_tuning_is_kept_only_on_many_lives_and_can_be_started_from(trained, untrained, tmp_path):
    shipped = untrained.model.network.state_dict()
    torch.testing.assert_close(trained.model.network.state_dict(), shipped, rtol=0, atol=0)
    trained = fit(kneeing(np.linspace(400, 1100, 24), every=100), steps=2)
    assert not torch.equal(trained.model.network.inform.weight, shipped["inform.weight"])
    trained.save(tmp_path / "tuned.ckpt")
    started = rulnet.untrained({"name": "fleetnet", "weights": str(tmp_path / "tuned.ckpt")})
    torch.testing.assert_close(started.model.network.state_dict(), trained.model.network.state_dict())


def test_a_checkpoint_needs_neither_the_weights_that_it_started_from_nor_the_shipped_ones(tmp_path, monkeypatch):
    rulnet.untrained().save(tmp_path / "pre.ckpt")
    model = {"name": "fleetnet", "weights": str(tmp_path / "pre.ckpt")}
    fitted = rulnet.fit(AGED, model, optimizer={"name": "adam", "steps": 0}, threshold=1.6, validation_folds=0)
    fitted.save(tmp_path / "model.ckpt")
    rulnet.untrained(threshold=1.6).save(tmp_path / "shipped.ckpt")
    (tmp_path / "pre.ckpt").unlink()
    monkeypatch.setattr("rulnet.models.fleetnet.weights.read_checkpoint", None)
    loaded = rulnet.load(tmp_path / "model.ckpt")
    np.testing.assert_array_equal(loaded.predict(YOUNG).quantile(LEVELS), fitted.predict(YOUNG).quantile(LEVELS))
    assert rulnet.load(tmp_path / "shipped.ckpt").predict(YOUNG).quantile(0.5).min() > 0


def test_a_checkpoint_holds_the_reference_cells_and_nothing_derived_from_them(trained, tmp_path):
    trained.predict(YOUNG)
    trained.save(tmp_path / "model.ckpt")
    assert list(torch.load(tmp_path / "model.ckpt")["state"]["_extra_state"]) == ["references"]


def test_no_cell_is_its_own_similar_cell(trained):
    table = trained.predict(AGED[AGED.cycle < 300]).to_frame()
    listed = table.similar_cells.str.split("; ")
    assert (listed.str.len() == 3).all()
    assert not any(name in others for name, others in zip(table.cell, listed, strict=True))


def test_another_models_checkpoint_is_refused_as_weights(tmp_path):
    rulnet.fit(AGED, "wpme", threshold=1.6, validation_folds=0).save(tmp_path / "other.ckpt")
    with pytest.raises(RulnetError, match="holds no weights for this fleetnet"):
        rulnet.untrained({"name": "fleetnet", "weights": str(tmp_path / "other.ckpt")})


def test_a_temperature_that_only_one_side_records_is_ignored_and_an_untested_one_is_noted(trained):
    plain = trained.predict(YOUNG).quantile(LEVELS)
    np.testing.assert_array_equal(trained.predict(YOUNG.assign(temperature_c=45.0)).quantile(LEVELS), plain)
    warm = fit(AGED.assign(temperature_c=25.0))
    expected = warm.predict(YOUNG.assign(temperature_c=25.0)).quantile(LEVELS)
    np.testing.assert_array_equal(warm.predict(YOUNG).quantile(LEVELS), expected)
    assert list(warm.predict(YOUNG.assign(temperature_c=45.0)).to_frame().note) == ["unfamiliar"] * 2


def test_a_fit_that_would_keep_no_step_takes_them_only_for_its_logs(tmp_path, monkeypatch):
    cells, taken = kneeing([300, 400, 500]), []
    objective = FleetNet.objective
    monkeypatch.setattr(FleetNet, "objective", lambda *given: taken.append(1) or objective(*given))
    settings = {"threshold": 1.6, "validation_folds": 0, "optimizer": {"name": "adam", "steps": 2}}
    quick = rulnet.fit(cells, **settings)
    assert not taken
    logged = rulnet.fit(cells, **settings, run_dir=tmp_path)
    assert len(taken) == 2
    young = cells[cells.cycle < 100]
    pd.testing.assert_frame_equal(quick.predict(young).to_frame(), logged.predict(young).to_frame())
