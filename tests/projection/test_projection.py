import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rulnet
from tests.projection.simulated import CYCLED, STORED, ageing_test, duty, fit, history, true_losses, true_soh

YEAR = duty([91.3125] * 4, 1, [25, 32, 38, 30])
BAND = ["soh_q05", "soh_q50", "soh_q95"]


def end(model, *asked, **named):
    return model.project(*asked, **named).to_frame().iloc[-1]


def width(row):
    return row.soh_q95 - row.soh_q05


def test_ten_years_of_seasons_follow_the_true_law(model):
    table = model.project(YEAR, years=10).to_frame()
    last, (calendar, cycling) = table.iloc[-1], true_losses(pd.concat([YEAR] * 10))
    assert list(table) == ["duty", "days", "cycle", *BAND, "calendar_loss", "cycle_loss"]
    assert (last.days, last.cycle) == (3652.5, 3652.5)
    assert last.soh_q05 < 1 - calendar[-1] - cycling[-1] < last.soh_q95
    assert (last.calendar_loss, last.cycle_loss) == pytest.approx((calendar[-1], cycling[-1]), abs=0.025)
    np.testing.assert_allclose(table.calendar_loss + table.cycle_loss, 1 - table.soh_q50, atol=0.003)
    assert width(table.iloc[11]) < width(last) < 0.2


@settings(max_examples=5)
@given(st.lists(st.integers(1, 7), min_size=4, max_size=4), st.floats(0.3, 12))
def test_finer_segments_change_nothing(model, pieces, years):
    fine = YEAR.loc[YEAR.index.repeat(pieces)]
    fine[["days", "cycles"]] /= np.repeat(pieces, pieces)[:, None]
    coarse, cut = (model.project(each, years=years).to_frame() for each in (YEAR, fine))
    pd.testing.assert_frame_equal(coarse, cut, atol=1e-6)


def test_repeating_equals_writing_the_laps_out(model):
    np.testing.assert_allclose(
        *(list(end(model, *asked)[BAND]) for asked in [(YEAR, None, 3), (pd.concat([YEAR] * 3),)])
    )


def test_the_life_and_the_chances_agree_with_the_band(model):
    projection = model.project(YEAR, years=15)
    table, life, chances = projection.to_frame(), projection.life().iloc[0], projection.chances()
    assert np.interp(life.days_q50, table.days, table.soh_q50) == pytest.approx(0.8, abs=0.005)
    assert life.cycle_q50 == pytest.approx(life.days_q50)
    assert np.interp(life.days_q50 / 365.25, chances.year, chances.p_fail) == pytest.approx(0.5, abs=0.07)
    assert f"80% is reached in year {np.ceil(life.days_q50 / 365.25):.0f} (" in projection.answer()


def test_a_worn_cell_goes_on_at_its_own_pace_and_gains_by_cooling(model):
    past = duty([30] * 10, 3, 45)
    cells = pd.concat([history("usual", past), history("fast", past, 1.3)])
    futures = {"hot": duty([365], 3, 45), "cool": duty([365], 3, 25), "fast": duty([365], 3, 45)}
    found = model.project(pd.concat(own.assign(duty=name) for name, own in futures.items()), cells).to_frame()
    soh = found.set_index(["duty", "cell"]).soh_q50
    assert set(soh.index) == {("fast", "fast"), *((d, c) for d in ("hot", "cool") for c in ("usual", "fast"))}
    assert (found.days == 665).all()
    for name in ("hot", "cool"):
        assert soh[name, "usual"] == pytest.approx(true_soh(pd.concat([past, futures[name]]))[-1], abs=0.015)
    further = cells.groupby("cell").capacity_ah.last() / 5 - soh["hot"]
    assert further["fast"] > 1.1 * further["usual"]


def test_the_band_grows_away_from_the_tested_settings(model):
    tested, cold = (end(model, duty([365], 4, heat, depth=1.0)) for heat in (25, -5))
    assert width(cold) / (1 - cold.soh_q50) > 2 * width(tested) / (1 - tested.soh_q50)


