"""What every model must do. A model's test file subclasses `ModelContract` with small, quick settings."""

import copy
import itertools
import warnings
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

import rulnet
from rulnet.data.tensors import to_fleet
from rulnet.models.abilities import keeps_state, steps_in_closed_form
from rulnet.models.registry import build, named
from rulnet.numerics.random import seeded

THRESHOLD = 1.6
LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95]


def simulated_table(lives, seed=0, prefix="cell"):
    """Cells that fade from 2 Ah to 1.6 Ah in about so many cycles, with a rest every 17."""
    random, tables = np.random.default_rng(seed), []
    for number, life in enumerate(lives):
        cycle = np.arange(1, int(1.15 * life))
        rest = np.where(cycle % 17 == 0, random.uniform(15, 60, len(cycle)), 0)
        recovery = np.convolve(0.003 * np.sqrt(rest), 0.6 ** np.arange(12))[: len(cycle)]
        noise = random.normal(0, 0.001, len(cycle)).cumsum() + random.normal(0, 0.002, len(cycle))
        columns = {
            "cell": f"{prefix}{number}",
            "cycle": cycle,
            "capacity_ah": 2 - 0.4 * (cycle / life) ** 1.2 + recovery + noise,
            "start_time": pd.Timestamp("2025-01-01") + pd.to_timedelta((4 + rest).cumsum().round(), "h"),
            "temperature_c": 25.0,
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)


def training_table():
    """Five cells that fail, and one that is censored."""
    table = simulated_table([70, 80, 90, 100, 110, 95])
    return table[(table.cell != "cell5") | (table.cycle <= 50)]


def with_inputs(table, c_rate, wear):
    """`table` with a covariate and a signal, from one value of each for every cell, and its discharge curves."""
    wear = table.cell.map(wear)
    resistance = 0.05 + 0.01 * wear + 0.02 * (2 - table.capacity_ah)
    table = table.assign(c_rate=table.cell.map(c_rate), resistance_ohm=resistance.where(table.cycle % 5 != 2))
    points = table.assign(bow=1 + 0.002 * (2 + wear) * table.cycle).merge(
        pd.Series(np.linspace(0, 1, 12), name="drawn"), how="cross"
    )
    curves = points[["cell", "cycle"]].assign(
        voltage_v=4.1 - 1.1 * points.drawn**points.bow, capacity_ah=points.drawn * points.capacity_ah
    )
    return table, curves


def training_table_with_inputs():
    """Twelve cells, read every third cycle, whose lives depend on both the covariate and the signal."""
    c_rate, wear = np.array(list(itertools.product([1.0, 1.5, 2.0, 2.5], [-1.0, 0.0, 1.0]))).T
    table = simulated_table(180 * np.exp(-0.4 * c_rate - 0.15 * wear)).query("cycle % 3 == 1")
    names = table.cell.unique()
    return with_inputs(table, dict(zip(names, c_rate, strict=True)), dict(zip(names, wear, strict=True)))


def _columns(inputs):
    return {"signals": inputs.signals, "covariates": inputs.covariates}


