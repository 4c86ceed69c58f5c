"""The page of `rulnet reproduce`."""

from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from rulnet.files import PathLike
from rulnet.report.page import Block, Heading, Picture, Table, Text, write_page


def write_reproduction(
    path: PathLike, title: str, entries: Iterable[tuple[str, str, pd.DataFrame | Path | None]]
) -> None:
    """`entries` are (kind, text, content): a section, a text, a table with its caption, or a PNG file with its."""
    blocks: list[Block] = []
    for kind, text, content in entries:
        if isinstance(content, pd.DataFrame):
            blocks.append(Table.of(content, text))
        elif content is not None:
            blocks.append(Picture(content.read_bytes(), text))
        else:
            blocks.append(Heading(text) if kind == "section" else Text(text))
    write_page(path, title, "The paper's experiment, repeated", blocks)
