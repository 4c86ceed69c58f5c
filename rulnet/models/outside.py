"""Finding a user's own classes. A name in a config or in the environment may import code; one in a file never does."""

import importlib
import importlib.util
import os
import pkgutil
import sys
from pathlib import Path
from typing import Any

from rulnet.errors import RulnetError

ENTRY_POINTS = "rulnet.models"
#: The environment variable that lists files or modules with models, as PATH lists folders.
MODEL_FILES = "RULNET_MODELS"


def installed_models() -> dict[str, Any]:
    """The entry points of installed models, by name."""
    from importlib.metadata import entry_points

    return {entry.name: entry for entry in entry_points(group=ENTRY_POINTS)}


def import_listed_models() -> None:
    """Import what `MODEL_FILES` lists."""
    for listed in filter(None, os.environ.get(MODEL_FILES, "").split(os.pathsep)):
        path = Path(listed).expanduser()
        if path.suffix != ".py":
            imported(listed)
        elif path.is_file():
            imported(path.stem, path.parent)
        else:
            raise RulnetError(f"{MODEL_FILES} names {path}, and there is no such file.")


def imported(target: Any, folder: Path | None = None) -> Any:
    """What a `_target_` such as `module.Class` names. A module that is not installed is sought in `folder`, or here."""
    if not isinstance(target, str):
        return target
    try:
        if importlib.util.find_spec(target.replace(":", ".").partition(".")[0]) is None:
            if (place := str((folder or Path()).resolve())) not in sys.path:
                sys.path.append(place)
            importlib.invalidate_caches()
        return pkgutil.resolve_name(target)
    except (ImportError, AttributeError, ValueError) as error:
        raise RulnetError(
            f"Cannot import {target}: {error}. Name it as module.Class, with the module installed or in this folder."
        ) from error
