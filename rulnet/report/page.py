"""One self-contained HTML file from a list of blocks. Every string is escaped as text."""

import base64
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any, ClassVar

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from rulnet.files import PathLike, replacing
from rulnet.report.content import number
from rulnet.version import __version__


@dataclass(frozen=True)
class Heading:
    kind: ClassVar[str] = "heading"
    text: str


@dataclass(frozen=True)
class Text:
    kind: ClassVar[str] = "text"
    text: str
    warning: bool = False
    link: str = ""  # a heading of the same page, which ends the sentence


@dataclass(frozen=True)
class Facts:
    """Headline figures: (figure, what it is)."""

    kind: ClassVar[str] = "facts"
    facts: Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Picture:
    kind: ClassVar[str] = "picture"
    png: bytes
    caption: str

    @property
    def address(self) -> str:
        return "data:image/png;base64," + base64.b64encode(self.png).decode()


@dataclass(frozen=True)
class Column:
    """What a column shows and, if it holds numbers, what it sorts by."""

    title: str
    text: list[str]
    values: list[float] | None = None

    @classmethod
    def of(cls, title: str, values: pd.Series, show: Callable[[float], str] = number) -> "Column":
        if values.dtype.kind in "iuf":
            numbers = values.to_numpy(float, na_value=float("nan")).tolist()
            return cls(title, [show(value) for value in numbers], numbers)
        if values.dtype.kind == "M":
            values = values.dt.strftime("%Y-%m-%d")
        return cls(title, [_text(value) for value in values])


def _text(value: Any) -> str:
    if isinstance(value, float):
        return number(value)
    return "" if value is None or value is pd.NA else str(value)


@dataclass(frozen=True)
class Table:
    kind: ClassVar[str] = "table"
    columns: Sequence[Column]
    caption: str = ""

    @classmethod
    def of(cls, frame: pd.DataFrame, caption: str = "") -> "Table":
        return cls([Column.of(str(title), values) for title, values in frame.items()], caption)


@dataclass(frozen=True)
class Explorer:
    """A sortable table of cells with a picture for each, drawn in the browser. A page has at most one."""

    kind: ClassVar[str] = "explorer"
    columns: Sequence[Column]
    data: dict[str, Any] = field(repr=False)


Block = Heading | Text | Facts | Picture | Table | Explorer


def write_page(path: PathLike, title: str, subtitle: str, blocks: Sequence[Block]) -> None:
    template = _environment().get_template("page.html")
    html = template.render(title=title, subtitle=subtitle, blocks=blocks, version=__version__)
    with replacing(path) as scratch:
        scratch.write_text(html, encoding="utf-8", errors="replace")


@cache
def _environment() -> Environment:
    loader = PackageLoader("rulnet.report")
    environment = Environment(
        loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment
