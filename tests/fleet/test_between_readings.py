"""`eol_between=interpolate`."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rulnet
from rulnet import Fleet
from rulnet.fleet import LifeRule
from rulnet.fleet.fingerprint import fingerprint
from rulnet.fleet.status import status

readings = st.lists(st.tuples(st.sampled_from([1, 1, 6, 50]), st.floats(0.5, 2)), min_size=1, max_size=40)


def checkups(lives, until=1000):
    """Straight lines that meet 1.6 Ah at these lives, read every 100 cycles."""
    cycle = np.arange(0, until + 1, 100)
    tables = [
        pd.DataFrame({"cell": f"c{life}", "cycle": cycle, "capacity_ah": 2 - 0.4 * cycle / life}) for life in lives
    ]
    return pd.concat(tables)


@given(st.lists(readings, min_size=1, max_size=4), st.sampled_from([1, 3, 11]))
def test_life_ends_between_the_last_good_reading_and_the_next(cells, window):
    cycles, healths = [np.cumsum([gap for gap, _ in cell]) for cell in cells], [[h for _, h in cell] for cell in cells]
    late = Fleet.from_series(cycles, healths, 0.9, LifeRule(window))
    between = replace(late, rule=LifeRule(window, interpolate=True))
    failed = late.life.isfinite()
    last_good = late.until(late.end_cycle - 0.5).last_cycle
    assert (between.life.isfinite() == failed).all()
    assert ((last_good <= between.life) & (between.life <= late.life))[failed].all()
    assert (between.until_failure().count == late.until_failure().count).all()
    np.testing.assert_array_equal(status(between).life, between.life)
    assert (status(between).provisional == status(late).provisional).all()
    assert fingerprint(between) != fingerprint(late)


@pytest.mark.filterwarnings("ignore::rulnet.RulnetWarning")
def test_a_checkpoint_keeps_the_rule_and_forecasts_the_crossing(tmp_path):
    lives = [430, 520, 610, 675, 740, 810]
    model = rulnet.fit(
        checkups(lives),
        optimizer={"name": "adam", "steps": 0},
        validation_folds=0,
        threshold=1.6,
        eol_between="interpolate",
    )
    model.save(tmp_path / "model.ckpt")
    model = rulnet.load(tmp_path / "model.ckpt")
    np.testing.assert_allclose(model.predict(checkups(lives)).to_frame()["eol_cycle"], lives)
    young = checkups([630], until=600)
    assert model.predict(young).quantile(0.5) == pytest.approx(30, abs=15)
    assert model.predict(young, eol_between="reading").quantile(0.5) == pytest.approx(100)
