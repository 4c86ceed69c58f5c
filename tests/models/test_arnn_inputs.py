"""The ARNN's covariates and signals."""

from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
import torch

import rulnet
from rulnet.fleet import Fleet
from rulnet.models.recurrent.arnn import Arnn
from rulnet.models.recurrent.user_inputs import recent_mean
from rulnet.training.saving import SaveLast
from tests.models.inputs import THRESHOLD, EarlyForecasts, InputsContract


class TestInputs(InputsContract):
    model: ClassVar = {"name": "arnn", "members": 20}

    def test_a_signal_with_blanks_that_hints_at_life_cuts_the_early_error(self, references, new, without):
        sparse = references.assign(resistance_ohm=references.resistance_ohm.where(references.cycle % 12 == 0))
        assert EarlyForecasts.of(self.fit(sparse, signals=["resistance_ohm"]), new).crps <= 0.8 * without.crps

    def test_a_resumed_fit_ends_as_an_unbroken_one(self, references, tmp_path, monkeypatch):
        optimizer = {"name": "rlm", "steps": 2}
        options = {"threshold": THRESHOLD, "optimizer": optimizer, "covariates": ["stress"]}
        unbroken = rulnet.fit(references, self.model, **options).model
        assert unbroken.network.inputs == Arnn().network.inputs + 2
        save = SaveLast.on_train_batch_start

        def save_and_stop(callback, trainer, *arguments):
            callback.seconds = 0
            save(callback, trainer, *arguments)
            if trainer.global_step:
                raise KeyboardInterrupt

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(SaveLast, "on_train_batch_start", save_and_stop)
            rulnet.fit(references, self.model, run_dir=tmp_path, **options)
        assert torch.load(tmp_path / "last.ckpt")["step"] == 1
        resumed = rulnet.fit(references, self.model, run_dir=tmp_path, resume=True, **options).model
        assert torch.equal(resumed.weights, unbroken.weights)


def test_a_signal_is_averaged_over_the_step_up_to_its_last_reading():
    random = np.random.default_rng(0)
    cycle = random.uniform(0.5, 4, 40).cumsum()
    values = np.where((random.random(40) < 0.5) & (cycle > 9), random.normal(size=40), np.nan)
    ages = np.linspace(cycle[0], cycle[-1] + 20, 60)
    found = recent_mean(
        Fleet.from_series([cycle], [cycle], 0.0), torch.tensor(values)[None], torch.tensor(ages)[None], 7
    )
    known = pd.Series(values, cycle).dropna()
    seen = (known[known.index <= age] for age in ages)
    np.testing.assert_allclose(found[0], [own[own.index > own.index.max() - 7].mean() for own in seen])
