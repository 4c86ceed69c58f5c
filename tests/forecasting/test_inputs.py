"""Signals, covariates, voltage curves and the expected life, from the tables to the `Fleet` that a model sees."""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import rulnet
from rulnet import RulnetError, RulnetWarning
from rulnet.data.tensors import to_fleet
from rulnet.distributions import Empirical
from tests.models.contract import simulated_table
from tests.reading import cycler

pytestmark = pytest.mark.filterwarnings("error::rulnet.RulnetWarning")

SUPPLIERS = ["B", "A", "none", "A"]
NAMED = {"signals": ["resistance_ohm"], "covariates": ["c_rate", "supplier"]}


@pytest.fixture(autouse=True)
def without_notes_on_the_forecast(monkeypatch):
    """The witness's numbers are arbitrary, so only the notes on its inputs are of interest. See test_notes.py."""
    for check in ("left_the_band", "ends_too_soon"):
        monkeypatch.setattr(f"rulnet.forecasting.findings.{check}", lambda *_: False)


class Witness(rulnet.Model):
    """Keeps what it was shown, and forecasts a number that every input moves."""

    name = "witness"
    optimizers = {"closed_form": {}}  # noqa: RUF012
    validation_folds = 0
    works_untrained = True
    reads = ("signals", "covariates", "voltage_curves", "expected_life")

    def __init__(self):
        super().__init__()
        self.unused = torch.nn.Parameter(torch.zeros(()))

    def prepare(self, cells):
        self.trained_on = cells

    def objective(self, batch):
        return self.unused

    def fit_step(self, batch):
        pass

    def forecast(self, state, generator):
        self.saw = state
        parts = [state.count, *state.covariates.values()]
        parts += [(values * state.mask).nansum(1) for values in state.signals.values()]
        if state.voltage_curves is not None:
            parts.append(state.voltage_curves.capacity.double().nansum((1, 2)))
        if state.expected_life is not None:
            parts.append(state.expected_life)
        weighted = [weight * part.double().nan_to_num() for weight, part in enumerate(parts, 1)]
        return Empirical(sum(weighted)[:, None].expand(-1, 2))


class Blind(Witness):
    name = "blind"
    reads = ()


def with_inputs(table):
    number = table.cell.str[-1].astype(int)
    supplier = np.array(SUPPLIERS)[number]
    return table.assign(resistance_ohm=0.05 + table.cycle / 1e4, c_rate=1 + number / 2, supplier=supplier)


def curves_of(table):
    points = table[["cell", "cycle", "capacity_ah"]].merge(pd.Series([4.0, 3.6, 3.0], name="voltage_v"), how="cross")
    return points.assign(capacity_ah=points.capacity_ah * (4 - points.voltage_v))


@pytest.fixture(scope="module")
def aged():
    return with_inputs(simulated_table([70, 80, 90, 100], 0, "aged"))


@pytest.fixture(scope="module")
def young():
    return with_inputs(simulated_table([85, 95], 1, "new").query("cycle <= 30")).reset_index(drop=True)


@pytest.fixture(scope="module")
def model(aged):
    return rulnet.fit(aged, "witness", threshold=1.6, voltage_curves=curves_of(aged), **NAMED)


def notes(forecast):
    return list(forecast.to_frame().note)


def test_a_model_sees_the_same_inputs_in_training_and_forecasting(model, aged, young):
    trained = model.model.trained_on
    assert list(trained.covariates) == ["c_rate", "supplier=A", "supplier=B", "supplier=none"]
    assert trained.covariates["supplier=A"].tolist() == [0, 1, 0, 1]
    assert trained.signals["resistance_ohm"][trained.mask].tolist() == aged.resistance_ohm.tolist()

    forecast = model.predict(young[young.columns[::-1]], voltage_curves=curves_of(young))
    seen = model.model.saw
    assert notes(forecast) == ["", ""]
    assert {name: values.tolist() for name, values in seen.covariates.items()} == {
        "c_rate": [1, 1.5],
        "supplier=A": [0, 1],
        "supplier=B": [1, 0],
        "supplier=none": [0, 0],
    }
    assert list(seen.covariates) == list(trained.covariates)
    first_curves = seen.voltage_curves.capacity[:, 0, 0]
    assert first_curves.tolist() == pytest.approx(young.capacity_ah[young.cycle == 1].tolist(), rel=1e-6)


def test_a_column_that_is_not_named_is_not_used(aged):
    trained = rulnet.fit(aged, "witness", threshold=1.6).model.trained_on
    assert (trained.signals, trained.covariates, trained.voltage_curves, trained.expected_life) == ({}, {}, None, None)


@pytest.mark.parametrize("lost", ["resistance_ohm", "c_rate", "supplier", "curves"])
def test_an_absent_input_is_blank_and_noted(model, young, lost):
    curves = {} if lost == "curves" else {"voltage_curves": curves_of(young)}
    assert notes(model.predict(young.drop(columns=lost, errors="ignore"), **curves)) == ["inputs_missing"] * 2
    seen = model.model.saw
    by_name = {**seen.signals, **seen.covariates, "curves": seen.voltage_curves.capacity}
    assert {name.partition("=")[0] for name, values in by_name.items() if values.isnan().all()} == {lost}


@pytest.mark.parametrize("off", [{"signals": []}, {"covariates": []}, {"voltage_curves": False}])
def test_an_input_can_be_turned_off_in_a_forecast(model, young, off):
    cells = rulnet.read(young, voltage_curves=curves_of(young))
    assert notes(model.predict(cells, **off)) == ["inputs_missing"] * 2


def test_an_unseen_level_is_blank_and_unfamiliar(model, young):
    other = young.assign(supplier=young.supplier.replace("A", "Z"))
    assert notes(model.predict(other, voltage_curves=curves_of(young))) == ["", "unfamiliar"]
    assert all(values[1].isnan() for name, values in model.model.saw.covariates.items() if "=" in name)


def test_a_model_that_ignores_an_input_warns_once_and_still_notes_its_absence(aged, young):
    with pytest.warns(RulnetWarning, match="blind ignores the signal resistance_ohm and the covariates") as caught:
        blind = rulnet.fit(aged, "blind", threshold=1.6, **NAMED)
    assert len(caught) == 1
    assert notes(blind.predict(young)) == ["", ""]
    assert notes(blind.predict(young.drop(columns="c_rate"))) == ["inputs_missing"] * 2
    assert not any(fleet.signals or fleet.covariates for fleet in (blind.model.trained_on, blind.model.saw))
    with pytest.warns(RulnetWarning, match="blind ignores") as caught:
        rulnet.evaluate("blind", aged, threshold=1.6, folds=2, **NAMED)
    assert len(caught) == 1


def test_derived_inputs_are_used_by_default_and_silently(aged):
    read = rulnet.read(aged, threshold=1.6, voltage_curves=curves_of(aged))
    cells = rulnet.Cells(
        read.table,
        options=rulnet.read(aged, threshold=1.6).options,
        derived=("resistance_ohm",),
        voltage_curves=read.voltage_curves,
    )
    assert str(rulnet.fit(cells, "witness").inputs) == "the signal resistance_ohm and the voltage curves"
    assert not rulnet.fit(cells, "witness", signals=[], voltage_curves=False).inputs
    assert not rulnet.fit(cells, "blind").inputs
    untrained = rulnet.untrained("witness")
    untrained.predict(cells)
    assert (untrained.model.saw.signals, untrained.model.saw.voltage_curves) == ({}, None)
    with pytest.warns(RulnetWarning, match="does not use the signal resistance_ohm"):
        untrained.predict(cells, signals="resistance_ohm")


def test_a_time_series_brings_its_inputs_with_no_option():
    series = cycler.arbin(cycler.log())
    model = rulnet.fit(series, "witness", threshold=1.0, eol_window=1)
    assert "coulombic_efficiency" in model.model.trained_on.signals
    assert model.model.trained_on.voltage_curves.count.tolist() == [len(cycler.CAPACITIES)]
    assert "inputs_missing" not in notes(model.predict(series))[0]
    assert "inputs_missing" in notes(model.predict(rulnet.read(series).table))[0]


def test_the_demos_inputs_foretell_its_lives():
    fleet = to_fleet(rulnet.read(name="demo", signals="resistance_ohm", covariates="charge_c_rate"))
    fleet = fleet.select(fleet.life.isfinite() & (fleet.temperature[:, 0] == 25))
    resistance = fleet.signals["resistance_ohm"]
    early_growth = resistance[:, 80:100].mean(1) / resistance[:, :20].mean(1)
    for foreteller in (fleet.covariates["charge_c_rate"], early_growth):
        assert np.corrcoef(foreteller, fleet.life)[0, 1] < -0.8


def spoiled(table, column, value, rows=slice(3, 3)):
    table = table.astype({column: object})
    table.loc[rows, column] = value
    return table


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (None, {"signals": ["resistence_ohm"]}, "Unknown signal 'resistence_ohm'. Did you mean 'resistance_ohm'"),
        (None, {"covariates": ["batch"]}, "Unknown covariate 'batch'"),
        (None, {"expected_life": "datasheet"}, "Unknown expected_life column 'datasheet'"),
        (None, {"expected_life": "supplier"}, "'supplier' must be a positive number"),
        (None, {"expected_life": -5}, "positive number of cycles"),
        (None, {"signals": ["supplier"]}, "signal 'supplier' must hold numbers.*covariates="),
        (None, {"covariates": ["resistance_ohm"]}, "'resistance_ohm' changes within cell 'aged0'.*signals="),
        (None, {"voltage_curves": True}, "no voltage curve"),
        (None, {"cell_table": pd.DataFrame({"cell": ["aged0", "aged0"], "x": 1})}, "more than one row for aged0"),
        (None, {"cell_table": pd.DataFrame({"x": [1.5]})}, "no column that names the cells"),
        (lambda t: spoiled(t, "resistance_ohm", "open"), NAMED, "'open' at cycle 4 of aged0"),
        (lambda t: spoiled(t, "supplier", "C"), NAMED, "'supplier' changes within cell 'aged0', from B to C"),
        (
            lambda t: spoiled(t, "c_rate", "fast", t.cell == "aged2"),
            NAMED,
            "'c_rate' holds numbers.*'aged2' has 'fast'",
        ),
    ],
)
def test_training_names_what_is_wrong(aged, change, options, message):
    with pytest.raises(RulnetError, match=message):
        rulnet.fit(change(aged.reset_index(drop=True)) if change else aged, "witness", threshold=1.6, **options)


def test_blanks_are_ordinary_in_training(aged):
    patchy = aged.assign(
        resistance_ohm=aged.resistance_ohm.where(aged.cycle % 10 == 0),
        c_rate=aged.c_rate.where((aged.cell != "aged0") & (aged.cycle > 4)),
        supplier=aged.supplier.where(aged.cell != "aged0", ""),
    )
    trained = rulnet.fit(patchy, "witness", threshold=1.6, **NAMED).model.trained_on
    np.testing.assert_array_equal(trained.covariates["c_rate"], [np.nan, 1.5, 2, 2.5])
    np.testing.assert_array_equal(trained.covariates["supplier=A"], [np.nan, 1, 0, 1])
    assert trained.until(4).covariates["c_rate"].isnan().all()


@pytest.mark.parametrize(
    ("trained", "later", "seen"), [([False, True], ["TRUE", None], [1]), (["x", "07"], [7, np.nan], [1, 0])]
)
def test_a_covariate_is_known_in_another_files_spelling(aged, young, trained, later, seen):
    lot = np.array(trained)[(aged.cell == "aged0").astype(int)]
    model = rulnet.fit(aged.assign(lot=lot), "witness", threshold=1.6, covariates="lot")
    forecast = model.predict(young.assign(lot=young.cell.map(dict(zip(["new0", "new1"], later, strict=True)))))
    assert notes(forecast) == ["", "inputs_missing"]
    assert [values[0] for values in model.model.saw.covariates.values()] == seen


def test_a_measured_temperature_may_be_a_covariate_or_a_signal(aged):
    warm = aged.assign(temperature_c=30 + np.sin(aged.cycle - 1))
    named = {"covariates": "temperature_c", "signals": "temperature_c"}
    trained = rulnet.fit(warm, "witness", threshold=1.6, **named).model.trained_on
    assert trained.covariates["temperature_c"].tolist() == [30] * 4
    assert torch.equal(trained.signals["temperature_c"], trained.temperature)
    with pytest.raises(RulnetError, match="'temperature_c' changes"):
        rulnet.fit(aged.assign(temperature_c=np.where(aged.cycle < 9, 25, 45)), "witness", threshold=1.6, **named)


