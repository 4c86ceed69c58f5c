"""Letting users type paths and cell names as they are, whatever Hydra's grammar makes of them."""

import csv
import glob
import os
import re
from pathlib import Path
from typing import Any

from hydra.core.override_parser.types import Quote, QuotedString

_FLAGS_WITH_VALUE = {
    "-c",
    "--cfg",
    "-p",
    "--package",
    "-cd",
    "--config-dir",
    "-cn",
    "--config-name",
    "-cp",
    "--config-path",
}
_TEXT_KEYS = {
    "checkpoint",
    "start_from",
    "hydra.run.dir",
    "hydra.sweep.dir",
    "hydra.sweep.subdir",
    "hydra.sweeper.storage",
    "impedance",
    "data.expected_life",
    "data.query",
}
_COLUMN_KEYS = {"data.signals", "data.covariates", "data.stresses"}
_LIST_KEYS = {"data.path", "data.test_cells", "data.cell_table", "data.voltage_curves", *_COLUMN_KEYS}
#: A `${` that is meant for Hydra: it is escaped already, or it names one of Hydra's resolvers or one of the settings.
_FOR_HYDRA = re.compile(
    r"\\\$\{|\$\{(now:|public_table:|hydra[.:]|oc\.[\w.]+:|(model|data|optimizer|trainer|eval|stream)\.\w|(seed|validation_folds|workers)\})"
)


def split_flags(argv: list[str]) -> tuple[list[str], list[str]]:
    """Hydra's own flags, which it wants first, and the overrides."""
    flags: list[str] = []
    overrides: list[str] = []
    for previous, word in zip(["", *argv], argv, strict=False):
        is_value = previous in _FLAGS_WITH_VALUE or (previous in ("-i", "--info") and "=" not in word)
        (flags if word.startswith("-") or is_value else overrides).append(word)
    return flags, overrides


def quoted(override: str, sweeping: bool) -> str:
    """The override with its paths and names in quotes: `1.10` stays text, and a comma in a path is no sweep."""
    prefixed, equals, value = override.partition("=")
    key = prefixed.lstrip("+")
    is_text = key in _TEXT_KEYS | _LIST_KEYS or (key.startswith(("data.", "eval.")) and key.endswith("_column"))
    is_text |= key == "model.weights" and Path(value).is_file()
    if not (equals and is_text) or value == "null":
        return override
    if len(value) > 1 and value[0] == value[-1] in "'\"":
        return f"{prefixed}={value[0]}{_literal(value[1:-1])}{value[0]}"
    if key == "data.query":  # its commas are never a sweep
        return f"{prefixed}={_quote(value)}"
    names = key == "data.test_cells" or key in _COLUMN_KEYS
    value = value if names or key.endswith("_column") else os.path.expanduser(value)  # noqa: PTH111
    is_path = not names and (Path(value).exists() or bool(glob.glob(value)))  # noqa: PTH207
    if key in _LIST_KEYS and not is_path and value.startswith("[") and value.endswith("]"):
        return override if sweeping and "],[" in value else f"{prefixed}=[{_items(value[1:-1])}]"
    if names and not (
        sweeping and key in _COLUMN_KEYS
    ):  # test cells are a list even in a sweep, or each trial would see the other test cells
        return f"{prefixed}=[{_items(value)}]"
    swept = sweeping and not is_path and not key.startswith("hydra.")
    return f"{prefixed}={_items(value) if swept else _quote(value)}"


def _items(text: str) -> str:
    mark = '"' if text.lstrip().startswith('"') or ',"' in text.replace(" ", "") else "'"
    return ",".join(
        _quote(item.strip()) for item in next(csv.reader([text], quotechar=mark, skipinitialspace=True), [])
    )


def _quote(text: str) -> str:
    return QuotedString(_literal(text), Quote.single).with_quotes()


def _literal(text: str) -> str:
    """A `${` is part of the name, unless it is plainly meant for Hydra and no file has that name."""
    is_path = os.path.exists(text) or bool(glob.glob(text))  # noqa: PTH110, PTH207
    return text if _FOR_HYDRA.search(text) and not is_path else escaped(text)


def as_literals(value: Any) -> Any:
    """Resolved settings, in the form that OmegaConf reads back unchanged."""
    if isinstance(value, dict):
        return {key: as_literals(part) for key, part in value.items()}
    if isinstance(value, list):
        return [as_literals(part) for part in value]
    return escaped(value) if isinstance(value, str) else value


def escaped(text: str) -> str:
    """`text` as OmegaConf must be given it, if it is to expand nothing."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", text)
