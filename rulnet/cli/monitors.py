"""The config groups `logger` and `callbacks`, as the objects that a fit takes."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import instantiate

from rulnet.cli.overrides import as_literals
from rulnet.errors import RulnetError
from rulnet.models.outside import imported
from rulnet.training.monitoring import Checks, EarlyStopping, HeldOutChecks, Monitoring, checks_from

#: The callbacks that rulnet runs itself. Any other is Lightning's, or the user's.
_OWN_CALLBACKS = ("held_out", "histograms", "early_stopping")


def monitoring_of(config: Mapping[str, Any]) -> Monitoring:
    callbacks = config["callbacks"]
    others = {name: entry for name, entry in callbacks.items() if name not in _OWN_CALLBACKS}
    callback_makers = _makers("callbacks", others)
    for make in callback_makers:
        make()  # a mistake in one should not wait for the end of validation
    return Monitoring(
        loggers=_makers("logger", config["logger"]),
        callbacks=callback_makers,
        held_out=checks_from(HeldOutChecks, "callbacks.held_out", callbacks.get("held_out")),
        histograms=checks_from(Checks, "callbacks.histograms", callbacks.get("histograms")),
    )


def early_stopping_of(config: Mapping[str, Any]) -> EarlyStopping | None:
    return checks_from(EarlyStopping, "callbacks.early_stopping", config["callbacks"].get("early_stopping"))


def _makers(group: str, entries: Mapping[str, Any]) -> tuple[Callable[..., Any], ...]:
    """Each fit makes its own, since loggers and callbacks keep state. A null entry is turned off."""
    chosen = {f"{group}.{name}": entry for name, entry in entries.items() if entry is not None}
    for key, entry in chosen.items():
        if not isinstance(entry, Mapping) or "_target_" not in entry:
            raise RulnetError(f"{key} needs a _target_ that names its class, as in +{key}._target_=package.Class.")
    return tuple(partial(_made, key, entry) for key, entry in chosen.items())


def _made(key: str, entry: Mapping[str, Any], **defaults: Any) -> Any:
    try:
        imported(entry["_target_"])  # which finds a module in this folder too
        # The defaults go round Hydra, which would expand a ${...} in the name of a folder.
        make = instantiate(as_literals(entry), _convert_="all", _partial_=True)
        return make(**{name: value for name, value in defaults.items() if name not in entry})
    except (InstantiationException, TypeError, ValueError) as error:
        reason = str(error.__cause__ or error).splitlines()[0].rstrip(":")
        raise RulnetError(f"Cannot make {key} from {entry['_target_']}: {reason}") from error