@pytest.mark.parametrize("read_first", [False, True])
def test_a_cell_table_gives_covariates_conditions_ratings_and_lives(aged, read_first):
    listing = aged.drop_duplicates("cell")[["cell", "c_rate", "supplier"]][::-1]
    listing = listing.assign(rated_ah=[2.0, 2, 2, 2.1], expected_life=[100, 90, 80, None])
    bare = aged.drop(columns=["c_rate", "supplier"])
    options = {"cell_table": listing, "covariates": ["c_rate"], "condition_column": "supplier", "threshold": "80%"}
    trained = rulnet.fit(rulnet.read(bare) if read_first else bare, "witness", **options).model.trained_on
    assert trained.covariates["c_rate"].tolist() == [1, 1.5, 2, 2.5]
    assert list(trained.conditions) == SUPPLIERS
    assert trained.threshold.tolist() == [1.68, 1.6, 1.6, 1.6]
    np.testing.assert_array_equal(trained.expected_life, [np.nan, 80, 90, 100])
    assert rulnet.read(bare, cell_table=listing).select(["aged1"]).cell_table.c_rate.to_dict() == {"aged1": 1.5}


def test_a_stored_condition_column_may_be_absent(aged, young):
    model = rulnet.fit(aged, "witness", threshold=1.6, condition_column="supplier")
    assert list(model.model.trained_on.conditions) == SUPPLIERS
    assert list(model.predict(young).to_frame().condition) == SUPPLIERS[:2]
    assert "condition" not in model.predict(young.drop(columns="supplier")).to_frame()


def test_where_the_expected_life_comes_from(young):
    def lives(model, table=young, **options):
        found = notes(model.predict(table, **options))
        return model.model.saw.expected_life.nan_to_num().tolist(), found

    plain, told = (
        rulnet.untrained("witness", threshold=1.6),
        rulnet.untrained("witness", threshold=1.6, expected_life=500),
    )
    own = young.assign(expected_life=np.where(young.cell == "new0", 70, np.nan))
    assert lives(plain, expected_life=2000) == ([2000, 2000], ["", ""])
    assert lives(plain, own) == ([70, 0], ["", ""])
    assert lives(plain, expected_life="c_rate") == ([1, 1.5], ["", ""])
    assert lives(plain, expected_life="datasheet") == ([0, 0], ["inputs_missing"] * 2)
    assert lives(told, rulnet.read(young))[0] == [500, 500]
    assert lives(told, own)[0] == [70, 500]
    assert lives(told, own, expected_life=90)[0] == [90, 90]
    with pytest.warns(RulnetWarning, match="does not read the expected life"):
        rulnet.untrained("blind", threshold=1.6).predict(young, expected_life=2000)


