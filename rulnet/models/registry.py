"""Finding a model by name, without importing the others, and making one."""

import copy
import importlib
import importlib.util
import inspect
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from importlib import resources
from typing import Any, Self

import torch

from rulnet.errors import RulnetError, unknown
from rulnet.models.base import Model
from rulnet.models.outside import MODEL_FILES, import_listed_models, imported, installed_models
from rulnet.storage.checkpoint import Checkpoint

DEFAULT_MODEL = "fleetnet"
#: The packages in which a built-in model has a module of its own name.
_HOMES = ("rulnet.models", *(f"rulnet.models.{family}" for family in ("wiener", "rests", "recurrent", "baselines")))
#: A model or an optimizer: its name or its class, or a mapping of `name` or `_target_` and settings, as in its config.
Choice = str | type | Mapping[str, Any]
Kind = str | type[Model]


def named(choice: Choice, kind: str) -> tuple[Any, dict[str, Any]]:
    """A choice as its name or its class, and its settings."""
    if isinstance(choice, str | type):
        return choice, {}
    if not isinstance(choice, Mapping) or not {"name", "_target_"} & choice.keys():
        raise RulnetError(f"Give the {kind} as a name, a class, or a dictionary of settings with 'name' or '_target_'.")
    settings = {key: value for key, value in choice.items() if key not in ("name", "_target_", "_partial_")}
    if "_target_" not in choice:
        return choice["name"], settings
    if not isinstance(found := imported(choice["_target_"]), type):
        raise RulnetError(f"The _target_ of the {kind} must be a class, and {choice['_target_']} is not.")
    return found, settings


def built_in_names() -> list[str]:
    """Each built-in model is a module NAME in `rulnet/models/` or a folder of it, and `conf/model/NAME.yaml`."""
    configs = resources.files("rulnet.conf") / "model"
    return sorted(file.name.removesuffix(".yaml") for file in configs.iterdir() if file.name.endswith(".yaml"))


def model_class(name: Kind) -> type[Model]:
    """A user's own model goes before a built-in one of the same name, so that a new release cannot displace it."""
    if isinstance(name, type):
        if not issubclass(name, Model):
            raise RulnetError(f"A model must be a subclass of rulnet.Model, and {name.__name__} is not.")
        return name
    import_listed_models()
    if name in (installed := installed_models()):
        loaded = installed[name].load()
        if getattr(loaded, "name", None) != name:
            raise RulnetError(f"The entry point '{name}' must be a rulnet.Model whose `name` is '{name}'.")
        return loaded
    modules = [f"{home}.{name}" for home in _HOMES if str(name).isidentifier()]
    if module := next(filter(importlib.util.find_spec, modules), None):
        importlib.import_module(module)
    if found := [kind for kind in _newest_first(Model) if kind.name == name]:
        return min(found, key=lambda kind: kind.__module__.startswith("rulnet."))
    error = unknown("model", name, [*built_in_names(), *installed])
    raise RulnetError(f"{error} If it is your own, import it first, or name its file in {MODEL_FILES}.")


def _newest_first(parent: type) -> Iterator[type[Model]]:
    children: list[Any] = parent.__subclasses__()
    for kind in reversed(children):
        yield kind
        yield from _newest_first(kind)


def _parameters(kind: type[Model]) -> dict[str, inspect.Parameter]:
    _, *parameters = inspect.signature(kind.__init__).parameters.values()
    return {p.name: p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}


def default_arguments(name: Kind) -> dict[str, Any]:
    """The constructor's keywords and their defaults, with tuples as lists."""
    defaults = {p.name: p.default for p in _parameters(model_class(name)).values() if p.default is not p.empty}
    return {key: list(value) if isinstance(value, tuple) else value for key, value in defaults.items()}


def full_arguments(name: Kind, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The defaults with `arguments` in their place. An unknown key or a value of the wrong kind is an error."""
    kind = model_class(name)
    parameters, defaults = _parameters(kind), default_arguments(kind)
    for key, value in arguments.items():
        if key not in parameters:
            raise unknown(f"setting of {kind.name}", key, parameters)
        default = defaults.get(key)
        kinds: Any = {float: (int, float), list: (list, tuple)}.get(type(default), type(default))
        nullable = value is None and "None" in str(parameters[key].annotation)
        if default is not None and not nullable and not isinstance(value, kinds):
            raise RulnetError(f"model.{key} must be a value like {default!r}, not {value!r}.")
    for key in parameters.keys() - defaults - arguments.keys():
        raise RulnetError(f"{kind.name} needs a value for model.{key}.")
    return kind.resolve(defaults | dict(arguments))


def build(name: Kind, arguments: Mapping[str, Any] | None = None, seed: int = 0) -> Model:
    """A new model whose starting weights follow from `seed`. The global random state is left alone."""
    kind = model_class(name)
    return _initialised(_constructed(kind, full_arguments(kind, arguments or {}), seed))


@dataclass(frozen=True)
class Blueprint:
    """Makes the new model of each fit: by its constructor, or as a copy of the instance that a user gave."""

    kind: type[Model]
    arguments: dict[str, Any]
    seed: int
    instance: Model | None = None

    @classmethod
    def of(cls, choice: Choice | Model, seed: int) -> Self:
        instance = None
        if isinstance(choice, Model):
            instance, kind, (positional, keywords) = choice, type(choice), choice.constructed_with
            given = dict(zip(_parameters(kind), positional, strict=False)) | keywords
        else:
            name, given = named(choice, "model")
            kind = model_class(name)
        arguments = full_arguments(kind, given)
        for key, value in arguments.items():
            try:
                json.dumps(value, default=lambda array: array.tolist())
            except (AttributeError, TypeError) as error:
                raise RulnetError(
                    f"A checkpoint cannot hold {kind.name}'s argument {key}, a {type(value).__name__}. Let the "
                    "constructor take numbers, text and lists, and make the rest from them."
                ) from error
        return cls(kind, arguments, seed, instance)

    def build(self, candidate: Mapping[str, Any] | None = None) -> Model:
        """With the changes of one of the `candidates`."""
        if self.instance is None:
            return build(self.kind, self.arguments | dict(candidate or {}), self.seed)
        model = copy.deepcopy(self.instance)
        model.seed = self.seed
        return _initialised(model)

    def candidates(self) -> list[dict[str, Any]]:
        """An instance is taken as it is."""
        return self.build().candidates() if self.instance is None else [{}]


def rebuild(checkpoint: Checkpoint) -> Model:
    """The model that `checkpoint` holds, ready to forecast."""
    model = _constructed(model_class(checkpoint.model), checkpoint.arguments, checkpoint.seed)
    restore(model, checkpoint.state)
    model.is_initialised = True
    return model.eval()


def _initialised(model: Model) -> Model:
    if not model.is_initialised:
        model.initialise()
        model.is_initialised = True
    return model


def _constructed(kind: type[Model], arguments: Mapping[str, Any], seed: int) -> Model:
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
