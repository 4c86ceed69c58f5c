"""Finding a model by name, without importing the others."""

import importlib
import importlib.util
import inspect
from collections.abc import Mapping
from importlib import resources
from typing import Any

import torch

from rulnet.errors import RulnetError, unknown
from rulnet.models.base import Model
from rulnet.storage.checkpoint import Checkpoint

DEFAULT_MODEL = "fleetnet"
ENTRY_POINTS = "rulnet.models"
#: The packages in which a built-in model has a module of its own name.
_HOMES = ("rulnet.models", *(f"rulnet.models.{family}" for family in ("wiener", "rests", "recurrent", "baselines")))
#: A model or an optimizer: its name, or a mapping of `name` and settings, as in its config.
Choice = str | Mapping[str, Any]


def named(choice: Choice, kind: str) -> tuple[str, dict[str, Any]]:
    """A choice as its name and its settings."""
    if isinstance(choice, str):
        return choice, {}
    if not isinstance(choice, Mapping) or "name" not in choice:
        raise RulnetError(f"Give the {kind} as a name, or as a dictionary of 'name' and its settings.")
    return choice["name"], {key: value for key, value in choice.items() if key != "name"}


def built_in_names() -> list[str]:
    """Each built-in model is a module NAME in `rulnet/models/` or a folder of it, and `conf/model/NAME.yaml`."""
    configs = resources.files("rulnet.conf") / "model"
    return sorted(file.name.removesuffix(".yaml") for file in configs.iterdir() if file.name.endswith(".yaml"))


def outside_models() -> dict[str, Any]:
    """The entry points of installed models, by name."""
    from importlib.metadata import entry_points

    return {entry.name: entry for entry in entry_points(group=ENTRY_POINTS)}


def model_class(name: str) -> type[Model]:
    modules = [f"{home}.{name}" for home in _HOMES if str(name).isidentifier()]
    if module := next(filter(importlib.util.find_spec, modules), None):
        importlib.import_module(module)
    elif name in (outside := outside_models()):
        loaded = outside[name].load()
        if getattr(loaded, "name", None) != name:
            raise RulnetError(f"The entry point '{name}' must be a rulnet.Model whose `name` is '{name}'.")
        return loaded
    waiting: list[type[Model]] = Model.__subclasses__()
    while waiting:
        found = waiting.pop()
        if vars(found).get("name") == name:
            return found
        waiting += found.__subclasses__()
    raise unknown("model", name, [*built_in_names(), *outside_models()])


def default_arguments(name: str) -> dict[str, Any]:
    """The constructor's keywords and their defaults, with tuples as lists."""
    parameters = inspect.signature(model_class(name)).parameters.values()
    defaults = {p.name: p.default for p in parameters if p.default is not p.empty}
    return {key: list(value) if isinstance(value, tuple) else value for key, value in defaults.items()}


def full_arguments(name: str, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The defaults with `arguments` in their place. An unknown key or a value of the wrong kind is an error."""
    defaults = default_arguments(name)
    for key, value in arguments.items():
        if key not in defaults:
            raise unknown(f"setting of {name}", key, defaults)
        default = defaults[key]
        kinds: Any = {float: (int, float), list: (list, tuple)}.get(type(default), type(default))
        nullable = value is None and "None" in str(inspect.signature(model_class(name)).parameters[key].annotation)
        if default is not None and not nullable and not isinstance(value, kinds):
            raise RulnetError(f"model.{key} must be a value like {default!r}, not {value!r}.")
    return model_class(name).resolve(defaults | dict(arguments))


def build(name: str, arguments: Mapping[str, Any] | None = None, seed: int = 0) -> Model:
    """A new model whose starting weights follow from `seed`. The global random state is left alone."""
    model = _constructed(name, full_arguments(name, arguments or {}), seed)
    model.initialise()
    return model


def rebuild(checkpoint: Checkpoint) -> Model:
    """The model that `checkpoint` holds, ready to forecast."""
    model = _constructed(checkpoint.model, checkpoint.arguments, checkpoint.seed)
    restore(model, checkpoint.state)
    return model.eval()


def _constructed(name: str, arguments: Mapping[str, Any], seed: int) -> Model:
    kind = model_class(name)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        model = kind(**arguments)
    model.seed = seed
    return model


def restore(model: Model, state: Mapping[str, Any]) -> None:
    """Load a `state_dict` whose tensors may have other shapes than a new model's, since training sizes some."""
    for key, tensor in model.state_dict(keep_vars=True).items():
        saved = state.get(key)
        if isinstance(tensor, torch.Tensor) and isinstance(saved, torch.Tensor) and saved.shape != tensor.shape:
            tensor.data = tensor.new_empty(saved.shape)
    model.load_state_dict(state)
