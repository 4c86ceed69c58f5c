"""One self-contained HTML file from a list of blocks. Every string is escaped as text."""

import base64
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import cache
from typing import Any, ClassVar

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from rulnet.report.content import number
from rulnet.storage import outputs
from rulnet.storage.writing import PathLike, writing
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
    about: str = ""  # a heading of the same page, which is named before the text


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
    """What a column shows and, if it holds numbers or dates, what it sorts by."""

    title: str
    text: list[str]
    values: list[float] | None = None
    names_cells: bool = False  # then each name that the page's `Explorer` has is a link to it

    @classmethod
    def of(cls, title: str, values: pd.Series, show: Callable[[float], str] = number) -> "Column":
        if values.dtype.kind in "iuf":
            numbers = values.to_numpy(float, na_value=float("nan")).tolist()
            return cls(title, [show(value) for value in numbers], numbers)
        if values.dtype.kind == "M":
            days = (values - values.min()).dt.days.to_numpy(float, na_value=float("nan")).tolist()
            return cls(title, [_text(value) for value in values.dt.strftime("%Y-%m-%d")], days)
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
    is_preview: bool = False  # of a table further down, so a phone does without it

    @classmethod
    def of(cls, frame: pd.DataFrame, caption: str = "") -> "Table":
        return cls([Column.of(str(title), values) for title, values in frame.items()], caption)


@dataclass(frozen=True)
class Explorer:
    """A sortable table of cells with a picture for each, drawn in the browser. A page has at most one."""

    kind: ClassVar[str] = "explorer"
    title: str
    order: str  # of the rows, in words, until the reader sorts them
    columns: Sequence[Column]
    data: dict[str, Any] = field(repr=False)
    guide: str = ""  # how to read the table, which stands below it
    fleet_caption: str = ""  # with one, all cells are also drawn in one picture


Block = Heading | Text | Facts | Picture | Table | Explorer


def write_page(path: PathLike, title: str, subtitle: str, blocks: Sequence[Block], sources: Sequence[str] = ()) -> None:
    """`sources` are sentences that name the model and the files. Every printed sheet has them, with the date."""
    made = datetime.now().astimezone().strftime("%Y-%m-%d %H:%M %Z")
    stamp = " ".join(filter(None, (f"Made {made} by rulnet {__version__}.", *sources)))
    template = _environment().get_template("page.html")
    html = template.render(title=title, subtitle=subtitle, blocks=blocks, stamp=stamp)
    with writing(path, outputs.REPORT) as scratch:
        scratch.write_text(html, encoding="utf-8", errors="replace")


def _css_text(text: str) -> str:
    """The inside of a CSS string, from which no character can break out."""
    return "".join(letter if letter.isascii() and letter.isalnum() else f"\\{ord(letter):x} " for letter in text)


@cache
def _environment() -> Environment:
    loader = PackageLoader("rulnet.report")
    environment = Environment(
        loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["css_text"] = _css_text
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment
