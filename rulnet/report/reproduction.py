"""The page of `rulnet reproduce`: its verdicts, and then the experiment."""

from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from rulnet.report.page import Block, Heading, Picture, Table, Text, write_page
from rulnet.storage.writing import PathLike

_VERDICT_COLUMNS = {"holds", "the paper claims"}  # a table with one of these judges the paper's claims


def write_reproduction(
    path: PathLike, title: str, entries: Iterable[tuple[str, str, pd.DataFrame | Path | None]]
) -> None:
    """`entries` are (kind, text, content): a section, a text, a table with its caption, or a PNG file with its.

    The page opens with whatever precedes the first section, which holds of the whole run. The verdicts follow: the
    tables of claims, and a copy of each text that draws the conclusion from the table before it.
    """
    opening: list[Block] = []
    claims: list[Block] = []
    conclusions: list[Block] = []
    experiment: list[Block] = []
    section, previous_kind = "", ""
    for kind, text, content in entries:
        if kind == "section":
            section = text
        if isinstance(content, pd.DataFrame) and _VERDICT_COLUMNS.intersection(content.columns):
            claims.append(Table.of(content, ". ".join(filter(None, (section, text)))))
        else:
            (experiment if section else opening).append(_block(kind, text, content))
            if section and (previous_kind, kind) == ("table", "text"):
                conclusions.append(Text(text, about=section))
        previous_kind = kind
    verdicts = [Heading("Verdicts"), *claims, *conclusions] if claims or conclusions else []
    write_page(path, title, "The paper's experiment, repeated", [*opening, *verdicts, *experiment])


def _block(kind: str, text: str, content: pd.DataFrame | Path | None) -> Block:
    if isinstance(content, pd.DataFrame):
        return Table.of(content, text)
    if content is not None:
        return Picture(content.read_bytes(), text)
    return Heading(text) if kind == "section" else Text(text)
