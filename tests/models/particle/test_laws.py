"""The laws that ship, a user's own, and typed ranges."""

import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch

import rulnet
from rulnet.errors import RulnetError
from rulnet.models.particle import Law, Particle, Range
from rulnet.models.particle.law import find_law
from rulnet.numerics import kalman
from rulnet.papers.hu2015.setting import THRESHOLD, paper_filter, population, ranges

MANUAL = Path(__file__).parents[3] / "docs" / "models" / "particle.md"


def values(**numbers):
    return SimpleNamespace(**{name: torch.tensor([x], dtype=torch.float64) for name, x in numbers.items()})


def moments(law, p, steps):
    state, age = kalman.Gaussian(kalman.filled(law.start(p), p.start)), torch.zeros(1).double()
    for elapsed in torch.tensor(steps).double():
        state, age = kalman.predict(state, law.step(p, age, elapsed)), age + elapsed
    return torch.cat([*state.mean, *state.covariance])


def test_a_long_step_of_the_double_exponential_is_many_of_the_papers():
    p = values(start=0.9, fade_rate=0, knee=-2e-4, knee_rate=0.05, fade_noise=1e-4, knee_noise=1e-3)
    law = find_law("double_exponential")
    torch.testing.assert_close(moments(law, p, [2.5, 37.5]), moments(law, p, [1] * 40), rtol=1e-9, atol=0)
    assert float(moments(law, p, [40])[1]) == pytest.approx(np.exp(2))


@pytest.mark.parametrize("memory", [3.0, 40.0, 1000.0])
def test_a_long_step_of_a_curve_is_many_short_ones(memory):
    p = values(start=2, drop=0.4, life=100, fade_power=1, wander=1e-4, pace=0.3, memory=memory)
    law = find_law("power")
    torch.testing.assert_close(moments(law, p, [20, 20]), moments(law, p, [0.5] * 80), rtol=1e-3, atol=1e-12)


def test_the_curves_lose_their_drop_at_their_life_and_a_low_power_slows():
    p = values(start=2, drop=0.4, life=100, fade_power=0.5, knee=3, knee_power=6, settle=0, settle_time=0)
    age = torch.linspace(0, 100, 11).double()
    for name in ("power", "power_knee"):
        assert find_law(name).curve(p, age)[[0, -1]].tolist() == pytest.approx([2, 1.6])
    assert (find_law("power").curve(p, age).diff(n=2) > 0).all()


def test_typed_ranges_forecast_with_no_training_cells():
    cell = population(1, seed=3)
    life = int(cell.count)
    table = pd.DataFrame({"cell": "new", "cycle": cell.cycle[0], "capacity_ah": cell.health[0]})[: life - 30]
    model = rulnet.untrained({"name": "particle", "law": "double_exponential", "ranges": ranges()}, threshold=THRESHOLD)
    low, high = model.predict(table).quantile([0.05, 0.95])[0]
    assert 20 <= low <= 30 <= high <= 40


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({}, "needs model.ranges for: start, drop, life, fade_power, knee, knee_power, noise"),
        (
            {"law": "power", "ranges": {"start": 2, "drop": 1, "life": 9, "fade_power": 1, "noise": 1, "pace": 1}},
            ": memory",
        ),
        ({"law": "powr"}, "Did you mean 'power'"),
        ({"sampler": "kss"}, "Did you mean 'ks'"),
        ({"ranges": {"lif": 3}}, "Did you mean 'life'"),
        ({"ranges": {"life": [900, 400]}}, r"model.ranges.life must be a number or \[low, high\]"),
        ({"ranges": {"life": "long"}}, "model.ranges.life"),
        ({"ranges": {"life": [-5, 400]}}, "model.ranges.life must not be negative"),
        ({"ranges": {"noise": 0}}, "must be positive"),
        ({"ranges": [1, 2]}, "must map names to ranges"),
        ({"particles": 3}, "model.particles"),
        ({"smoothing": 2}, "model.smoothing"),
        ({"horizon": "far"}, "model.horizon"),
    ],
)
def test_a_mistake_names_its_cure(settings, words):
    with pytest.raises(RulnetError, match=words):
        rulnet.untrained({"name": "particle"} | settings, threshold=1)


def test_two_decaying_exponentials_may_be_typed():
    typed = {"start": 1.8, "fade_rate": -1e-3, "knee": 0.2, "knee_rate": -0.05, "noise": 0.01}
    model = rulnet.untrained({"name": "particle", "law": "double_exponential", "ranges": typed}, threshold=1.4)
    assert model.track().update(1, 1.99).forecast().quantile(0.5) == pytest.approx(
        1000 * np.log(1.8 / 1.4) - 1, abs=0.05
    )


def test_a_faulty_law_is_named():
    class Crossing(Law):
        name = "test_crossing"

        def ranges(self, typical):
            return {"rate": Range(-1, 1, log=True)}

    with pytest.raises(RulnetError, match=r"'test_crossing' gives 'rate'.*same sign"):
        Particle(law="test_crossing")


def test_an_installed_law_is_found_by_its_entry_point(tmp_path, monkeypatch):
    (tmp_path / "lab_laws.py").write_text(
        "from rulnet.models.particle.laws import Power\nclass Lab(Power): name = 'lab'"
    )
    (info := tmp_path / "lab_laws-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: lab_laws\nVersion: 1")
    (info / "entry_points.txt").write_text("[rulnet.laws]\nlab = lab_laws:Lab")
    monkeypatch.syspath_prepend(tmp_path)
    assert type(Particle(law="lab").law).__name__ == "Lab"


def test_the_manuals_examples_run():
    own_law, typed = (
        next(code for code in re.findall(r"```python\n(.*?)```", MANUAL.read_text(), re.DOTALL) if word in code)
        for word in ("(Law)", "untrained")
    )
    assert len(own_law.splitlines()) <= 25
    exec(own_law, names := {})
    assert names["model"].model.law.name == "root_and_knee"
    waiting = names["table"].query("status == 'ok'")
    assert len(waiting) == 6
    assert ((waiting.rul_q05 > 0) & waiting.rul_q50.between(10, 600)).all()

    exec(typed, names := {})
    assert 100 < names["tracker"].forecast().quantile(0.5)[0] < 600


@pytest.mark.parametrize("sampler", ["uc", "ks"])
def test_reusing_a_stationary_law_s_step_changes_no_number(sampler, monkeypatch):
    cycle = np.cumsum([1, 1, 1, 2, 2, 1, 3] * 4)
    cell = rulnet.Fleet.from_series([cycle], [0.92 - 0.001 * cycle], THRESHOLD)
    model = paper_filter(0, sampler=sampler, ranges=ranges("well defined"), particles=200)
    reused = model.init_state(cell).run.cloud
    monkeypatch.setattr(type(model.law), "stationary", False)
    assert torch.equal(model.init_state(cell).run.cloud.log_weight, reused.log_weight)