@settings(max_examples=5, phases=[Phase.generate])
@given(first=st.tuples(*[st.integers(1, 30)] * 4), start=st.integers(2, 29))
def test_a_replay_a_cut_file_and_a_tracker_agree(model, young, first, start):
    """Each input begins at its own cycle, so one that leaked back in time would move a forecast or a note."""
    table = young[young.cell == "new1"]
    columns = ("resistance_ohm", "c_rate", "supplier")
    table = table.assign(
        **{name: table[name].where(table.cycle >= at) for name, at in zip(columns, first, strict=False)}
    )
    curves = curves_of(table[table.cycle >= first[3]])
    cut = model.predict(table[table.cycle <= start], voltage_curves=curves[curves.cycle <= start]).to_frame()
    assert ("inputs_missing" in cut.note[0]) == (start < max(first))

    replay = model.predict(table, voltage_curves=curves, every=start).to_frame()
    pd.testing.assert_frame_equal(replay[:1], cut)

    tracker = model.track(
        table[table.cycle <= start // 3], cell="new1", voltage_curves=curves[curves.cycle <= start // 3]
    )
    for row in table[table.cycle.between(start // 3 + 1, start)].to_dict("records"):
        cycle = row["cycle"]
        curve = curves[curves.cycle == cycle] if cycle >= first[3] else None
        tracker.update(
            cycle, row["capacity_ah"], voltage_curve=curve, **{name: row[name] for name in (*columns, "start_time")}
        )
    pd.testing.assert_frame_equal(tracker.forecast().to_frame(), cut)


def test_a_tracker_takes_a_cell_table_and_an_expected_life(aged, young):
    model = rulnet.fit(aged, "witness", threshold="80%", rated_ah=2, covariates=["supplier"])
    listing = pd.DataFrame({"cell": ["new0", "new1"], "supplier": "A", "rated_ah": 2.1, "condition": "hot"})
    table = young.loc[young.cell == "new0", ["cell", "cycle", "capacity_ah"]][:7]
    tracker = model.track(cell="new0", cell_table=listing)
    for row in table.itertuples():
        tracker.update(row.cycle, row.capacity_ah, expected_life=900)
    batch = model.predict(table.assign(expected_life=900), cell_table=listing)
    pd.testing.assert_frame_equal(tracker.forecast().to_frame(), batch.to_frame())
    with pytest.raises(RulnetError, match="Unknown column 'resistance_ohm'"):
        tracker.update(8, 1.9, resistance_ohm=0.05)


def test_each_fold_has_the_levels_of_its_own_training_cells(aged):
    scores = rulnet.evaluate("witness", aged, threshold=1.6, covariates=["supplier"])
    assert list(scores.forecasters["aged0"].model.saw.covariates) == ["supplier=A", "supplier=none"]
    assert scores.forecasters["aged0"].model.saw.covariates["supplier=A"].isnan().all()


def test_a_forecast_can_be_pickled(model, young):
    batch = model.predict(young, voltage_curves=curves_of(young))
    for forecast in (batch, model.track(young, cell="new0").forecast()):
        copy = pickle.loads(pickle.dumps(forecast))
        pd.testing.assert_frame_equal(copy.to_frame(horizon=5), forecast.to_frame(horizon=5))
        pd.testing.assert_frame_equal(copy.curve(), forecast.curve())


def test_a_sweep_compares_inputs(command, aged):
    aged.to_csv("aged.csv", index=False)
    data = "data=files data.path=aged.csv data.threshold=1.6 data.covariates=[],[c_rate] hydra.sweep.dir=sweep"
    Path("conf/model").mkdir(parents=True)
    Path("conf/model/witness.yaml").write_text("name: witness\n")
    assert "do not compare" not in command("evaluate", "-m", "--config-dir", "conf", "model=witness", *data.split())
    assert pd.read_csv("sweep/trials.csv").crps.nunique() == 2


def test_the_commands_keep_names_and_no_file(command, aged, young):
    for name, table in (("aged", aged), ("young", young)):
        table.drop(columns=["c_rate", "supplier"]).to_csv(f"{name}.csv", index=False)
        table.drop_duplicates("cell")[["cell", "c_rate", "supplier"]].to_csv(f"{name}_list.csv", sep=";", index=False)
        curves_of(table).to_parquet(f"{name}_curves.parquet")
    data = (
        "data=files data.path=aged.csv data.threshold=1.6 data.signals=resistance_ohm data.covariates=c_rate,supplier"
    )
    Path("conf/model").mkdir(parents=True)
    Path("conf/model/witness.yaml").write_text("name: witness\n")
    sides = "data.cell_table=aged_list.csv data.voltage_curves=aged_curves.parquet"
    used = "the signal resistance_ohm and the covariates c_rate, supplier and the voltage curves"
    with warnings.catch_warnings():
        warnings.simplefilter("default")
        command("train", *f"--config-dir conf model=witness {data} {sides} report=false hydra.run.dir=run".split())
    assert used in command.err
    assert json.loads(Path("run/metrics.json").read_text())["inputs"]["levels"] == {"supplier": ["A", "B", "none"]}
    assert b"aged_" not in Path("run/model.ckpt").read_bytes()

    predict = ["predict", "young.csv", "--checkpoint", "run/model.ckpt", "--cell-table", "young_list.csv"]
    assert "inputs_missing" not in command(*predict, "--voltage-curves", "young_curves.parquet")
    assert used in command.err
    assert "inputs_missing" in command(*predict)
    assert "would destroy it" in command(*predict, "--out", "young_list.csv", fails=True)
