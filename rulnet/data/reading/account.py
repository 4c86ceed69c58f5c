"""The record of what reading chose, converted and doubted."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Self

from rulnet.data.options import DataOptions
from rulnet.data.reading.poll import Poll
from rulnet.errors import RulnetError, RulnetWarning

WARNING = "Warning: "  # what sets a warning apart among the notes
MOST_WARNINGS = 12


class NotCellDataError(RulnetError):
    """A file or sheet that holds something else. Among others in a folder or workbook, it is passed over."""


class UnfinishedError(NotCellDataError):
    """A file that is empty or broken, as it may be while it is written. It may have held cells' data."""


class OwnOutputError(NotCellDataError):
    """A table or a report that rulnet wrote. Among the files that it was made from, it needs no warning."""


@dataclass(frozen=True)
class Account:
    """Collects remarks about the file or sheet `where`. All accounts of one reading share their records."""

    options: DataOptions
    where: str = ""
    #: Whether every line matters, as in a plan. One that does not fit is then an error, unless it starts with #.
    strict: bool = False
    _notes: dict[str, dict[str, None]] = field(default_factory=dict)
    _warnings: dict[str, dict[str, None]] = field(default_factory=dict)
    #: The orders of day and month that dates have proved so far.
    date_orders: set[str] = field(default_factory=set)
    #: Whether no further file can show that order, so that dates which do not show it must be guessed.
    guesses_dates: bool = False
    poll: Poll = field(default_factory=Poll)

    def about(self, where: str) -> Self:
        return replace(self, where=where)

    def draft(self) -> Self:
        """An account whose remarks count only once they are adopted."""
        return replace(self, _notes={}, _warnings={})

    def adopt(self, draft: Self) -> None:
        for own, drafted in ((self._notes, draft._notes), (self._warnings, draft._warnings)):
            for text, places in drafted.items():
                own.setdefault(text, {}).update(places)

    def note(self, text: str) -> None:
        self._notes.setdefault(text, {})[self.where] = None

    def warn(self, text: str) -> None:
        self._warnings.setdefault(text, {})[self.where] = None

    def warn_first(self, text: str) -> None:
        """Warn ahead of all others, since only the first few are shown."""
        others = dict(self._warnings)
        self._warnings.clear()
        self._warnings.update({text: {self.where: None}, **others})

    def remarks(self) -> tuple[str, ...]:
        """The notes, and the warnings behind them. The same remark on many files is made once."""
        return (*_sentences(self._notes), *(WARNING + text for text in _sentences(self._warnings)))

    def close(self) -> tuple[str, ...]:
        """Raise the warnings, and return the remarks."""
        remarks = self.remarks()
        give_warnings(remarks)
        return remarks


def give_warnings(remarks: Iterable[str]) -> None:
    """Raise the warnings among an account's `remarks`."""
    doubts = [text.removeprefix(WARNING) for text in remarks if text.startswith(WARNING)]
    shown, others = doubts[:MOST_WARNINGS], doubts[MOST_WARNINGS:]
    if others:
        shown.append(f"{counted(len(others), 'more warning')} can be seen with `rulnet inspect`.")
    for text in shown:
        warnings.warn(text, RulnetWarning, stacklevel=4)


def _sentences(remarks: dict[str, dict[str, None]]) -> list[str]:
    return [f"{listed(places, 2)}: {text}" if any(places) else text for text, places in remarks.items()]


def listed(items: Iterable[object], most: int = 5) -> str:
    texts = [f"{item:.10g}" if isinstance(item, float) else str(item)[:150] for item in items]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if len(texts) > most else "")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
