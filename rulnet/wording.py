"""How a message names an option: as the keyword, the flag or the config key that its reader would type."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal

FrontEnd = Literal["python", "flags", "config"]

#: The config key of each Python keyword that is not a data option. A data option's key is `data.NAME`.
_CONFIG_KEYS = {
    "model": "model",
    "impedance": "impedance",
    "validation_folds": "validation_folds",
    "every": "eval.every",
    "horizon": "eval.horizon",
    "folds": "eval.folds",
    "fold_seed": "eval.seed",
    "alpha": "eval.alpha",
    "beta": "eval.beta",
    "situation": "eval.situation",
    "at": "eval.at",
}

_front_end: ContextVar[FrontEnd] = ContextVar("front_end", default="python")


@contextmanager
def worded_for(front_end: FrontEnd) -> Iterator[None]:
    """Within this block, messages name options as `front_end` spells them."""
    token = _front_end.set(front_end)
    try:
        yield
    finally:
        _front_end.reset(token)


def flag(name: str) -> str:
    """The command line's flag for the Python keyword `name`."""
    return "--" + name.replace("_", "-")


def config_key(name: str) -> str:
    """The config's key for the Python keyword `name`."""
    return _CONFIG_KEYS.get(name, f"data.{name}")


def option(name: str, value: str = "") -> str:
    """The option whose Python keyword is `name`, with an optional `value`, as the present user would type it."""
    match _front_end.get():
        case "flags":
            return f"{flag(name)} {value}".rstrip()
        case "config":
            return f"{config_key(name)}={value}"
        case _:
            return f'{name}="{value}"' if value else f"{name}="
