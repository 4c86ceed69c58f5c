"""Records that are one cell under two names. Counted twice, they would pass for twice the evidence."""

import math
import warnings
from collections.abc import Collection

import numpy as np

from rulnet.data.cells import Cells
from rulnet.data.reading.account import counted, listed
from rulnet.errors import RulnetWarning

#: Two records are copies if the odds that any two in the fleet agree so far by chance are below 1 in 2 to this power.
_BITS_BEYOND_CHANCE = 14
#: Readings are taken to be rounded to no finer than the least change between two of them, over this.
_FINEST_DIVISION = 256
_OFF_THE_GRID = 0.02  # of a step of the rounding


def without_copies(cells: Cells, preferred: Collection[str] = ()) -> Cells:
    """The cells, with one of each set of copies: a `preferred` one, else the longest. A warning names the others."""
    names, counts = cells.names, cells.counts
    kept_for: dict[str, str] = {}
    for group in _copy_groups(cells):
        kept = min(group, key=lambda cell: (names[cell] not in preferred, -counts[cell], len(names[cell]), cell))
        kept_for |= {names[cell]: names[kept] for cell in group if cell != kept}
    if not kept_for:
        return cells
    pairs = listed((f"{copy} (of {original})" for copy, original in sorted(kept_for.items())), 3)
    message = f"Left out {counted(len(kept_for), 'cell')} with the same readings as another: {pairs}."
    warnings.warn(f"{message} Each cell counts once.", RulnetWarning, stacklevel=3)
    return cells.without(kept_for)


def _copy_groups(cells: Cells) -> list[list[int]]:
    """The positions of the cells, in groups. Each record is the whole or the start of the next in its group.

    So an earlier export of a cell is found too, and so is one whose cycles were numbered afresh.
    """
    records = np.split(cells.table[cells.health].to_numpy(float), cells.counts.cumsum()[:-1])
    keys = [record.tobytes() for record in records]
    needed_bits = _BITS_BEYOND_CHANCE + math.log2(max(math.comb(len(cells), 2), 1))
    groups: list[list[int]] = []
    for cell in sorted(range(len(cells)), key=keys.__getitem__):  # a record sorts just before those that continue it
        before = groups[-1][-1] if groups else None
        if before is not None and keys[cell].startswith(keys[before]) and _bits(records[before]) > needed_bits:
            groups[-1].append(cell)
        else:
            groups.append([cell])
    return groups


def _bits(record: np.ndarray) -> float:
    """About how many bits it takes to tell this record from that of a like cell.

    Each reading adds log2(1 + |d| / r), where d is its departure from the line through the two before it, and r is the
    step to which the readings are rounded.
    """
    changes = np.unique(np.abs(np.diff(record)))
    changes = changes[changes > 1e-9 * np.abs(record).max(initial=0)]
    if not len(changes):
        return 0.0
    steps = changes[0] / np.arange(1, _FINEST_DIVISION + 1)
    multiples = changes[:_FINEST_DIVISION] / steps[:, None]
    fits = (np.abs(multiples - multiples.round()) < _OFF_THE_GRID).all(1)
    rounding = steps[fits.argmax() if fits.any() else -1]
    return float(np.log2(1 + np.abs(np.diff(record, 2)) / rounding).sum())
