"""The gate between the network and the forest, and the script that fits it."""

import json

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from benchmarks import gate
from rulnet.models.fleetnet.blend import GATE_FILE, Members, Support, blend, fitted_gate, signs
from rulnet.models.fleetnet.target import LEVELS, from_target

SCORES = torch.special.ndtri(torch.tensor(LEVELS))


def support(cells, **given):
    usual = {"references": 40, "lives": 40, "ended": 1, "novelty": 0, "similarity": 0.95}
    return Support(**{name: torch.full((cells,), float(value)) for name, value in (usual | given).items()})


def test_the_file_has_the_weights_of_each_sign_in_order():
    quantiles = 0.2 * SCORES[None]
    assert list(json.loads(GATE_FILE.read_text())) == list(signs(quantiles, support(1)))


@given(st.floats(-3, 3), st.floats(-3, 3), st.integers(0, 400), st.floats(0, 1), st.floats(0, 2))
def test_a_blend_is_in_order_and_near_its_parts(network, forest, lives, ended, novelty):
    parts = Members(network + 0.2 * SCORES[None], forest + 0.1 * SCORES[None], network + 0.4 * SCORES[None])
    blended = blend(parts, support(1, lives=lives, ended=ended, novelty=novelty), fitted_gate())[0]
    assert (blended.diff() > 0).all()
    assert min(network, forest) - 1e-5 < blended[LEVELS.index(0.5)] < max(network, forest) + 1e-5


def test_the_forest_has_no_say_before_a_life_has_ended():
    network, running = 0.2 * SCORES[None], support(1, lives=0, ended=0)
    members = (Members(network, network + gap, network) for gap in (0, 2))
    torch.testing.assert_close(*(blend(each, running, fitted_gate()) for each in members))


def test_the_history_alone_has_half_the_say_in_a_running_test_and_none_in_a_finished_one():
    members = Members(0.2 * SCORES[None], 0.2 * SCORES[None], 1 + 0.2 * SCORES[None])
    for ended, median in ((0, 0.5), (1, 0.0)):
        assert blend(members, support(1, ended=ended), fitted_gate())[0, LEVELS.index(0.5)] == pytest.approx(median)


def test_the_fit_finds_the_better_forecaster_and_the_width_that_holds():
    generator, cells = torch.Generator().manual_seed(0), 2000
    centre, error, noise = torch.randn(3, cells, generator=generator)
    network, forest = (centre + 0.6 * noise)[:, None] + 0.1 * SCORES, centre[:, None] + 0.1 * SCORES
    age = torch.full((cells,), 100.0)
    forecasts = gate.Forecasts(
        Members(network, forest, network), support(cells), age, age * from_target(centre + 0.2 * error)
    )
    found = gate.gated_scores(gate.fit({("aged", "made up"): forecasts}), forecasts)
    assert 0.91 < found["cover90"] < 0.96  # the fit leaves 2.5% beyond each end
    assert found["crps"] < 1.05 * gate.scores(centre[:, None] + 0.2 * SCORES, forecasts)["crps"]
