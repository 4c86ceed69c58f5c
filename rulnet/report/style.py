"""The look that every figure shares. Nothing here touches matplotlib's global settings."""

import io
import math
from functools import cache
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, fontManager, get_font
from matplotlib.text import Text

INK, FAINT, RULE = "#1f2933", "#8c98a4", "#e3e7eb"
FORECAST, LIMIT, REST, OUTLIER = "#1769aa", "#c0392b", "#1b8a6b", "#d97a00"


def plain(text: str, longest: int = 36) -> str:
    """Text from a user's file, made safe to draw: never mathtext, and on one line of bounded length.

    A letter that no installed font has is spelt as its code, so that two names cannot become the same row of boxes.
    """
    letters = (letter if letter.isprintable() else " " for letter in text)
    line = "".join(letter if letter.isascii() or _family_with(letter) else ascii(letter)[1:-1] for letter in letters)
    if len(line) > longest:
        line = f"{line[: longest // 2 - 1]}…{line[-longest // 2 :]}"
    return line.replace("$", r"\$")


def with_fonts(figure: Figure) -> Figure:
    """Give text in other scripts an installed font to fall back on."""
    for text in figure.findobj(Text):
        if families := [_family_with(letter) for letter in text.get_text() if not letter.isascii()]:
            text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *filter(None, families)])))
    return figure


@cache
def _family_with(letter: str) -> str | None:
    return next((family for family, codes in map(_coverage, _families()) if ord(letter) in codes), None)


@cache
def _families() -> list[str]:
    """The usual one first. Matplotlib's last resort has a box for every letter."""
    upright = (font.name for font in fontManager.ttflist if font.style == "normal" and font.weight == 400)
    return ["DejaVu Sans", *sorted({name for name in upright if "LastResort" not in name.replace(" ", "")})]


@cache
def _coverage(family: str) -> tuple[str, frozenset[int]]:
    try:
        return family, frozenset(get_font(findfont(FontProperties(family=[family]))).get_charmap())
    except (OSError, RuntimeError):  # a font file that was removed, or that FreeType cannot scale
        return family, frozenset()


def tidy(axes: Axes) -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(FAINT)
    axes.tick_params(labelsize=8, color=FAINT, labelcolor=INK, length=3)
    axes.grid(color=RULE, linewidth=0.6)
    axes.set_axisbelow(True)
    axes.locator_params(nbins=5)
    return axes


def shared_legend(figure: Figure, **placing: Any) -> None:
    """One entry for each kind of mark in any panel."""
    marks = {name: mark for axes in figure.axes for mark, name in zip(*axes.get_legend_handles_labels(), strict=True)}
    figure.legend(list(marks.values()), list(marks), frameon=False, fontsize=8, **placing)


def grid_shape(count: int) -> tuple[int, int]:
    """Rows and columns for so many panels."""
    columns = 2 if count == 4 else min(max(count, 1), 3)
    return max(math.ceil(count / columns), 1), columns


def png(figure: Figure, dpi: int = 110) -> bytes:
    with io.BytesIO() as buffer:
        figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": "rulnet"})
        return buffer.getvalue()
