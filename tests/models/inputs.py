"""What a model that reads covariates must gain from them, and how little useless ones may cost it.

Such a model's test file subclasses `InputsContract`, as it does `ModelContract`. All cells here are simulated.
"""

import warnings
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd
import pytest

import rulnet
from rulnet.evaluation.metrics import pinball
from rulnet.forecasting.quantiles import SCORED_LEVELS

THRESHOLD = 1.6
#: Forecasts start at this cycle, a tenth of a typical life, when the capacity has barely moved.
EARLY = 30
NOISE_COVARIATES = [f"fixed_noise_{number}" for number in range(4)]
NOISE_SIGNALS = [f"read_noise_{number}" for number in range(4)]


class Simulated(NamedTuple):
    table: pd.DataFrame
    life: np.ndarray


def stressed_cells(count, seed):
    """Lives of about 300 cycles, which the covariate `stress` foretells and the signal `resistance_ohm` hints at."""
    random, tables = np.random.default_rng(seed), []
    stress = random.normal(size=count)
    life = 300 * np.exp(-0.3 * stress + random.normal(0, 0.07, count))
    for number in range(count):
        cycle = np.arange(0, 1.1 * life[number], 6)
        lost = 0.4 * (cycle / life[number]) ** 2
        columns = {
            "cell": f"{seed}-{number:03d}",
            "cycle": cycle,
            "capacity_ah": 2 - lost + random.normal(0, 0.004, len(cycle)),
            "stress": stress[number],
            "resistance_ohm": 0.05 + 0.03 * lost + 0.002 * stress[number] + random.normal(0, 0.001, len(cycle)),
        }
        columns |= {name: random.normal() for name in NOISE_COVARIATES}
        columns |= {name: random.normal(size=len(cycle)) for name in NOISE_SIGNALS}
        tables.append(pd.DataFrame(columns))
    return Simulated(pd.concat(tables, ignore_index=True), life)


class EarlyForecasts(NamedTuple):
    quantiles: np.ndarray  # [cells, SCORED_LEVELS]
    truth: np.ndarray

    @classmethod
    def of(cls, forecaster, cells, blank=()):
        young = cells.table[cells.table.cycle <= EARLY].assign(**dict.fromkeys(blank, np.nan))
        return cls(forecaster.predict(young).quantile(SCORED_LEVELS).clip(max=1500), cells.life - EARLY)

    @property
    def crps(self):
        return pinball(self.quantiles, self.truth, self.truth < 0, np.array(SCORED_LEVELS)).mean()

    @property
    def cover90(self):
        return ((self.quantiles[:, 0] <= self.truth) & (self.truth <= self.quantiles[:, -1])).mean()

    @property
    def width90(self):
        return np.median(self.quantiles[:, -1] - self.quantiles[:, 0])

    @property
    def median(self):
        return self.quantiles[:, SCORED_LEVELS.index(0.5)]


class InputsContract:
    model: ClassVar
    #: Further keywords of `rulnet.fit`.
    keywords: ClassVar = {}

    @classmethod
    def fit(cls, table, **inputs):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rulnet.RulnetWarning)  # that a model ignores signals
            return rulnet.fit(table, cls.model, threshold=THRESHOLD, **cls.keywords, **inputs)

    @pytest.fixture(scope="class")
    @classmethod
    def references(cls):
        return stressed_cells(50, seed=0).table

    @pytest.fixture(scope="class")
    @classmethod
    def new(cls):
        return stressed_cells(60, seed=1)

    @pytest.fixture(scope="class")
    @classmethod
    def without(cls, references, new):
        return EarlyForecasts.of(cls.fit(references), new)

    @pytest.fixture(scope="class")
    @classmethod
    def informed(cls, references):
        """Trained with the covariate, which one reference in ten lacks."""
        blanks = references.assign(stress=references.stress.mask(references.cell.str.endswith("7")))
        return cls.fit(blanks, covariates=["stress"])

    def test_a_covariate_that_foretells_life_cuts_the_early_error_by_30_percent(self, informed, new, without):
        assert EarlyForecasts.of(informed, new).crps <= 0.7 * without.crps

    def test_eight_columns_of_noise_raise_it_by_at_most_8_percent(self, references, new, without):
        misled = self.fit(references, covariates=NOISE_COVARIATES, signals=NOISE_SIGNALS)
        assert EarlyForecasts.of(misled, new).crps <= 1.08 * without.crps

    def test_with_three_references_inputs_barely_move_the_forecast(self, references, new):
        three = references[references.cell <= "0-002"]
        inputs = {"covariates": ["stress", *NOISE_COVARIATES], "signals": ["resistance_ohm"]}
        moved, plain = (EarlyForecasts.of(self.fit(three, **given), new) for given in (inputs, {}))
        assert np.abs(np.log(moved.median / plain.median)).mean() < 0.05

    def test_a_cell_that_lacks_the_input_fares_as_under_a_model_without_it(self, informed, new, without):
        lacking = EarlyForecasts.of(informed, new, blank=["stress"])
        assert lacking.crps <= 1.15 * without.crps
        assert lacking.cover90 >= min(without.cover90, 0.9) - 0.1
        assert lacking.width90 > 1.5 * EarlyForecasts.of(informed, new).width90

    def test_a_checkpoint_keeps_what_was_learned_of_the_input(self, informed, new, tmp_path):
        informed.save(tmp_path / "model.ckpt")
        loaded = EarlyForecasts.of(rulnet.load(tmp_path / "model.ckpt"), new)
        np.testing.assert_array_equal(loaded.quantiles, EarlyForecasts.of(informed, new).quantiles)
