"""What a fit asks of a model, and what it records of the data."""

from dataclasses import replace
from typing import ClassVar

import pytest
import torch

import rulnet
from rulnet.fleet import Fleet, VoltageCurves
from rulnet.fleet.fingerprint import fingerprint
from rulnet.models import abilities
from rulnet.training.loop import train

QUESTIONS = {
    "update": abilities.keeps_state,
    "shard": abilities.shards,
    "fit_step": abilities.steps_in_closed_form,
    "linearize": abilities.linearises,
    "members": abilities.is_ensemble,
}
CELLS = Fleet.from_series([[1, 2, 3], [1, 2]], [[2, 1.9, 1.8], [2, 1.7]], 1.6)


class Bare(rulnet.Model):
    name = "bare"
    optimizers: ClassVar = {"closed_form": {}}
    objective = forecast = None


@pytest.mark.parametrize("member", QUESTIONS)
def test_defining_a_member_declares_its_ability_alone_and_heirs_keep_it(member):
    parent = type("Parent", (Bare,), {member: 3 if member == "members" else lambda *_: None})
    heir = type("Heir", (parent,), {})()
    assert [name for name, has in QUESTIONS.items() if has(heir)] == [member]


def test_an_optimizer_that_the_model_cannot_serve_is_refused():
    with pytest.raises(rulnet.RulnetError, match="`fit_step` method, not bare"):
        train(Bare(), CELLS)


def test_the_fingerprint_follows_the_readings_and_the_rule():
    others = (replace(CELLS, measured=CELLS.measured + 1e-9), replace(CELLS, rule=replace(CELLS.rule, window=3)))
    assert fingerprint(replace(CELLS)) == fingerprint(CELLS) not in map(fingerprint, others)


def test_the_fingerprint_tells_every_input_apart():
    curves = VoltageCurves(CELLS.cycle[:, :1], torch.ones(2, 1, 4), 200)
    changes = [
        {},
        {"signals": {"a": CELLS.health}},
        {"signals": {"b": CELLS.health}},
        {"signals": {"a": CELLS.cycle}},
        {"covariates": {"a": CELLS.threshold}},
        {"covariates": {"a": CELLS.last_cycle}},
        {"covariates": {"a": CELLS.last_cycle}, "covariates_stated_at": {"a": CELLS.last_cycle}},
        {"expected_life": CELLS.last_cycle},
        {"voltage_curves": curves},
        {"voltage_curves": replace(curves, first_step=201)},
        {"voltage_curves": replace(curves, capacity=2 * curves.capacity)},
    ]
    assert len({fingerprint(replace(CELLS, **change)) for change in changes}) == len(changes)