class _NoMeta(TorchFunctionMode):
    """With `meta` as the default device, a tensor there is one that a GPU run would have left on the CPU."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        stray = any(isinstance(leaf, torch.Tensor) and leaf.is_meta for leaf in tree_leaves(result))
        assert not stray, f"{func} made a tensor on the default device"
        return result


class _Objective(torch.nn.Module):
    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, batch):
        return self.model.objective(batch)


class ModelContract:
    model: ClassVar
    optimizer: ClassVar = "auto"
    #: How far quantiles may move, as a share of the 90% interval, when only the random draws differ. 0 if none.
    monte_carlo_error: ClassVar = 0.25

    @classmethod
    def fit(cls, table, **options):
        options = {"threshold": THRESHOLD, "validation_folds": 0} | options
        return rulnet.fit(table, cls.model, optimizer=cls.optimizer, **options)

    @pytest.fixture(scope="class")
    @classmethod
    def fitted(cls):
        return cls.fit(training_table())

    @pytest.fixture(scope="class")
    @classmethod
    def whole(cls):
        return simulated_table([85, 100, 75], seed=1, prefix="new")

    @pytest.fixture(scope="class")
    @classmethod
    def young(cls, whole):
        return whole[whole.cycle <= whole.cell.map({"new0": 40, "new1": 60, "new2": 25})]

    @pytest.fixture(scope="class")
    @classmethod
    def informed(cls):
        """The model, fitted with a signal, a covariate and voltage curves, of which it may read any or none."""
        table, curves = training_table_with_inputs()
        if not build(*named(cls.model, "model")).reads:  # then it needs no more cells than it takes to fit
            table, curves = (rows[rows.cell.isin(["cell7", "cell8", "cell9"])] for rows in (table, curves))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* ignores ", rulnet.RulnetWarning)
            return cls.fit(table, signals=["resistance_ohm"], covariates=["c_rate"], voltage_curves=curves)

    def assert_alike(self, found, expected):
        finite = np.where(np.isfinite(expected), expected, np.nan)
        width = np.nan_to_num(np.fmax.reduce(finite, 1) - np.fmin.reduce(finite, 1))[:, None]
        allowed = self.monte_carlo_error * (width + 4) + 1e-5 * np.nan_to_num(finite)
        inner = slice(1, -1) if self.monte_carlo_error else slice(None)  # tails are too noisy to compare
        assert np.isclose(found, expected, rtol=0, atol=allowed)[:, inner].all(), (found, expected)

    def test_quantiles_are_ordered_and_finite_or_inf(self, fitted, young):
        quantiles = fitted.predict(young).quantile(LEVELS)
        assert (quantiles >= 0).all()
        assert (quantiles[:, 1:] >= quantiles[:, :-1]).all()

    def test_the_median_is_of_the_right_size(self, fitted, young):
        ratio = fitted.predict(young).quantile(0.5) / np.array([45, 40, 50])
        assert ((ratio > 1 / 3) & (ratio < 3)).all(), ratio

    def test_cdf_samples_and_quantiles_agree(self, fitted, young):
        forecast = fitted.predict(young)
        median = forecast.quantile([0.5])
        assert (forecast.cdf(median * (1 + 1e-6)) >= 0.49).all()
        assert (forecast.cdf(median * (1 - 1e-6)) <= 0.51).all()
        share = (forecast.sample(400) <= median * (1 + 1e-6)).mean(1)
        assert share == pytest.approx(forecast.cdf(median * (1 + 1e-6))[:, 0], abs=0.1)

    def test_the_band_is_ordered_and_meets_the_threshold_near_the_median(self, fitted, young):
        forecast = fitted.predict(young)
        band, table = forecast.curve(), forecast.to_frame([0.05, 0.95]).set_index("cell")
        assert np.isfinite(band.iloc[:, 2:]).all(axis=None)
        assert ((band.health_q05 <= band.health_q50) & (band.health_q50 <= band.health_q95)).all()
        crossing = band[band.health_q50 <= THRESHOLD].groupby("cell").cycle.min().reindex(table.index) - table.cycle
        assert crossing.between(table.rul_q05 - 2, table.rul_q95 + 2).all(), (crossing, table)

    def test_save_and_load_change_nothing(self, fitted, young, tmp_path):
        fitted.save(tmp_path / "model.ckpt")
        torch.load(tmp_path / "model.ckpt", weights_only=True)
        loaded = rulnet.load(tmp_path / "model.ckpt")
        pd.testing.assert_frame_equal(
            loaded.predict(young).to_frame(), fitted.predict(young).to_frame(), check_exact=True
        )

    def test_the_same_seed_gives_the_same_forecast(self, fitted, young):
        expected = fitted.predict(young).quantile(LEVELS)
        torch.manual_seed(123)
        np.testing.assert_array_equal(self.fit(training_table()).predict(young).quantile(LEVELS), expected)

    def test_forecasting_leaves_the_model_unchanged(self, fitted, young):
        before = copy.deepcopy(fitted.model.state_dict())
        fitted.predict(young, every=20).curve()
        for key, value in fitted.model.state_dict().items():
            if isinstance(value, torch.Tensor):
                torch.testing.assert_close(value, before[key], rtol=0, atol=0, equal_nan=True)

    def test_streaming_equals_batch(self, fitted, young):
        history = young[young.cell == "new0"].copy()
        history.loc[history.cycle == 22, "capacity_ah"] *= 0.8
        history.loc[history.cycle == 30, "capacity_ah"] = np.nan
        tracker = fitted.track(cell="new0")
        for row in history.itertuples():
            tracker.update(row.cycle, row.capacity_ah, start_time=row.start_time, temperature_c=row.temperature_c)
            if row.cycle in (1, 2, 3, 17, 18, 31):
                tracker.forecast()
        np.testing.assert_allclose(
            tracker.forecast().quantile(LEVELS), fitted.predict(history).quantile(LEVELS), rtol=1e-4
        )

    def test_readings_after_the_start_change_nothing(self, fitted, whole):
        cell = whole[(whole.cell == "new0") & (whole.cycle <= 80)]
        other_future = cell.assign(capacity_ah=cell.capacity_ah.where(cell.cycle <= 40, 0.9 * cell.capacity_ah))
        along = fitted.predict(cell, every=40).quantile(LEVELS)[:1]
        np.testing.assert_allclose(fitted.predict(other_future, every=40).quantile(LEVELS)[:1], along, rtol=1e-4)
        self.assert_alike(along, fitted.predict(cell[cell.cycle <= 40]).quantile(LEVELS))

    def test_inputs_read_after_the_start_change_nothing(self, informed, whole):
        cell = whole[(whole.cell == "new0") & (whole.cycle <= 60)]

        def at_cycle_40(c_rate, wear, first_cycle):
            """With these values in the inputs from `first_cycle` on. The covariate is blank before it."""
            table, curves = with_inputs(cell, {"new0": np.nan}, {"new0": 0.0})
            changed_table, changed_curves = with_inputs(cell, {"new0": c_rate}, {"new0": wear})
            table = pd.concat([table[table.cycle < first_cycle], changed_table[changed_table.cycle >= first_cycle]])
            curves = curves.where(curves.cycle < first_cycle, changed_curves)
            return informed.predict(table, voltage_curves=curves, every=40).quantile(LEVELS)[0]

        unchanged = at_cycle_40(np.nan, 0.0, first_cycle=41)
        np.testing.assert_allclose(at_cycle_40(2.5, 1.0, first_cycle=41), unchanged, rtol=1e-4)
        reads_some = not {"signals", "covariates", "voltage_curves"}.isdisjoint(informed.model.reads)
        assert np.allclose(at_cycle_40(2.5, 1.0, first_cycle=1), unchanged, rtol=1e-4) != reads_some

    def test_streaming_equals_batch_with_inputs(self, informed, whole):
        cell = whole[(whole.cell == "new0") & (whole.cycle <= 40) & (whole.cycle % 3 == 1)]
        history, curves = with_inputs(cell.drop(columns=["start_time", "temperature_c"]), {"new0": 2.0}, {"new0": 1.0})
        history.loc[history.cycle != 10, "c_rate"] = np.nan
        tracker = informed.track(cell="new0")
        for row in history.itertuples():
            inputs = {"resistance_ohm": row.resistance_ohm, "c_rate": row.c_rate}
            curve = curves.loc[curves.cycle == row.cycle, ["voltage_v", "capacity_ah"]]
            tracker.update(row.cycle, row.capacity_ah, voltage_curve=curve, **inputs)
            if row.cycle in (4, 22):
                tracker.forecast()
        at_once = informed.predict(history, voltage_curves=curves)
        np.testing.assert_allclose(tracker.forecast().quantile(LEVELS), at_once.quantile(LEVELS), rtol=1e-4)

    def test_other_cells_change_nothing_beyond_monte_carlo_error(self, fitted, young):
        alone = np.concatenate([fitted.predict(cell).quantile(LEVELS) for _, cell in young.groupby("cell")])
        self.assert_alike(fitted.predict(young).quantile(LEVELS), alone)

    def test_one_reading_a_flat_cell_and_a_failed_cell(self, fitted, whole):
        flat = pd.DataFrame({"cell": "flat", "cycle": range(1, 61), "capacity_ah": 2.0})
        single = pd.DataFrame({"cell": ["single"], "cycle": 1, "capacity_ah": 2.0})
        failed = whole.loc[whole.cell == "new0", flat.columns]
        table = fitted.predict(pd.concat([single, flat, failed])).to_frame()
        assert list(table.status) == ["ok", "ok", "failed"]
        assert (table.rul_q50[:2] > 10).all()
        assert (table.rul_q05 >= 0).all()
        assert table.rul_q95[2] == 0
        assert fitted.predict(single).quantile(0.5) > 10

    def test_a_rising_indicator_against_sparse_weeks(self, young):
        def resistance(table):
            table = table[table.cycle % 3 == 1]
            return pd.DataFrame({"cell": table.cell, "week": table.cycle / 2, "ohm": 0.3 - table.capacity_ah / 10})

        options = {"cycle_column": "week", "health_column": "ohm", "direction": "rising", "threshold": 0.14}
        forecast = self.fit(resistance(training_table()), **options).predict(resistance(young))
        ratio = forecast.quantile(0.5) / np.array([22.5, 21, 25])
        assert ((ratio > 1 / 3) & (ratio < 3)).all(), ratio
        assert (forecast.curve().groupby("cell").health_q50.agg(lambda band: band.iloc[-1] - band.iloc[0]) > 0).all()

    def test_the_objective_passes_gradcheck(self, fitted):
        """Along three random directions, since a network has too many weights to try one by one."""
        module = _Objective(copy.deepcopy(fitted.model).double())
        cells = to_fleet(rulnet.read(training_table(), threshold=THRESHOLD))
        module.model.prepare(cells)
        module.double()
        batch = module.model.batch(cells, 0, seeded(0))
        weights = {name: value.detach() for name, value in module.named_parameters() if value.requires_grad}
        ways = {name: torch.randn(*w.shape, 3, generator=seeded(0, name), dtype=w.dtype) for name, w in weights.items()}

        def objective(step):
            moved = {name: value + 0.1 * ways[name] @ step for name, value in weights.items()}
            return torch.func.functional_call(module, moved, (batch,))

        start = torch.full((3,), 0.01, dtype=torch.float64, requires_grad=True)
        assert torch.autograd.grad(objective(start), start)[0].abs().sum() > 0
        assert torch.autograd.gradcheck(objective, start)

    def test_no_tensor_is_made_on_the_wrong_device(self, young, informed):
        name, arguments = named(self.model, "model")
        model = build(name, arguments)
        inputs = informed.inputs.only(model.reads)
        training = training_table_with_inputs() if inputs else (training_table(), None)
        forecast = with_inputs(young, {"new0": 2.0, "new1": 1.0}, {"new0": 0.0, "new1": -1.0, "new2": 1.0})
        cells, histories = (
            to_fleet(rulnet.read(table, threshold=THRESHOLD, voltage_curves=curves, **_columns(inputs)), inputs=inputs)
            for table, curves in (training, forecast)
        )
        levels, ahead = torch.tensor(LEVELS).double(), torch.arange(1.0, 9).double().expand(3, -1)
        generator = seeded(0)
        with _NoMeta(), torch.device("meta"):
            model.prepare(cells)
            batch = model.batch(cells, 0, generator)
            assert model.objective(batch).isfinite()
            with torch.no_grad():
                if steps_in_closed_form(model):
                    model.fit_step(batch)
            model.finish(cells)
            with torch.no_grad():
                state = model.init_state(histories.until(20) if keeps_state(model) else histories)
                if keeps_state(model):
                    state = model.update(state, histories.since(histories.count_until(20)))
                law = model.forecast(state, generator)
                law.quantile(levels), law.cdf(ahead), law.sample(4, generator), model.annotate(state)
                assert model.curve(state, ahead, levels, generator).shape == (3, 8, 5)