def test_without_stored_cells_a_resting_duty_gets_a_wide_band_and_the_test_to_add(model):
    parked, cycled_only = duty([365], 0.1, 35), fit(ageing_test(CYCLED))
    with pytest.warns(rulnet.RulnetWarning, match="Add cells that are stored at temperature_c=35, soc_mean=0.5"):
        blind = end(cycled_only, parked)
    assert blind.soh_q05 < true_soh(parked)[-1] < blind.soh_q95
    assert width(blind) > 1.5 * width(end(model, parked))


def test_a_stress_that_never_varied_widens_the_band(model):
    cool, one_heat = duty([365], 0, 25, 0.9), fit(ageing_test([each for each in STORED + CYCLED if each[1] == 45]))
    with pytest.warns(rulnet.RulnetWarning, match="temperature_c was 45 throughout.* Add cells at temperature_c=25"):
        blind = end(one_heat, cool)
    assert blind.soh_q05 < true_soh(cool)[-1] < blind.soh_q95
    assert width(blind) > 3 * width(end(model, cool))


def test_storage_alone_needs_no_cycle_column_and_may_list_its_stresses_apart():
    test = ageing_test(STORED)
    listed = test.groupby("cell", as_index=False)[["temperature_c", "soc_mean"]].first()
    stored, shelf = fit(test[["cell", "days", "capacity_ah"]], cell_table=listed), duty([730], 0, 30, 0.6)
    assert end(stored, shelf[["days", "temperature_c", "soc_mean"]]).soh_q50 == pytest.approx(
        true_soh(shelf), abs=0.005
    )
    with pytest.warns(rulnet.RulnetWarning, match="No tested cell was cycled"):
        assert width(end(stored, YEAR.drop(columns="depth_of_discharge"))) > 0.05


def test_a_stress_that_the_duty_lacks_is_an_error_where_it_matters(model):
    with pytest.raises(rulnet.RulnetError, match="has no depth_of_discharge"):
        model.project(YEAR.drop(columns="depth_of_discharge"))
    with pytest.raises(rulnet.RulnetError, match="has no temperature_c in segment 3"):
        model.project(YEAR.assign(temperature_c=[25, 25, None, 25]))
    resting = duty([365], 0, 25)
    assert end(model, resting.drop(columns="depth_of_discharge")).equals(end(model, resting))


def test_health_may_be_a_rising_resistance():
    test = ageing_test()
    test["resistance_ohm"] = 0.02 * (1 + 4 * (1 - test.pop("capacity_ah") / 5))
    rising = fit(test, health_column="resistance_ohm", direction="rising", threshold="150%initial", rated_ah=None)
    projection, truth = rising.project(YEAR, years=3), 1 + 4 * (1 - true_soh(pd.concat([YEAR] * 3))[-1])
    last = projection.to_frame().iloc[-1]
    assert 1 < last.soh_q05 < truth < last.soh_q95
    assert last.calendar_loss + last.cycle_loss == pytest.approx(last.soh_q50 - 1, abs=0.01)
    assert "resistance_ohm is at 1" in projection.answer()


def test_predict_goes_on_with_the_latest_duty(model):
    past = pd.concat([duty([30] * 6, 3, 45), duty([30] * 4, 1, 25)])
    worn = history("worn", past)
    life = model.project(duty([30], 1, 25), worn).life().iloc[0]
    assert model.predict(worn).to_frame().rul_q50[0] == pytest.approx(life.cycle_q50 - worn.cycle.max(), rel=0.1)


def test_a_checkpoint_projects_the_same(model, tmp_path):
    model.save(tmp_path / "model.ckpt")
    saved, loaded = (each.project(YEAR, years=2).to_frame() for each in (model, rulnet.load(tmp_path / "model.ckpt")))
    pd.testing.assert_frame_equal(saved, loaded, check_exact=True)


def test_another_model_says_which_to_train():
    with pytest.raises(rulnet.RulnetError, match="model=duty"):
        rulnet.untrained(threshold=1.6).project(YEAR)
