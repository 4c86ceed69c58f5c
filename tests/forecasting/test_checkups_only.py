"""`eol_on=checkup`, where the check-ups lie above or below the cycling between them."""

import numpy as np
import pandas as pd
import pytest

import rulnet

pytestmark = pytest.mark.filterwarnings("ignore::rulnet.RulnetWarning")
RULE = {"threshold": 1.6, "eol_on": "checkup"}


def cell(offset, until, fade=0.00075, name="new"):
    """At the usual fade, the check-ups reach the threshold at cycle 533."""
    cycle = np.arange(1, until + 1)
    checkup = cycle % 100 == 1
    capacity = np.random.default_rng(until).normal(2 - fade * cycle - offset * ~checkup, 0.001)
    return pd.DataFrame({"cell": name, "cycle": cycle, "capacity_ah": capacity, "checkup": checkup})


@pytest.mark.parametrize("offset", [0.1, -0.1])
def test_the_forecast_is_of_the_check_ups_crossing(offset):
    aged = pd.concat(cell(offset, 900 + n, fade, f"aged{n}") for n, fade in enumerate(np.linspace(7e-4, 8e-4, 6)))
    for model in (
        rulnet.untrained(**RULE),
        *(rulnet.fit(aged, name, validation_folds=0, **RULE) for name in ("wpme", "fleetnet")),
    ):
        assert model.predict(cell(offset, 450)).quantile(0.5) == pytest.approx(83, rel=0.25)


def test_a_low_check_up_is_no_dip():
    row = rulnet.untrained(**RULE).predict(cell(-0.1, 690)).to_frame().iloc[0]
    assert (row["status"], row["eol_cycle"]) == ("failed", pytest.approx(534, abs=3))
