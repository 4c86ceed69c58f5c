"""The look that every figure shares. Nothing here touches matplotlib's global settings."""

import io
import math
import warnings

from matplotlib.axes import Axes
from matplotlib.figure import Figure

INK, FAINT, RULE = "#1f2933", "#8c98a4", "#e3e7eb"
FORECAST, LIMIT, REST, OUTLIER = "#1769aa", "#c0392b", "#1b8a6b", "#d97a00"
_LONGEST_NAME = 48


def plain(text: str) -> str:
    """Text from a user's file, made safe to draw: never mathtext, and on one line of bounded length."""
    line = "".join(letter if letter.isprintable() else " " for letter in text)
    if len(line) > _LONGEST_NAME:
        line = f"{line[: _LONGEST_NAME // 2 - 1]}…{line[-_LONGEST_NAME // 2 :]}"
    return line.replace("$", r"\$")


def tidy(axes: Axes) -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(FAINT)
    axes.tick_params(labelsize=8, color=FAINT, labelcolor=INK, length=3)
    axes.grid(color=RULE, linewidth=0.6)
    axes.set_axisbelow(True)
    axes.locator_params(nbins=5)
    return axes


def grid_shape(count: int) -> tuple[int, int]:
    """Rows and columns for so many panels."""
    columns = 2 if count == 4 else min(max(count, 1), 3)
    return max(math.ceil(count / columns), 1), columns


def png(figure: Figure, dpi: int = 110) -> bytes:
    with io.BytesIO() as buffer, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in another script; the page shows it whole
        figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
        return buffer.getvalue()
