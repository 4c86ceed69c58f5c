"""Constructors own the defaults, and these tests hold the YAML to them."""

import inspect
from dataclasses import asdict, fields
from importlib import resources
from pathlib import Path

import pytest
import yaml
from hydra import compose, initialize_config_module
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import OmegaConf

import rulnet
from rulnet.data.datasets.named import NAMED
from rulnet.data.options import DataOptions
from rulnet.evaluation.protocol import Protocol
from rulnet.models.registry import build, built_in_names, default_arguments, named
from rulnet.training.monitoring import Checks, EarlyStopping, HeldOutChecks
from rulnet.training.settings import optimizer_settings

CONF = resources.files("rulnet.conf")
MAIN_MODELS = ["arnn", "fleetnet", "lstm", "multiphase", "particle", "relaxation", "wpme"]


def composed(name, *overrides):
    with initialize_config_module("rulnet.conf", version_base="1.3"):
        return compose(name, list(overrides), return_hydra_config=True)


def built(config):
    model = build(*named(OmegaConf.to_container(config.model), "model"))
    optimizer_settings(model, OmegaConf.to_container(config.optimizer))
    return model


@pytest.mark.parametrize("name", built_in_names())
def test_a_models_config_has_its_constructors_defaults(name):
    assert yaml.safe_load((CONF / "model" / f"{name}.yaml").read_text()) == {"name": name, **default_arguments(name)}


@pytest.mark.parametrize("name", built_in_names())
def test_every_model_inherits_the_shared_tests(name):
    sources = [path.read_text() for path in Path(__file__).parents[1].glob("models/**/test_*.py")]
    assert any("ModelContract)" in source and f'"{name}"' in source for source in sources)


@pytest.mark.parametrize("name", ["demo", "files", *NAMED])
def test_every_data_set_has_every_option_as_an_open_key(name):
    open_keys = dict.fromkeys(["query", *(option.name for option in fields(DataOptions))])
    assert composed("train", f"data={name}").data == {"name": name, "path": None, "test_cells": [], **open_keys}
    assert name in composed("train").hydra.help.template


def test_both_routes_have_the_same_defaults():
    config, fit = composed("train"), inspect.signature(rulnet.fit).parameters
    assert (config.model.name, config.optimizer.name) == (fit["model"].default, fit["optimizer"].default)
    assert (config.seed, config.validation_folds) == (fit["seed"].default, fit["validation_folds"].default)
    assert config.eval == asdict(Protocol())
    assert config.callbacks == {"held_out": asdict(HeldOutChecks()), "histograms": asdict(Checks())}
    stopping = composed("train", "callbacks=early_stopping").callbacks
    assert stopping == {**config.callbacks, "early_stopping": asdict(EarlyStopping())}


@pytest.mark.parametrize("name", [path.name.removesuffix(".yaml") for path in (CONF / "experiment").iterdir()])
def test_an_experiment_builds(name):
    assert built(composed("train", f"experiment={name}")).name in built_in_names()


@pytest.mark.parametrize("name", MAIN_MODELS)
def test_both_ends_of_a_search_space_build(name):
    space = composed("evaluate", f"search={name}").hydra.sweeper.params
    sweeps = [OverridesParser.create().parse_override(f"{key}={value}") for key, value in space.items()]
    values = [
        (s.value().start, s.value().end) if s.is_interval_sweep() else list(s.sweep_string_iterator()) for s in sweeps
    ]
    for end in (0, -1):
        assert (
            built(
                composed("evaluate", f"search={name}", *(f"{k}={v[end]}" for k, v in zip(space, values, strict=True)))
            ).name
            == name
        )


def test_the_slurm_launcher_asks_for_as_many_cpus_as_it_uses():
    config = composed("evaluate", "launcher=slurm", "trainer.threads=4", "workers=3")
    assert (config.hydra.launcher.cpus_per_task, config.hydra.launcher.array_parallelism) == (4, 3)
